"""Find the file that a table's row names: as it is spelled, or by its audio if it has moved."""

import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import chain
from pathlib import Path, PureWindowsPath

import pandas as pd

from coughnet.common.errors import InputError
from coughnet.common.files import read_result_table
from coughnet.common.hashing import file_sha256
from coughnet.common.text import encodable

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")

AUDIO_ID, COUNT_FOLDER = "audio_id", "count_folder"
"""The columns in which a count or a review says which audio a row describes, and who knows it."""
SNIPPETS_TABLE = "snippets.csv"
ID_PREFIX, CONTENT_DIGITS = "sha256:", 16
"""An audio id is the prefix and a file's hash. The prefix keeps Excel from making it a number."""
KEPT_SNIPPET = r"([0-9a-f]{16})-(\d+)ms\.wav"
"""The name of a second that `count` kept: the hash of its recording, and its start there."""
_REVIEW_ITEM = r"r[0-9a-f]{8}-\d+"

_log = logging.getLogger(__name__)


def exists(path: Path) -> bool:
    """Like `Path.exists`, but False too for a name that the system refuses."""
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


def resolve_files(cells: pd.Series, folder: Path, problems: dict[int, str]) -> pd.Series:
    """The files that a column names. Rows with none, or with a URL, go into `problems`."""
    for text in cells.unique():
        if not text or is_url(text):
            reason = f"'{text}' is a URL; download it and give" if text else "is empty; give"
            problem = f"{cells.name} {reason} the path of a local file"
            problems.update(dict.fromkeys(cells.index[cells == text], problem))
    return cells.map({text: local_path(text, folder) for text in cells.unique()})


def content_of(file: Path) -> str:
    """The hash of a file's bytes, by which a recording is known wherever it lies."""
    return file_sha256(file)[:CONTENT_DIGITS]


def audio_id_of(file: Path) -> str | None:
    """A file's audio id, or None if it cannot be read."""
    with suppress(OSError, ValueError):
        return ID_PREFIX + content_of(file) if file.is_file() else None
    return None


def follow_audio(table: pd.DataFrame, files: pd.Series, path: Path) -> dict[int, str]:
    """Give the rows with an `AUDIO_ID` the file and the patient that their audio now has.

    Returns a problem for each row whose audio is nowhere, while its file holds other audio.
    """
    claims = table.reindex(columns=[AUDIO_ID, COUNT_FOLDER, "path", "patient"], fill_value="")
    with_id = claims[AUDIO_ID].astype(str).str.startswith(ID_PREFIX)
    if "item" in table and table["item"][~with_id].str.fullmatch(_REVIEW_ITEM).any():
        _log.warning(
            "%s has answers with no %s, which are matched to their audio by path alone. If a file "
            "has since been replaced, remove its rows. To have them follow their audio, give them "
            "to `coughnet review` with --answers, and save from that page.",
            *(path, AUDIO_ID),
        )
    claims = claims[with_id]
    counts = {name: _counted_files(name, path) for name in claims[COUNT_FOLDER].unique()}
    replaced, refiled, lost, id_of = {}, {}, set(), cache(audio_id_of)
    for (audio_id, count, text, patient), rows in claims.groupby(list(claims)).groups.items():
        counted, file = counts[count].get(audio_id, {}), files[rows[0]]
        places = chain([file], counted, _moved_paths(text, path))
        if (found := next((each for each in places if id_of(each) == audio_id), None)) is None:
            if count and not counts[count]:
                lost.add(count)
            if exists(file):
                problem = f"{text} holds other audio than the one that was reviewed; put that back"
                replaced.update(dict.fromkeys(rows, problem))
        elif found != file:
            files[rows], table.loc[rows, "path"] = found, encodable(str(found))
        if counted and patient not in counted.values():
            table.loc[rows, "patient"] = refiled[patient] = min(counted.values())
    for count in sorted(lost):
        _log.warning(
            "%s: the count %s, which knows where the audio is, was not found. If you have moved "
            "it, put its new path into the column '%s'.",
            *(path, count, COUNT_FOLDER),
        )
    for before, now in refiled.items():
        _log.warning(
            "%s: rows of '%s' are taken as '%s', whose audio they describe according to its count. "
            "To keep your own ids, delete the column '%s'.",
            *(path, before, now, COUNT_FOLDER),
        )
    return replaced


def _moved_paths(text: str, table: Path) -> Iterator[Path]:
    """Where a path may lead after a folder above it has moved, with the table or the user."""
    parts, tops = PureWindowsPath(text).parts, [*table.absolute().parents, Path.cwd()]
    return (local_path("/".join(parts[at:]), top) for at in range(1, len(parts)) for top in tops)


def _counted_files(count: str, table: Path) -> dict[str, dict[Path, str]]:
    """For each audio id in a count's tables: the files that held it, with their patients."""
    places = chain([local_path(count, table.parent)], _moved_paths(count, table)) if count else ()
    known: dict[str, dict[Path, str]] = {}
    if folder := next((each for each in places if exists(each / "recordings.csv")), None):
        for name in ("recordings.csv", SNIPPETS_TABLE):
            with suppress(InputError, KeyError):
                rows = read_result_table(folder / name)[[AUDIO_ID, "path", "patient"]]
                for audio_id, text, patient in rows.to_numpy():
                    file = Path(os.path.normpath(local_path(text, folder.resolve())))
                    known.setdefault(audio_id, {})[file] = patient
    return known
