"""Put each patient's recordings on one clock: their order, their joins and their overlaps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from coughnet.formats.event_counts import NIGHT_HOURS
from coughnet.formats.recordings import Recording
from coughnet.formats.start_times.zones import Zones, instant, later
from coughnet.metrics.events import BOUT_PAUSE_S, bout_numbers
from coughnet.models.speakers import PARTNER, UNSURE
from coughnet.study.files import CountedFile
from coughnet.study.findings import given_to

HOUR_S = 3600
COUNTS = ("coughs", "bouts", "fits", "cough_seconds")
WHOSE_COUNTS = {"partner_coughs": PARTNER, "unsure_coughs": UNSURE}
"""Only where a model attributes coughs. `COUNTS` leave out the first, and include the second."""

BOUT_FIELDS = ("start", "end", "coughs", "peak_db", "energy")
_START, _END, _SIZE, _PEAK, _ENERGY = range(5)
_SLIVER_S = 1e-3
LONGEST_PAUSE_DAYS = 365
"""A longer time without any recording is no run of missing nights, but likely a wrong clock."""

# Stamps are rounded to seconds or minutes, and clocks drift, so files that join seem to overlap.
_LEAST_SLACK_S, _MOST_SLACK_S, _SLACK_SHARE = 1.0, 60.0, 0.05


def night_of(when: datetime) -> date:
    """The date of the evening. A night runs from noon to noon."""
    return when.date() - timedelta(days=when.hour < 12)


@dataclass(frozen=True)
class Position:
    """Where a recording lies among those of its patient.

    Attributes:
        began: In the time of the patient's home.
        repeated_s: How much of its beginning an earlier recording has covered already.
        follows: The place of the recording before it, unless the two overlap.
        gap_s: The time between that one's end and this one's beginning.
    """

    began: datetime
    repeated_s: float = 0.0
    follows: int | None = None
    gap_s: float = 0.0


@dataclass
class Timeline:
    """The recordings that have a time, by their place, and sentences on what is wrong.

    Attributes:
        placed: In order of patient and time.
    """

    placed: dict[int, Position] = field(default_factory=dict)
    untimed: list[str] = field(default_factory=list)
    overlapping: list[str] = field(default_factory=list)
    doubtful: list[str] = field(default_factory=list)


def schedule(members: Sequence[CountedFile], zones: Zones) -> Timeline:
    """Place a study's recordings."""
    recordings, seconds = [m.recording for m in members], [m.findings.seconds for m in members]
    result, patients = Timeline(), dict[str, dict[int, datetime]]()
    for place, recording in enumerate(recordings):
        name, note, when = recording.name, recording.time_note, recording.recorded_at
        if when is None:
            result.untimed.append(f"{name} {note or 'has no recorded_at'}")
            continue
        patients.setdefault(recording.patient, {})[place] = when
        if note := zones.doubt(when) or note:
            result.doubtful.append(f"{name} {note}")
    if not patients and not any(each.time_note for each in recordings):
        result.untimed = []  # No one asked for times.
    apart: set[int] = set()
    for stamps in patients.values():
        starts = _starts(stamps, recordings, seconds, zones, result.doubtful)
        _chain(starts, members, result)
        apart |= _far_apart(starts)
    apart = apart or _far_apart({place: each.began for place, each in result.placed.items()})
    result.doubtful += [
        f"{recordings[place].name} began on {result.placed[place].began:%Y-%m-%d}, more than a "
        "year from most other recordings; if its clock was reset, give its time in a manifest"
        for place in sorted(apart)
    ]
    return result


def _far_apart(starts: Mapping[int, datetime]) -> set[int]:
    """Those outside the largest spell of recordings, or the last of several as large."""
    spells, last = list[set[int]](), -math.inf
    for when, place in sorted((instant(when), place) for place, when in starts.items()):
        if when - last > timedelta(LONGEST_PAUSE_DAYS).total_seconds():
            spells.append(set())
        spells[-1].add(place)
        last = when
    return set(starts) - max(spells[::-1], key=len, default=set())


def _starts(
    stamps: dict[int, datetime],
    recordings: Sequence[Recording],
    seconds: Sequence[float],
    zones: Zones,
    doubtful: list[str],
) -> dict[int, datetime]:
    """One patient's starts. In the hour that clocks repeat, the other files show which is meant."""
    if zones.home is None and not all(when.tzinfo for when in stamps.values()):
        stamps = {place: when.replace(tzinfo=None) for place, when in stamps.items()}
    readings = {place: zones.readings(when) for place, when in stamps.items()}
    starts = {place: each[0] for place, each in readings.items() if len(each) == 1}

    def overlap_s(when: datetime, length: float) -> float:
        first, others = instant(when), ((instant(s), seconds[at]) for at, s in starts.items())
        shared = (min(first + length, a + size) - max(first, a) for a, size in others)
        return sum(part for part in shared if part > _slack_s(length))

    for place in (place for place, each in readings.items() if len(each) > 1):
        overlaps = [overlap_s(when, seconds[place]) for when in readings[place]]
        starts[place] = readings[place][overlaps[1] < overlaps[0]]
        if overlaps[0] == overlaps[1]:
            doubtful.append(
                f"{recordings[place].name} began at {stamps[place]}, which clocks showed twice "
                "that autumn; the first is used"
            )
    return starts


def _slack_s(length_s: float) -> float:
    return min(max(_SLACK_SHARE * length_s, _LEAST_SLACK_S), _MOST_SLACK_S)


def _chain(starts: dict[int, datetime], members: Sequence[CountedFile], result: Timeline) -> None:
    seconds = {place: members[place].findings.seconds for place in starts}

    def rank(place: int) -> tuple[float, bool, bool, float]:
        """Of files that begin together, a corrected one counts, and never a dead input's."""
        member = members[place]
        return instant(starts[place]), not member.corrected, member.findings.silent, -seconds[place]

    last, covered = None, -math.inf
    for place in sorted(starts, key=rank):
        began, length = starts[place], seconds[place]
        gap = instant(began) - covered
        if last is None or -gap <= _slack_s(min(length, seconds[last])):
            result.placed[place] = Position(began, 0.0, last, max(gap, 0.0))
        else:
            repeated = min(-gap, length)
            result.placed[place] = Position(began, repeated)
            result.overlapping.append(
                f"{members[place].recording.name} overlaps {members[last].recording.name} by "
                f"{timedelta(seconds=round(repeated))}"
            )
        if instant(began) + length > covered:
            last, covered = place, instant(began) + length


@dataclass
class FileCounts:
    """The patient's coughs and bouts in one recording.

    Attributes:
        numbers: Each cough's bout from 1, or 0 in a bout that began in an earlier file.
        bouts: Those that begin in this recording, with all their coughs.
    """

    member: CountedFile
    placed: Position | None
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
        if not self.member.findings.muted:
            return np.diff(edges)
        muted = np.array(self.member.findings.muted)
        lost = (edges[:, None].clip(*muted.T) - muted[:, 0]).sum(1)
        return np.diff(edges - lost).round(9).clip(0)

    def clocks(self, seconds: np.ndarray) -> list[str]:
        if (began := self.began) is None:
            return [""] * len(seconds)
        return [later(began, at).isoformat(" ", "seconds") for at in seconds.tolist()]

    @cached_property
    def hour_edges(self) -> np.ndarray:
        """Full hours of the clock if the recording's beginning is known, else of the recording."""
        began, seconds = self.began, self.member.findings.seconds
        late = began.minute * 60 + began.second + began.microsecond / 1e6 if began else 0.0
        return np.array([0, *np.arange(HOUR_S - late, seconds - _SLIVER_S, HOUR_S), seconds])

    def tally(self, edges: np.ndarray) -> dict[str, list[int]]:
        """How many of each of `COUNTS`, `WHOSE_COUNTS` and the gate's events lie between edges."""
        onsets, gate = self.member.coughs[:, _START], self.member.findings.gate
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
        hours = self.recorded_s(np.array([0, self.member.findings.seconds]))[0] / HOUR_S
        gated = None if self.member.findings.gate is None else sum(self.by_hour["gate_events"])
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


def count_bouts(members: Sequence[CountedFile], placed: Mapping[int, Position]) -> list[FileCounts]:
    """Find each recording's bouts. One that runs on into the next file stays one bout.

    Args:
        placed: By the member's place, in order of time.
    """
    counted = [FileCounts(m, placed.get(at), *_bouts(m.coughs)) for at, m in enumerate(members)]
    # For each recording: the last bout so far, and how far after its own file's start this begins.
    last_bouts: dict[int, tuple[np.ndarray, float]] = {}
    for place, where in placed.items():
        one = counted[place]
        if where.follows in last_bouts:
            bout, shift = last_bouts[where.follows]
            shift += members[where.follows].findings.seconds + where.gap_s
            last_bouts[place] = bout, shift
            if len(one.bouts) and one.bouts[0, _START] + shift - bout[_END] < BOUT_PAUSE_S:
                rest, one.bouts, one.numbers = one.bouts[0], one.bouts[1:], one.numbers - 1
                bout[_END] = round(rest[_END] + shift, 3)
                bout[_PEAK] = np.maximum(bout[_PEAK], rest[_PEAK])
                bout[[_SIZE, _ENERGY]] += rest[[_SIZE, _ENERGY]]
        if len(one.bouts):
            last_bouts[place] = one.bouts[-1], 0.0
    return counted
