"""Read label files: Audacity tracks, Praat TextGrids, Raven tables and DCASE event lists."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from coughnet.common.errors import InputError, listed
from coughnet.common.files import unescape_cell, write_text
from coughnet.common.text import key, number, read_text, tidy

_START_NAMES = ("begin_time_s", "onset", "event_onset", "start", "start_time", "begin")
_END_NAMES = ("end_time_s", "offset", "event_offset", "end", "end_time")
_LABEL_NAMES = ("event_label", "label", "annotation", "class", "type", "sound", "species", "tags")
_FILE_NAMES = ("filename", "file", "path", "audio_filename")
_RAVEN_MEASURES = re.compile(r"selection|view|channel|(begin|end)_.*|.*_(s|hz|db|db_fs|u|bits)")
_HEADER_WITHIN = 5


@dataclass(frozen=True, order=True)
class Event:
    """A labelled stretch in seconds. A point label ends where it starts."""

    start: float
    end: float
    label: str


def read_labels(path: Path, audio: Path | None = None) -> list[Event]:
    """The events of a label file in order of time. Its content decides the format.

    Args:
        audio: The recording whose events are wanted, from a list that covers several.
    """
    text = read_text(path)
    if "ooTextFile" in text[:200]:
        return sorted(_textgrid(text, path))
    lines = [(at, line) for at, line in enumerate(text.split("\n"), 1) if tidy(line)]
    # Audacity puts a label's frequency range on a line of its own, after a backslash.
    lines = [
        (at, line) for at, line in lines if not re.match(r'\s*"?(\\"?(\s|[,;])|#(\s|#|$))', line)
    ]
    by_file: dict[str, list[Event]] = {}
    problems = []
    for at, cells in _records(lines, path):
        start, end = number(cells[1]), number(cells[2])
        if cells[0] and not cells[1] and not cells[2]:
            by_file.setdefault(cells[0], [])
        elif start is None or end is None:
            problems.append(f"line {at} has no start and end in seconds")
        elif not 0 <= start <= end:
            problems.append(f"line {at} runs from {start:g} to {end:g} s")
        else:
            by_file.setdefault(cells[0], []).append(Event(start, end, cells[3]))
    if problems:
        cure = "Each line needs a start, an end no earlier than it, and a label."
        raise InputError(listed(f"{path} is not a usable label file:", problems, cure))
    return sorted(set(_events_of(audio, by_file, path)))


def _events_of(audio: Path | None, by_file: dict[str, list[Event]], path: Path) -> list[Event]:
    if audio is None or set(by_file) <= {""}:
        return [event for events in by_file.values() for event in events]
    names = [name for name in by_file if PureWindowsPath(name).stem == audio.stem]
    if len(names) > 1:
        whole = audio.with_suffix("").parts
        tails = {name: PureWindowsPath(name).with_suffix("").parts for name in names}
        names = [name for name, tail in tails.items() if whole[-len(tail) :] == tail]
    if len(names) != 1:
        raise InputError(
            f"{path} lists events by file, but not clearly for {audio.name}. Check the names in it."
        )
    return by_file[names[0]]


def _split(line: str) -> list[str]:
    for delimiter in "\t;,":
        if delimiter not in line:
            continue
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
        # In "1,5 2,5 cough" the commas are decimal marks, and in "1 2 a; b" part of the label.
        if delimiter == "\t" or not re.match(r"\s*[\d.,]*\d +\d[\d.,]*( |$)", line):
            return [unescape_cell(tidy(cell)) for cell in cells]
    return tidy(line).split(maxsplit=2 if number(tidy(line).split()[0]) is not None else 3)


def _records(lines: list[tuple[int, str]], path: Path) -> list[tuple[int, list[str]]]:
    """Each line's file, start, end and label, as text."""
    rows = [(at, cells) for at, line in lines if any(cells := _split(line))]
    for place, (_, cells) in enumerate(rows[:_HEADER_WITHIN]):
        names = [key(cell) for cell in cells]
        if set(names) & set(_START_NAMES) and set(names) & set(_END_NAMES):
            columns = _columns(names, path)
            return [
                (at, [cells[column] if -1 < column < len(cells) else "" for column in columns])
                for at, cells in rows[place + 1 :]
            ]
    records = []
    for at, cells in rows:
        # DCASE lists may put a file name, and a scene, before the times.
        lead = next(
            (place for place in range(3) if number((cells[place:] or [""])[0]) is not None), 0
        )
        times, rest = cells[lead : lead + 2], cells[lead + 2 :]
        if len(times) == 2 and len(cells) == 2 and number(times[1]) is None:
            times, rest = [times[0], times[0]], [times[1]]  # A time and a word: a point label.
        if rest[1:] and all(re.fullmatch(r"\d+", cell) for cell in [*times, *rest[:2]]):
            times = []  # Decimal commas in a comma-separated line cannot be told apart.
        records.append((at, [cells[0] if lead else "", *[*times, "", ""][:2], *[*rest, ""][:1]]))
    return records


def _columns(names: list[str], path: Path) -> list[int]:
    def find(candidates: tuple[str, ...]) -> int:
        return next((names.index(name) for name in candidates if name in names), -1)

    columns = [find(group) for group in (_FILE_NAMES, _START_NAMES, _END_NAMES, _LABEL_NAMES)]
    if columns[3] < 0:
        spare = [
            place
            for place, name in enumerate(names)
            if name and place not in columns and not _RAVEN_MEASURES.fullmatch(name)
        ]
        if len(spare) > 1:
            raise InputError(f"{path} has no clear label column. Name one of them 'label'.")
        columns[3] = spare[0] if spare else -1
    return columns


def _textgrid(text: str, path: Path) -> list[Event]:
    from praatio.utilities.textgrid_io import parseTextgridStr

    try:
        text = re.sub(r"[ \t]+$", "", text, flags=re.MULTILINE) + "\n"
        tiers = parseTextgridStr(text, includeEmptyIntervals=True)["tiers"]
        promised = sum(map(int, re.findall(r"(?:intervals|points): size *= *(\d+)", text)))
        promised += sum(map(int, re.findall(r'Tier"\n".*"\n.*\n.*\n(\d+)\n', text)))
        events = []
        for tier in tiers:
            for *times, label in tier["entries"]:
                start, end = number(str(times[0])), number(str(times[-1]))
                if start is None or end is None or not 0 <= start <= end:
                    raise ValueError(times)
                # On a tier named "partner", a cough is the partner's.
                owner = "partner " if "partner" in key(tier["name"]) else ""
                owner = "" if "partner" in key(label) else owner
                events.append(Event(start, end, tidy(label) and owner + tidy(label)))
        if len(events) < promised or not tiers:
            raise ValueError("entries are missing")
    except Exception as error:  # praatio raises whatever its string handling runs into.
        raise InputError(f"{path} is not a whole TextGrid. Save it again from Praat.") from error
    return [event for event in events if event.label]


def write_labels(path: Path, events: list[Event]) -> None:
    """Write an Audacity label track."""
    lines = (f"{e.start:.6f}\t{e.end:.6f}\t{' '.join(e.label.split())}\n" for e in sorted(events))
    write_text(path, "".join(lines))
