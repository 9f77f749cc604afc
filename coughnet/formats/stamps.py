"""When one recording began, as its name and its metadata say. Nothing is guessed."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from coughnet.audio.decode import container_facts
from coughnet.formats.metadata import AUDIOMOTH, BROADCAST, Metadata, read_metadata
from coughnet.formats.names import Named, by_pattern, other_day, read_name

NAME, PATTERN = "file name", "name pattern"

_TRIGGERED = re.compile(r"(?:\d{4}|\d\d\D\d\d)T(?![A-Za-z\d])")
_LAST_UNSET_YEAR = 2001  # A recorder that lost its clock starts again in 1970, 1980, 2000 or 2001.
_AGREEING = timedelta(seconds=61)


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
