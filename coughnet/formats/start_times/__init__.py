"""Start times that only a patient's other files can settle, or show to be wrong."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, timezone
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

from coughnet.audio.decode import container_facts
from coughnet.audio.repair.headers import MOST_CHUNKS, after_id3
from coughnet.formats.columns import DAY_S
from coughnet.formats.dates import parse_time
from coughnet.formats.start_times.names import Named, by_pattern, other_day, read_name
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
_AGREEING = timedelta(seconds=61)
PART = "earlier part"
_PART_WORD = re.compile(r"(?<![a-z])(?:part|pt|seg|segment|split|chunk|teil|deel)[ _.-]?$", re.I)
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(?:[ _-]?of[ _-]?\d+)?\)?")
_YEAR_S = 366 * DAY_S
_NUMBER = (
    "has a number after the date in its name, which could be a time or a running number; if it is "
    "a time, give the names' pattern with --recorded-at"
)


@dataclass
class Metadata:
    """Attributes:
    times: By source, the most trustworthy first.
    unread: A note on a time that is there but cannot be read.
    split: Whether AudioMoth's software cut the file from a longer one, and dropped its time.
    """

    times: dict[str, datetime] = field(default_factory=dict)
    unread: str = ""
    split: bool = False


def read_metadata(path: Path) -> Metadata:
    """A broken file is for the decoder to report."""
    head, chunks = b"", dict[bytes, bytes]()
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                head, chunks = file.read(_HEAD_BYTES), _wav_chunks(file)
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


def _wav_chunks(file: BinaryIO) -> dict[bytes, bytes]:
    """The beginnings of a WAV file's metadata chunks, before its audio or after it."""
    first = after_id3(file)
    file.seek(first)
    if not re.fullmatch(rb"(RIFF|RF64).{4}WAVE", file.read(12), re.DOTALL):
        return {}
    chunks, at = dict[bytes, bytes](), first + 12
    for _ in range(MOST_CHUNKS):
        file.seek(at)
        name, size = file.read(4), int.from_bytes(file.read(4), "little")
        if len(name) < 4:
            break
        if name == b"data" and size == 0xFFFFFFFF and b"ds64" in chunks:
            size = min(int.from_bytes(chunks[b"ds64"][8:16], "little"), 1 << 48)
        elif name in (b"guan", b"bext", b"LIST", b"ds64"):
            chunks[name] = chunks.get(name, b"") + file.read(min(size, _HEAD_BYTES))
        at += 8 + size + size % 2
    return chunks


@dataclass(frozen=True)
class Stamp:
    """A file's start.

    Attributes:
        when: With a UTC offset if the file states one. None if there is no usable time.
        note: Why there is no time, or what is doubtful about it.
    """

    when: datetime | None
    source: str = ""
    note: str = ""


@dataclass(frozen=True)
class Clues:
    """All that a file says about its start.

    Attributes:
        told: Whether the name was read by the user's pattern.
    """

    file: Path
    named: Named | None
    told: bool
    inside: Metadata

    def stamp(self) -> Stamp:
        """The most trustworthy of the times, with a note if another differs."""
        named, stem = self.named or Named(), self.file.stem
        if AUDIOMOTH in self.inside.times and _TRIGGERED.search(stem):
            note = "is a triggered AudioMoth file, which lacks its silences; expand it first"
            return Stamp(None, note=note)
        ranked = self._ranked()
        usable = [(source, when) for source, when in ranked if when.year > _LAST_UNSET_YEAR]
        if not usable:
            return unset(ranked[0][1]) if ranked else Stamp(None, note=named.note or self._why())
        source, when = usable[0]
        began = f"began at {when} by its {source}, which is used, but"
        notes = [f"{began} at {at} by its {rival}" for rival, at in usable if not agree(when, at)]
        if source == BROADCAST and (day := other_day(stem, when)):
            notes.append(f"{began} has '{day}' in its name")
        if source in (NAME, PATTERN):
            notes += [named.note, self.inside.unread]
            if self.inside.split and not when.tzinfo:
                notes.append(
                    "was split by AudioMoth's software, which often names files in UTC; if it "
                    "did, give --recorder-timezone UTC"
                )
        return Stamp(when, source, next(filter(None, notes), ""))

    def _ranked(self) -> list[tuple[str, datetime]]:
        ranked = list(self.inside.times.items())
        if self.named and (when := self.named.when):
            # Editors write the time of an export into the Broadcast WAV chunk. A pattern gives way
            # only to a stamp that confirms it, and may add the zone.
            ahead = [
                (source, other)
                for source, other in ranked
                if source != BROADCAST
                and (not self.told or agree(when, other))
                and (other.tzinfo or not when.tzinfo or not agree(when, other))
            ]
            own = PATTERN if self.told else NAME, when
            ranked = [*ahead, own, *(each for each in ranked if each not in ahead)]
        return ranked

    def _why(self) -> str:
        if self.inside.unread:
            return self.inside.unread
        if self.file.suffix.lower() != ".wav" and (made := container_facts(self.file).created):
            return (
                f"was made at {made} by its metadata, which is not used, since phones write the "
                "start, the end or the time of an export there; give the start in a manifest"
            )
        return "has no date and time in its name or metadata"


def read_clues(file: Path, pattern: re.Pattern[str] | None = None) -> Clues:
    told = by_pattern(file.absolute().as_posix(), pattern) if pattern else None
    return Clues(file, told or read_name(file.stem), bool(told), read_metadata(file))


def unset(when: datetime) -> Stamp:
    return Stamp(None, note=f"is dated {when:%Y-%m-%d}, so the recorder's clock was not set")


def agree(one: datetime, other: datetime) -> bool:
    """Whether two stamps can mean the same minute, as they are written or in UTC."""
    if one.tzinfo and other.tzinfo:
        return abs(one - other) < _AGREEING

    def readings(when: datetime) -> list[datetime]:
        forms = [when, when.astimezone(UTC)] if when.tzinfo else [when]
        return [form.replace(tzinfo=None) for form in forms]

    return any(abs(a - b) < _AGREEING for a in readings(one) for b in readings(other))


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
