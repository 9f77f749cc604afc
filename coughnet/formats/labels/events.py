"""The events of a label file, and which of them belong to which recording."""

import logging
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path, PurePath, PureWindowsPath
from typing import TypeVar

from coughnet.common.errors import InputError
from coughnet.common.text import key, tidy

Choice = TypeVar("Choice")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, order=True)
class Event:
    """A labelled stretch in seconds. A point label ends where it starts.

    Attributes:
        tier: The name of the tier or speaker that it is filed under, if any.
    """

    start: float
    end: float
    label: str
    tier: str = field(default="", compare=False)


@dataclass
class LabelFile:
    """A label file's events, under the name that it gives to each recording, or under "".

    Attributes:
        unusable: For some of those names, why their events cannot be used.
        one_recording: The format describes one recording, whose file may have been renamed.
        maybe_tiers: The names could also be those of ELAN's tiers.
        doubts: What was passed over in reading it, and may matter.
    """

    path: Path
    by_file: dict[str, list[Event]]
    unusable: dict[str, str] = field(default_factory=dict)
    one_recording: bool = False
    maybe_tiers: bool = False
    doubts: list[str] = field(default_factory=list)

    def events_of(self, audio: Path | None, sharers: Sequence[Path] = ()) -> list[Event]:
        """One recording's events in order of time; all of them for None.

        Args:
            sharers: All the recordings that are given this label file.
        """
        names = list(self.by_file) if audio is None else self._names_of(audio, sharers)
        for name in filter(self.unusable.__contains__, names):
            raise InputError(f"{self.path}: {name or 'the recording'} {self.unusable[name]}.")
        events = (event for name in names for event in self.by_file[name])
        return sorted({(event, event.tier): event for event in events}.values())

    @cached_property
    def _by_stem(self) -> dict[str, list[str]]:
        index: dict[str, list[str]] = {}
        for name in self.by_file:
            for stem in _stems(name):
                index.setdefault(stem, []).append(name)
        return index

    def unclaimed(self, sharers: Sequence[Path]) -> list[str]:
        """The names with events that match none of the recordings, unless no name matches any."""
        if self.one_recording:
            return []
        namesakes: dict[str, list[Path]] = {}
        for audio in sharers:
            namesakes.setdefault(_stem(audio.name), []).append(audio)
        claimed = {
            name
            for same in namesakes.values()
            for one in same
            for name in self._own_names(one, same)
        }
        return [
            name for name in self.by_file if claimed and self.by_file[name] and name not in claimed
        ]

    def _own_names(self, audio: Path, sharers: Sequence[Path]) -> list[str]:
        """The names that clearly mean a recording: one, or several like `a`, `a.wav`, `./a.wav`."""
        stem = _stem(audio.name)
        names = self._by_stem.get(stem, [])
        namesakes = [other for other in sharers if _stem(other.name) == stem] or [audio]
        spellings = {PureWindowsPath(name).as_posix().removesuffix(audio.suffix) for name in names}
        if len(spellings) == len(namesakes) == 1:
            return names
        best = _closest(names, [_likeness(name, audio) for name in names])
        if best and _closest(namesakes, [_likeness(best, other) for other in namesakes]) == audio:
            return [best]
        return []

    def _names_of(self, audio: Path, sharers: Sequence[Path]) -> list[str]:
        """The names whose events belong to a recording. Raises `InputError` if that is unclear."""
        shared = len(sharers) > 1
        if set(self.by_file) <= {""}:
            if shared and any(self.by_file.values()):
                raise InputError(
                    f"{self.path} is given for {len(sharers)} recordings, but does not say which "
                    "events belong to which. Add a column 'file', or give each its own label file."
                )
            return list(self.by_file)
        if own := self._own_names(audio, sharers):
            return own
        stem = _stem(audio.name)
        names = self._by_stem.get(stem, [])
        first, *others = self.by_file
        if self.maybe_tiers and not names and not shared:
            _log.warning(
                "%s: took the first column (such as '%s') for ELAN's tiers, so all its events are "
                "those of %s. If it names files, add their extensions.",
                *(self.path, first, audio.name),
            )
            return list(self.by_file)
        alike = all(self.by_file[name] == self.by_file[first] for name in others)
        named_after_it = not others and f"{key(self.path.name)}_".startswith(f"{stem}_")
        if not shared and ((self.one_recording and alike) or named_after_it):
            _log.warning("%s was made for %s; used it for %s.", self.path, first, audio.name)
            return [first]
        cure = (
            "Give each file's folder as well."
            if names
            else "Check the names in it. A recording without events needs a row with just its name."
        )
        raise InputError(
            f"{self.path} lists events by file (such as '{first}'), but not clearly for "
            f"{audio.name}. {cure}"
        )


@lru_cache(maxsize=1 << 16)
def _stem(name: str) -> str:
    return key(PurePath(name).stem)


def _stems(name: str) -> set[str]:
    """What a listed file may be called without its extension."""
    file = PureWindowsPath(name)
    stems = {key(file.name), key(file.stem)}
    if "upload" in file.parts:  # Label Studio puts eight random digits before an upload's name.
        stems.add(key(re.sub(r"^[0-9a-f]{8}-", "", file.stem)))
    return stems


def _likeness(name: str, audio: Path) -> tuple[bool, int, bool]:
    """A score for a name as that of `audio`: equal stems, shared folders, equal extensions."""
    file, stem = PureWindowsPath(name), tidy(audio.stem)
    agree = [a == b for a, b in zip(_folders(file), _folders(audio), strict=False)]
    exact = stem in (file.name, file.stem) or file.stem.endswith(f"-{stem}")
    return exact, [*agree, False].index(False), file.suffix.lower() == audio.suffix.lower()


def _folders(file: PurePath) -> Iterable[str]:
    return map(key, reversed(file.parent.parts))


def _closest(choices: Sequence[Choice], likeness: list[tuple[bool, int, bool]]) -> Choice | None:
    """The choice that is more alike than every other, if there is one."""
    if not choices or likeness.count(max(likeness)) > 1:
        return None
    return choices[likeness.index(max(likeness))]


def checked_event(start: float, end: float, label: str, tier: str = "") -> Event:
    """An event from a file. Raises ValueError for times that no recording has."""
    if not 0 <= start <= end < math.inf:
        raise ValueError(f"runs from {start:g} to {end:g} s")
    return Event(start, end, tidy(label), tidy(tier))


def unknown_format(path: Path, what: str) -> InputError:
    return InputError(
        f"{path} {what}. Export the labels from Audacity, Praat, Raven, ELAN, Label Studio or "
        "Sonic Visualiser, or save a table with the columns start, end and label."
    )
