"""Write the tables of a count, and say what is wrong with its recordings' times."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.errors import listed
from coughnet.common.files import remove, write_csv
from coughnet.detection import tables
from coughnet.detection.clock import Schedule, schedule
from coughnet.detection.ledger import FIELDS, LABELS, Entry, read_near_misses
from coughnet.detection.nights import FULL, MISSING, PARTIAL, SILENT, night_tables
from coughnet.detection.tables import COUNTS, Counted
from coughnet.formats.recordings import Recording
from coughnet.formats.zones import Zones

UNCORRECTED = "uncorrected.csv"
TIME_PROBLEMS = {
    "untimed": (
        "These recordings have no start time, and so belong to no night:",
        "Give their names' pattern, as in --recorded-at '%d-%m-%Y_%H%M', or list them in a "
        "manifest with recorded_at.",
    ),
    "overlapping": (
        "These recordings overlap. The nightly counts use the earlier file for the shared time:",
        "Look for a copy, a wrong clock, or two patients' files under one id.",
    ),
    "doubtful_times": ("Check these start times:", ""),
}
"""The heading and the cure for each of these lists in a count's summary."""
UTC_WARNING = (
    "Some start times are in UTC, so their hours and nights are too. Give --timezone to have them "
    "in the patients' own time."
)

_UNCERTAIN_PER_SIDE = 15
_SCORE = FIELDS.index("score")

_log = logging.getLogger(__name__)


def write_tables(
    folder: Path,
    recordings: Sequence[Recording],
    entries: Sequence[Entry],
    thresholds: Sequence[float],
    corrections: Mapping[int, np.ndarray],
    zones: Zones,
) -> dict[str, Any]:
    """Write every table, and return the figures for the summary."""
    times = schedule(recordings, [entry.seconds for entry in entries], zones, corrections)
    counted = tables.count_up(recordings, entries, times.placed, corrections)
    totals = pd.DataFrame(map(_recording_row, counted, thresholds))
    nights, by_hour = night_tables(counted)
    bouts = tables.bouts_table(counted)
    write_csv(folder / "events.csv", tables.events_table(counted))
    write_csv(folder / "bouts.csv", bouts)
    write_csv(folder / "hourly.csv", tables.hourly_table(counted))
    write_csv(folder / "uncertain.csv", _uncertain(folder, counted, thresholds))
    write_csv(folder / "recordings.csv", totals)
    write_csv(folder / "nights.csv", nights)
    write_csv(folder / "night_hours.csv", by_hour)
    if corrections:
        write_csv(folder / UNCORRECTED, tables.sounds_table(counted, [e.coughs for e in entries]))
    else:
        remove(folder / UNCORRECTED)
    statuses = Counter(nights["status"])
    return {
        "recordings": len(totals),
        **{name: totals[name].sum() for name in ("hours", *COUNTS)},
        "mean_peak_energy": (10 ** (bouts["peak_db"] / 10)).mean(),
        "corrected_tracks": len(corrections),
        "nights": {status: statuses[status] for status in (FULL, PARTIAL, SILENT, MISSING)},
        **_time_facts(recordings, times, zones),
    }


def _recording_row(one: Counted, threshold: float) -> dict[str, Any]:
    recording = one.recording
    return {
        "path": one.entry.path,
        "patient": recording.patient,
        "session": one.session,
        "labels": f"{LABELS}/{one.entry.stem}.txt",
        "recorded_at": str(one.began or ""),
        "name": recording.name,
        "threshold": threshold,
        **one.totals(),
        "time_source": recording.time_source,
        "corrected": one.corrected,
    }


def _uncertain(
    folder: Path, counted: Sequence[Counted], thresholds: Sequence[float]
) -> pd.DataFrame:
    """The model's coughs and near misses that scored nearest to the threshold."""
    sides = []
    for is_cough in (True, False):
        nearest, margins = [], []
        for one, threshold in zip(counted, thresholds, strict=True):
            sounds = one.entry.coughs if is_cough else read_near_misses(folder, one.entry.stem)
            margin = np.abs(sounds[:, _SCORE] - threshold)
            best = margin.argsort(kind="stable")[: 0 if one.corrected else _UNCERTAIN_PER_SIDE]
            nearest.append(sounds[best])
            margins.append(margin[best])
        limit = np.sort(np.concatenate(margins))[:_UNCERTAIN_PER_SIDE].max(initial=0)
        kept = [rows[margin <= limit] for rows, margin in zip(nearest, margins, strict=True)]
        near = np.concatenate([margin[margin <= limit] for margin in margins])
        table = tables.sounds_table(counted, kept).assign(counted=is_cough, margin=near)
        sides.append(table.sort_values("margin", kind="stable").head(_UNCERTAIN_PER_SIDE))
    return pd.concat(sides).sort_values("margin", kind="stable")


def _time_facts(recordings: Sequence[Recording], times: Schedule, zones: Zones) -> dict[str, Any]:
    lists = times.untimed, times.overlapping, times.doubtful
    problems = dict(zip(TIME_PROBLEMS, lists, strict=True))
    for name, (heading, cure) in TIME_PROBLEMS.items():
        if problems[name]:
            _log.warning(listed(heading, problems[name], cure))
    stamps = [each.recorded_at for each in recordings if each.recorded_at]
    in_utc = zones.home is None and any(when.utcoffset() == timedelta(0) for when in stamps)
    if in_utc:
        _log.warning(UTC_WARNING)
    return {
        "time_sources": dict(Counter(each.time_source for each in recordings if each.recorded_at)),
        "timezone": None if zones.home is None else str(zones.home),
        "times_in_utc": in_utc,
        **problems,
    }
