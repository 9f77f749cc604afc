"""The cohort: the snippets of a manifest whose audio has been decoded and found usable."""

import hashlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, grouped, listed, suggestion
from coughnet.common.files import StrPath
from coughnet.common.hashing import digest
from coughnet.common.text import key, number
from coughnet.data.leakage import shared_between_patients, with_copies_linked
from coughnet.data.leakage.fingerprints import (
    as_integer,
    content_hash,
    scan_files,
    without_chimes,
    without_common_sounds,
)
from coughnet.formats.columns import are_day_fractions
from coughnet.formats.ids import folded
from coughnet.formats.manifest import CLIP_COLUMN, read_manifest
from coughnet.formats.paths import local_path
from coughnet.formats.tables import read_table, row_problems
from coughnet.metrics.classification import auc

_ONSET_WITHIN_S = 0.5
_GIVEAWAY, _FEWEST_PER_CLASS = 0.8, 10
_LONGEST_CLIP_S = 30
NO_GROUP = "(not given)"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cohort:
    """A manifest's usable snippets.

    Attributes:
        table: The user's columns, with a row for each usable snippet.
        rows: The same rows for the program: `row` (its number in the file), `file`, `start`,
            `label`, `patient`, `session`, `recorded_at`, `phases`, and the file's `sample_rate` and
            `seconds`. `recording`, `snippet`, `landmark`, `fingerprint` and `signature` are the
            hashes of a `Scan`. `content` is the hash of the file's bytes, which unlike those is the
            same under every decoder.
        skipped: The problems of the rows that `skip_bad` left out.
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
        """A hash of the decoded snippets, for the cache. Where the files lie does not count."""
        return self._hash(["recording", "start", "patient"])

    def unordered_fingerprint(self) -> str:
        """A hash of the labelled snippets in any order, which comparable runs share."""
        return self._hash(["content", "start", "label", "patient"], ordered=False)

    def identity(self) -> str:
        """A hash of all in the data that training and testing depend on."""
        phases = [content_hash(Path(file)) for file in self.rows["phases"].unique() if file]
        return digest(self._hash(["content", "start", "label", "patient", "session"]), phases)

    def overview(self) -> pd.DataFrame:
        """Each patient's numbers of coughs, other sounds, sessions and files."""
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
    """Read a manifest and decode its audio. Also return the problems by row, and their cure."""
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
            "recorded_at": next((table[c] for c in table if key(c) in ("recorded_at", "date")), ""),
            "phases": table.get("phases", ""),
        }
    ).reset_index(drop=True)
    folder = path.absolute().parent
    phases = {text: text and str(local_path(text, folder)) for text in rows["phases"].unique()}
    rows["phases"] = _categories([phases[text] for text in rows["phases"]])
    bad_audio, faults = _scan_audio(rows, table["path"].to_numpy())
    bad_audio |= manifest.replaced
    usable = ~rows["row"].isin(list(bad_audio)).to_numpy()
    skipped = [f"row {row}: {why}" for row, why in sorted(bad_audio.items())] if skip_bad else []
    if faults:
        _log.warning(listed("Some files are faulty, but could be read:", grouped(faults)))
    mended = [f"{name} {fault}" for name, fault in faults]
    cohort = Cohort(path, table, rows, skipped, len(manifest.partner), mended)
    cohort = cohort.take(usable if bad_audio else slice(None))
    cohort = replace(cohort, rows=with_copies_linked(cohort.rows))
    if skip_bad or not bad_audio:
        return cohort, manifest.problems, ""
    cure = "Mend these rows, or add --skip-bad to go on without the audio that cannot be used."
    return cohort, manifest.problems | bad_audio, cure


def _categories(paths: list[str] | list[bytes]) -> pd.Categorical:
    """Python's own strings as categories, since Arrow's cannot hold a name that is not UTF-8."""
    codes, names = pd.factorize(np.array(paths, object), sort=True)
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


def by_file(rows: pd.DataFrame, *also: str) -> list[tuple[Path, np.ndarray]]:
    """Each file with the positions of its rows, in order of their start."""
    order = np.argsort(rows["start"].to_numpy(), kind="stable")
    groups = rows.iloc[order].groupby(["file", *also], sort=False, observed=True).indices.values()
    files = rows["file"].to_numpy()
    return [(Path(files[order[at[0]]]), order[at]) for at in groups]


def _scan_audio(
    rows: pd.DataFrame, names: np.ndarray
) -> tuple[dict[int, str], list[tuple[str, str]]]:
    """Decode the files, and add their sample rates and hashes to `rows`.

    Returns the problems by row number, and each mended fault with its file's name from `names`.
    """
    groups = by_file(rows)
    starts, numbers = rows["start"].to_numpy(), rows["row"].to_numpy()
    contents, scans = scan_files([(file, starts[at]) for file, at in groups])
    content, recording, snippet, landmark = np.zeros((4, len(rows)), np.int64)
    rate, file_index = np.zeros((2, len(rows)), np.int32)
    problems, faults, lengths_s = {}, [], np.full(len(rows), np.nan)
    for index, ((_, at), scan) in enumerate(zip(groups, scans, strict=True)):
        name, file_index[at] = names[at[0]], index
        if scan.error:
            problems.update(dict.fromkeys(numbers[at], f"{name} {scan.error}"))
            continue
        content[at], recording[at] = as_integer(contents[index]), scan.recording
        snippet[at], landmark[at] = scan.snippets, scan.landmarks
        rate[at], lengths_s[at] = scan.sample_rate, scan.seconds
        faults += [(name, fault) for fault in scan.faults]
        if len(set(starts[at])) > 1 and are_day_fractions(list(starts[at]), scan.seconds):
            problem = f"the starts in {name} look like fractions of a day; give seconds"
            problems.update(dict.fromkeys(numbers[at], problem))
        for late in at[starts[at] >= scan.seconds]:
            problems[numbers[late]] = (
                f"start {starts[late]:g} s is past the end of {names[late]} "
                f"({scan.seconds:.2f} s); give seconds from the beginning of the file"
            )
    # Where each file has one snippet, only all the files together show such starts.
    timed = np.flatnonzero((starts > 0) & np.isfinite(lengths_s))
    fractions = all(are_day_fractions([starts[at]], lengths_s[at]) for at in timed)
    if fractions and len(set(starts[timed])) > 1:
        problem = "the starts look like fractions of a day; give seconds"
        problems = dict.fromkeys(numbers[timed], problem) | problems
    patients = rows["patient"].iloc[[at[0] for _, at in groups]].tolist()
    fingerprints = without_common_sounds([scan.fingerprint for scan in scans], patients)
    fingerprints = without_chimes(fingerprints, patients, landmark[rows["label"] == 1])
    rows["seconds"] = lengths_s.astype(np.float32)
    rows["signature"] = _categories([scan.signature for scan in scans]).take(file_index)
    rows["recording"], rows["snippet"], rows["sample_rate"] = recording, snippet, rate
    rows["content"], rows["landmark"] = content, landmark
    rows["fingerprint"] = _categories(fingerprints).take(file_index)
    return problems, faults


def copied_files(cohort: Cohort) -> list[str]:
    """A warning of the files whose audio another patient has too, if there are any."""
    if not (shared := shared_between_patients(cohort.rows)).any():
        return []
    names = cohort.table["path"][shared] + " (" + cohort.rows["patient"][shared].astype(str) + ")"
    heading = "These patients share a recording with another, as a copy or in part:"
    cure = (
        "When one is tested, none of that recording trains, unless nothing else would be left. If "
        "they are one person, give them one id."
    )
    return [listed(heading, list(names.unique()), cure)]


def contradictions(cohort: Cohort) -> Iterator[str]:
    """A warning for each way in which the rows would make a metric mean less than it seems to."""
    rows, names = cohort.rows, cohort.table["path"]
    yield from copied_files(cohort)
    if (opposed := _in_both_classes(rows)).any():
        places = names[opposed] + rows["start"][opposed].map(" at {:g} s".format)
        heading = f"{opposed.sum()} cough(s) also stand as another sound, with the opposite label:"
        yield listed(heading, list(places), "Keep each in one class.")
    for trait in _giveaways(rows):
        yield (
            f"The {trait} alone tells the coughs of {cohort.path.name} from its other sounds, so a "
            "model can score well without hearing a cough. Cut and save both classes alike."
        )


def _in_both_classes(rows: pd.DataFrame) -> np.ndarray:
    """Which coughs are also among the other sounds, as a snippet or as a whole clip."""
    others = rows[rows["label"] == 0]
    of_one_class = rows.groupby("file", observed=True)["label"].transform("nunique") == 1
    # Two files with the same samples, of which each is sorted under one class, may be cut apart.
    sorted_twice = rows["recording"].isin(rows["recording"][of_one_class & (rows["label"] == 0)])
    sorted_twice &= of_one_class & (rows["seconds"] <= _LONGEST_CLIP_S)
    copied = rows["landmark"].isin(others["landmark"][others["landmark"] != 0])
    copied &= ~rows["recording"].isin(others["recording"])
    opposed = rows["snippet"].isin(others["snippet"]) | sorted_twice | copied
    return (opposed & (rows["label"] == 1) & (rows["snippet"] != 0)).to_numpy()


def _giveaways(rows: pd.DataFrame) -> Iterator[str]:
    """The trivial traits by which the classes can be told apart."""
    labels = rows["label"].to_numpy()
    if np.bincount(labels, minlength=2).min() < _FEWEST_PER_CLASS:
        return
    heard_s = (rows["seconds"] - rows["start"]).clip(upper=1).round(2).to_numpy()
    if abs(auc(labels, heard_s) - 0.5) >= _GIVEAWAY - 0.5:
        yield "length of the clips"
    formats = rows["file"].map(lambda file: Path(file).suffix.lower())
    for trait, values in (("files' sample rate", rows["sample_rate"]), ("files' format", formats)):
        shares = pd.crosstab(values.to_numpy(), labels, normalize="columns")
        if shares.max(axis=1).sum() / 2 >= _GIVEAWAY:  # The best balanced accuracy of any rule.
            yield trait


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
        """The group of each file, named as in the manifest. A file must have only one row."""
        return paths.map(dict(zip(self.rows["path"], self.rows["group"], strict=True))).to_numpy()

    def of_snippets(self, cohort: Cohort) -> np.ndarray:
        # Snippets that were cut from a recordings manifest have no row of their own in it.
        if self.rows["path"].is_unique:
            return self.of_files(cohort.table["path"])
        return self.rows["group"].loc[cohort.rows["row"]].to_numpy()


def read_groups(manifest: Path, column: str | None) -> Groups | None:
    """The subgroups that a column names, such as healthy and respiratory; None for no column."""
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
