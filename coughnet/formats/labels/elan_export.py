"""What sets ELAN's text export apart from other tables: lines on its files, and repeated values."""

import logging
import re
from bisect import bisect
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath

from coughnet.common.errors import InputError
from coughnet.common.text import key, tidy
from coughnet.formats.labels.events import Event, LabelFile

_NAME = re.compile(r'"?#(\S[^\t"]*\.eaf)"?[\t,;]*', re.IGNORECASE)
# Below a header of its own, ELAN may leave out the mark before a name.
_BARE_NAME = re.compile(r'"?([^\t,;"]+\.eaf)"?[\t,;]*', re.IGNORECASE)
_MEDIA = re.compile(r'"?#.* -- offset: (-?\d+)')
_WITH_ID = re.compile(r"(.*?) ?\[(a\d+)\]")
_COUGH = re.compile(r"cough(s|ing)?(_\d+)?")
_SLICED = (
    "has a cough that ends at {:g} s, where the next begins and another tier changes. ELAN may "
    "have repeated one cough in both rows. Use the .eaf file, or export without a separate column "
    "for each tier"
)

_log = logging.getLogger(__name__)


@dataclass
class Sections:
    """The lines with which an export of several files says whose rows follow.

    Attributes:
        lines: The line numbers of `names`, rising.
        media: The numbers of the lines on media files.
    """

    lines: list[int] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    media: list[int] = field(default_factory=list)

    def name_at(self, line: int) -> str:
        place = bisect(self.lines, line)
        return self.names[place - 1] if place else ""

    def require_names(self, unnamed: list[int], path: Path) -> None:
        """Refuse rows that are of several files but name none, given their line numbers."""
        if unnamed and any(unnamed[0] < line < unnamed[-1] for line in self.media):
            raise InputError(
                f"{path} holds the annotations of several ELAN files, but not their names. Export "
                "it again with the file name column, or use the .eaf files."
            )


def take_sections(lines: list[str], path: Path) -> Sections:
    """Find ELAN's lines on its files, and leave empty lines in their place."""
    sections, offsets = Sections(), []
    headed = re.search(r" - (hh:mm:ss\.ms|ss\.msec|msec)", lines[0])
    for at, line in enumerate(lines, 1):
        if media := _MEDIA.match(line):
            sections.media.append(at)
            offsets.append(int(media[1][:15]))
        elif match := _NAME.fullmatch(line) or (_BARE_NAME.fullmatch(line) if headed else None):
            name = tidy(match[1])
            if sections.lines[-1:] == [at - 1] and sections.names[-1] == PureWindowsPath(name).name:
                del sections.lines[-1], sections.names[-1]  # The same file again, with its folder.
            sections.lines.append(at)
            sections.names.append(name)
        else:
            continue
        lines[at - 1] = ""
    if any(offsets):
        _log.warning(
            "%s was made with a media offset of %g s, and does not say whether its times include "
            "that. They were taken as they are. The .eaf file leaves no doubt, so use it instead.",
            *(path, next(filter(None, offsets)) / 1000),
        )
    return sections


def join_repeats(found: LabelFile) -> None:
    """With a column for each tier, ELAN can repeat a value in each row that it spans."""
    for name, events in found.by_file.items():
        numbered = all(_WITH_ID.fullmatch(event.label) for event in events)
        found.by_file[name] = events = _by_id(events) if numbered else _outermost(events)
        if not numbered and (time := _doubtful_border(events)) is not None:
            found.unusable[name] = _SLICED.format(time)


def _by_id(events: list[Event]) -> list[Event]:
    whole: dict[str, Event] = {}
    for event in sorted(events):
        first = whole.setdefault(event.label, event)
        whole[event.label] = replace(first, end=max(first.end, event.end))
    return [replace(event, label=_WITH_ID.sub(r"\1", event.label)) for event in whole.values()]


def _outermost(events: list[Event]) -> list[Event]:
    """A tier's annotations never overlap, so one that lies within its like is a repeat."""
    kept, reach = [], dict[tuple[str, str], float]()
    for event in sorted(events, key=lambda event: (event.start, -event.end)):
        if event.end > reach.get((event.tier, event.label), -1):
            reach[event.tier, event.label] = event.end
            kept.append(event)
    return kept


def _doubtful_border(events: list[Event]) -> float | None:
    """A time at which one cough may have been cut in two, as another tier changes there."""
    ending: dict[float, set[tuple[str, str]]] = {}
    beginning: dict[float, set[tuple[str, str]]] = {}
    for event in events:
        if event.start < event.end:
            ending.setdefault(event.end, set()).add((event.tier, event.label))
            beginning.setdefault(event.start, set()).add((event.tier, event.label))
    for time in sorted(ending.keys() & beginning.keys()):
        words = (word for pair in ending[time] & beginning[time] for word in pair)
        if ending[time] != beginning[time] and any(_COUGH.fullmatch(key(w)) for w in words):
            return time
    return None
