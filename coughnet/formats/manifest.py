"""Snippet manifests: which second of which file is a cough, and whose."""

import logging
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from coughnet.common.errors import InputError, listed
from coughnet.common.text import key
from coughnet.formats.ids import check_ids
from coughnet.formats.tables import is_url, local_path, numbers, read_table

PARTNER = -1
LABELS = {
    **dict.fromkeys(["1", "1_0", "1_00", "yes", "y", "true", "wahr", "vrai", "cough", "coughs"], 1),
    **dict.fromkeys(["0", "0_0", "0_00", "no", "n", "false", "falsch", "faux"], 0),
    **dict.fromkeys(["non_cough", "noncough", "no_cough", "not_cough", "non_coughs"], 0),
    **dict.fromkeys(["other", "others"], 0),
    **dict.fromkeys(["partner", "partner_cough", "cough_partner", "partner_s_cough"], PARTNER),
}

_log = logging.getLogger(__name__)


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
        partner_coughs: How many rows were left out as belonging to neither class.
    """

    path: Path
    table: pd.DataFrame
    files: pd.Series
    problems: dict[int, str]
    partner_coughs: int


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


def read_manifest(path: Path) -> Manifest:
    """Read the text of a manifest. Problems are collected, to be told with those of its audio."""
    table = read_table(path, ["path", "label", "patient"], ["start", "session", "phases", "sound"])
    problems: dict[int, str] = {}
    files = resolve_files(table["path"], path.absolute().parent, problems)
    if "start" in table:
        blank = table.index[(table["start"] == "") & table["path"].duplicated(keep=False)]
        problems.update(
            dict.fromkeys(blank, "start is empty, but the file has several rows; give it")
        )
        table["start"] = numbers(table["start"], problems, default=0.0)
    elif near := [name for name in table if key(name).startswith(("start", "begin", "offset"))]:
        _log.warning(
            "%s has no column 'start', so every snippet begins at 0 s. If '%s' holds the start "
            "in seconds, rename it.",
            *(path, near[0]),
        )
    labels = table["label"].map({text: class_of(text) for text in table["label"].unique()})
    for row, text in table["label"][labels.isna()].items():
        problems[row] = (
            f"unknown label '{text}'; use 1/0, yes/no, true/false, cough/non-cough or partner"
        )
    check_ids(table, problems)
    partner = labels == PARTNER
    kept = ~partner & ~table.index.isin(list(problems))
    table = table[kept].assign(label=labels[kept].astype("int8"))
    return Manifest(path, table, files[kept], problems, int(partner.sum()))
