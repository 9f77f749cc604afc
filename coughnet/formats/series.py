"""Start times that only a patient's other files can settle, or show to be wrong."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise

from coughnet.audio.decode import container_facts
from coughnet.formats.names import Named
from coughnet.formats.stamps import NAME, Clues, Stamp, agree, unset
from coughnet.formats.times import DAY_S
from coughnet.formats.zones import instant

PART = "earlier part"

_PART_WORD = re.compile(r"(?<![a-z])(?:part|pt|seg|segment|split|chunk|teil|deel)[ _.-]?$", re.I)
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(?:[ _-]?of[ _-]?\d+)?\)?")
_YEAR_S = 366 * DAY_S
_NUMBER = (
    "has a number after the date in its name, which could be a time or a running number; if it is "
    "a time, give the names' pattern with --recorded-at"
)


def settle(files: Sequence[Clues], patients: Sequence[str]) -> list[Stamp]:
    """The start of each file."""
    stamps: dict[int, Stamp] = {}
    for places in _groups(enumerate(patients)):
        clues = _without_running_numbers([files[place] for place in places])
        own = [each.stamp() for each in clues]
        starts = ((at, (clues[at].file.parent, s.when)) for at, s in enumerate(own) if s.when)
        for shared in _groups(starts):
            apart = _told_apart([clues[at] for at in shared], [own[at] for at in shared])
            for at, stamp in zip(shared, apart, strict=True):
                own[at] = stamp
        stamps.update(zip(places, _with_lone_parts(clues, own), strict=True))
    return _without_reset_clocks([stamps[place] for place in range(len(files))])


def _groups(keys: Iterable[tuple[int, object]]) -> list[list[int]]:
    groups = defaultdict[object, list[int]](list)
    for place, key in keys:
        groups[key].append(place)
    return list(groups.values())


def _without_running_numbers(files: list[Clues]) -> list[Clues]:
    """Drop the time from names like `20260314_0007`, if the names of that form may be counting."""
    names = {at: each.named for at, each in enumerate(files) if each.named and each.named.digits}
    clocked = any(each.named and each.named.when and not each.named.digits for each in files)
    files = list(files)
    for places in _groups((at, len(named.digits)) for at, named in names.items()):
        if not _may_count([names[at] for at in places], clocked):
            continue
        for at in places:
            when, others = names[at].when, files[at].inside.times.values()
            confirmed = when and any(agree(when, other) for other in others)
            if when and not confirmed and (others or not files[at].told):
                files[at] = replace(files[at], named=Named(note=_NUMBER))
    return files


def _may_count(names: list[Named], clocked: bool) -> bool:
    """Numbers that are all small, or that go up by one from day to day, unlike any clock."""
    numbers = sorted({int(named.digits) for named in names})
    width = len(names[0].digits)
    small = numbers[-1] < (100 if width == 4 else 1000) and any(n % 100 for n in numbers)
    timed = sorted({(n.when.date(), int(n.digits)) for n in names if n.when})
    rising = all(b[1] - a[1] == 1 for a, b in pairwise(timed)) and len({d for d, _ in timed}) > 2
    past_sixty = any(n % 100 == 60 and n - 1 in numbers for n in numbers)
    return (small and not clocked) or rising or past_sixty


def _told_apart(files: list[Clues], stamps: list[Stamp]) -> list[Stamp]:
    """Files of one folder with one start: parts that repeat the first's, or a recorder's inputs."""
    start = stamps[0].when
    assert start
    named = [each.named.when for each in files if each.named and each.named.when]
    if len(set(named)) == len(files) > 1 and agree(first := min(named, key=instant), start):
        return [Stamp(start + (when - first), NAME) for when in named]
    stamps = list(stamps)
    numbered = [_numbered(each) for each in files]
    for places in _groups((at, each[0]) for at, each in enumerate(numbered)):
        places.sort(key=lambda at: numbered[at][1])
        parts = _as_parts([files[at] for at in places], stamps[places[0]])
        for at, stamp in zip(places, parts or [], strict=False):
            stamps[at] = stamp
    alike = [at for at, each in enumerate(stamps) if each.when == start]
    for one, other in pairwise(alike):
        if files[one].file.stem != files[other].file.stem:  # Twins have their own warning.
            note = (
                f"has the same start as {files[one].file.name}, so only one of them counts; if "
                "they are a recorder's inputs, keep the microphone's alone, and if they follow "
                "each other, give their starts in a manifest"
            )
            stamps[other] = replace(stamps[other], note=note)
    return stamps


def _numbered(clues: Clues) -> tuple[str, int, str]:
    """A name without the number in which it ends, that number, and its digits."""
    stem = clues.file.stem
    ends_in_time = clues.named and clues.named.after in ("", clues.file.suffix)
    if ends_in_time or not (match := _LAST_NUMBER.fullmatch(stem)):
        return stem, -1, ""
    return match[1], int(match[2]), match[2]


def _as_parts(files: list[Clues], first: Stamp) -> list[Stamp] | None:
    """Each file after the one before it, if their names say that they are parts."""
    stems, numbers, digits = zip(*map(_numbered, files), strict=True)
    worded = bool(_PART_WORD.search(stems[0]))
    # No recorder has so many inputs that it numbers them with three digits.
    if len(files) < 2 or not (worded or (len(digits[0]) > 2 and numbers[0] <= 1)):
        return None
    stamps, when = [], first.when if numbers[0] <= 1 else None
    note = "" if worded else "repeats the start of the file before it, and is taken to follow it"
    for place, each in enumerate(files):
        if when is None or numbers[place] != numbers[0] + place:
            when, lost = (
                None,
                "repeats the start of an earlier part, which is missing or unreadable",
            )
            stamps.append(Stamp(None, note=lost))
            continue
        stamps.append(Stamp(when, PART, note) if place else first)
        seconds = container_facts(each.file).seconds
        when = when + timedelta(seconds=seconds) if seconds else None
    return stamps


def _with_lone_parts(files: list[Clues], stamps: list[Stamp]) -> Iterator[Stamp]:
    """Note a later part with no file in the day before it: its time may be the first part's."""
    starts = [instant(each.when) for each in stamps if each.when]
    note = "is a later part without its first, whose start it may repeat"
    for each, stamp in zip(files, stamps, strict=True):
        stem, number, _ = _numbered(each)
        began = instant(stamp.when) if stamp.when else 0
        later = began and number > 1 and _PART_WORD.search(stem)
        lone = later and not any(0 < began - start < DAY_S for start in starts)
        yield replace(stamp, note=note) if lone else stamp


def _without_reset_clocks(stamps: list[Stamp]) -> list[Stamp]:
    """A clock that was reset starts on some New Year's Day, over a year before the real files."""
    times = sorted({each.when for each in stamps if each.when}, key=instant)
    reset, run = set[datetime](), list[datetime]()
    for when, following in pairwise(times):
        run.append(when)
        if instant(following) - instant(when) > _YEAR_S:
            reset.update(run if run[0].timetuple().tm_yday <= 2 else [])
            run = []
    return [unset(each.when) if each.when and each.when in reset else each for each in stamps]
