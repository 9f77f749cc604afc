"""Read a table as people save it: CSV in any dialect and encoding, or an Excel workbook."""

import csv
import datetime
import functools
import io
import logging
import re
import warnings
import zipfile
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, listed
from coughnet.common.files import unescape_cell
from coughnet.common.text import MOST_BYTES, decode, key, number, read_bytes, tidy
from coughnet.formats.columns import candidates
from coughnet.formats.dates import has_date_and_time, is_date

MOST_ROWS, _MOST_COLUMNS = 5_000_000, 5_000
_DELIMITERS = ",;\t|"
HEADER_WITHIN = 30

# Dates with a year of two digits too, so that they are refused and not passed over.
_DATE_AND_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+\D+\d+:\d\d")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_MIDNIGHT = " 00:00:00"
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')

Row = tuple[int, list[str]]

_log = logging.getLogger(__name__)


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    """All cells as text, indexed by their row number in the file.

    The required and optional columns are found whatever their case and spacing, also under their
    usual other names, and get the names given here. `attrs["headers"]` maps those names to the
    user's own. Titles above the header and empty rows are passed over.
    """
    data = read_bytes(path)
    workbook = is_workbook(data, path)
    if workbook:
        attempts = sheets(data, path)
    else:
        text = decode(data, path)
        check_length(text, path)
        attempts = [records(text, delimiter, path) for delimiter in _DELIMITERS]
    known = [*required, *optional]
    # Of the sheets or the delimiters, the right one is that which gives the required columns.
    tables, failure = [], None
    closest: list[str] = []
    for rows in attempts:
        try:
            for _, cells in islice((row for row in rows if any(row[1])), HEADER_WITHIN):
                check_width(cells, path)
                found = [name for name in required if candidates(cells, name, known)]
                if len(found) == len(required):
                    tables.append((cells, rows))
                    break
                closest = max(closest, found, key=len)
        except InputError as error:
            failure = failure or error
    if not tables:
        if failure and not closest:
            raise failure
        missing = ", ".join(f"'{name}'" for name in required if name not in closest)
        raise InputError(
            f"{path} has no column {missing}. Its header row must name: {', '.join(required)}."
        )
    if len(tables) > 1 and workbook:
        raise InputError(f"{path} has several sheets with such a table. Keep one of them.")
    header, rows = max(tables, key=lambda table: len(table[0]))
    table = _data_frame(path, header, rows, known)
    table.attrs["headers"] = _adopt_aliases(table, path, required, known)
    return table


def _adopt_aliases(
    table: pd.DataFrame, path: Path, required: Sequence[str], known: list[str]
) -> dict[str, str]:
    """Give our names to columns that go by others, and return the user's name for each."""
    headers: dict[str, str] = {}
    for name in (name for name in known if name not in table):
        free = [column for column in table if column not in headers.values()]
        found = [free[place] for place in candidates(free, name, known)]
        if name == "recorded_at" and found:
            if (joined := _date_with_time(table, found, path)) is not None:
                table[name] = joined
                continue
            found = _with_date_and_time(table, found, path)
        if found[1:]:
            choices = " and ".join(f"'{column}'" for column in found)
            raise InputError(
                f"{path}: {choices} could each be '{name}'. Rename the right one to '{name}'."
            )
        if not found:
            continue
        headers[name] = found[0]
        _log.info("Took the column '%s' of %s as '%s'.", found[0], path, name)
        if name in required:
            table.columns = [name if column == found[0] else column for column in table]
        else:  # Results repeat a user's further columns, so this one keeps its own name as well.
            table[name] = table[found[0]]
    return headers


def _date_with_time(table: pd.DataFrame, found: list[str], path: Path) -> pd.Series | None:
    """A column of dates joined with one of clock times, if `found` is just those two."""
    days = [each for each in found if _holds_days(each, table[each])]
    clocks = [each for each in found if any(map(_CLOCK.fullmatch, table[each]))]
    if not (len(days) == len(clocks) == 1 and len(found) == 2):
        return None
    _log.info("Took '%s' and '%s' of %s together as 'recorded_at'.", *days, *clocks, path)
    return (table[days[0]].str.removesuffix(_MIDNIGHT) + " " + table[clocks[0]]).str.strip()


def _with_date_and_time(table: pd.DataFrame, found: list[str], path: Path) -> list[str]:
    """Those of the columns that give a date with a time, with a warning if none does."""
    timed = (each for each in found if _holds_times(table[each]))
    dated = [each for each in timed if not _holds_days(each, table[each])]
    if not dated:
        _log.warning(
            "%s: '%s' is not used. If it says when each recording began, write it like "
            "2026-03-14 22:30.",
            *(path, found[0]),
        )
    return dated


def _holds_times(cells: pd.Series) -> bool:
    given = [cell for cell in cells.unique() if cell]
    if all(number(cell) is not None for cell in given):  # Excel's dates, or else seconds.
        return any(map(has_date_and_time, given)) and min(number(c) or 0 for c in given) > 40_000
    return any(_DATE_AND_TIME.match(cell) or has_date_and_time(cell) for cell in given)


def _holds_days(header: str, cells: pd.Series) -> bool:
    """Whether a column has dates alone. Programs often write those as midnight."""
    given = [cell for cell in cells if cell]
    if "date" in key(header) and "time" not in key(header):
        given = [cell.removesuffix(_MIDNIGHT) for cell in given]
    return bool(given) and all(_DATE.fullmatch(cell) or is_date(cell) for cell in given)


def is_workbook(data: bytes, path: Path) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or CSV.")
    return data.startswith(b"PK\x03\x04")


def check_length(text: str, path: Path) -> None:
    if text.count("\n") > MOST_ROWS + HEADER_WITHIN:
        raise _too_long(path)


def check_width(cells: list[str], path: Path) -> None:
    if any(cells[_MOST_COLUMNS:]):
        raise InputError(f"{path} has more than {_MOST_COLUMNS:,} columns. Keep those you need.")


def _too_long(path: Path) -> InputError:
    return InputError(f"{path} has more than {MOST_ROWS:,} rows. Split it, or sample from it.")


def records(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    """The rows of delimited text, each with the number of its first line."""
    if '" ' in text:  # Spaces after a closing quote are typing, not broken quoting.
        quoted = rf'(?m)((?:^|(?<=[{delimiter}])) *+"(?:[^"]|"")*+") *'
        text = re.sub(quoted, r"\1", text)
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))  # Unlike StringIO, with no copy.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    clean = functools.lru_cache(4096)(clean_cell)  # Equal cells then share one string in memory.
    line = 1
    try:
        for cells in reader:
            yield line, list(map(clean, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {line}: {error}. Check its quotation marks.") from error


def clean_cell(cell: str) -> str:
    """A cell without stray spaces, or the apostrophe that keeps it from being a formula."""
    return unescape_cell(tidy(cell))


def sheets(data: bytes, path: Path) -> list[Iterator[Row]]:
    """The rows of each sheet of a workbook, as text."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.filelist) > MOST_BYTES:
            raise _too_long(path)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            found = []
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                rows = islice(sheet.iter_rows(), MOST_ROWS + HEADER_WITHIN + 1)
                found.append([[_cell_text(cell) for cell in row] for row in rows])
                if len(found[-1]) > MOST_ROWS + HEADER_WITHIN:
                    raise _too_long(path)
                _fill_merged(found[-1], archive.read(sheet._worksheet_path))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"{path} is not a readable workbook. Save it as .xlsx or CSV.") from error
    return [enumerate(rows, 1) for rows in found]


def _fill_merged(rows: list[list[str]], sheet: bytes) -> None:
    """Give each row the value of a cell that is merged down over it, as the user sees it."""
    from openpyxl.utils import column_index_from_string

    # openpyxl tells of merged cells only if it may hold every cell of the sheet in memory.
    for letters, top, bottom in _MERGED.findall(sheet):
        place = column_index_from_string(letters.decode()) - 1
        first, *below = rows[int(top) - 1 : int(bottom)] or [[]]
        for cells in filter(any, below if first[place:] else []):
            cells += [""] * (place + 1 - len(cells))
            cells[place] = first[place]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.year == 1900:  # A time of over 24 hours.
        value -= datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        return _clock_text(value, cell.number_format or "")
    if isinstance(value, datetime.datetime):
        shows_time = "h" in (cell.number_format or "h").lower()
        return value.isoformat(sep=" ").removesuffix("" if shows_time else _MIDNIGHT)
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        # Excel shows 7 as 007 under the format "000", and 007 is what the user means.
        zeros = cell.number_format if re.fullmatch("0+", cell.number_format or "") else ""
        return str(int(value)).zfill(len(zeros))
    return "" if value is None else tidy(str(value))


def _clock_text(value: datetime.timedelta, number_format: str) -> str:
    minutes, rest = divmod(abs(value), datetime.timedelta(minutes=1))
    text = f"{'-' if value.days < 0 else ''}{minutes // 60}:{minutes % 60:02}"
    # Excel takes a typed 12:30 for hours and minutes, which the user may not have meant.
    if not rest and "s" not in number_format.lower():
        return text
    return f"{text}:{rest.total_seconds():09.6f}".rstrip("0").rstrip(".")


def _data_frame(
    path: Path, header: list[str], rows: Iterable[Row], known: list[str]
) -> pd.DataFrame:
    names = [key(cell) if key(cell) in known else cell for cell in header]
    while not names[-1]:
        names.pop()
    if twice := {name for name, count in Counter(names).items() if name and count > 1}:
        raise InputError(f"{path} has the column '{min(twice)}' twice. Rename or remove one.")
    lines, kept, problems = array("q"), [], []
    for line, cells in rows:
        if not any(cells) or cells == header:
            continue
        if any(cells[len(names) :]):
            problems.append(f"row {line} has more cells than the header has names")
        lines.append(line)
        kept += (cells + [""] * len(names))[: len(names)]
    if problems:
        cure = "Name every column, and put quotes around values that hold the separator."
        raise InputError(listed(f"{path} has uneven rows:", problems, cure))
    if not kept:
        raise InputError(f"{path} has a header but no rows. Add at least one.")
    grid = np.array(kept, object).reshape(len(lines), -1)
    table = pd.DataFrame(grid, index=np.asarray(lines), dtype=object, copy=False)
    table.columns = [name or f"column_{place}" for place, name in enumerate(names, 1)]
    unused = [f"column_{place}" for place, name in enumerate(names, 1) if not name]
    return table.drop(columns=[name for name in unused if not (table[name] != "").to_numpy().any()])


def row_problems(path: Path, problems: dict[int, str], cure: str = "") -> InputError:
    """One message for all rows of a table; rows with the same problem share a line."""
    rows: dict[str, list[int]] = {}
    for row, problem in sorted(problems.items()):
        rows.setdefault(problem, []).append(row)
    lines = [
        f"row {where[0]}{f' and {len(where) - 1} more' if where[1:] else ''}: {problem}"
        for problem, where in rows.items()
    ]
    return InputError(listed(f"{path} has {len(lines)} problem(s):", lines, cure))
