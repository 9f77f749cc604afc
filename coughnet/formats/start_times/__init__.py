"""When each recording began. Nothing is guessed: a doubtful time is left out, with a note.

`read_clues` gathers the times in one file's name and metadata. `start_times` chooses among them,
and then holds each file against the patient's others, which can show a time to be wrong.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, timezone
from itertools import pairwise
from pathlib import Path

from coughnet.audio.decode import container_facts
from coughnet.audio.repair.headers import wav_chunks
from coughnet.formats.columns import DAY_S
from coughnet.formats.dates import parse_time
from coughnet.formats.start_times.names import (
    TimeInName,
    other_day,
    read_name,
    read_name_by_pattern,
)
from coughnet.formats.start_times.zones import instant

GUANO, AUDIOMOTH, BROADCAST = "GUANO", "AudioMoth", "Broadcast WAV"

_AUDIOMOTH = re.compile(
    rb"Recorded at (\d\d):(\d\d):(\d\d) (\d\d)/(\d\d)/(\d{4}) "
    rb"(?:\(UTC(?:([+-])(\d+)(?:: ?(\d+))?)?\) )?(?:by AudioMoth|during deployment)"
)
_SPLIT = re.compile(rb"Split from \S*\d{8}_\d{6}\S* as file \d+ of \d+")
_GUANO = re.compile(r"^\s*Timestamp\s*:(.*)$", re.MULTILINE)
_BEXT = re.compile(rb"(\d{4})\D(\d\d)\D(\d\d)(\d\d)\D(\d\d)\D(\d\d)")
_BEXT_DATE_AT = 320
_HEAD_BYTES = 1 << 16

NAME, PATTERN = "file name", "name pattern"
_TRIGGERED = re.compile(r"(?:\d{4}|\d\d\D\d\d)T(?![A-Za-z\d])")
_LAST_UNSET_YEAR = 2001  # A recorder that lost its clock starts again in 1970, 1980, 2000 or 2001.
_SAME_MINUTE = timedelta(seconds=61)
PART = "earlier part"
_PART_WORD = re.compile(r"(?<![a-z])(?:part|pt|seg|segment|split|chunk|teil|deel)[ _.-]?$", re.I)
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(?:[ _-]?of[ _-]?\d+)?\)?")
_YEAR_S = 366 * DAY_S
_MAY_BE_NUMBER = (
    "has a number after the date in its name, which could be a time or a running number; if it is "
    "a time, give the names' pattern with --recorded-at"
)


@dataclass
class Metadata:
    """The start times that a recorder wrote into a file.

    Attributes:
        times: Each time by the name of its source, the most trustworthy first.
        unread: A note on a time that is there but cannot be read.
        split: Whether AudioMoth's software cut the file from a longer one, and dropped its time.
    """

    times: dict[str, datetime] = field(default_factory=dict)
    unread: str = ""
    split: bool = False


def _read_metadata(path: Path) -> Metadata:
    """What a file's metadata says. A broken file gives nothing; the decoder reports it."""
    head, chunks = b"", dict[bytes, bytes]()
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
                chunks = wav_chunks(file, (b"guan", b"bext", b"LIST"), _HEAD_BYTES)
    # Comments are looked for anywhere in the header, since converters carry them into FLAC and Ogg.
    comments = head + chunks.get(b"LIST", b"")
    found = Metadata(split=bool(_SPLIT.search(comments)))
    if match := _GUANO.search(chunks.get(b"guan", b"").decode(errors="replace")):
        try:
            found.times[GUANO] = parse_time(match[1].strip("\0 \t\r"))
        except ValueError:
            found.unread = "has a GUANO timestamp that cannot be read, and is not used"
    if moth := _AUDIOMOTH.search(comments):
        hour, minute, second, day, month, year = map(int, moth.groups()[:6])
        with suppress(ValueError, OverflowError):
            offset = timedelta(hours=int(moth[8] or 0), minutes=int(moth[9] or 0))
            zone = timezone(-offset if moth[7] == b"-" else offset)
            found.times[AUDIOMOTH] = datetime(year, month, day, hour, minute, second, tzinfo=zone)
    if bext := _BEXT.match(chunks.get(b"bext", b""), _BEXT_DATE_AT):
        year, month, day, hour, minute, second = map(int, bext.groups())
        with suppress(ValueError):
            found.times[BROADCAST] = datetime(year, month, day, hour, minute, second)
    return found


@dataclass(frozen=True)
class StartTime:
    """A file's start.

    Attributes:
        when: With a UTC offset if the file states one. None if there is no usable time.
        note: Why there is no time, or what is doubtful about it.
    """

    when: datetime | None
    source: str = ""
    note: str = ""


@dataclass(frozen=True)
class TimeClues:
    """All that a file's name and metadata say about its start."""

    file: Path
    named: TimeInName | None
    by_user_pattern: bool
    metadata: Metadata

    def start_time(self) -> StartTime:
        """The most trustworthy of the times, with a note if another differs."""
        named, stem = self.named or TimeInName(), self.file.stem
        if AUDIOMOTH in self.metadata.times and _TRIGGERED.search(stem):
            note = "is a triggered AudioMoth file, which lacks its silences; expand it first"
            return StartTime(None, note=note)
        ranked = self._ranked()
        usable = [(source, when) for source, when in ranked if when.year > _LAST_UNSET_YEAR]
        if not usable:
            return (
                _clock_not_set(ranked[0][1])
                if ranked
                else StartTime(None, note=named.note or self._why_no_time())
            )
        source, when = usable[0]
        began = f"began at {when} by its {source}, which is used, but"
        notes = [
            f"{began} at {at} by its {rival}" for rival, at in usable if not _same_minute(when, at)
        ]
        if source == BROADCAST and (day := other_day(stem, when)):
            notes.append(f"{began} has '{day}' in its name")
        if source in (NAME, PATTERN):
            notes += [named.note, self.metadata.unread]
            if self.metadata.split and not when.tzinfo:
                notes.append(
                    "was split by AudioMoth's software, which often names files in UTC; if it "
                    "did, give --recorder-timezone UTC"
                )
        return StartTime(when, source, next(filter(None, notes), ""))

    def _ranked(self) -> list[tuple[str, datetime]]:
        """Each source with its time, the most trustworthy first."""
        ranked = list(self.metadata.times.items())
        if self.named and (when := self.named.when):
            # Editors write the time of an export into the Broadcast WAV chunk. A pattern gives way
            # only to a time that confirms it, and may add the zone.
            ahead = [
                (source, other)
                for source, other in ranked
                if source != BROADCAST
                and (not self.by_user_pattern or _same_minute(when, other))
                and (other.tzinfo or not when.tzinfo or not _same_minute(when, other))
            ]
            own = PATTERN if self.by_user_pattern else NAME, when
            ranked = [*ahead, own, *(each for each in ranked if each not in ahead)]
        return ranked

    def _why_no_time(self) -> str:
        if self.metadata.unread:
            return self.metadata.unread
        if self.file.suffix.lower() != ".wav" and (made := container_facts(self.file).created):
            return (
                f"was made at {made} by its metadata, which is not used, since phones write the "
                "start, the end or the time of an export there; give the start in a manifest"
            )
        return "has no date and time in its name or metadata"


def read_clues(file: Path, pattern: re.Pattern[str] | None = None) -> TimeClues:
    by_user_pattern = read_name_by_pattern(file.absolute().as_posix(), pattern) if pattern else None
    return TimeClues(
        file, by_user_pattern or read_name(file.stem), bool(by_user_pattern), _read_metadata(file)
    )


def _clock_not_set(when: datetime) -> StartTime:
    return StartTime(None, note=f"is dated {when:%Y-%m-%d}, so the recorder's clock was not set")


def _same_minute(one: datetime, other: datetime) -> bool:
    """Whether two times can mean the same minute, as they are written or in UTC."""
    if one.tzinfo and other.tzinfo:
        return abs(one - other) < _SAME_MINUTE

    def readings(when: datetime) -> list[datetime]:
        forms = [when, when.astimezone(UTC)] if when.tzinfo else [when]
        return [form.replace(tzinfo=None) for form in forms]

    return any(abs(a - b) < _SAME_MINUTE for a in readings(one) for b in readings(other))


def start_times(files: Sequence[TimeClues], patients: Sequence[str]) -> list[StartTime]:
    """The start of each file, given its clues and its patient."""
    starts: dict[int, StartTime] = {}
    for places in _groups(enumerate(patients)):
        clues = _without_running_numbers([files[place] for place in places])
        own = [each.start_time() for each in clues]
        keys = ((at, (clues[at].file.parent, s.when)) for at, s in enumerate(own) if s.when)
        for shared in _groups(keys):
            apart = _separate_equal_starts([clues[at] for at in shared], [own[at] for at in shared])
            for at, found in zip(shared, apart, strict=True):
                own[at] = found
        starts.update(zip(places, _noting_lone_parts(clues, own), strict=True))
    return _without_reset_clocks([starts[place] for place in range(len(files))])


def _groups(keys: Iterable[tuple[int, object]]) -> list[list[int]]:
    """The places that have equal keys, from pairs of a place and a key."""
    groups = defaultdict[object, list[int]](list)
    for place, key in keys:
        groups[key].append(place)
    return list(groups.values())


def _without_running_numbers(files: list[TimeClues]) -> list[TimeClues]:
    """Drop the time from names like `20260314_0007`, if the names of that form may be counting."""
    names = {at: each.named for at, each in enumerate(files) if each.named and each.named.digits}
    clocked = any(each.named and each.named.when and not each.named.digits for each in files)
    files = list(files)
    for places in _groups((at, len(named.digits)) for at, named in names.items()):
        if not _may_be_running_numbers([names[at] for at in places], clocked):
            continue
        for at in places:
            when, others = names[at].when, files[at].metadata.times.values()
            confirmed = when and any(_same_minute(when, other) for other in others)
            if when and not confirmed and (others or not files[at].by_user_pattern):
                files[at] = replace(files[at], named=TimeInName(note=_MAY_BE_NUMBER))
    return files


def _may_be_running_numbers(names: list[TimeInName], clocked: bool) -> bool:
    """Whether the numbers are all small, or go up by one each day, as no clock's would."""
    numbers = sorted({int(named.digits) for named in names})
    width = len(names[0].digits)
    small = numbers[-1] < (100 if width == 4 else 1000) and any(n % 100 for n in numbers)
    timed = sorted({(n.when.date(), int(n.digits)) for n in names if n.when})
    rising = all(b[1] - a[1] == 1 for a, b in pairwise(timed)) and len({d for d, _ in timed}) > 2
    past_sixty = any(n % 100 == 60 and n - 1 in numbers for n in numbers)
    return (small and not clocked) or rising or past_sixty


def _separate_equal_starts(files: list[TimeClues], starts: list[StartTime]) -> list[StartTime]:
    """New starts for files of one folder that state the same one, as later parts may."""
    start = starts[0].when
    assert start
    named = [each.named.when for each in files if each.named and each.named.when]
    if len(set(named)) == len(files) > 1 and _same_minute(first := min(named, key=instant), start):
        return [StartTime(start + (when - first), NAME) for when in named]
    starts = list(starts)
    numbered = [_split_number(each) for each in files]
    for places in _groups((at, each[0]) for at, each in enumerate(numbered)):
        places.sort(key=lambda at: numbered[at][1])
        parts = _as_parts([files[at] for at in places], starts[places[0]])
        for at, found in zip(places, parts or [], strict=False):
            starts[at] = found
    alike = [at for at, each in enumerate(starts) if each.when == start]
    for one, other in pairwise(alike):
        if files[one].file.stem != files[other].file.stem:  # Twins have their own warning.
            note = (
                f"has the same start as {files[one].file.name}, so only one of them counts; if "
                "they are a recorder's inputs, keep the microphone's alone, and if they follow "
                "each other, give their starts in a manifest"
            )
            starts[other] = replace(starts[other], note=note)
    return starts


def _split_number(clues: TimeClues) -> tuple[str, int, str]:
    """A name without the number in which it ends, that number, and its digits."""
    stem = clues.file.stem
    ends_in_time = clues.named and clues.named.after in ("", clues.file.suffix)
    if ends_in_time or not (match := _LAST_NUMBER.fullmatch(stem)):
        return stem, -1, ""
    return match[1], int(match[2]), match[2]


def _as_parts(files: list[TimeClues], first: StartTime) -> list[StartTime] | None:
    """Starts that put each file after the one before; None unless they are named as parts."""
    stems, numbers, digits = zip(*map(_split_number, files), strict=True)
    worded = bool(_PART_WORD.search(stems[0]))
    # No recorder has so many inputs that it numbers them with three digits.
    if len(files) < 2 or not (worded or (len(digits[0]) > 2 and numbers[0] <= 1)):
        return None
    starts, when = [], first.when if numbers[0] <= 1 else None
    note = "" if worded else "repeats the start of the file before it, and is taken to follow it"
    for place, each in enumerate(files):
        if when is None or numbers[place] != numbers[0] + place:
            when = None
            lost = "repeats the start of an earlier part, which is missing or unreadable"
            starts.append(StartTime(None, note=lost))
            continue
        starts.append(StartTime(when, PART, note) if place else first)
        seconds = container_facts(each.file).seconds
        when = when + timedelta(seconds=seconds) if seconds else None
    return starts


def _noting_lone_parts(files: list[TimeClues], starts: list[StartTime]) -> Iterator[StartTime]:
    """Note a later part with no file in the day before it: its time may be the first part's."""
    instants = [instant(each.when) for each in starts if each.when]
    note = "is a later part without its first, whose start it may repeat"
    for each, found in zip(files, starts, strict=True):
        stem, number, _ = _split_number(each)
        began = instant(found.when) if found.when else 0
        later = began and number > 1 and _PART_WORD.search(stem)
        lone = later and not any(0 < began - other < DAY_S for other in instants)
        yield replace(found, note=note) if lone else found


def _without_reset_clocks(starts: list[StartTime]) -> list[StartTime]:
    """Drop the times that begin at a New Year, over a year before the rest: a reset clock's."""
    times = sorted({each.when for each in starts if each.when}, key=instant)
    reset, run = set[datetime](), list[datetime]()
    for when, following in pairwise(times):
        run.append(when)
        if instant(following) - instant(when) > _YEAR_S:
            reset.update(run if run[0].timetuple().tm_yday <= 2 else [])
            run = []
    return [
        _clock_not_set(each.when) if each.when and each.when in reset else each for each in starts
    ]
