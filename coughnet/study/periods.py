"""A study's recorded time and coughs within periods of the clock that a user names."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, listed
from coughnet.common.files import read_result_table
from coughnet.common.runs import read_summary
from coughnet.common.text import key
from coughnet.detection.attribution import PARTNER
from coughnet.formats.dates import parse_time
from coughnet.formats.ids import check_ids, folded, warn_of_padding
from coughnet.formats.paths import AUDIO_ID, ID_PREFIX
from coughnet.formats.start_times.zones import Zones, instant
from coughnet.formats.tables import read_table, row_problems
from coughnet.study.findings import StoredFindings
from coughnet.study.timeline import HOUR_S
from coughnet.study.upgrade import open_findings, open_index, open_recordings_table

_COUNTS = ["coughs", "bouts", "cough_seconds"]
_ADDED = ["hours", "coughs", "coughs_per_hour", "bouts", "cough_seconds"]

_log = logging.getLogger(__name__)


def open_counted(folder: Path) -> pd.DataFrame:
    """`recordings.csv`, with each row's `length_s` and the stem of its file of `findings`."""
    table = open_recordings_table(folder)
    stems = {record.name: record.findings for record in open_index(folder).records}
    return table.assign(
        length_s=(table["hours"] + table["muted_hours"]) * HOUR_S,
        findings=[stems.get(row.name, Path(row.labels).stem) for row in table.itertuples()],
    )


def findings_of(folder: Path, row: Any) -> StoredFindings | None:
    """The findings for a row of `open_counted`. The earliest counts stored none."""
    for findings in open_findings(folder, row.findings):
        if row.audio_id in ("", ID_PREFIX + findings.content):
            return findings
    return None


def recorded_spans(folder: Path, row: Any) -> np.ndarray:
    """For a row of `open_counted`, the stretches between its digital silences, in seconds."""
    if row.muted_hours * HOUR_S < 1e-3:
        return np.array([[0, row.length_s]])
    if not (findings := findings_of(folder, row)):
        raise InputError(f"The findings of {row.name} are missing from {folder}. Count it again.")
    return np.reshape([0, *np.ravel(findings.muted), row.length_s], (-1, 2))


@dataclass(frozen=True)
class _Patient:
    """One patient's study. All times are as `instant` gives them.

    Attributes:
        recorded: The start and end of each stretch of sound. No moment is in two files' stretches.
        begun: For each of `_COUNTS`, when they begin, in order.
        void: The start and end of each night that has recordings, but no counts in `nights.csv`.
    """

    recorded: np.ndarray
    begun: list[np.ndarray]
    void: np.ndarray

    def tally(self, start: float, end: float) -> np.ndarray:
        """The recorded seconds and each of `_COUNTS`, from `start` up to `end`."""
        spans = np.reshape([start, *self.void.ravel().clip(start, end), end], (-1, 2))
        seconds = sum(np.diff(self.recorded.clip(*span)).sum() for span in spans)
        counts = [np.diff(times.searchsorted(spans)).sum() for times in self.begun]
        return np.array([round(seconds, 3), *counts])


def tally_periods(folder: Path, path: Path) -> tuple[pd.DataFrame, list[str]]:
    """The table of periods with the study's counts in each, and warnings about them."""
    summary = read_summary(folder, ["count"])
    if summary.get("times_in_utc"):
        raise InputError(
            f"The times in {folder} are in UTC, and periods are in local time. Run `coughnet "
            "count` again with the same --out, and add --timezone."
        )
    zones = Zones.named(summary.get("timezone"), None)
    periods, times = _read_periods(path, zones)
    recordings = open_counted(folder)
    timed = recordings["recorded_at"] != ""
    if not timed.any() or (summary.get("overlapping") and not recordings[AUDIO_ID].any()):
        raise InputError(
            f"{folder} does not say when its recordings were made. Run `coughnet count` again "
            "with the same --out, and with --recorded-at auto or a manifest that gives the times."
        )
    patients = dict(_patients(folder, recordings[timed], zones))
    tallies = [
        patients[patient].tally(*span) if patient in patients else np.zeros(1 + len(_COUNTS))
        for patient, span in zip(periods["patient"].map(folded), times, strict=True)
    ]
    table = pd.DataFrame(tallies, periods.index, ["hours", *_COUNTS])
    table["hours"] /= HOUR_S
    table[_COUNTS] = table[_COUNTS].where(table["hours"] > 0, axis=0)
    table["coughs_per_hour"] = table["coughs"] / table["hours"]
    table = periods.join(table[_ADDED].astype(dict.fromkeys(_COUNTS, "Int64")))

    absent = [each for each in periods["patient"].unique() if folded(each) not in patients]
    warn_of_padding(absent, list(recordings["patient"].unique()))
    untimed = list(recordings["name"][~timed])
    void = summary.get("silent_nights", []) + summary.get("suspect_nights", [])
    lists = {
        f"{folder} has no timed recording of these patients:": absent,
        "These recordings have no start time, and so lie in no period:": untimed,
        "These nights are left out, as the microphone may have failed:": void,
        "These start times are doubtful:": summary.get("doubtful_times", []),
    }
    warnings = [listed(heading, names) for heading, names in lists.items() if names]
    for warning in warnings:
        _log.warning(warning)
    return table.reset_index(drop=True), warnings


def _read_periods(path: Path, zones: Zones) -> tuple[pd.DataFrame, list[list[float]]]:
    """The user's table, and the instants at which each row starts and ends."""
    table, problems, times = read_table(path, ["patient", "start", "end"]), dict[int, str](), []
    if taken := [name for name in table if key(name) in _ADDED]:
        raise InputError(f"{path} has a column '{taken[0]}', which `tally` adds. Rename yours.")
    check_ids(table, problems)
    for row, *cells in table[["start", "end"]].itertuples():
        try:
            times.append([_local_instant(cell, zones) for cell in cells])
            if times[-1][1] <= times[-1][0]:
                problems[row] = "the end is not after the start; after midnight, give the next date"
        except ValueError as error:
            problems[row] = str(error)
    if problems:
        raise row_problems(path, problems)
    return table, times


def _local_instant(text: str, zones: Zones) -> float:
    """Raises ValueError, with the cure, unless the text names one moment on the study's clock."""
    when = parse_time(text)
    if when.tzinfo and zones.home is None:
        raise ValueError(f"'{text}' has a time zone, and the study none; count with --timezone")
    if zones.doubt(when):
        raise ValueError(f"clocks skipped '{text}' that spring; give the time an hour later")
    if len(readings := zones.readings(when)) > 1:
        choices = " or ".join(each.isoformat(" ", "minutes") for each in readings)
        raise ValueError(f"clocks showed '{text}' twice that autumn; write {choices}")
    return instant(readings[0])


def _patients(
    folder: Path, recordings: pd.DataFrame, zones: Zones
) -> Iterator[tuple[str, _Patient]]:
    """Each patient's folded id, and their timed recordings on one clock."""

    def on_clock(when: datetime) -> float:
        """Without a time zone, a study's times are as they were written."""
        return instant(when.replace(tzinfo=zones.home and (when.tzinfo or zones.home)))

    nights = read_result_table(folder / "nights.csv", ["hours", "coughs"])
    nights = nights[nights["coughs"].isna() & (nights["hours"] > 0)]
    events, bouts = (
        read_result_table(folder / name, ["start"]) for name in ("events.csv", "bouts.csv")
    )
    if "whose" in events:
        events = events[events["whose"] != PARTNER]
    coughs_in, bouts_in = (dict(list(t.groupby("path")["start"])) for t in (events, bouts))
    for patient, own in recordings.groupby("patient"):
        recorded, begun = [], []
        for row in own.itertuples():
            zero = on_clock(datetime.fromisoformat(row.recorded_at))
            recorded.append(zero + recorded_spans(folder, row).clip(row.overlap_s))
            coughs, firsts = (np.array(each.get(row.name, [])) for each in (coughs_in, bouts_in))
            marks = coughs, firsts, np.unique(np.floor(coughs))
            begun.append([zero + times[times >= row.overlap_s] for times in marks])
        noons = [
            on_clock(datetime.fromisoformat(night) + timedelta(hours=hours))
            for night in sorted(nights["night"][nights["patient"] == patient])
            for hours in (12, 36)
        ]
        ordered = [np.sort(np.concatenate(parts)) for parts in zip(*begun, strict=True)]
        yield folded(patient), _Patient(np.concatenate(recorded), ordered, np.array(noons))
