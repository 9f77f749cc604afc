"""Put each patient's recordings on one clock, and count their coughs by bout and by hour."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from coughnet.detection.attribution import PARTNER, UNSURE
from coughnet.formats.event_counts import NIGHT_HOURS
from coughnet.formats.recordings import Recording
from coughnet.formats.start_times.zones import Zones, instant, later
from coughnet.metrics.events import BOUT_PAUSE_S, bout_numbers
from coughnet.study.files import CountedFile
from coughnet.study.findings import given_to

HOUR_S = 3600
COUNTS = ("coughs", "bouts", "fits", "cough_seconds")
WHOSE_COUNTS = {"partner_coughs": PARTNER, "unsure_coughs": UNSURE}
"""If coughs are attributed. `COUNTS` leave out the partner's, and include the unsure ones."""

BOUT_FIELDS = ("start", "end", "coughs", "peak_db", "energy")
_START, _END, _COUGHS, _PEAK, _ENERGY = range(5)  # All but `_COUGHS` index a cough's row too.
_SLIVER_S = 1e-3
LONGEST_PAUSE_DAYS = 365
"""A longer time without any recording is no run of missing nights, but likely a wrong clock."""

# Start times are rounded and clocks drift, so files that follow each other may seem to overlap.
_LEAST_SLACK_S, _MOST_SLACK_S, _SLACK_SHARE = 1.0, 60.0, 0.05


def night_of(when: datetime) -> date:
    """The date of the evening. A night runs from noon to noon."""
    return when.date() - timedelta(days=when.hour < 12)


@dataclass(frozen=True)
class Position:
    """Where a recording lies on its patient's clock.

    Attributes:
        began: Its start, in the local time of the patient's home.
        overlap_s: How much of its beginning an earlier recording has covered already.
        follows: The index of the file before it; None for the first, or if the two overlap.
        gap_s: The time from that file's end to this one's start.
    """

    began: datetime
    overlap_s: float = 0.0
    follows: int | None = None
    gap_s: float = 0.0


@dataclass
class Timeline:
    """When a study's recordings were made. Each list has lines for the user.

    Attributes:
        positions: By index in the list of files, in order of patient and time. A recording
            without a start time has none.
    """

    positions: dict[int, Position] = field(default_factory=dict)
    untimed: list[str] = field(default_factory=list)
    overlapping: list[str] = field(default_factory=list)
    doubtful: list[str] = field(default_factory=list)


def build_timeline(files: Sequence[CountedFile], zones: Zones) -> Timeline:
    """Order each patient's recordings by their start times, and note what looks wrong."""
    recordings, seconds = [f.recording for f in files], [f.findings.seconds for f in files]
    timeline, patients = Timeline(), dict[str, dict[int, datetime]]()
    for at, recording in enumerate(recordings):
        name, note, when = recording.name, recording.time_note, recording.recorded_at
        if when is None:
            timeline.untimed.append(f"{name} {note or 'has no recorded_at'}")
            continue
        patients.setdefault(recording.patient, {})[at] = when
        if note := zones.doubt(when) or note:
            timeline.doubtful.append(f"{name} {note}")
    if not patients and not any(each.time_note for each in recordings):
        timeline.untimed = []  # No one asked for times.
    apart: set[int] = set()
    for given in patients.values():
        starts = _local_starts(given, recordings, seconds, zones, timeline.doubtful)
        _add_positions(starts, files, timeline)
        apart |= _far_apart(starts)
    apart = apart or _far_apart({at: each.began for at, each in timeline.positions.items()})
    timeline.doubtful += [
        f"{recordings[at].name} began on {timeline.positions[at].began:%Y-%m-%d}, more than a "
        "year from most other recordings; if its clock was reset, give its time in a manifest"
        for at in sorted(apart)
    ]
    return timeline


def _far_apart(starts: Mapping[int, datetime]) -> set[int]:
    """The recordings that a pause of over a year separates from the largest group."""
    spells, last = list[set[int]](), -math.inf
    for when, at in sorted((instant(when), at) for at, when in starts.items()):
        if when - last > timedelta(LONGEST_PAUSE_DAYS).total_seconds():
            spells.append(set())
        spells[-1].add(at)
        last = when
    return set(starts) - max(spells[::-1], key=len, default=set())


def _local_starts(
    given: dict[int, datetime],
    recordings: Sequence[Recording],
    seconds: Sequence[float],
    zones: Zones,
    doubtful: list[str],
) -> dict[int, datetime]:
    """One patient's start times. In autumn's repeated hour, take the one that overlaps least."""
    if zones.home is None and not all(when.tzinfo for when in given.values()):
        given = {at: when.replace(tzinfo=None) for at, when in given.items()}
    readings = {at: zones.readings(when) for at, when in given.items()}
    starts = {at: each[0] for at, each in readings.items() if len(each) == 1}

    def overlap_s(when: datetime, length: float) -> float:
        first, others = instant(when), ((instant(s), seconds[i]) for i, s in starts.items())
        shared = (min(first + length, a + size) - max(first, a) for a, size in others)
        return sum(part for part in shared if part > _slack_s(length))

    for at in (at for at, each in readings.items() if len(each) > 1):
        overlaps = [overlap_s(when, seconds[at]) for when in readings[at]]
        starts[at] = readings[at][overlaps[1] < overlaps[0]]
        if overlaps[0] == overlaps[1]:
            doubtful.append(
                f"{recordings[at].name} began at {given[at]}, which clocks showed twice "
                "that autumn; the first is used"
            )
    return starts


def _slack_s(length_s: float) -> float:
    """How far a file of this length may overlap another, and still count as following it."""
    return min(max(_SLACK_SHARE * length_s, _LEAST_SLACK_S), _MOST_SLACK_S)


def _add_positions(
    starts: dict[int, datetime], files: Sequence[CountedFile], timeline: Timeline
) -> None:
    """Add one patient's recordings to the timeline, each with its gap or its overlap."""
    seconds = {at: files[at].findings.seconds for at in starts}

    def rank(at: int) -> tuple[float, bool, bool, float]:
        """Of files that begin together, a corrected one comes first, and a silent one last."""
        file = files[at]
        return instant(starts[at]), not file.corrected, file.findings.silent, -seconds[at]

    last, covered = None, -math.inf
    for at in sorted(starts, key=rank):
        began, length = starts[at], seconds[at]
        gap = instant(began) - covered
        if last is None or -gap <= _slack_s(min(length, seconds[last])):
            timeline.positions[at] = Position(began, 0.0, last, max(gap, 0.0))
        else:
            overlap_s = min(-gap, length)
            timeline.positions[at] = Position(began, overlap_s)
            timeline.overlapping.append(
                f"{files[at].recording.name} overlaps {files[last].recording.name} by "
                f"{timedelta(seconds=round(overlap_s))}"
            )
        if instant(began) + length > covered:
            last, covered = at, instant(began) + length


@dataclass
class FileCounts:
    """The patient's coughs in one file, grouped into bouts and hours.

    Attributes:
        bout_of_cough: Each cough's bout number from 1, or 0 if that began in an earlier file.
        bouts: A row of `BOUT_FIELDS` for each bout that begins in this file.
    """

    file: CountedFile
    position: Position | None
    bout_of_cough: np.ndarray
    bouts: np.ndarray

    @property
    def began(self) -> datetime | None:
        return self.position.began if self.position else None

    @property
    def overlap_s(self) -> float:
        return self.position.overlap_s if self.position else 0.0

    def recorded_s(self, edges: np.ndarray) -> np.ndarray:
        """The seconds between each two edges, without digital silence."""
        if not self.file.findings.muted:
            return np.diff(edges)
        muted = np.array(self.file.findings.muted)
        lost = (edges[:, None].clip(*muted.T) - muted[:, 0]).sum(1)
        return np.diff(edges - lost).round(9).clip(0)

    def clocks(self, seconds: np.ndarray) -> list[str]:
        """The clock time, as text, at so many seconds into the recording."""
        if (began := self.began) is None:
            return [""] * len(seconds)
        return [later(began, at).isoformat(" ", "seconds") for at in seconds.tolist()]

    @cached_property
    def hour_edges(self) -> np.ndarray:
        """The seconds at which it starts, passes each full hour of the clock, and ends."""
        began, seconds = self.began, self.file.findings.seconds
        late = began.minute * 60 + began.second + began.microsecond / 1e6 if began else 0.0
        return np.array([0, *np.arange(HOUR_S - late, seconds - _SLIVER_S, HOUR_S), seconds])

    def tally(self, edges: np.ndarray) -> dict[str, list[int]]:
        """Each of `COUNTS`, `WHOSE_COUNTS` and `gate_events` between each two edges.

        The edges are seconds into the file. `gate_events` is the number of seconds in which the
        gate heard any sound, a cough or not.
        """
        onsets, gate = self.file.coughs[:, _START], self.file.findings.gate
        every = self.file.all_coughs
        begun = {
            "coughs": onsets,
            "bouts": self.bouts[:, _START],
            "fits": self.bouts[self.bouts[:, _COUGHS] > 1, _START],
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
        hours = self.recorded_s(np.array([0, self.file.findings.seconds]))[0] / HOUR_S
        gated = None if self.file.findings.gate is None else sum(self.by_hour["gate_events"])
        nightly = round(gated / hours * NIGHT_HOURS) if gated is not None and hours else None
        return {
            "hours": hours,
            **{name: sum(self.by_hour[name]) for name in (*COUNTS, *WHOSE_COUNTS)},
            "coughs_per_hour": len(self.file.coughs) / (hours or np.nan),
            "gate_events": gated,
            "events_per_night": nightly,
        }

    @property
    def session(self) -> str:
        return self.file.recording.session or (str(night_of(self.began)) if self.began else "")


def _bouts(coughs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cough's bout number from 1, and a row of `BOUT_FIELDS` for each bout."""
    bout_of_cough = bout_numbers(coughs[:, :2]).astype(int)
    _, firsts, sizes = np.unique(bout_of_cough, return_index=True, return_counts=True)
    columns = (
        coughs[firsts, _START],
        np.maximum.reduceat(coughs[:, _END], firsts),
        sizes,
        np.maximum.reduceat(coughs[:, _PEAK], firsts),
        np.add.reduceat(coughs[:, _ENERGY], firsts),
    )
    return bout_of_cough + 1, np.column_stack(columns)


def count_bouts(files: Sequence[CountedFile], timeline: Timeline) -> list[FileCounts]:
    """Group each file's coughs into bouts. One that runs on into the next file stays one bout."""
    positions = timeline.positions
    counted = [FileCounts(f, positions.get(at), *_bouts(f.coughs)) for at, f in enumerate(files)]
    # For each recording: the last bout so far, and how far after its own file's start this begins.
    last_bouts: dict[int, tuple[np.ndarray, float]] = {}
    for at, where in positions.items():
        one = counted[at]
        if where.follows in last_bouts:
            bout, shift = last_bouts[where.follows]
            shift += files[where.follows].findings.seconds + where.gap_s
            last_bouts[at] = bout, shift
            if len(one.bouts) and one.bouts[0, _START] + shift - bout[_END] < BOUT_PAUSE_S:
                rest, one.bouts = one.bouts[0], one.bouts[1:]
                one.bout_of_cough = one.bout_of_cough - 1
                bout[_END] = round(rest[_END] + shift, 3)
                bout[_PEAK] = np.maximum(bout[_PEAK], rest[_PEAK])
                bout[[_COUGHS, _ENERGY]] += rest[[_COUGHS, _ENERGY]]
        if len(one.bouts):
            last_bouts[at] = one.bouts[-1], 0.0
    return counted
