"""Put each patient's recordings on one clock: their order, their joins and their overlaps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta

from coughnet.formats.recordings import Recording
from coughnet.formats.zones import Zones, instant
from coughnet.study.members import Member

LONGEST_PAUSE_DAYS = 365
"""A longer time without any recording is no run of missing nights, but likely a wrong clock."""

# Stamps are rounded to seconds or minutes, and clocks drift, so files that join seem to overlap.
_LEAST_SLACK_S, _MOST_SLACK_S, _SLACK_SHARE = 1.0, 60.0, 0.05


def night_of(when: datetime) -> date:
    """The date of the evening. A night runs from noon to noon."""
    return when.date() - timedelta(days=when.hour < 12)


@dataclass(frozen=True)
class Placed:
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
class Schedule:
    """The recordings that have a time, by their place, and sentences on what is wrong.

    Attributes:
        placed: In order of patient and time.
    """

    placed: dict[int, Placed] = field(default_factory=dict)
    untimed: list[str] = field(default_factory=list)
    overlapping: list[str] = field(default_factory=list)
    doubtful: list[str] = field(default_factory=list)


def schedule(members: Sequence[Member], zones: Zones) -> Schedule:
    """Place a study's recordings."""
    recordings, seconds = [m.recording for m in members], [m.entry.seconds for m in members]
    result, patients = Schedule(), dict[str, dict[int, datetime]]()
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


def _chain(starts: dict[int, datetime], members: Sequence[Member], result: Schedule) -> None:
    seconds = {place: members[place].entry.seconds for place in starts}

    def rank(place: int) -> tuple[float, bool, bool, float]:
        """Of files that begin together, a corrected one counts, and never a dead input's."""
        member = members[place]
        return instant(starts[place]), not member.corrected, member.entry.silent, -seconds[place]

    last, covered = None, -math.inf
    for place in sorted(starts, key=rank):
        began, length = starts[place], seconds[place]
        gap = instant(began) - covered
        if last is None or -gap <= _slack_s(min(length, seconds[last])):
            result.placed[place] = Placed(began, 0.0, last, max(gap, 0.0))
        else:
            repeated = min(-gap, length)
            result.placed[place] = Placed(began, repeated)
            result.overlapping.append(
                f"{members[place].recording.name} overlaps {members[last].recording.name} by "
                f"{timedelta(seconds=round(repeated))}"
            )
        if instant(began) + length > covered:
            last, covered = place, instant(began) + length
