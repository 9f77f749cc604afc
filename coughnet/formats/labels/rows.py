"""Label files that hold an event in each row, as text or in a workbook."""

import csv
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from coughnet.common.errors import InputError, listed
from coughnet.common.files import unescape_cell
from coughnet.common.text import tidy
from coughnet.formats.labels.elan_export import Sections, join_repeats, take_sections
from coughnet.formats.labels.events import LabelFile, checked, unknown_format
from coughnet.formats.labels.layouts import (
    RowLayout,
    from_header,
    is_header,
    is_time,
    without_header,
)
from coughnet.formats.manifest import class_of
from coughnet.formats.tables import HEADER_WITHIN, Row, records
from coughnet.formats.times import seconds, why_no_time

# Audacity's frequency ranges, comments, ELAN's lines on its media files, and Excel's `sep=;`.
_NO_EVENT = re.compile(r'\s*"?(\\"?(\s|[,;])|#(\s|#|$|file:)|sep=.?"?$)')
_DELIMITERS = "\t;,|"


def read_text(text: str, path: Path) -> LabelFile:
    lines = text.split("\n")
    sections = take_sections(lines, path) if ".eaf" in text or "-- offset" in text else Sections()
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
    return _read_rows(tables[0] if tables else max(filled, key=len, default=[]), path, Sections())


def _split(line: str) -> list[str]:
    for delimiter in filter(line.__contains__, _DELIMITERS):
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
        # In "1,5 2,5 cough" the commas are decimal marks, and in "1 2 a; b" part of the label.
        if delimiter == "\t" or not re.match(r"\s*[\d.,:]*\d +\d[\d.,:]*( |$)", line):
            return [unescape_cell(tidy(cell)) for cell in cells]
    return tidy(line).split(maxsplit=2 if is_time(tidy(line).split()[0]) else 3)


def _header_place(rows: list[Row]) -> int | None:
    """Which row is the header. Titles may stand above it, but no events."""
    for place, (_, cells) in enumerate(rows[:HEADER_WITHIN]):
        if is_header(cells):
            return place
        if sum(map(is_time, cells)) > 1:
            break
    return None


def _read_rows(rows: list[Row], path: Path, sections: Sections) -> LabelFile:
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
    if laid_out and laid_out[0][2].column_per_tier:
        join_repeats(found)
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
    events += [checked(start, end, label, tier) for label, tier in layout.words(cells)]
