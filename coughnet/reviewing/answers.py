"""The file that a review saves: a snippet manifest, with the model's view in columns of its own."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError
from coughnet.common.files import escape_cell
from coughnet.common.hashing import digest
from coughnet.common.text import key, number
from coughnet.formats.manifest import PARTNER, UNSURE, class_of
from coughnet.formats.paths import AUDIO_ID, COUNT_FOLDER, ID_PREFIX, content_of, local_path
from coughnet.formats.tables import read_table, row_problems
from coughnet.reviewing.manifests import read_snippets
from coughnet.reviewing.pool import ReviewPool

EARLIER_ANSWERS = "earlier_answers.csv"
"""In a review's folder: the part of its random sample that earlier reviews have answered."""
COUGH, OTHER, PARTNERS = "cough", "other", "partner"
Sound = tuple[str, float]
"""A path and a start."""

_WORDS = {1: COUGH, 0: OTHER, PARTNER: PARTNERS}
_FIRST = ["path", "start", "label", "patient"]
_WORKING = ["counted", "margin", "stands_for"]


@dataclass(frozen=True)
class Sheet:
    """The saved file, ready for the page to write the answers in.

    Attributes:
        lines: The header and the rows as they are without any answer; None where there is no row.
        slots: For each item: its line, and that line's text before and after the answer.
    """

    lines: list[str | None]
    slots: list[tuple[int, str, str]]


def with_item_ids(items: pd.DataFrame) -> pd.DataFrame:
    """The items as `items.csv` has them: with their audio's id, a suggestion and an `item` id.

    That id holds for this review alone, so that another's answers cannot enter its random sample.
    It begins with a letter, so that no spreadsheet takes it for a number.
    """
    known = items.get(AUDIO_ID, pd.Series("", items.index))
    lacking = items["path"][known == ""].unique()
    ids = {path: ID_PREFIX + content_of(local_path(path, Path())) for path in lacking}
    items = items.assign(**{AUDIO_ID: known.mask(known == "", items["path"].map(ids))})
    review = digest(*(list(items[name]) for name in (AUDIO_ID, "start", "patient", "picked")))[:8]
    # The model's `whose` would overrule a listener's "cough" when the answers are read.
    own = ["counted", "margin", *(["whose"] if COUNT_FOLDER in items else [])]
    return items.drop(columns=own, errors="ignore").assign(
        model_score=items["model_score"].round(4),
        suggestion=np.where(items["counted"], COUGH, OTHER),
        item=[f"r{review}-{place + 1}" for place in range(len(items))],
    )


def _line(cells: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(map(escape_cell, cells))
    return text.getvalue().removesuffix("\r\n")


def answer_sheet(pool: ReviewPool, items: pd.DataFrame, earlier: pd.DataFrame) -> Sheet:
    """All rows that have a label already, in their order, and a place for each item.

    Args:
        earlier: The rows of earlier answers, which a new answer to the same sound replaces.
    """
    asked = items.drop(columns="stands_for").assign(reviewed="yes")
    kept = pool.other_rows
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


def _sounds(table: pd.DataFrame) -> list[Sound]:
    return list(zip(table["path"], table["start"], strict=True)) if len(table) else []


def read_earlier(paths: Sequence[Path], pool: ReviewPool) -> tuple[pd.DataFrame, dict[Sound, str]]:
    """The labelled rows of earlier answers, and each sound's word. A later file's answer stands."""
    if not paths:
        return pd.DataFrame(), {}
    table = pd.concat(map(read_snippets, paths), ignore_index=True).fillna("")
    table = _matched_to(pool.sounds, table[table["label"] != ""])
    table = table.drop_duplicates(["path", "start"], keep="last")
    return table, dict(zip(_sounds(table), map(_word, table["label"]), strict=True))


def _matched_to(sounds: pd.DataFrame, answers: pd.DataFrame) -> pd.DataFrame:
    """Give earlier answers the path, patient and session that their sounds have in the count now.

    An answer is matched by its `audio_id` and start. Without an id, it is matched by its file's
    name, its start and its score.
    """
    if COUNT_FOLDER not in sounds:
        return answers
    columns = ["path", "patient", "session", AUDIO_ID, COUNT_FOLDER]
    answers = answers.assign(
        **{name: "" for name in [*columns, "model_score"] if name not in answers}
    )
    near = sounds[sounds["start"].isin(answers["start"])]
    known: dict[Any, dict[str, Any]] = {}
    for sound in near.assign(model_score=near["model_score"].round(4)).to_dict("records"):
        for each in _keys(sound, sound["model_score"]):
            known.setdefault(each, {})[sound["patient"]] = [sound[name] for name in columns]
    for row, answer in answers.to_dict("index").items():
        by_id, by_name = _keys(answer, number(answer["model_score"]))
        if same := known.get(by_id if answer[AUDIO_ID] else by_name):
            answers.loc[row, columns] = same.get(answer["patient"]) or next(iter(same.values()))
    return answers


def _keys(sound: dict[str, Any], score: float | None) -> tuple[Any, Any]:
    start = sound["start"]
    return (sound[AUDIO_ID], start), (PureWindowsPath(sound["path"]).name, start, score)


def _word(label: str) -> str:
    meaning = class_of(label)
    return key(label) if meaning is None else _WORDS[meaning]


def read_answers(path: Path, items: pd.DataFrame) -> pd.Series:
    """Each item's answer: cough, other, partner, unsure, or empty if it has none."""
    table, answers, problems = read_table(path, ["item", "label"]), dict[str, str](), {}
    for row, item, text in table[table["item"].isin(items["item"])][["item", "label"]].itertuples():
        word = _word(text)
        if text and word not in (*_WORDS.values(), UNSURE):
            problems[row] = f"unknown label '{text}'; use cough, other, partner or unsure"
        elif answers.setdefault(item, word) != word:
            problems[row] = f"item {item} has another label further up; keep one"
    if problems:
        raise row_problems(path, problems)
    if not answers:
        raise InputError(f"{path} answers no item of this review. Give the file that it saved.")
    return items["item"].map(answers).fillna("")
