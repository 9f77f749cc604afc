"""What a table's headers and cells mean: columns' other names, units, times and numbers."""

import functools
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from coughnet.common.text import TRUTHS, key, number

_BEFORE = "(t|time|event|cough|snippet|segment|window|rel|relative)?"
_AFTER = "s?(time|point|pos|position|offset)?(of(the)?(cough|event|sound)|infile)?"
# Each pattern is matched against a name in lower case, without its spaces and punctuation.
ALIASES = {
    "path": r"(audio|sound|wav|clip|recording|media|in|rel|relative|full)?(file|filename|filepath"
    r"|path)|audio|wav|clip(name)?|recording(name)?|fname",
    "patient": r"(patient|subject|participant)(id|code|no|nr|number|name)?|pid",
    "session": r"(recording|study)?(session|night|visit)(id|no|nr|number|name)?",
    "label": r"(event|class)?label|class|annotation|iscough",
    "labels": r"(labels?|annotations?)(file|filename|path|track)?|textgrid",
    "start": rf"{_BEFORE}(start|begin|beginning|onset){_AFTER}|from|xmin|tmin|t0",
    "end": rf"{_BEFORE}(end|stop|offset|finish){_AFTER}|to|until|xmax|tmax",
    "duration": r"(event|cough)?(duration|dur|length|len)(of(the)?(cough|event))?|deltatime",
    "time": r"(cough|event)?time(stamp|code)?(infile|ofcough)?"
    r"|t|seconds?|secs?|position|(file)?offset",
    "labelled_from": r"(label+ed|annotated)(from|start|begin)",
    "labelled_to": r"(label+ed|annotated)(to|until|end)",
    "phases": r"phases?(file|path|labels)",
    "sound": r"sound(type|kind|name|class)",
    "recorded_at": r"recorded(at|on)?|(recording)?(start|started|begin)(at|date|time|datetime)?"
    r"|(recording)?(date|time|datetime)|timestamp",
    "tier": r"(tier|track|layer|speaker|person|participant|source|owner|who|whose|cougher)"
    r"(name|id)?",
}
_UNITS = {
    "s": r"s|secs?|seconds?|ss_msec|(hh?_)?mm?_ss(_ms|_s+|_f+)?",
    "ms": r"ms|msecs?|millis(econds?)?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?|hh?_mm",
    "samples": r"samples?|frames?|pal(_50)?|ntsc",
}
# ELAN names its columns of times in the language of its menus, and always with a unit.
_IN_ENGLISH = {
    **dict.fromkeys(("anfangszeit", "temps_de_départ"), "begin"),
    **dict.fromkeys(("endzeit", "temps_de_fin"), "end"),
    **dict.fromkeys(("dauer", "durée"), "duration"),
}
_SECONDS_PER = {"": 1.0, "s": 1.0, "ms": 0.001, "min": 60.0, "h": 3600.0}
_PARTNER = r"(bed_?)?(partner|spouse|wife|husband|room_?mate|bystander|other_person|no[nt]_patient)"
_TIMES = ("start", "end", "duration", "time", "labelled_from", "labelled_to")
_WITH_UNIT = re.compile(
    "(?P<stem>.+?)(_in)?_(" + "|".join(f"(?P<{unit}>{name})" for unit, name in _UNITS.items()) + ")"
)

DAY_S = 86_400
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d{1,4}):([0-5]?\d(?:[.,]\d+)?)", re.ASCII)
# A unit typed after seconds, and what pandas puts before a time that is under a day.
_TRIMMINGS = re.compile(r"(?<=\d) ?(s|secs?)$|^0 days ")
THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Heading:
    """A header cell, taken apart.

    Attributes:
        stem: The name without its unit, spaces and punctuation.
        unit: `s`, `ms`, `min`, `h`, `samples` (or frames), or nothing.
        clock: What the header says that `12:30` is: `mm:ss`, `hh:mm`, or nothing.
    """

    stem: str
    unit: str = ""
    clock: str = ""

    @property
    def scale(self) -> float | None:
        """Seconds per unit; None for samples and frames, whose rate is not known."""
        return _SECONDS_PER.get(self.unit)

    def means(self, column: str) -> bool:
        if column not in ALIASES or (self.unit and column not in _TIMES):
            return False
        return bool(re.fullmatch(ALIASES[column], self.stem))


@lru_cache(maxsize=1024)
def heading(cell: str) -> Heading:
    name = key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell[:100]))
    if name == "frame":  # Sonic Visualiser's time in samples.
        return Heading("time", "samples")
    if not (match := _WITH_UNIT.fullmatch(name)):
        return Heading(name.replace("_", ""))
    unit = next(unit for unit in _UNITS if match[unit])
    clock = "mm:ss" if match[unit] in ("m_ss", "mm_ss") else ""
    clock = "hh:mm" if match[unit] in ("h_mm", "hh_mm") else clock
    return Heading(_IN_ENGLISH.get(match["stem"], match["stem"]).replace("_", ""), unit, clock)


def candidates(header: Sequence[str], column: str, taken: Collection[str] = ()) -> list[int]:
    """The places in a header that may be `column`: those of that name, or else of an alias.

    Args:
        taken: Names that are columns of their own, and so stand for no other.
    """
    own = [place for place, cell in enumerate(header) if key(cell) == column]
    return own or [
        place
        for place, cell in enumerate(header)
        if key(cell) not in taken and heading(cell).means(column)
    ]


def says_partner(text: str) -> bool:
    """Whether the name of a tier or a speaker is that of the patient's partner."""
    name = key(text)
    return bool(re.search(rf"partner|spouse|(?<![a-z]){_PARTNER}", name)) and not re.search(
        r"(^|_)(no|not|non|without)_(the_)?partner", name
    )


def names_partner(column: str, cell: str) -> bool:
    """Whether a cell of some further column says that its row's sound is the partner's."""
    stem, word = heading(column).stem, key(cell)
    if re.fullmatch(r"(is|by|from)?partner(s?cough)?", stem):
        return TRUTHS.get(word, word in ("x", "partner"))
    if re.fullmatch(r"(is|by|from)patient", stem):
        return TRUTHS.get(word) is False
    if heading(column).means("tier"):
        return says_partner(cell)
    return bool(re.fullmatch(rf"{_PARTNER}(_s)?(_cough(s|ing|ed)?)?", word))


_PLAIN = Heading("")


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
    """Whether times all lie so near 0 that they must be Excel's fractions of a day."""
    return 0 < max(times, default=0) * DAY_S <= audio_s * 1.01 + 1


def numbers(cells: pd.Series, problems: dict[int, str], default: float | None = None) -> pd.Series:
    """A column of numbers from 0 up. Cells that are not go into `problems`, by row."""
    values = converted(cells, lambda text: number(text) if text else default)
    mixed = len({max(".,", key=text.rfind) for text in cells if "." in text or "," in text}) > 1
    for row, text in cells[cells.map(THOUSANDS.fullmatch).notna()].items() if mixed else ():
        problems[row] = (
            f"{cells.name} '{text}' could be a fraction or thousands, as the column has both "
            "points and commas; use one decimal mark and no thousands separator"
        )
    for row, text in cells[~(values >= 0)].items():
        problems[row] = f"{cells.name} '{text}' is not a number from 0 up; write it like 12.5"
    return values


def converted(cells: pd.Series, read: Callable[[str], float | None]) -> pd.Series:
    """The numbers that `read` finds in a column of any length, and NaN where it finds none."""
    values = np.fromiter(map(functools.lru_cache(4096)(read), cells), float, len(cells))
    return pd.Series(values, cells.index, name=cells.name)
