"""Paths, and writing files so that a crash leaves nothing half-done and users' text stays text."""

import io
import json
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coughnet.common.errors import InputError
from coughnet.common.hashing import digest, jsonable
from coughnet.common.text import TRUTHS, decode, encodable, key

if TYPE_CHECKING:
    import pandas as pd

StrPath = str | os.PathLike[str]

_PACKAGE = Path(__file__).resolve().parent.parent
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_PLAIN_NAME = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_.-]{0,78}[A-Za-z0-9_-])?")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def scratch_path(path: Path) -> Path:
    """An unused hidden name beside `path`, for something that is half written or half removed."""
    return path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path, for a file or a folder, that becomes `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = scratch_path(path)
    try:
        yield scratch
        for file in scratch.rglob("*") if scratch.is_dir() else [scratch]:
            if file.is_file():
                with file.open("rb+") as handle:
                    os.fsync(handle.fileno())
        scratch.replace(path)
    finally:
        remove(scratch)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_text(encodable(text), encoding="utf-8", newline="\n")


def write_json(path: Path, value: Any) -> None:
    """Write strict JSON atomically."""
    write_text(path, json.dumps(jsonable(value), indent=2, ensure_ascii=False) + "\n")


def escape_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    runs = _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return encodable(f"'{value}" if runs else value)


def unescape_cell(text: str) -> str:
    """Undo `escape_cell`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table atomically, with no cell that a spreadsheet would run."""
    safe = table.rename(columns=escape_cell)
    for column in safe.select_dtypes(exclude=["number", "bool", "datetime"]):
        safe[column] = safe[column].map(escape_cell)
    with atomic(path) as scratch:
        safe.to_csv(scratch, index=False, encoding="utf-8", lineterminator="\n")


def read_result_table(
    path: Path,
    numeric: Collection[str] = (),
    flags: Collection[str] = (),
    later: Collection[str] = (),
) -> "pd.DataFrame":
    """Read a table that `write_csv` wrote, even if a spreadsheet has saved it since.

    Args:
        numeric: The columns of numbers, which must be there. The others stay text.
        flags: The columns of True and False. One that is absent is False throughout.
        later: Columns of numbers that an earlier release did not write, and that are then 0.
    """
    import pandas as pd

    try:
        text = decode(path.read_bytes(), path)
        separator = max(",;\t", key=text.partition("\n")[0].count)
        table = pd.read_csv(io.StringIO(text), sep=separator, dtype=str, keep_default_na=False)
        table = table.rename(columns=unescape_cell)
        for column in table:
            cells = table[column]
            if column in numeric or column in later:
                table[column] = cells.str.replace(",", ".").replace("", "nan").astype(float)
            elif column in flags:
                table[column] = cells.map(_truth).astype(bool)
            else:
                table[column] = cells.map(unescape_cell)
        if missing := set(numeric) - set(table):
            raise ValueError(f"no column {', '.join(sorted(missing))}")
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} is missing or was changed ({error}). Run the command that wrote it again."
        ) from error
    absent = dict.fromkeys(flags, False) | dict.fromkeys(later, 0.0)
    return table.assign(**{name: absent[name] for name in absent if name not in table})


def _truth(cell: str) -> bool:
    if key(cell) not in TRUTHS:
        raise ValueError(f"'{cell}' is neither True nor False")
    return TRUTHS[key(cell)]


def safe_name(text: str) -> str:
    """A file name for any text: the text itself where that is safe on every system."""
    if _PLAIN_NAME.fullmatch(text) and not _WINDOWS_DEVICE.fullmatch(text):
        return text
    readable = re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_-")[:40]
    return f"{readable or 'id'}-{digest(text)[:8]}"


def relative(path: Path, folder: Path) -> str:
    """`path` relative to `folder`, with forward slashes, as a table in that folder names it."""
    try:
        name = Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # On another drive.
        name = str(path.absolute())
    return encodable(name)


def as_texts(values: Iterable[StrPath] | StrPath) -> list[str]:
    """A list of strings, from one string or path or from several."""
    several = [values] if isinstance(values, str | os.PathLike) else values
    return [os.fspath(value) for value in several]


def as_paths(values: Iterable[StrPath] | StrPath) -> list[Path]:
    return [Path(text) for text in as_texts(values)]


def refuse_to_replace(out: StrPath, suffix: str, overwrite: bool) -> Path:
    """`out` as a path, if it has this suffix and is either new or may be overwritten."""
    path = Path(out)
    if path.is_dir() or path.suffix.lower() != suffix:
        raise InputError(f"--out is {path}. Give the name of a {suffix} file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another --out, or add --overwrite.")
    return path


def shipped(folder: str) -> Path:
    """The folder of the shipped `configs` or `checkpoints`, once installed or in a checkout."""
    installed = _PACKAGE / folder
    return installed if installed.is_dir() else _PACKAGE.parent / folder
