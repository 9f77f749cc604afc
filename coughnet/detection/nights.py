"""Each patient's nights, joined from their recordings. A night runs from noon to noon."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from coughnet.detection.clock import night_of
from coughnet.detection.tables import HOUR_S, Counted
from coughnet.formats.zones import later

FULL, PARTIAL, SILENT, MISSING = "full", "partial", "silent", "missing"
LEAST_HOURS, LEAST_SHARE = 4.0, 0.75
"""A full night has so many hours, and this share of the patient's median night."""

_COUNTS = ["coughs", "bouts", "gate_events"]
_PIECE = ["patient", "night", "hour", "file", "corrected", "gated", "hours", *_COUNTS]
_COLUMNS = ["patient", "night", "hours", "coughs", "bouts", "coughs_per_hour", "gate_events"]
_ROUNDING_HOURS = 0.05


def _pieces(counted: Sequence[Counted]) -> pd.DataFrame:
    """A row for each recording's part of each hour of the clock. No moment is in two rows."""
    rows = []
    for file, one in enumerate(counted):
        if one.placed is None:
            continue
        edges = np.maximum(one.hour_edges, one.placed.repeated_s)
        tally, gated = one.tally(edges), one.entry.gate is not None
        for at in np.flatnonzero(np.diff(edges)):
            middle = later(one.placed.began, (edges[at] + edges[at + 1]) / 2)
            where = one.recording.patient, night_of(middle).isoformat(), middle.hour, file
            hours = (edges[at + 1] - edges[at]) / HOUR_S
            rows.append((*where, one.corrected, gated, hours, *(tally[n][at] for n in _COUNTS)))
    return pd.DataFrame(rows, columns=_PIECE)


def night_tables(counted: Sequence[Counted]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for every night from a patient's first to their last, and one per recorded hour."""
    pieces = _pieces(counted)
    by_night = pieces.groupby(["patient", "night"])
    nights = by_night[["hours", *_COUNTS]].sum()
    nights["files"] = by_night["file"].nunique()
    nights["corrected_files"] = (
        pieces[pieces["corrected"].astype(bool)].groupby(["patient", "night"])["file"].nunique()
    )
    nights["gate_events"] = nights["gate_events"].where(by_night["gated"].all())
    nights["status"] = _statuses(nights)
    nights[["coughs", "bouts"]] = nights[["coughs", "bouts"]].mask(nights["status"] == SILENT)
    nights["coughs_per_hour"] = nights["coughs"] / nights["hours"]
    nights = _with_missing(nights).fillna(
        {"status": MISSING, "hours": 0.0, "files": 0, "corrected_files": 0}
    )
    nights = nights.astype(dict.fromkeys([*_COUNTS, "files", "corrected_files"], "Int64"))
    return nights[[*_COLUMNS, "status", "files", "corrected_files"]], _by_hour(pieces, nights)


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
    nights = nights.reset_index()
    spans = nights.groupby("patient")["night"].agg(["min", "max"])
    every = [
        (patient, str(night))
        for patient, first, last in spans.itertuples()
        for night in np.arange(np.datetime64(first), np.datetime64(last) + 1)
    ]
    keys = ["patient", "night"]
    return pd.DataFrame(every, columns=keys).merge(nights, "left", keys)
