"""Read label files, in whichever format their content shows.

`events` is what they all become, and `vocabulary` says what the events' words mean. `documents` and
`label_studio` read the tools' own files. `rows` reads tables, whose columns `layouts` works out.
"""

import re
from functools import lru_cache
from pathlib import Path

from coughnet.common.errors import InputError
from coughnet.common.files import write_text
from coughnet.common.text import decode, read_bytes
from coughnet.formats.labels import label_studio, rows
from coughnet.formats.labels.documents import (
    parse_json,
    parse_xml,
    read_eaf,
    read_layer,
    read_textgrid,
)
from coughnet.formats.labels.events import Event, LabelFile, unknown_format
from coughnet.formats.tables import check_length, is_workbook, sheets

__all__ = ["Event", "LabelFile", "open_labels", "read_labels", "track_text", "write_labels"]


def open_labels(path: Path) -> LabelFile:
    """All the events of a label file, for one recording or for several."""
    return _parse(read_bytes(path), path)


def read_labels(path: Path, audio: Path | None = None) -> list[Event]:
    """The events of a label file in order of time.

    Args:
        audio: The recording whose events are wanted, from a list that covers several.
    """
    return open_labels(path).events_of(audio)


@lru_cache(maxsize=1)  # One list may serve thousands of recordings.
def _parse(data: bytes, path: Path) -> LabelFile:
    if not data and path.suffix.lower() in (".eaf", ".svl", ".xlsx", ".json"):
        raise InputError(f"{path} is empty, as after a failed export. Export it again.")
    if is_workbook(data, path):
        return rows.read_sheets(sheets(data, path), path)
    text = decode(data, path)
    check_length(text, path)
    if "ooTextFile" in text[:200]:
        return read_textgrid(text, path)
    if re.match(r"\s*<[?!A-Za-z]", text):
        root = parse_xml(text, path)
        if root.tag == "ANNOTATION_DOCUMENT":
            return read_eaf(root, path)
        if root.tag == "sv":
            return read_layer(root, path)
        raise unknown_format(path, "is XML, but not from ELAN or Sonic Visualiser")
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[\]{"\d])', text):
        return label_studio.read_json(parse_json(text, path), path)
    if re.match(r"\s*(WEBVTT|\d+ *\n[\d:,.]+ --> |SPEAKER \S+ \d+ [\d.]+ [\d.]+ <NA>)", text):
        raise unknown_format(path, "holds subtitles or speaker turns, which are not read as labels")
    if label_studio.is_csv(text):
        return label_studio.read_csv(text, path)
    return rows.read_text(text, path)


def track_text(events: list[Event]) -> str:
    """An Audacity label track."""
    lines = (f"{e.start:.6f}\t{e.end:.6f}\t{' '.join(e.label.split())}\n" for e in sorted(events))
    return "".join(lines)


def write_labels(path: Path, events: list[Event]) -> None:
    write_text(path, track_text(events))
