"""A manifest whose audio has been opened and found usable."""

import base64
import hashlib
import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.audio.decode import AudioError, open_audio
from coughnet.audio.folders import list_folder
from coughnet.audio.stream import windows
from coughnet.common.cache import cached
from coughnet.common.errors import InputError, grouped, listed, suggestion
from coughnet.common.files import StrPath
from coughnet.common.hashing import digest, file_sha256
from coughnet.common.text import key, number
from coughnet.compute.threads import map_on_threads
from coughnet.data.leakage import fingerprints as marks
from coughnet.data.leakage.fingerprints import Landmarks
from coughnet.formats.columns import are_day_fractions
from coughnet.formats.ids import folded
from coughnet.formats.manifest import CLIP_COLUMN, read_manifest
from coughnet.formats.paths import local_path
from coughnet.formats.tables import read_table, row_problems

_SCAN_REVISION = 6
_SNIPPET_S = 1.0

_ONSET_WITHIN_S = 0.5
NO_GROUP = "(not given)"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cohort:
    """A manifest's usable snippets.

    Attributes:
        table: The user's columns, a row per usable snippet.
        rows: The same rows for the program: `row` (its number in the file), `file`, `start`,
            `label`, `patient`, `session`, `phases`, `sample_rate`, and three hashes: of the
            decoded `recording`, of the decoded `snippet` (0 for digital silence), and of the
            file's `content`, which unlike those is the same under every decoder. `marks` are
            the file's, and `mark` is the snippet's strongest, or 0.
        skipped: The problems of rows that `skip_bad` left out.
        mended: The faults of audio files that could be read all the same.
    """

    path: Path
    table: pd.DataFrame
    rows: pd.DataFrame
    skipped: list[str]
    partner_coughs: int = 0
    mended: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def patients(self) -> list[str]:
        return list(self.rows["patient"].unique())

    def require_snippets(self) -> None:
        if not len(self):
            raise InputError(f"{self.path} has no usable snippet. Add rows with readable audio.")

    def take(self, which: np.ndarray | slice) -> "Cohort":
        table, rows = (part.iloc[which].reset_index(drop=True) for part in (self.table, self.rows))
        return replace(self, table=table, rows=rows)

    def _hash(self, columns: list[str], ordered: bool = True) -> str:
        hashes = pd.util.hash_pandas_object(self.rows[columns], index=False).to_numpy()
        return hashlib.sha256((hashes if ordered else np.sort(hashes)).tobytes()).hexdigest()[:32]

    def fingerprint(self) -> str:
        """Of the decoded snippets, for the cache. Where the files lie does not count."""
        return self._hash(["recording", "start", "patient"])

    def unordered_fingerprint(self) -> str:
        """Of which labelled snippets there are, so that runs can be told to be comparable."""
        return self._hash(["content", "start", "label", "patient"], ordered=False)

    def identity(self) -> str:
        """Of all that training and testing depend on."""
        phases = [_file_hash(file) for file in self.rows["phases"].unique() if file]
        return digest(self._hash(["content", "start", "label", "patient", "session"]), phases)

    def overview(self) -> pd.DataFrame:
        """The cohort table: what each patient contributes."""
        by_patient = self.rows.groupby("patient", sort=False, observed=True)
        coughs = by_patient["label"].sum().astype(int)
        counts = {
            "coughs": coughs,
            "others": by_patient.size() - coughs,
            "sessions": by_patient["session"].nunique(),
            "files": by_patient["file"].nunique(),
        }
        return pd.DataFrame(counts).reset_index().astype({"patient": object})


def open_cohort(path: StrPath, skip_bad: bool = False) -> Cohort:
    """Read a manifest and all its audio, and name every problem in one message."""
    cohort, problems, cure = survey(Path(path), skip_bad)
    if problems:
        raise row_problems(Path(path), problems, cure)
    if cohort.skipped:
        _log.warning(listed(f"Going on without these rows of {path}:", cohort.skipped))
    cohort.require_snippets()
    return cohort


def survey(path: Path, skip_bad: bool = False) -> tuple[Cohort, dict[int, str], str]:
    """The usable part of a manifest, the problems of the rest by row, and their cure."""
    manifest = read_manifest(path)
    table = manifest.table
    rows = pd.DataFrame(
        {
            "row": table.index,
            "file": _categories([str(file) for file in manifest.files]),
            "start": table.get("start", 0.0),
            "label": table["label"],
            "patient": table["patient"].astype("category"),
            "session": table.get("session", ""),
            "phases": table.get("phases", ""),
        }
    ).reset_index(drop=True)
    folder = path.absolute().parent
    phases = {text: text and str(local_path(text, folder)) for text in rows["phases"].unique()}
    rows["phases"] = _categories([phases[text] for text in rows["phases"]])
    bad_audio, faults = _examine(rows, table["path"].to_numpy())
    bad_audio |= manifest.replaced
    usable = ~rows["row"].isin(list(bad_audio)).to_numpy()
    skipped = [f"row {row}: {why}" for row, why in sorted(bad_audio.items())] if skip_bad else []
    if faults:
        _log.warning(listed("Some files are faulty, but could be read:", grouped(faults)))
    mended = [f"{name} {fault}" for name, fault in faults]
    cohort = Cohort(path, table, rows, skipped, len(manifest.partner), mended)
    cohort = cohort.take(usable if bad_audio else slice(None))
    if skip_bad or not bad_audio:
        return cohort, manifest.problems, ""
    cure = "Mend these rows, or add --skip-bad to go on without the audio that cannot be used."
    return cohort, manifest.problems | bad_audio, cure


def _categories(paths: list[str] | list[bytes]) -> pd.Categorical:
    """Paths as Python's own strings, since Arrow's cannot hold a name that is not UTF-8."""
    codes, names = pd.factorize(np.array(paths, object), sort=True)
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


def by_file(rows: pd.DataFrame, *also: str) -> list[tuple[Path, np.ndarray]]:
    """Each file with the positions of its rows, in order of their start."""
    order = np.argsort(rows["start"].to_numpy(), kind="stable")
    groups = rows.iloc[order].groupby(["file", *also], sort=False, observed=True).indices.values()
    files = rows["file"].to_numpy()
    return [(Path(files[order[at[0]]]), order[at]) for at in groups]


def _examine(rows: pd.DataFrame, names: np.ndarray) -> tuple[dict[int, str], list[tuple[str, str]]]:
    """Add what decoding tells to `rows`. Returns the problems by row, and the mended faults."""
    groups = by_file(rows)
    starts, numbers = rows["start"].to_numpy(), rows["row"].to_numpy()
    contents, scans = _scanned([(file, starts[at]) for file, at in groups])
    content, recording, rate = np.zeros((3, len(groups)), np.int64)
    (snippet, mark), owner = np.zeros((2, len(rows)), np.int64), np.zeros(len(rows), np.int32)
    patients = rows["patient"].iloc[[at[0] for _, at in groups]].tolist()
    marked = _categories(marks.without_common(list(map(_marks, scans)), patients))
    problems, notes, lengths = {}, [], np.full(len(rows), np.nan)
    for place, ((_, at), scan, hashed) in enumerate(zip(groups, scans, contents, strict=True)):
        owner[at] = place
        if "error" in scan:
            problems.update(dict.fromkeys(numbers[at], f"{names[at[0]]} {scan['error']}"))
            continue
        recording[place], rate[place] = scan["recording"], scan["rate"]
        content[place] = _as_integer(bytes.fromhex(hashed))
        snippet[at], mark[at], lengths[at] = scan["snippets"], scan["strongest"], scan["seconds"]
        notes += [(names[at[0]], note) for note in scan["notes"]]
        if len(set(starts[at])) > 1 and are_day_fractions(list(starts[at]), scan["seconds"]):
            problem = f"the starts in {names[at[0]]} look like fractions of a day; give seconds"
            problems.update(dict.fromkeys(numbers[at], problem))
        for late in at[starts[at] >= scan["seconds"]]:
            problems[numbers[late]] = (
                f"start {starts[late]:g} s is past the end of {names[late]} "
                f"({scan['seconds']:.2f} s); give seconds from the beginning of the file"
            )
    timed = np.flatnonzero((starts > 0) & np.isfinite(lengths))
    if all(are_day_fractions([starts[i]], lengths[i]) for i in timed) and (
        len(set(starts[timed])) > 1
    ):
        problem = "the starts look like fractions of a day; give seconds"
        problems = dict.fromkeys(numbers[timed], problem) | problems
    rows["recording"], rows["snippet"] = recording[owner], snippet
    rows["sample_rate"], rows["content"] = rate.astype(np.int32)[owner], content[owner]
    rows["mark"], rows["marks"] = mark, marked.take(owner)
    return problems, notes


def marked_files(source: Path) -> pd.DataFrame:
    """The `file` and the `marks` of each audio file in a folder, or of the one file given."""
    files = list_folder(source).audio if source.is_dir() else [source]
    scans = _scanned([(file, np.zeros(1)) for file in files])[1]
    return pd.DataFrame({"file": files, "marks": list(map(_marks, scans))}, dtype=object)


def _scanned(files: list[tuple[Path, np.ndarray]]) -> tuple[list[str], list[dict[str, Any]]]:
    """For files with their snippets' starts: the hash of their bytes, and what decoding tells."""
    contents = list(map_on_threads(_file_hash, [file for file, _ in files], "Reading files"))

    def write(path: Path) -> None:
        with path.open("w") as lines:
            for scan in map_on_threads(lambda each: _scan(*each), files, "Checking audio"):
                print(json.dumps(scan), file=lines)

    def read(path: Path) -> list[dict[str, Any]]:
        with path.open() as lines:
            return [
                json.loads(line, object_hook=_with_arrays)
                for line, _ in zip(lines, files, strict=True)
            ]

    name = digest(_SCAN_REVISION, contents, [starts for _, starts in files])
    return contents, cached(f"scan-{name}.json", write, read)


def _with_arrays(scan: dict[str, Any]) -> dict[str, Any]:
    return scan | {key: np.array(scan.get(key, []), np.int64) for key in ("snippets", "strongest")}


def _marks(scan: dict[str, Any]) -> bytes:
    return base64.b64decode(scan.pop("marks", ""))


def _file_hash(path: StrPath) -> str:
    try:
        if not Path(path).is_file():
            return f"exists: {Path(path).exists()}"
        return file_sha256(path)
    except OSError as error:
        return str(error.strerror)


def _scan(path: Path, starts: np.ndarray) -> dict[str, Any]:
    whole, frames, audible = hashlib.sha256(), 0, False
    try:
        with open_audio(path) as decoder:
            rate = decoder.sample_rate
            whole.update(str(rate).encode())
            landmarks, length = Landmarks(rate), round(_SNIPPET_S * rate)

            def blocks() -> Iterator[np.ndarray]:
                nonlocal frames, audible
                for block in decoder.blocks():
                    whole.update(block.tobytes())
                    landmarks.add(block)
                    frames, audible = frames + len(block), audible or bool(block.any())
                    yield block

            source = blocks()
            firsts = [round(min(start, 1e9) * rate) for start in starts]
            snippets = [
                _as_integer(hashlib.sha256(window[::4].tobytes()).digest()) if window.any() else 0
                for window in windows(source, firsts, length)
            ]
            for _ in source:
                pass
    except AudioError as error:
        return {"error": error.reason}
    recording = _as_integer(whole.digest())
    own, strongest = marks.chosen(landmarks.finish(), np.array(firsts), length, recording * audible)
    found = {"recording": recording, "snippets": snippets, "strongest": strongest.tolist()}
    found["marks"] = base64.b64encode(own).decode()
    return {**found, "rate": rate, "seconds": frames / rate, "notes": decoder.notes}


def _as_integer(hashed: bytes) -> int:
    return int.from_bytes(hashed[:7])


def check_clip_length(cohort: Cohort, duration_s: float) -> None:
    """Refuse clips that were cut for another length, and warn where snippets reach into coughs."""
    if CLIP_COLUMN in cohort.table:
        lengths = {number(text) or 1.0 for text in cohort.table[CLIP_COLUMN].unique()}
        if other := lengths - {duration_s}:
            raise InputError(
                f"{cohort.path} was prepared with clips of {min(other):g} s, but this model "
                f"listens to {duration_s:g} s. Run `coughnet prepare` with --duration-s "
                f"{duration_s:g}, or use a model for that length, such as svm with "
                f"--model.duration_s {min(other):g}."
            )
    elif duration_s > 1 and (count := _others_with_a_cough(cohort, duration_s)):
        _log.warning(
            "This model listens to %g s from each start, so %d of the other sounds in %s also "
            "hold a cough. Run `coughnet prepare --duration-s %g` to cut clips whose labels fit "
            "that length.",
            *(duration_s, count, cohort.path, duration_s),
        )


def _others_with_a_cough(cohort: Cohort, duration_s: float) -> int:
    starts, labels = (cohort.rows[name].to_numpy() for name in ("start", "label"))
    count = 0
    for _, at in by_file(cohort.rows):
        coughs, others = (starts[at][labels[at] == label] for label in (1, 0))
        reached = np.searchsorted(coughs, others + duration_s - _ONSET_WITHIN_S, "right")
        count += int((reached > np.searchsorted(coughs, others)).sum())
    return count


@dataclass(frozen=True)
class Groups:
    """The group of each row of a snippet manifest or a recordings manifest.

    Attributes:
        column: The column's name in the manifest.
        rows: `path` and `group`, by row number in the file.
    """

    column: str
    rows: pd.DataFrame

    def of_files(self, paths: pd.Series) -> np.ndarray:
        """The groups of files, named as in the manifest, that each have only one."""
        return paths.map(dict(zip(self.rows["path"], self.rows["group"], strict=True))).to_numpy()

    def of_snippets(self, cohort: Cohort) -> np.ndarray:
        # Snippets that were cut from a recordings manifest have no row of their own in it.
        if self.rows["path"].is_unique:
            return self.of_files(cohort.table["path"])
        return self.rows["group"].loc[cohort.rows["row"]].to_numpy()


def read_groups(manifest: Path, column: str | None) -> Groups | None:
    """The groups in a column, or None if no column is asked for."""
    if column is None:
        return None
    table = read_table(manifest, ["path", "patient"])
    named = [name for name in table if name == column]
    named = named or [name for name in table if key(name) == key(column)]
    if len(named) != 1:
        raise InputError(
            f"{manifest} has no column '{column}' for --by. {suggestion(column, table.columns)}"
        )
    cells = _one_spelling(table[named[0]])
    if cells.isna().all():
        raise InputError(f"The column '{named[0]}' of {manifest} is empty. Fill in each group.")
    # People often write what holds for a patient only in that patient's first row.
    by_patient = cells.groupby(table["patient"])
    cells = cells.fillna(by_patient.transform("first").where(by_patient.transform("nunique") == 1))
    if empty := int(cells.isna().sum()):
        _log.warning(
            "%d row(s) of %s have no '%s'. They form the group '%s'.",
            *(empty, manifest, named[0], NO_GROUP),
        )
    return Groups(named[0], table[["path"]].assign(group=cells.fillna(NO_GROUP)))


def _one_spelling(cells: pd.Series) -> pd.Series:
    """`Healthy` and `healthy` are one group. Empty cells become NaN."""
    first: dict[str, str] = {}
    names = {text: first.setdefault(folded(text), text) for text in cells.unique() if text}
    return cells.map(names).astype(object)
