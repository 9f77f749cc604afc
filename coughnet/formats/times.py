"""Times within a recording: how they are written, and whether they fit the audio."""

import re
from collections.abc import Sequence

import pandas as pd

from coughnet.common.text import number
from coughnet.formats.columns import Heading, heading
from coughnet.formats.tables import THOUSANDS, converted, numbers

DAY_S = 86_400
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d{1,4}):([0-5]?\d(?:[.,]\d+)?)", re.ASCII)
_PLAIN = Heading("")
# A unit typed after seconds, and what pandas puts before a time that is under a day.
_TRIMMINGS = re.compile(r"(?<=\d) ?(s|secs?)$|^0 days ")


def seconds(text: str, column: Heading = _PLAIN) -> float | None:
    """A number, `h:mm:ss.s` or `m:ss.s` in seconds. A bare `12:30` needs a header that explains."""
    if column.scale == 1 and (text[-1:].isalpha() or text.startswith("0 ")):
        text = _TRIMMINGS.sub("", text)
    if ":" not in text:
        value = number(text)
        if value is None or column.scale is None or column.clock:
            return 0.0 if value == 0 else None
        if column.unit == "ms" and THOUSANDS.fullmatch(text):
            return None
        return value if column.scale == 1 else round(value * column.scale, 9)
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hours, minutes, rest = match.groups()
    if hours is None and rest.isdigit():
        if not column.clock:
            return None
        if column.clock == "hh:mm":
            hours, minutes, rest = minutes, rest, "0"
    if hours is not None and int(minutes) > 59:
        return None
    return round(3600 * int(hours or 0) + 60 * int(minutes) + float(rest.replace(",", ".")), 9)


def why_no_time(text: str, column: Heading = _PLAIN) -> str:
    """The cause and the cure, for a text that `seconds` cannot read."""
    if column.scale is None:
        return f"'{text}' is in samples or frames; give seconds"
    if column.unit == "ms" and THOUSANDS.fullmatch(text):
        return f"'{text}' could be a fraction or thousands; write it without a separator"
    if re.fullmatch(r"\d+:\d\d", text):
        return f"'{text}' could be hours or minutes; write it like 0:{text:0>5} or {text}:00"
    return f"'{text}' is not a time from 0 up; write it like 12.5 or 0:00:12.5"


def seconds_column(cells: pd.Series, header: str, problems: dict[int, str]) -> pd.Series:
    """A column of times in seconds, 0 where empty. Other cells go into `problems`, by row."""
    column = heading(header)
    clocks = cells.str.contains(":", regex=False).to_numpy(bool)
    numbers(cells[~clocks].rename(header), problems, default=0.0)
    times = converted(cells, lambda text: seconds(text, column) if text else 0.0)
    for row, text in cells[times.isna()].items():
        problems[row] = f"{header} {why_no_time(text, column)}"
    return times


def are_day_fractions(times: Sequence[float], audio_s: float) -> bool:
    """Whether times all lie so near 0 that they are fractions of a day, as Excel keeps them."""
    return 0 < max(times, default=0) * DAY_S <= audio_s * 1.01 + 1
