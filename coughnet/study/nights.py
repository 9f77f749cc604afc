"""Each patient's nights, joined from their recordings. A night runs from noon to noon."""

from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from coughnet.formats.start_times.zones import later
from coughnet.study.timeline import HOUR_S, LONGEST_PAUSE_DAYS, WHOSE_COUNTS, FileCounts, night_of

FULL, PARTIAL, SILENT, MISSING = "full", "partial", "silent", "missing"
LEAST_HOURS, LEAST_SHARE = 4.0, 0.75
"""A full night has at least these hours, and at least this share of the patient's median night."""

_COUGHS = ["coughs", "bouts", *WHOSE_COUNTS]
_COUNTS = [*_COUGHS, "gate_events"]
_FILES = ["files", "corrected_files", "deleted_files"]
_PIECE = ["patient", "night", "hour", *_FILES, "gated", "hours", *_COUNTS]
_COLUMNS = ["patient", "night", "hours", *_COUGHS, "coughs_per_hour", "gate_events"]
_ROUNDING_HOURS = 0.05


def _pieces(counted: Sequence[FileCounts]) -> pd.DataFrame:
    """Cut the recordings at each full hour of the clock, and count in every piece.

    No moment is in two pieces. The columns `_FILES` hold the number of the piece's file, so that a
    night can count its distinct files.
    """
    rows = []
    for number, one in enumerate(counted):
        if one.began is None:
            continue
        edges = np.maximum(one.hour_edges, one.overlap_s)
        file, hours = one.file, one.recorded_s(edges) / HOUR_S
        tally = one.tally(edges) if one.overlap_s else one.by_hour
        files = number, number if file.corrected else None, number if file.deleted else None
        for at in np.flatnonzero(np.diff(edges)):
            middle = later(one.began, (edges[at] + edges[at + 1]) / 2)
            where = file.recording.patient, night_of(middle).isoformat(), middle.hour, *files
            counts = (tally[name][at] for name in _COUNTS)
            rows.append((*where, file.findings.gate is not None, hours[at], *counts))
    return pd.DataFrame(rows, columns=_PIECE)


def night_tables(counted: Sequence[FileCounts]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`nights.csv`, from each patient's first night to their last, and `night_hours.csv`."""
    pieces = _pieces(counted)
    by_night = pieces.groupby(["patient", "night"])
    nights = by_night[["hours", *_COUNTS]].sum()
    nights[_FILES] = by_night[_FILES].nunique()
    nights["gate_events"] = nights["gate_events"].where(by_night["gated"].all())
    nights["status"] = _statuses(nights)
    nights[_COUGHS] = nights[_COUGHS].mask(nights["status"] == SILENT)
    nights["coughs_per_hour"] = nights["coughs"] / nights["hours"].where(nights["hours"] > 0)
    nights = _with_missing(nights).fillna(
        {"status": MISSING, "hours": 0.0, **dict.fromkeys(_FILES, 0)}
    )
    nights = nights.astype(dict.fromkeys([*_COUNTS, *_FILES], "Int64"))
    return nights[[*_COLUMNS, "status", *_FILES]], _by_hour(pieces, nights)


def patient_overview(nights: pd.DataFrame) -> pd.DataFrame:
    """A row per patient, from `nights.csv`. The medians and the range are of full nights."""
    rows = []
    for patient, own in nights.groupby("patient", sort=False):
        full, statuses = own[own["status"] == FULL], own["status"].value_counts()
        rates = full["coughs_per_hour"]
        medians = full.filter(["coughs", *WHOSE_COUNTS, "hours"]).astype(float).median()
        rows.append(
            {
                "patient": patient,
                "median coughs per hour": rates.median(),
                "range": (rates.min(), rates.max()),
                **medians.add_prefix("median "),
                "full nights": statuses.get(FULL, 0),
                **{status: statuses.get(status, 0) for status in (PARTIAL, SILENT, MISSING)},
                "first night": own["night"].iloc[0],
                "last night": own["night"].iloc[-1],
            }
        )
    return pd.DataFrame(rows)


def _by_hour(pieces: pd.DataFrame, nights: pd.DataFrame) -> pd.DataFrame:
    keys, counts = ["patient", "night"], ["coughs", "bouts"]
    hours = pieces.groupby([*keys, "hour"], as_index=False)[["hours", *counts]].sum()
    silent = hours[keys].merge(nights, "left", keys)["status"] == SILENT
    hours[counts] = hours[counts].astype("Int64").mask(silent, axis=0)
    return hours.sort_values(
        [*keys, "hour"], key=lambda c: (c + 12) % 24 if c.name == "hour" else c
    )


def _statuses(nights: pd.DataFrame) -> np.ndarray:
    hours = nights["hours"].astype(float)
    usual = (
        hours.where(hours >= LEAST_HOURS - _ROUNDING_HOURS).groupby("patient").transform("median")
    )
    enough = hours >= np.fmax(LEAST_SHARE * usual, LEAST_HOURS) - _ROUNDING_HOURS
    # No bedroom is without any sound for a night, but a muted or broken microphone is.
    silent = (nights["gate_events"] == 0) & (nights["coughs"] == 0)
    return np.select([silent, enough], [SILENT, FULL], PARTIAL)


def _with_missing(nights: pd.DataFrame) -> pd.DataFrame:
    """Add an empty row for each night between two recorded ones, unless they are a year apart."""
    nights = nights.reset_index()
    every = []
    for patient, own in nights.groupby("patient")["night"]:
        days = [date.fromisoformat(night) for night in own]
        for day, following in pairwise([*days, date.max]):
            pause = (following - day).days
            span = range(pause if pause <= LONGEST_PAUSE_DAYS else 1)
            every += [(patient, str(day + timedelta(step))) for step in span]
    keys = ["patient", "night"]
    return pd.DataFrame(every, columns=keys).merge(nights, "left", keys)
