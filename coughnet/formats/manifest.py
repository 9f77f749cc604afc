"""Snippet manifests: which second of which file is a cough, and whose."""

import logging
import posixpath
import re
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pandas as pd

from coughnet.common.errors import InputError
from coughnet.common.text import TRUTHS, key, number
from coughnet.formats.columns import converted, heading, names_partner, seconds, seconds_column
from coughnet.formats.ids import check_ids
from coughnet.formats.paths import follow_audio, resolve_files
from coughnet.formats.tables import read_table, row_problems

PARTNER = -1
UNSURE = "unsure"
LABELS = {
    **{word: int(truth) for word, truth in TRUTHS.items()},
    **dict.fromkeys(["cough", "coughs"], 1),
    **dict.fromkeys(["non_cough", "noncough", "no_cough", "not_cough", "non_coughs"], 0),
    **dict.fromkeys(["other", "others"], 0),
    **dict.fromkeys(["partner", "partner_cough", "cough_partner", "partner_s_cough"], PARTNER),
}
_REQUIRED, _OPTIONAL = ("path", "label", "patient"), ("start", "session", "phases", "sound")

CLIP_COLUMN = "clip_s"
"""Where `prepare --duration-s` notes the length that it labelled."""

_log = logging.getLogger(__name__)


def class_of(text: str) -> int | None:
    """1, 0 or `PARTNER`; None for a label that is unknown or in doubt, like `-1` or `cough?`."""
    return LABELS.get(key(text)) if text[:1].isalnum() and text[-1:].isalnum() else None


@dataclass(frozen=True)
class Manifest:
    """A manifest whose text is valid. Its audio has not been opened yet.

    Attributes:
        table: The user's columns, indexed by row number, with `label` and `start` as numbers.
        files: Each row's audio file.
        problems: What is wrong with rows that are not in `table`, by row number.
        partner: The rows of a partner's coughs, which belong to neither class, with their `file`.
        replaced: A problem for each row of `table` whose file no longer holds the audio it names.
    """

    path: Path
    table: pd.DataFrame
    files: pd.Series
    problems: dict[int, str]
    partner: pd.DataFrame
    replaced: dict[int, str] = field(default_factory=dict)


def read_manifest(path: Path) -> Manifest:
    """Read the text of a manifest. Problems are collected, to be told with those of its audio."""
    table = read_table(path, _REQUIRED, _OPTIONAL)
    headers = table.attrs.pop("headers")
    further = [name for name in table if name not in (*_REQUIRED, *_OPTIONAL, *headers.values())]
    problems: dict[int, str] = {}
    files = resolve_files(table["path"], path.absolute().parent, problems)
    shares_file = files.duplicated(keep=False) & (table["path"] != "")
    replaced = follow_audio(table, files, path)
    if "start" in table:
        blank = table.index[(table["start"] == "") & shares_file]
        problems.update(
            dict.fromkeys(
                blank,
                "start is empty, but the file has several rows; give the seconds into the file",
            )
        )
        table["start"] = seconds_column(table["start"], headers.get("start", "start"), problems)
    else:
        _check_missing_start(path, further, table["path"][shares_file])
    _warn_of_unused_lengths(path, table, further)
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
        flagged = table[name].isin(words)
        if words and not _describes_patients(path, table, name, flagged):
            partner |= (labels == 1) & flagged
    usable = ~table.index.isin(list(problems))
    partner_rows = table.assign(
        file=files, start=table.get("start", 0.0), session=table.get("session", "")
    )
    partner_rows = partner_rows[partner & usable & ~table.index.isin(list(replaced))]
    kept = ~partner & ~unsure & usable
    table = table[kept].assign(label=labels[kept].astype("int8"))
    replaced = {row: problem for row, problem in replaced.items() if kept[row]}
    return Manifest(path, table, files[kept], problems, partner_rows, replaced)


def read_scores(path: Path) -> pd.DataFrame:
    """A manifest with a `score` column: its coughs and other sounds, with each file's `name`."""
    table, problems = read_table(path, [*_REQUIRED, "score"], ["start"]), dict[int, str]()
    table = table[(table["label"].map(key) != UNSURE) & (table["label"].map(class_of) != PARTNER)]
    labels, scores = converted(table["label"], class_of), converted(table["score"], number)
    for row, text in table["label"][labels.isna()].items():
        problems[row] = f"unknown label '{text}'; use 1/0 or cough/non-cough"
    for row, text in table["score"][scores.isna()].items():
        problems[row] = f"score '{text}' is not a number; give one that is higher for a cough"
    header = table.attrs["headers"].get("start", "start")
    starts = seconds_column(table.get("start", pd.Series("", table.index)), header, problems)
    if problems:
        raise row_problems(path, problems)
    paths = table["path"].map(lambda text: posixpath.normpath(text.replace("\\", "/")))
    columns = {"path": paths, "name": paths.map(posixpath.basename), "start": starts.round(3)}
    return table[["patient"]].assign(**columns, label=labels, score=scores)


def _describes_patients(path: Path, table: pd.DataFrame, name: str, flagged: pd.Series) -> bool:
    """Whether a column like `partner` says who has one, and not whose each sound is."""
    by_patient = flagged.groupby(table["patient"])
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


def _check_missing_start(path: Path, further: list[str], repeated: pd.Series) -> None:
    """Refuse or warn of a missing `start`, which is right only for clips that are ready cut."""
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


def _warn_of_unused_lengths(path: Path, table: pd.DataFrame, further: list[str]) -> None:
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
