"""The file that a review saves: a snippet manifest, with the model's view in columns of its own."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError
from coughnet.common.files import digest, escape_cell
from coughnet.common.text import key
from coughnet.formats.manifest import PARTNER, UNSURE, class_of, row_problems
from coughnet.formats.tables import read_table
from coughnet.reviewing.pool import Pool
from coughnet.reviewing.snippets import read_snippets

COUGH, OTHER, PARTNERS = "cough", "other", "partner"

_WORDS = {1: COUGH, 0: OTHER, PARTNER: PARTNERS}
_FIRST = ["path", "start", "label", "patient"]
_WORKING = ["counted", "margin"]


@dataclass(frozen=True)
class Sheet:
    """The saved file, ready for the page to write the answers in.

    Attributes:
        lines: The header and the rows as they are without any answer; None where there is no row.
        slots: For each item: its line, and that line's text before and after the answer.
    """

    lines: list[str | None]
    slots: list[tuple[int, str, str]]


def described(items: pd.DataFrame) -> pd.DataFrame:
    """The items with the model's suggestion and an id, which a spreadsheet takes for no number.

    The id holds for this review alone: another one's choices must not enter its random sample.
    """
    review = digest(_sounds(items), list(items["picked"]))[:8]
    return items.drop(columns=_WORKING).assign(
        model_score=items["model_score"].round(4),
        suggestion=np.where(items["counted"], COUGH, OTHER),
        item=[f"r{review}-{number + 1}" for number in range(len(items))],
    )


def _line(cells: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(map(escape_cell, cells))
    return text.getvalue().removesuffix("\r\n")


def answer_sheet(pool: Pool, items: pd.DataFrame, earlier: pd.DataFrame) -> Sheet:
    """All rows that have a label already, in their order, and a place for each described item.

    Args:
        earlier: The rows of earlier answers, which a new answer to the same sound replaces.
    """
    asked = items.assign(reviewed="yes")
    kept = pool.settled
    if pool.labelled:
        asked["earlier_label"] = asked["label"]
        kept = pd.concat([kept, pool.sounds.drop(columns=[*_WORKING, "model_score"])]).sort_index()
        places = kept.index.get_indexer(items.index)
    else:
        answered = set(_sounds(earlier))
        still = np.array([sound not in answered for sound in _sounds(kept)], bool)
        kept = pd.concat([kept.loc[still], earlier], ignore_index=True)
        rows = {sound: at for at, sound in enumerate(_sounds(kept))}
        places = [rows.get(sound, len(kept) + at) for at, sound in enumerate(_sounds(items))]
    columns = list(dict.fromkeys([*_FIRST, *asked, *kept]))
    kept, asked = (
        part.reindex(columns=columns).astype(object).fillna("") for part in (kept, asked)
    )
    lines = [_line(columns), *map(_line, kept.itertuples(index=False)), *[None] * len(items)]
    slots = [
        (int(place) + 1, f"{_line(cells[:2])},", f",{_line(cells[3:])}")
        for place, cells in zip(places, asked.itertuples(index=False), strict=True)
    ]
    return Sheet(lines, slots)


def _sounds(table: pd.DataFrame) -> list[tuple[str, float]]:
    return list(zip(table["path"], table["start"], strict=True)) if len(table) else []


def read_earlier(paths: Sequence[Path]) -> tuple[pd.DataFrame, list[tuple[str, float]]]:
    """The labelled rows of earlier answers, and their sounds. A later file's answer stands."""
    if not paths:
        return pd.DataFrame(), []
    table = pd.concat(map(read_snippets, paths), ignore_index=True)
    table = table[table["label"] != ""].drop_duplicates(["path", "start"], keep="last")
    return table, _sounds(table)


def read_answers(path: Path, items: pd.DataFrame) -> pd.Series:
    """Each item's answer: cough, other, partner, unsure, or empty if it has none."""
    table, answers, problems = read_table(path, ["item", "label"]), dict[str, str](), {}
    for row, item, text in table[table["item"].isin(items["item"])][["item", "label"]].itertuples():
        meaning = class_of(text)
        word = key(text) if meaning is None else _WORDS[meaning]
        if text and word not in (*_WORDS.values(), UNSURE):
            problems[row] = f"unknown label '{text}'; use cough, other, partner or unsure"
        elif answers.setdefault(item, word) != word:
            problems[row] = f"item {item} has another label further up; keep one"
    if problems:
        raise row_problems(path, problems)
    if not answers:
        raise InputError(f"{path} answers no item of this review. Give the file that it saved.")
    return items["item"].map(answers).fillna("")
