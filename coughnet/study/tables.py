"""From detections to the tables of a count: coughs, bouts, hours, recordings and homes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coughnet.formats.event_counts import NIGHT_HOURS
from coughnet.formats.zones import later
from coughnet.metrics.events import BOUT_PAUSE_S, bout_numbers
from coughnet.metrics.operating import FALSE_COUGHS_PER_NIGHT, required_specificity
from coughnet.models.speakers import PARTNER, UNSURE
from coughnet.study.clock import Placed, night_of
from coughnet.study.findings import FIELDS, given_to, whose
from coughnet.study.members import Member

HOUR_S = 3600
COUNTS = ("coughs", "bouts", "fits", "cough_seconds")
WHOSE_COUNTS = {"partner_coughs": PARTNER, "unsure_coughs": UNSURE}
"""Only where a model attributes coughs. `COUNTS` leave out the first, and include the second."""

_BOUT_FIELDS = ("start", "end", "coughs", "peak_db", "energy")
_START, _END, _SIZE, _PEAK, _ENERGY = range(5)
_SLIVER_S = 1e-3


@dataclass
class Counted:
    """The patient's coughs and bouts in one recording.

    Attributes:
        numbers: Each cough's bout from 1, or 0 in a bout that began in an earlier file.
        bouts: Those that begin in this recording, with all their coughs.
    """

    member: Member
    placed: Placed | None
    numbers: np.ndarray
    bouts: np.ndarray

    @property
    def began(self) -> datetime | None:
        return self.placed.began if self.placed else None

    @property
    def repeated_s(self) -> float:
        return self.placed.repeated_s if self.placed else 0.0

    def recorded_s(self, edges: np.ndarray) -> np.ndarray:
        """The time between the edges in which the microphone delivered sound."""
        if not self.member.entry.muted:
            return np.diff(edges)
        muted = np.array(self.member.entry.muted)
        lost = (edges[:, None].clip(*muted.T) - muted[:, 0]).sum(1)
        return np.diff(edges - lost).round(9).clip(0)

    def clocks(self, seconds: np.ndarray) -> list[str]:
        if (began := self.began) is None:
            return [""] * len(seconds)
        return [later(began, at).isoformat(" ", "seconds") for at in seconds.tolist()]

    @cached_property
    def hour_edges(self) -> np.ndarray:
        """Full hours of the clock if the recording's beginning is known, else of the recording."""
        began, seconds = self.began, self.member.entry.seconds
        late = began.minute * 60 + began.second + began.microsecond / 1e6 if began else 0.0
        return np.array([0, *np.arange(HOUR_S - late, seconds - _SLIVER_S, HOUR_S), seconds])

    def tally(self, edges: np.ndarray) -> dict[str, list[int]]:
        """How many of each of `COUNTS`, `WHOSE_COUNTS` and the gate's events lie between edges."""
        onsets, gate = self.member.coughs[:, _START], self.member.entry.gate
        every = self.member.all_coughs
        begun = {
            "coughs": onsets,
            "bouts": self.bouts[:, _START],
            "fits": self.bouts[self.bouts[:, _SIZE] > 1, _START],
            # The usual "cough seconds": seconds in which at least one cough begins.
            "cough_seconds": np.unique(np.floor(onsets)),
            "gate_events": np.empty(0) if gate is None else np.flatnonzero(np.unpackbits(gate)),
            **{name: every[given_to(who, every), _START] for name, who in WHOSE_COUNTS.items()},
        }
        limits = np.append(edges[:-1], np.inf)
        counts = np.diff([times.searchsorted(limits) for times in begun.values()])
        return dict(zip(begun, counts.tolist(), strict=True))

    @cached_property
    def by_hour(self) -> dict[str, list[int]]:
        return self.tally(self.hour_edges)

    def totals(self) -> dict[str, Any]:
        hours = self.recorded_s(np.array([0, self.member.entry.seconds]))[0] / HOUR_S
        gated = None if self.member.entry.gate is None else sum(self.by_hour["gate_events"])
        return {
            "hours": hours,
            **{name: sum(self.by_hour[name]) for name in (*COUNTS, *WHOSE_COUNTS)},
            "coughs_per_hour": len(self.member.coughs) / (hours or np.nan),
            "gate_events": gated,
            "events_per_night": None
            if gated is None or not hours
            else round(gated / hours * NIGHT_HOURS),
        }

    @property
    def session(self) -> str:
        return self.member.recording.session or (str(night_of(self.began)) if self.began else "")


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


def count_up(members: Sequence[Member], placed: Mapping[int, Placed]) -> list[Counted]:
    """Find each recording's bouts. One that runs on into the next file stays one bout.

    Args:
        placed: By the member's place, in order of time.
    """
    counted = [Counted(m, placed.get(at), *_bouts(m.coughs)) for at, m in enumerate(members)]
    # For each recording: the last bout so far, and how far after its own file's start this begins.
    last_bouts: dict[int, tuple[np.ndarray, float]] = {}
    for place, where in placed.items():
        one = counted[place]
        if where.follows in last_bouts:
            bout, shift = last_bouts[where.follows]
            shift += members[where.follows].entry.seconds + where.gap_s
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
    owners = [one.member.recording for one, rows in zip(counted, parts, strict=True) for _ in rows]
    clocks = (one.clocks(rows[:, _START]) for one, rows in zip(counted, parts, strict=True))
    table.insert(0, "path", [owner.name for owner in owners])
    return table.assign(
        patient=[owner.patient for owner in owners], clock=[c for each in clocks for c in each]
    )


def sounds_table(counted: Sequence[Counted], sounds: Sequence[np.ndarray]) -> pd.DataFrame:
    """A table of each recording's rows of `FIELDS`."""
    table = _table(counted, sounds, FIELDS).drop(columns="whose")
    return table.assign(whose=whose(np.concatenate(sounds)))


def events_table(counted: Sequence[Counted]) -> pd.DataFrame:
    """Every cough. A partner's is in no bout."""
    table = sounds_table(counted, [one.member.all_coughs for one in counted])
    numbers = np.concatenate([one.numbers for one in counted])
    bouts = pd.Series(numbers, table.index[table["whose"] != PARTNER], "Int64")
    table.insert(table.columns.get_loc("whose"), "bout", bouts)
    return table


def bouts_table(counted: Sequence[Counted]) -> pd.DataFrame:
    table = _table(counted, [one.bouts for one in counted], _BOUT_FIELDS).astype({"coughs": int})
    table.insert(1, "bout", np.concatenate([np.arange(len(one.bouts)) + 1 for one in counted]))
    table.insert(table.columns.get_loc("patient"), "fit", table["coughs"] > 1)
    return table


def hourly_table(counted: Sequence[Counted]) -> pd.DataFrame:
    parts = []
    for one in counted:
        edges, tally = one.hour_edges, one.by_hour
        parts.append(np.column_stack([edges[:-1], edges[1:], *(tally[name] for name in COUNTS)]))
    table = _table(counted, parts, ["start", "end", *COUNTS]).astype(dict.fromkeys(COUNTS, int))
    table.insert(1, "hour", np.concatenate([np.arange(len(part)) for part in parts]))
    return table


def requirements_table(recordings: pd.DataFrame) -> pd.DataFrame:
    """A row per patient, from the `patient`, `hours` and `gate_events` of each recording."""
    gated = recordings.dropna(subset="gate_events").astype({"gate_events": int})
    homes = gated.groupby("patient", sort=False, as_index=False)[["hours", "gate_events"]].sum()
    homes = homes[homes["hours"] > 0]
    nightly = homes["gate_events"] / homes["hours"] * NIGHT_HOURS
    required = [required_specificity(events, FALSE_COUGHS_PER_NIGHT) for events in nightly]
    return homes.assign(events_per_night=nightly, required_specificity=required)
