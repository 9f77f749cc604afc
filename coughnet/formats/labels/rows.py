"""Label files with an event in each row, as text or in a workbook. ELAN's export is one."""

import csv
import logging
import re
from bisect import bisect
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath

from coughnet.common.errors import InputError, listed
from coughnet.common.text import key, tidy
from coughnet.formats.columns import seconds, why_no_time
from coughnet.formats.labels.events import Event, LabelFile, checked_event, unknown_format
from coughnet.formats.labels.layouts import (
    RowLayout,
    from_header,
    is_header,
    is_time,
    without_header,
)
from coughnet.formats.manifest import class_of
from coughnet.formats.tables import HEADER_WITHIN, Row, check_width, clean_cell, records

_ELAN_FILE = re.compile(r'"?#(\S[^\t"]*\.eaf)"?[\t,;]*', re.IGNORECASE)
# Below a header of its own, ELAN may leave out the # before a name.
_ELAN_BARE_FILE = re.compile(r'"?([^\t,;"]+\.eaf)"?[\t,;]*', re.IGNORECASE)
_ELAN_MEDIA = re.compile(r'"?#.* -- offset: (-?\d+)')
_WITH_ID = re.compile(r"(.*?) ?\[(a\d+)\]")
_COUGH = re.compile(r"cough(s|ing)?(_\d+)?")
_SLICED = (
    "has a cough that ends at {:g} s, where the next begins and another tier changes. ELAN may "
    "have repeated one cough in both rows. Use the .eaf file, or export without a separate column "
    "for each tier"
)

# Audacity's frequency ranges, comments, ELAN's lines on its media files, and Excel's `sep=;`.
_NO_EVENT = re.compile(r'\s*"?(\\"?(\s|[,;])|#(\s|#|$|file:)|sep=.?"?$)')
_DELIMITERS = "\t;,|"

_log = logging.getLogger(__name__)


@dataclass
class _ElanSections:
    """The lines with which ELAN's export of several files says whose rows follow.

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


def read_text(text: str, path: Path) -> LabelFile:
    lines = text.split("\n")
    sections = (
        _take_elan_sections(lines, path)
        if ".eaf" in text or "-- offset" in text
        else _ElanSections()
    )
    lines = ["" if _NO_EVENT.match(line) else line for line in lines]
    rows = [(at, _split(line)) for at, line in enumerate(lines, 1) if tidy(line)]
    rows = [row for row in rows if any(row[1])]
    if rows and _header_place(rows) is None:  # NumPy and MNE write the header as a comment.
        above = text.split("\n", rows[0][0])[: rows[0][0] - 1]
        for at, line in list(enumerate(above, 1))[-1:]:
            names = line.lstrip("# ")
            if tidy(names) and is_header(_split(names)) and len(_split(names)) >= len(rows[0][1]):
                lines[at - 1] = names
                rows.insert(0, (at, _split(names)))
    if (place := _header_place(rows)) is not None:
        # A spreadsheet keeps to the header's separator, and may quote a note of several lines.
        # Tools that write tabs quote nothing, so that a quotation mark there is just a character.
        first = rows[place][0]
        delimiter = next(filter(lines[first - 1].__contains__, _DELIMITERS), "\t")
        if delimiter != "\t":
            with suppress(InputError):
                body = records("\n" * first + "\n".join(lines[first:]), delimiter, path)
                rows[place + 1 :] = [row for row in body if any(row[1])]
    return _read_rows(rows, path, sections)


def read_sheets(sheets: Iterable[Iterable[Row]], path: Path) -> LabelFile:
    filled = [[row for row in sheet if any(row[1])] for sheet in sheets]
    tables = [rows for rows in filled if _header_place(rows) is not None]
    tables += [
        rows
        for rows in filled
        if rows and _header_place(rows) is None and sum(map(is_time, rows[0][1])) > 1
    ]
    if tables[1:]:
        raise InputError(f"{path} has several sheets with labels. Keep one of them.")
    return _read_rows(
        tables[0] if tables else max(filled, key=len, default=[]), path, _ElanSections()
    )


def _split(line: str) -> list[str]:
    """The cells of a line, by the first delimiter that it has, or else by spaces."""
    for delimiter in filter(line.__contains__, _DELIMITERS):
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
        # In "1,5 2,5 cough" the commas are decimal marks, and in "1 2 a; b" part of the label.
        if delimiter == "\t" or not re.match(r"\s*[\d.,:]*\d +\d[\d.,:]*( |$)", line):
            return [clean_cell(cell) for cell in cells]
    return tidy(line).split(maxsplit=2 if is_time(tidy(line).split()[0]) else 3)


def _header_place(rows: list[Row]) -> int | None:
    """Which row is the header. Titles may stand above it, but no events."""
    for place, (_, cells) in enumerate(rows[:HEADER_WITHIN]):
        if is_header(cells):
            return place
        if sum(map(is_time, cells)) > 1:
            break
    return None


def _read_rows(rows: list[Row], path: Path, sections: _ElanSections) -> LabelFile:
    for _, cells in rows[:HEADER_WITHIN]:
        check_width(cells, path)
    place = _header_place(rows)
    if place is None:
        laid_out = without_header(rows, path)
    else:
        header = rows[place][1]
        rows = [row for row in rows[place + 1 :] if row[1] != header]
        layout = from_header(header, [cells for _, cells in rows], path)
        laid_out = [(at, cells, layout) for at, cells in rows]
    unnamed = [at for at, _, layout in laid_out if layout.file is None and not sections.name_at(at)]
    sections.require_names(unnamed, path)
    found, problems = LabelFile(path, {name: [] for name in sections.names}), {}
    for at, cells, layout in laid_out:
        try:
            _add_row(found, cells, layout, sections.name_at(at))
        except ValueError as error:
            problems[at] = f"line {at} {error}"
    if place is None and rows and not any(map(is_time, rows[0][1])) and rows[0][0] in problems:
        shown = " ".join(rows[0][1]).strip()[:60]
        what = f"line {rows[0][0]} ('{shown}') has no times, and names no columns that are known"
        raise unknown_format(path, f"cannot be read as labels: {what}")
    if problems:
        cure = "Each line needs a start, an end no earlier than it, and a label."
        raise InputError(listed(f"{path} is not a usable label file:", [*problems.values()], cure))
    found.doubts = list(laid_out[0][2].doubts) if laid_out else []
    if laid_out and laid_out[0][2].column_per_tier:
        _join_elan_repeats(found)
    return found


def _add_row(found: LabelFile, cells: list[str], layout: RowLayout, section: str) -> None:
    """Add a row's events. Raises ValueError, with the rest of a sentence, if it has a fault."""

    def cell(place: int | None) -> str:
        return cells[place] if place is not None and place < len(cells) else ""

    def time(place: int) -> float:
        column = layout.heading(place)
        if (value := seconds(cell(place), column)) is None:
            why = f": {why_no_time(cell(place), column)}" if cell(place) else ""
            raise ValueError(f"has no start and end in seconds{why}")
        return value

    name, found.maybe_tiers = cell(layout.file), layout.file_or_tier and not section
    if name and not any(map(cell, (layout.start, layout.end, layout.duration))):
        if any(class_of(cell(place)) for place in layout.labels):
            raise ValueError("has a cough, but no start and end in seconds")
        found.by_file.setdefault(name, [])  # A recording that has no events.
        return
    if layout.file is not None and not name:
        raise ValueError("names no file")
    if layout.header and any(cells[len(layout.header) :]) and cell(layout.start).isdigit():
        raise ValueError("has more cells than the header has names; are its commas decimal marks?")
    start = end = time(layout.start)
    if layout.end is not None:
        end = time(layout.end)
    elif layout.duration is not None:
        end = round(start + time(layout.duration), 9)
    if layout.file_offset is not None:
        offset = time(layout.file_offset)
        if layout.file is None and abs(offset - start) > 0.01:
            raise ValueError("lies in a later file; add Raven's column 'Begin File'")
        start, end = offset, round(offset + end - start, 9)
    if section and (layout.file is None or layout.file_or_tier):
        name = section
    events = found.by_file.setdefault(name, [])
    events += [checked_event(start, end, label, tier) for label, tier in layout.words(cells)]


def _take_elan_sections(lines: list[str], path: Path) -> _ElanSections:
    """Find ELAN's lines on its files, and leave empty lines in their place."""
    sections, offsets = _ElanSections(), []
    headed = re.search(r" - (hh:mm:ss\.ms|ss\.msec|msec)", lines[0])
    for at, line in enumerate(lines, 1):
        if media := _ELAN_MEDIA.match(line):
            sections.media.append(at)
            offsets.append(int(media[1][:15]))
        elif match := _ELAN_FILE.fullmatch(line) or (
            _ELAN_BARE_FILE.fullmatch(line) if headed else None
        ):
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


def _join_elan_repeats(found: LabelFile) -> None:
    """Make one event of a value that ELAN repeated in each row that it spans."""
    for name, events in found.by_file.items():
        numbered = all(_WITH_ID.fullmatch(event.label) for event in events)
        found.by_file[name] = events = _joined_by_id(events) if numbered else _outermost(events)
        if not numbered and (time := _doubtful_border(events)) is not None:
            found.unusable[name] = _SLICED.format(time)


def _joined_by_id(events: list[Event]) -> list[Event]:
    whole: dict[str, Event] = {}
    for event in sorted(events):
        first = whole.setdefault(event.label, event)
        whole[event.label] = replace(first, end=max(first.end, event.end))
    return [replace(event, label=_WITH_ID.sub(r"\1", event.label)) for event in whole.values()]


def _outermost(events: list[Event]) -> list[Event]:
    """Drop each event that lies within one of its tier and label: those never overlap."""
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
