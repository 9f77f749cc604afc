"""From detections to the tables of a count: coughs, bouts, hours and recordings."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coughnet.detection.clock import Placed, night_of
from coughnet.detection.ledger import FIELDS, Entry
from coughnet.formats.event_counts import NIGHT_HOURS
from coughnet.formats.recordings import Recording
from coughnet.formats.zones import later
from coughnet.metrics.events import BOUT_PAUSE_S, bout_numbers

HOUR_S = 3600
COUNTS = ("coughs", "bouts", "fits", "cough_seconds")

_BOUT_FIELDS = ("start", "end", "coughs", "peak_db", "energy")
_START, _END, _SIZE, _PEAK, _ENERGY = range(5)
_SLIVER_S = 1e-3


@dataclass
class Counted:
    """One recording's coughs and bouts.

    Attributes:
        coughs: Rows of `FIELDS`: the entry's own, or those of its corrected track.
        numbers: Each cough's bout from 1, or 0 in a bout that began in an earlier file.
        bouts: Those that begin in this recording, with all their coughs.
    """

    recording: Recording
    entry: Entry
    placed: Placed | None
    coughs: np.ndarray
    corrected: bool
    numbers: np.ndarray
    bouts: np.ndarray

    @property
    def began(self) -> datetime | None:
        return self.placed.began if self.placed else None

    def clocks(self, seconds: np.ndarray) -> list[str]:
        if (began := self.began) is None:
            return [""] * len(seconds)
        return [later(began, at).isoformat(" ", "seconds") for at in seconds.tolist()]

    @cached_property
    def hour_edges(self) -> np.ndarray:
        """Full hours of the clock if the recording's beginning is known, else of the recording."""
        began, seconds = self.began, self.entry.seconds
        late = began.minute * 60 + began.second + began.microsecond / 1e6 if began else 0.0
        return np.array([0, *np.arange(HOUR_S - late, seconds - _SLIVER_S, HOUR_S), seconds])

    def tally(self, edges: np.ndarray) -> dict[str, np.ndarray]:
        """How many of each of `COUNTS`, and of the gate's events, begin between the edges."""
        onsets, gate = self.coughs[:, _START], self.entry.gate
        begun = {
            "coughs": onsets,
            "bouts": self.bouts[:, _START],
            "fits": self.bouts[self.bouts[:, _SIZE] > 1, _START],
            # The usual "cough seconds": seconds in which at least one cough begins.
            "cough_seconds": np.unique(np.floor(onsets)),
            "gate_events": np.empty(0) if gate is None else np.flatnonzero(np.unpackbits(gate)),
        }
        limits = np.append(edges[:-1], np.inf)
        return {name: np.diff(times.searchsorted(limits)) for name, times in begun.items()}

    def totals(self) -> dict[str, Any]:
        whole = self.tally(np.array([0, self.entry.seconds]))
        hours = self.entry.seconds / HOUR_S
        gated = None if self.entry.gate is None else int(whole["gate_events"][0])
        return {
            "hours": hours,
            **{name: int(whole[name][0]) for name in COUNTS},
            "coughs_per_hour": len(self.coughs) / hours,
            "gate_events": gated,
            "events_per_night": None if gated is None else round(gated / hours * NIGHT_HOURS),
        }

    @property
    def session(self) -> str:
        return self.recording.session or (str(night_of(self.began)) if self.began else "")


def _bouts(coughs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    numbers = bout_numbers(coughs[:, :2]).astype(int)
    _, firsts, sizes = np.unique(numbers, return_index=True, return_counts=True)
    columns = (
        coughs[firsts, _START],
        np.maximum.reduceat(coughs[:, _END], firsts),
        sizes,
        np.maximum.reduceat(coughs[:, _PEAK], firsts),
        np.add.reduceat(coughs[:, _ENERGY], firsts),
    )
    return numbers + 1, np.column_stack(columns)


def count_up(
    recordings: Sequence[Recording],
    entries: Sequence[Entry],
    placed: Mapping[int, Placed],
    corrections: Mapping[int, np.ndarray],
) -> list[Counted]:
    """Find each recording's bouts. One that runs on into the next file stays one bout.

    Args:
        placed: By the recording's place, in order of time; likewise `corrections`, in any order.
    """
    counted = []
    for place, (recording, entry) in enumerate(zip(recordings, entries, strict=True)):
        coughs, corrected = corrections.get(place, entry.coughs), place in corrections
        one = Counted(recording, entry, placed.get(place), coughs, corrected, *_bouts(coughs))
        counted.append(one)
    # For each recording: the last bout so far, and how far after its own file's start this begins.
    last_bouts: dict[int, tuple[np.ndarray, float]] = {}
    for place, where in placed.items():
        one = counted[place]
        if where.follows in last_bouts:
            bout, shift = last_bouts[where.follows]
            shift += entries[where.follows].seconds + where.gap_s
            last_bouts[place] = bout, shift
            if len(one.bouts) and one.bouts[0, _START] + shift - bout[_END] < BOUT_PAUSE_S:
                rest, one.bouts, one.numbers = one.bouts[0], one.bouts[1:], one.numbers - 1
                bout[_END] = round(rest[_END] + shift, 3)
                bout[_PEAK] = np.maximum(bout[_PEAK], rest[_PEAK])
                bout[[_SIZE, _ENERGY]] += rest[[_SIZE, _ENERGY]]
        if len(one.bouts):
            last_bouts[place] = one.bouts[-1], 0.0
    return counted


def _table(
    counted: Sequence[Counted], parts: Sequence[np.ndarray], columns: Iterable[str]
) -> pd.DataFrame:
    """Each recording's rows, which begin with their start, under its name, patient and clock."""
    table = pd.DataFrame(np.concatenate(parts), columns=list(columns))
    owners = [one.recording for one, rows in zip(counted, parts, strict=True) for _ in rows]
    clocks = (one.clocks(rows[:, _START]) for one, rows in zip(counted, parts, strict=True))
    table.insert(0, "path", [owner.name for owner in owners])
    return table.assign(
        patient=[owner.patient for owner in owners], clock=[c for each in clocks for c in each]
    )


def sounds_table(counted: Sequence[Counted], sounds: Sequence[np.ndarray]) -> pd.DataFrame:
    """A table of each recording's rows of `FIELDS`."""
    return _table(counted, sounds, FIELDS)


def events_table(counted: Sequence[Counted]) -> pd.DataFrame:
    table = sounds_table(counted, [one.coughs for one in counted])
    return table.assign(bout=np.concatenate([one.numbers for one in counted]))


def bouts_table(counted: Sequence[Counted]) -> pd.DataFrame:
    table = _table(counted, [one.bouts for one in counted], _BOUT_FIELDS).astype({"coughs": int})
    table.insert(1, "bout", np.concatenate([np.arange(len(one.bouts)) + 1 for one in counted]))
    table.insert(table.columns.get_loc("patient"), "fit", table["coughs"] > 1)
    return table


def hourly_table(counted: Sequence[Counted]) -> pd.DataFrame:
    parts = []
    for one in counted:
        edges, tally = one.hour_edges, one.tally(one.hour_edges)
        parts.append(np.column_stack([edges[:-1], edges[1:], *(tally[name] for name in COUNTS)]))
    table = _table(counted, parts, ["start", "end", *COUNTS]).astype(dict.fromkeys(COUNTS, int))
    table.insert(1, "hour", np.concatenate([np.arange(len(part)) for part in parts]))
    return table
