"""Find the local file that a table's cell names."""

import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PureWindowsPath

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


def exists(path: Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):
        return False


def is_url(text: str) -> bool:
    return bool(_URL.match(text))


def local_path(text: str, folder: Path) -> Path:
    """A path from a table, relative to that table's folder, as Windows or macOS may spell it."""
    if "\\" in text and not exists(folder / text):
        text = PureWindowsPath(text).as_posix()
    if (text.isascii() and "%" not in text) or exists(folder / text):
        return folder / text
    for part in Path(text).parts:
        folder = next(filter(exists, (folder / name for name in _spellings(part))), folder / part)
    return folder


def _spellings(name: str) -> Iterator[str]:
    """The forms that one file's name may have on disk."""
    for form in (name, unicodedata.normalize("NFD", name), unicodedata.normalize("NFC", name)):
        yield form
        yield re.sub(r"%([89A-F][0-9A-F])", lambda byte: chr(0xDC00 + int(byte[1], 16)), form)
    for code_page in ("cp1252", "cp850"):  # As a zip file from Windows leaves it.
        with suppress(UnicodeError):
            yield os.fsdecode(name.encode(code_page))
