"""Each patient's nights, joined from their recordings. A night runs from noon to noon."""

from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from coughnet.formats.start_times.zones import later
from coughnet.study.timeline import HOUR_S, LONGEST_PAUSE_DAYS, WHOSE_COUNTS, FileCounts, night_of

STATUSES = ("full", "partial", "suspect", "silent", "missing")
FULL, PARTIAL, SUSPECT, SILENT, MISSING = STATUSES
LEAST_HOURS, LEAST_SHARE = 4.0, 0.75
"""A full night has at least these hours, and at least this share of the patient's median night."""

_COUGHS = ["coughs", "bouts", *WHOSE_COUNTS]
_COUNTS = [*_COUGHS, "gate_events"]
_FILES = ["files", "corrected_files", "deleted_files"]
_PIECE = ["patient", "night", "hour", *_FILES, "gated", "hours", *_COUNTS]
_COLUMNS = ["patient", "night", "hours", *_COUGHS, "coughs_per_hour", "gate_events"]
_ROUNDING_HOURS = 0.05
_UNCOUNTED = [SUSPECT, SILENT]  # Such a night's counts are left empty.
_DEAD_HOURS, _LEAST_EVENT_SHARE = 2.0, 0.1
# A rate of events is judged only where chance cannot explain its fall.
_JUDGED_HOURS, _JUDGED_EVENTS = 1.0, 50


def _pieces(counted: Sequence[FileCounts]) -> pd.DataFrame:
    """Cut the recordings at each full hour of the clock, and count in every piece.

    Where files overlap, the earlier one counts. A file without a start time is in no night.
    The columns `_FILES` hold the number of the piece's file, so that a night can count its
    distinct files.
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
    hours = _by_hour(pieces)
    nights["status"] = _statuses(nights, hours)
    nights[_COUGHS] = nights[_COUGHS].mask(nights["status"].isin(_UNCOUNTED))
    nights["coughs_per_hour"] = nights["coughs"] / nights["hours"].where(nights["hours"] > 0)
    nights = _with_missing(nights).fillna(
        {"status": MISSING, "hours": 0.0, **dict.fromkeys(_FILES, 0)}
    )
    nights = nights.astype(dict.fromkeys([*_COUNTS, *_FILES], "Int64"))
    models = {one.file.recording.patient: one.file.model for one in counted}
    keys, counts = ["patient", "night"], ["coughs", "bouts"]
    uncounted = hours[keys].merge(nights, "left", keys)["status"].isin(_UNCOUNTED)
    hours[counts] = hours[counts].astype("Int64").mask(uncounted, axis=0)
    nights = nights[[*_COLUMNS, "status", *_FILES]].assign(model=nights["patient"].map(models))
    return nights, hours.drop(columns="gate_events")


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
                **{status: statuses.get(status, 0) for status in STATUSES if status != FULL},
                "first night": own["night"].iloc[0],
                "last night": own["night"].iloc[-1],
            }
        )
    return pd.DataFrame(rows)


def _by_hour(pieces: pd.DataFrame) -> pd.DataFrame:
    """The sums for each hour of the clock, in the order of the night."""
    keys = ["patient", "night", "hour"]
    hours = pieces.groupby(keys, as_index=False)[["hours", "coughs", "bouts", "gate_events"]].sum()
    return hours.sort_values(
        keys, key=lambda c: (c + 12) % 24 if c.name == "hour" else c, ignore_index=True
    )


def _statuses(nights: pd.DataFrame, by_hour: pd.DataFrame) -> np.ndarray:
    """Each recorded night's status, by the rules under "Nights" in docs/study.md."""
    hours = nights["hours"].astype(float)
    usual = (
        hours.where(hours >= LEAST_HOURS - _ROUNDING_HOURS).groupby("patient").transform("median")
    )
    enough = hours >= np.fmax(LEAST_SHARE * usual, LEAST_HOURS) - _ROUNDING_HOURS
    # No bedroom is without any sound for a night, but a muted or broken microphone is.
    silent = (nights["gate_events"] == 0) & (nights["coughs"] == 0)
    dead_hours = _longest_pause_hours(by_hour).reindex(nights.index).astype(float)
    stopped = (dead_hours >= _DEAD_HOURS - _ROUNDING_HOURS) & (
        dead_hours > (1 - LEAST_SHARE) * hours
    )
    suspect = nights["gate_events"].notna() & (stopped | _has_few_events(nights, silent | stopped))
    return np.select([silent, suspect, enough], [SILENT, SUSPECT, FULL], PARTIAL)


def _longest_pause_hours(by_hour: pd.DataFrame) -> pd.Series:
    """For each night, the recorded time in its longest run of clock hours without a sound event."""
    heard = by_hour["gate_events"] + by_hour["coughs"] > 0
    runs = by_hour.assign(hours=by_hour["hours"].mask(heard, 0), run=heard.cumsum())
    return runs.groupby(["patient", "night", "run"])["hours"].sum().groupby(level=[0, 1]).max()


def _has_few_events(nights: pd.DataFrame, failed: pd.Series) -> pd.Series:
    """Which nights have far fewer sound events than their patient's usual rate gives.

    The usual rate leaves coughs out, so that a cure is no fault, while a night's own coughs show
    that its microphone worked. It is the upper quartile, since that may be covered on most nights.
    """
    hours = nights["hours"].astype(float)
    events = nights["gate_events"].astype(float)
    others = (events - nights["coughs"].astype(float)).clip(lower=0)
    rates = (others / hours).where((hours >= LEAST_HOURS - _ROUNDING_HOURS) & ~failed)
    expected = rates.groupby("patient").transform("quantile", 0.75) * hours
    judged = (hours >= _JUDGED_HOURS) & (expected >= _JUDGED_EVENTS)
    return judged & (events < _LEAST_EVENT_SHARE * expected)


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
