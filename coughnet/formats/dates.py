"""How people and recorders spell dates, clock times and zones, in names and in tables alike."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone

# In English, German, Dutch, French and Spanish. Three letters or more of a name will do.
_MONTHS = (
    "january januari janvier jänner enero",
    "february februari février fevrier febrero",
    "march märz maerz mrz maart mrt mars marzo",
    "april avril abril",
    "may mai mei mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august augustus août aout agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre decembre diciembre",
)
_MONTH_OF = {
    name[:size]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for size in range(3, len(name) + 1)
    if name[:size] != "jui"
}
_YEAR = r"(?P<Y>(?:19|20)\d\d)"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_MONTH = rf"(?P<m>{'|'.join(sorted(_MONTH_OF, key=len, reverse=True))})"
_GAP = r"[-_., /]{0,2}"
_PART = r"\d\d|(?<=\D)\d(?=\D|$)"
_YEAR_LAST = rf"(?P<d>\d\d|\d(?=\D))(?P<sep>[-_./ ]?)(?P<m>{_PART})(?P=sep)(?P<Y>20\d\d)(?!\d)"
_DATES = [
    re.compile(rf"(?<!\d)(?=(?P<all>{form}))", re.IGNORECASE)
    for form in (
        rf"{_YEAR}(?P<sep>[-_./: ]?)(?P<m>{_PART})(?P=sep)(?P<d>{_PART})",
        rf"{_YEAR}[年년] ?(?P<m>\d\d?)[月월] ?(?P<d>\d\d?)[日일]",
        _YEAR_LAST,
        rf"{_DAY}{_GAP}(?:of |de )?{_MONTH}{_GAP}(?:de )?{_YEAR}(?!\d)",
        rf"(?<![a-z]){_MONTH}{_GAP}{_DAY}[-_., /]{{1,2}}{_YEAR}(?!\d)",
        rf"{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}(?!\d)",
    )
]
BEFORE_CLOCK = r"(?:[ _$,:@-]{0,3}(?:(?:at|um|om|à)[ _-]|[hT])?)"
HALF_DAY = r"(?P<p>[ap](?:m|\.\s?m\.?))(?![a-z])"
CLOCK = re.compile(
    r"(?P<H>\d\d|\d(?=\D))(?:(?P<sep>[-_.:h]?)(?P<M>\d\d)"
    r"(?:(?:(?P=sep)|m)(?P<S>\d\d)s?(?:[.,](?P<f>\d{1,9})|\d{3})?)?|(?= ?[ap]m\b))"
    rf"(?:[ _\u202f-]?{HALF_DAY})?(?!\d)",
    re.IGNORECASE,
)

# Hours east of UTC. CST, IST and the like are missing, since each names several zones.
_ABBREVIATIONS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "ZULU": 0, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2},
    **{"EET": 2, "SAST": 2, "EEST": 3, "MSK": 3, "AWST": 8, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9},
    **{"ACST": 9.5, "AEST": 10, "ACDT": 10.5, "AEDT": 11, "NZST": 12, "NZDT": 13, "EDT": -4},
    **{"EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9},
    "HST": -10,
}
ABBREVIATION = "|".join(sorted(_ABBREVIATIONS, key=len, reverse=True))
OFFSET = r"(?P<sign>[+\u2212-])(?P<zh>[01]\d|\d)(?:[:_.-]?(?P<zm>00|30|45))?(?!\d)"
_ZONE = re.compile(
    rf" ?\(?(?:(?:UTC|GMT)?[ _]?{OFFSET}|(?P<name>{ABBREVIATION}))\)?(?: \([\w ]+\))?",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.IGNORECASE)
# The year after the clock, as `date` prints it, and Excel's usual year of two digits.
_YEAR_AFTER_CLOCK = re.compile(r"^([a-z]{3} \d\d?)( \d\d:.*) (20\d\d)$", re.IGNORECASE)
_SHORT_YEAR = re.compile(r"^(\d\d?-[a-z]{3}-)(?=\d\d )", re.IGNORECASE)
_SERIAL = re.compile(r"([3-6]\d{4})(?:[.,](\d+))?")
_EXCEL_EPOCH = datetime(1899, 12, 30)


@dataclass(frozen=True)
class DateMatch:
    """Something in a text that is shaped like a date.

    Attributes:
        readings: The days that it can mean, with day before month first; none if it is impossible.
        dotted: Whether it is written like 14.03.2026.
    """

    start: int
    end: int
    readings: tuple[date, ...]
    dotted: bool


def dates_in(text: str) -> list[DateMatch]:
    """Everything in a text that is shaped like a date, from left to right. They may overlap."""
    found = []
    for match in (match for form in _DATES for match in form.finditer(text)):
        month, day = _MONTH_OF.get(match["m"].lower()) or int(match["m"]), int(match["d"])
        swaps = match["m"].isdigit() and match.start("Y") > match.start("d")
        readings = tuple(dict.fromkeys(_possible(int(match["Y"]), month, day, swaps)))
        found.append(DateMatch(*match.span("all"), readings, swaps and match["sep"] == "."))
    return sorted(found, key=lambda each: each.start)


def _possible(year: int, month: int, day: int, swaps: bool) -> Iterator[date]:
    for order in [(month, day), (day, month)][: 1 + swaps]:
        with suppress(ValueError):
            yield date(year, *order)


def clock_after(text: str, day: DateMatch) -> re.Match[str] | None:
    """The time of day that follows a date in a text, if one does."""
    between = re.match(BEFORE_CLOCK, text[day.end :], re.IGNORECASE)
    assert between
    return CLOCK.match(text, day.end + between.end())


def clock_time(match: re.Match[str]) -> time | None:
    """The time in a match with the groups H, M and perhaps S and p; None if it is impossible."""
    found = {name: text for name, text in match.groupdict().items() if text}
    hour = int(found.get("H") or found["I"])
    if "p" in found and hour <= 12:
        hour = hour % 12 + 12 * (found["p"][0] in "pP")
    try:
        return time(hour, int(found.get("M", 0)), int(found.get("S", 0)))
    except ValueError:
        return None


def zone_of(text: str) -> timezone | None:
    """A zone like Z, CEST, +0200, -5:00 or (UTC+1)."""
    if not (match := _ZONE.fullmatch(text)):
        return None
    if match["name"]:
        hours = _ABBREVIATIONS[match["name"].upper()]
    else:
        hours = (int(match["zh"]) + int(match["zm"] or 0) / 60) * (-1) ** (match["sign"] != "+")
    if not -12 <= hours <= 14 or (hours < 0 and hours % 1 and hours not in (-2.5, -3.5, -9.5)):
        return None
    return timezone(timedelta(hours=hours)) if hours else UTC


def is_date(text: str) -> bool:
    """Whether a cell holds a date alone."""
    text = _plain(text + " ")
    return any((day.start, day.end) == (0, len(text)) for day in dates_in(text) if day.readings)


def has_date_and_time(text: str) -> bool:
    """Whether a cell is meant as a date with a time, be it readable or not."""
    text = _plain(text)
    if serial := _SERIAL.fullmatch(text):
        return bool(serial[2])
    return any(clock_after(text, day) for day in dates_in(text))


def parse_time(text: str) -> datetime:
    """A date with a time of day. Raises ValueError, with the cure, where it could be misread."""
    plain, problem = _plain(text), "is not a date with a time"
    if (serial := _SERIAL.fullmatch(plain)) and serial[2]:
        seconds = round(float(f"0.{serial[2]}") * 86_400)
        if len(serial[2]) > 3 or (len(serial[2]) > 1 and not seconds % 900) or serial[2] == "5":
            return _EXCEL_EPOCH + timedelta(days=int(serial[1]), seconds=seconds)
        problem = "is an Excel date with too few decimals to give the minute"
    for day in (day for day in dates_in(plain) if not day.start and day.readings):
        if not (match := clock_after(plain, day)) or (clock := clock_time(match)) is None:
            continue
        rest = plain[match.end() :].removesuffix(" Uhr")
        if day.readings[1:] and not day.dotted:
            problem = "could be day or month first"
        elif (zone := zone_of(rest)) or not rest:
            clock = clock.replace(microsecond=int((match["f"] or "").ljust(6, "0")[:6]))
            return datetime.combine(day.readings[0], clock, zone)
        else:
            problem = f"ends in '{rest.strip()}', which is no certain time zone like +01:00"
    raise ValueError(f"'{text}' {problem}; write it like 2026-03-14 22:30")


def _plain(text: str) -> str:
    """A cell's date without its weekday, and with a year of four digits before the time."""
    text = _SHORT_YEAR.sub(r"\g<1>20", _WEEKDAY.sub("", re.sub(r"\s+", " ", text)))
    return _YEAR_AFTER_CLOCK.sub(r"\1 \3\2", text).strip()
