"""Snippet manifests: which second of which file is a cough, and whose."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import chain
from pathlib import Path, PureWindowsPath

import pandas as pd

from coughnet.common.errors import InputError, listed
from coughnet.common.hashing import file_sha256
from coughnet.common.runs import read_result_table
from coughnet.common.text import TRUTHS, encodable, key
from coughnet.formats.columns import heading, names_partner
from coughnet.formats.ids import check_ids
from coughnet.formats.paths import exists, is_url, local_path
from coughnet.formats.tables import converted, read_table
from coughnet.formats.times import seconds, seconds_column

PARTNER = -1
UNSURE = "unsure"
LABELS = {
    **{word: int(truth) for word, truth in TRUTHS.items()},
    **dict.fromkeys(["cough", "coughs"], 1),
    **dict.fromkeys(["non_cough", "noncough", "no_cough", "not_cough", "non_coughs"], 0),
    **dict.fromkeys(["other", "others"], 0),
    **dict.fromkeys(["partner", "partner_cough", "cough_partner", "partner_s_cough"], PARTNER),
}
AUDIO_ID, COUNT_FOLDER, SNIPPETS_TABLE = "audio_id", "count_folder", "snippets.csv"
ID_PREFIX, CONTENT_DIGITS = "sha256:", 16
"""An `AUDIO_ID` is a file's content, in a form that a spreadsheet takes for no number."""
KEPT_SNIPPET = r"([0-9a-f]{16})-(\d+)ms\.wav"
"""The name of a second that `count` kept: the content of its recording, and its start there."""
_ITEM = r"r[0-9a-f]{8}-\d+"  # The id of a review's question.
_REQUIRED, _OPTIONAL = ("path", "label", "patient"), ("start", "session", "phases", "sound")

_log = logging.getLogger(__name__)


def content_of(file: Path) -> str:
    """What a recording is known by, wherever it lies."""
    return file_sha256(file)[:CONTENT_DIGITS]


def class_of(text: str) -> int | None:
    """1, 0 or `PARTNER`; None for a label that is unknown or in doubt, like `-1` or `cough?`."""
    return LABELS.get(key(text)) if text[:1].isalnum() and text[-1:].isalnum() else None


@dataclass(frozen=True)
class Manifest:
    """A manifest whose text is sound. Its audio has not been opened yet.

    Attributes:
        table: The user's columns, indexed by row number, with `label` and `start` as numbers.
        files: Each row's audio file.
        problems: What is wrong with rows that are not in `table`, by row number.
        partner: The rows of a partner's coughs, which belong to neither class, with their `file`.
        replaced: Likewise the rows of `table` whose file holds other audio than they describe.
    """

    path: Path
    table: pd.DataFrame
    files: pd.Series
    problems: dict[int, str]
    partner: pd.DataFrame
    replaced: dict[int, str] = field(default_factory=dict)


def row_problems(path: Path, problems: dict[int, str], cure: str = "") -> InputError:
    """One message for all rows of a table; rows with the same problem share a line."""
    rows: dict[str, list[int]] = {}
    for row, problem in sorted(problems.items()):
        rows.setdefault(problem, []).append(row)
    lines = [
        f"row {where[0]}{f' and {len(where) - 1} more' if where[1:] else ''}: {problem}"
        for problem, where in rows.items()
    ]
    return InputError(listed(f"{path} has {len(lines)} problem(s):", lines, cure))


def resolve_files(cells: pd.Series, folder: Path, problems: dict[int, str]) -> pd.Series:
    """The files that a column names. Rows with none, or with a URL, go into `problems`."""
    for text in cells.unique():
        if not text or is_url(text):
            reason = f"'{text}' is a URL; download it and give" if text else "is empty; give"
            problem = f"{cells.name} {reason} the path of a local file"
            problems.update(dict.fromkeys(cells.index[cells == text], problem))
    return cells.map({text: local_path(text, folder) for text in cells.unique()})


def follow_audio(table: pd.DataFrame, files: pd.Series, path: Path) -> dict[int, str]:
    """Give the rows with an `AUDIO_ID` the file and the patient that their audio now has.

    Returns a problem for each row whose audio is nowhere, while its file holds other audio.
    """
    said = table.reindex(columns=[AUDIO_ID, COUNT_FOLDER, "path", "patient"], fill_value="")
    with_id = said[AUDIO_ID].astype(str).str.startswith(ID_PREFIX)
    if "item" in table and table["item"][~with_id].str.fullmatch(_ITEM).any():
        _log.warning(
            "%s has answers with no %s, which are matched to their audio by path alone. If a file "
            "has since been replaced, remove its rows. To have them follow their audio, give them "
            "to `coughnet review` with --answers, and save from that page.",
            *(path, AUDIO_ID),
        )
    said = said[with_id]
    counts = {name: _counted_files(name, path) for name in said[COUNT_FOLDER].unique()}
    replaced, refiled, lost, id_of = {}, {}, set(), cache(audio_id_of)
    for (audio_id, count, text, patient), rows in said.groupby(list(said)).groups.items():
        counted, file = counts[count].get(audio_id, {}), files[rows[0]]
        places = chain([file], counted, _moved(text, path))
        if (found := next((each for each in places if id_of(each) == audio_id), None)) is None:
            if count and not counts[count]:
                lost.add(count)
            if exists(file):
                problem = f"{text} holds other audio than the one that was reviewed; put that back"
                replaced.update(dict.fromkeys(rows, problem))
        elif found != file:
            files[rows], table.loc[rows, "path"] = found, encodable(str(found))
        if counted and patient not in counted.values():
            table.loc[rows, "patient"] = refiled[patient] = min(counted.values())
    for count in sorted(lost):
        _log.warning(
            "%s: the count %s, which knows where the audio is, was not found. If you have moved "
            "it, put its new path into the column '%s'.",
            *(path, count, COUNT_FOLDER),
        )
    for before, now in refiled.items():
        _log.warning(
            "%s: rows of '%s' are taken as '%s', whose audio they describe according to its count. "
            "To keep your own ids, delete the column '%s'.",
            *(path, before, now, COUNT_FOLDER),
        )
    return replaced


def audio_id_of(file: Path) -> str | None:
    """None if the file cannot be read."""
    with suppress(OSError, ValueError):
        return ID_PREFIX + content_of(file) if file.is_file() else None
    return None


def _moved(text: str, table: Path) -> Iterator[Path]:
    """Where a path may lead after a folder above it has moved, with the table or the user."""
    parts, tops = PureWindowsPath(text).parts, [*table.absolute().parents, Path.cwd()]
    return (local_path("/".join(parts[at:]), top) for at in range(1, len(parts)) for top in tops)


def _counted_files(count: str, table: Path) -> dict[str, dict[Path, str]]:
    """By `AUDIO_ID`: the files that a count last knew, with their patients."""
    places = chain([local_path(count, table.parent)], _moved(count, table)) if count else ()
    known: dict[str, dict[Path, str]] = {}
    if folder := next((each for each in places if exists(each / "recordings.csv")), None):
        for name in ("recordings.csv", SNIPPETS_TABLE):
            with suppress(InputError, KeyError):
                rows = read_result_table(folder / name)[[AUDIO_ID, "path", "patient"]]
                for audio_id, text, patient in rows.to_numpy():
                    file = Path(os.path.normpath(local_path(text, folder.resolve())))
                    known.setdefault(audio_id, {})[file] = patient
    return known


def read_manifest(path: Path) -> Manifest:
    """Read the text of a manifest. Problems are collected, to be told with those of its audio."""
    table = read_table(path, _REQUIRED, _OPTIONAL)
    headers = table.attrs.pop("headers")
    further = [name for name in table if name not in (*_REQUIRED, *_OPTIONAL, *headers.values())]
    problems: dict[int, str] = {}
    files = resolve_files(table["path"], path.absolute().parent, problems)
    several = files.duplicated(keep=False) & (table["path"] != "")
    replaced = follow_audio(table, files, path)
    if "start" in table:
        blank = table.index[(table["start"] == "") & several]
        problems.update(
            dict.fromkeys(
                blank,
                "start is empty, but the file has several rows; give the seconds into the file",
            )
        )
        table["start"] = seconds_column(table["start"], headers.get("start", "start"), problems)
    else:
        _query_missing_start(path, further, table["path"][several])
    _query_lengths(path, table, further)
    labels = table["label"].map({text: class_of(text) for text in table["label"].unique()})
    unsure = table["label"].isin([text for text in table["label"].unique() if key(text) == UNSURE])
    if unsure.any():
        _log.info("%d unsure row(s) of %s belong to neither class.", unsure.sum(), path)
    for row, text in table["label"][labels.isna() & ~unsure].items():
        problems[row] = (
            f"unknown label '{text}'; use 1/0, yes/no, true/false, cough/non-cough, partner or "
            "unsure"
        )
    check_ids(table, problems)
    partner = labels == PARTNER
    for name in further:
        words = [cell for cell in table[name].unique() if names_partner(name, cell)]
        marked = table[name].isin(words)
        if words and not _describes_patients(path, table, name, marked):
            partner |= (labels == 1) & marked
    sound = ~table.index.isin(list(problems))
    theirs = table.assign(
        file=files, start=table.get("start", 0.0), session=table.get("session", "")
    )
    theirs = theirs[partner & sound & ~table.index.isin(list(replaced))]
    kept = ~partner & ~unsure & sound
    table = table[kept].assign(label=labels[kept].astype("int8"))
    replaced = {row: problem for row, problem in replaced.items() if kept[row]}
    return Manifest(path, table, files[kept], problems, theirs, replaced)


def _describes_patients(path: Path, table: pd.DataFrame, name: str, marked: pd.Series) -> bool:
    """Whether a column like `partner` says who has one, and not whose each sound is."""
    by_patient = marked.groupby(table["patient"])
    whole = by_patient.all() & (by_patient.size() > 1)
    if heading(name).means("tier") or not whole[by_patient.any()].all():
        _log.info("Took the column '%s' of %s to say which coughs are a partner's.", name, path)
        return False
    _log.warning(
        "%s: '%s' is the same in all the rows of each patient, so it is not taken to mark a "
        "partner's coughs. If a cough is the partner's, give it the label 'partner'.",
        *(path, name),
    )
    return True


def _query_missing_start(path: Path, further: list[str], repeated: pd.Series) -> None:
    """Without a start every snippet begins at 0 s, which is right only for ready-cut clips."""
    near = [
        name
        for name in further
        if heading(name).means("time") or re.search("start|begin|onset|offset", key(name))
    ]
    cure = f"If '{near[0]}' holds the start in seconds, rename it." if near else ""
    if len(repeated):
        raise InputError(
            f"{path} has several rows for {repeated.iloc[0]}, but no column 'start' to tell them "
            f"apart. {cure or 'Add one, with the seconds into the file.'}"
        )
    if near:
        _log.warning("%s has no column 'start', so every snippet begins at 0 s. %s", path, cure)


def _query_lengths(path: Path, table: pd.DataFrame, further: list[str]) -> None:
    """Warn of an end or a duration by which the user may expect snippets of another length."""
    for name in further:
        column = heading(name)
        # `prepare` writes each sound's onset and offset beside the start of its snippet.
        if name == "offset" or not (column.means("end") or column.means("duration")):
            continue
        times = converted(table[name], partial(seconds, column=column))
        lengths = times - (table.get("start", 0.0) if column.means("end") else 0.0)
        if ((lengths - 1).abs() > 0.05).any():
            _log.warning(
                "%s: '%s' is not used, as a snippet is always the second from its start. To cut "
                "snippets from labelled stretches, use `coughnet prepare labelled`.",
                *(path, name),
            )
