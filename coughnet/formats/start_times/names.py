"""The start time in a file's name.

A time is used only if all of the name that looks like a date, a time or a zone is accounted for.
So a reading is taken out of the name, and what is left must not contradict it.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta, timezone

from coughnet.common.errors import InputError
from coughnet.formats.dates import (
    ABBREVIATION,
    CLOCK,
    HALF_DAY,
    OFFSET,
    DateMatch,
    clock_after,
    clock_time,
    dates_in,
    zone_of,
)

_FIELDS = {
    **dict.fromkeys("ymdHIMS", r"\d\d"),
    **{"Y": r"\d{4}", "p": "[AaPp][Mm]", "z": r"Z|[+-]\d\d(?:[:_-]?\d\d)?"},
}
_ZONE_NEXT = re.compile(
    r"(?:[_-]\d{3}(?=[Z+]))?(?P<lead>[ _.,-]{0,2}?[(\[]?)"
    rf"(?P<zone>(?:(?:UTC|GMT)[ _]?)?{OFFSET}|{ABBREVIATION})"
    r"(?![a-z+]|(?<=[a-z])\d|(?<=UTC|GMT)-\d)",
    re.IGNORECASE,
)
_ISO_CLOCK = re.compile(r"T\d\d\D?\d\d\D?\d\d(?:[.,]\d+)?$")
_UTC_ANYWHERE = re.compile(
    rf"(?<![a-z])(?:UTC|GMT)(?:[ _]?{OFFSET})?(?![a-z+-]|-?\d)", re.IGNORECASE
)
_ZONE_LIKE = re.compile(
    r"(?<![A-Za-z])(?:(?i:utc|gmt)|(?i:ces?t)(?![A-Za-z])|(?:p|m|plus|minus)[01]\d[03]0(?!\d))"
    r"|\+[01]\d[:_-]?[034][05](?![\d.])|(?:Africa|America|Asia|Australia|Europe|Pacific)[-_.][A-Z]"
)
# Before the date, such letters are more likely a patient's initials.
_ZONE_LETTERS = re.compile(
    rf"(?<![A-Za-z])(?!Z(?![A-Z]))(?:{ABBREVIATION}|[ACIGNS]ST|[AIN]DT|[CEW]AT|WES?T|WI[BT]|ICT"
    r"|PKT|PHT|MYT|BRT|ART)(?![A-Za-z])"
)
_HALF_DAY = re.compile(rf"(?<![a-z])(?:{HALF_DAY}|nachm|오후|下午|午後)", re.IGNORECASE)
_UNTIL = re.compile(r"[ _]?(?:[-~\u2013]+|to|until|end|bis|tot)[ _]?", re.IGNORECASE)
_SHORT_DATE = re.compile(r"(?<!\d)\d\d([-_.]?)\d\d\1\d\d(?!\d)")
_LONG_AGO = timedelta(days=366)  # Such as a date of birth.
_CURE_PATTERN = "give the names' pattern with --recorded-at, or the time in a manifest"
_CURE_ZONE = "give the zone with --recorder-timezone"


@dataclass(frozen=True)
class TimeInName:
    """What a file's name says about its start.

    Attributes:
        when: None if the name gives no certain time.
        note: Why it gives none, or what is doubtful about it.
        before: What the name has before its date.
        after: What it has after its time.
        digits: The time as it is written, if that is bare digits, as a running number would be.
    """

    when: datetime | None = None
    note: str = ""
    before: str = ""
    after: str = ""
    digits: str = ""


def name_pattern(text: str) -> re.Pattern[str]:
    """The regular expression for a format like `%y%m%d_%H%M`."""
    fields = re.findall("%(.?)", text)
    known = set(fields) <= set(_FIELDS) and len(set(fields)) == len(fields)
    needed = "".join(sorted(set(fields) - {"S", "z"}))
    if not known or needed not in ("HMYdm", "HMdmy", "IMYdmp", "IMdmpy"):
        raise InputError(
            f"--recorded-at '{text}' must have the year (%Y or %y), %m, %d, the hour (%H, or %I "
            "and %p) and %M once each, and may have %S and %z. Write it like '%y%m%d_%H%M'."
        )
    parts = re.split("%(.)", text.replace("\\", "/"))
    parts[::2] = map(re.escape, parts[::2])
    parts[1::2] = (f"(?P<{field}>{_FIELDS[field]})" for field in parts[1::2])
    return re.compile(rf"(?<!\d){''.join(parts)}(?!\d)")


def read_name_by_pattern(path: str, pattern: re.Pattern[str]) -> TimeInName | None:
    """The time at the pattern's last match. The user gave the pattern, so doubts are only noted."""
    if not (matches := list(pattern.finditer(path))):
        return None
    match, day = matches[-1], None
    found = match.groupdict()
    before, after = path[: match.start()].rpartition("/")[2], path[match.end() :]
    digits = re.search(r"(?<!\d)(?:\d{4}|\d{6})$", match[0])
    named = TimeInName(None, "", before, after, digits[0] if digits else "")
    with suppress(ValueError):
        year = int(found["Y"]) if "Y" in found else 2000 + int(found["y"])
        day = date(year, int(found["m"]), int(found["d"]))
    hour = match.start("H" if "H" in found else "I")
    clock = clock_time(match)
    if day is None or clock is None or _begins_date(dates_in(path), hour, match.end()):
        return replace(named, note=_impossible(match[0]))
    if "z" in found:
        return replace(named, when=datetime.combine(day, clock, zone_of(found["z"])))
    zone, doubt = _zone(before, match[0], after.partition("/")[0], by_user_pattern=True)
    note = doubt and f"has '{doubt}' in its name, which is not taken as its zone; {_CURE_ZONE}"
    return replace(named, when=datetime.combine(day, clock, zone), note=note)


def read_name(stem: str) -> TimeInName | None:
    """The start in a file's name, or None if the name has no date with a time after it."""
    days = dates_in(stem)
    real = [day for day in days if day.readings]
    clocks = ((day, clock_after(stem, day)) for day in days)
    stamps = [(day, at) for day, at in clocks if at and not _begins_date(real, *at.span())]
    if not stamps:
        return None
    valid = [
        (day, clock) for day, clock in stamps if day.readings and clock_time(clock) is not None
    ]
    day, match = (valid or stamps)[0]
    text, clock = stem[day.start : match.end()], clock_time(match)
    digits = match[0] if match[0].isdigit() and stem[match.start() - 1] not in "Tt" else ""
    named = TimeInName(None, "", stem[: day.start], stem[match.end() :], digits)
    if not day.readings or clock is None:
        return replace(named, note=_impossible(text))
    if day.readings[1:]:
        return replace(named, note=_undecided(text, "could be day or month first"))
    when = datetime.combine(day.readings[0], clock)
    zone, doubt = _zone(named.before, text, named.after)
    if doubt:
        return replace(named, note=_undecided(doubt, "may be a time zone, but is no certain one"))
    rival = _rival_day(stem, (day, match), when, real, dict(valid))
    if rival := rival or _rival_clock(stem, match, real):
        return replace(named, note=_undecided(f"{text}' and '{rival}", "do not give one start"))
    forms = ("%d%m%y", "%m%d%y", "%y%m%d", "%m%d", "%d%m")
    bare = not zone and stem[match.start() - 1] in " _-" and match["sep"] not in (":", "h")
    if bare and re.sub(r"\D", "", match[0]) in map((when + timedelta(days=1)).strftime, forms):
        # Four digits spell it too often by chance to give up the time.
        named = replace(named, note=_undecided(match[0], "may be the next morning's date"))
        if match["S"]:
            return named
    named = replace(named, when=when.replace(tzinfo=zone), digits="" if zone else digits)
    if other := _second_clock(stem, match, clock):
        note = f"has '{other}' in its name as well, which is not taken as its start; if it is, "
        return replace(named, note=note + _CURE_PATTERN)
    return named


def _begins_date(days: list[DateMatch], start: int, end: int) -> bool:
    """Whether what would be a time is the first part of another date, such as the morning's."""
    return any(day.readings and day.start == start and day.end > end for day in days)


def _impossible(text: str) -> str:
    return f"has '{text}' in its name, which is no date and time"


def _undecided(text: str, reason: str) -> str:
    return f"has '{text}' in its name, which {reason}; {_CURE_PATTERN}"


def _zone(
    before: str, stamp: str, after: str, by_user_pattern: bool = False
) -> tuple[timezone | None, str]:
    """The time zone that a name gives, or else None and any text in it that may be one."""
    rest = f"{before} {after}"
    if (match := _ZONE_NEXT.match(after)) and (zone := zone_of(match["zone"])):
        if not match["zone"].startswith("-") or match["lead"].endswith(("(", "[")):
            return zone, ""
        # After a hyphen may come an offset, a running number, or the end in the start's own form.
        iso = _ISO_CLOCK.search(stamp)
        if match["zm"] and (iso or match["lead"] == "_"):
            return zone, ""
        if iso and not by_user_pattern and len(match["zh"]) == 2 and int(match["zh"]) > 2:
            return None, match["zone"]
        end = CLOCK.match(after, match.end("sign"))
        form = re.sub(r"\d", r"\\d", re.escape(end[0] if end else ""))
        if (
            match["zm"]
            and not by_user_pattern
            and not re.search(rf"(?:[ _$h-]|^\d{{8}}){form}$", stamp)
        ):
            return None, match["zone"]
    if (match := _UTC_ANYWHERE.search(rest)) and (zone := zone_of(match[0])):
        return zone, ""
    match = _ZONE_LIKE.search(rest) or _ZONE_LETTERS.search(after)
    return None, match[0] if match else ""


def _rival_day(
    stem: str,
    stamp: tuple[DateMatch, re.Match[str]],
    when: datetime,
    days: list[DateMatch],
    clocks: dict[DateMatch, re.Match[str]],
) -> str:
    """Another date that may be the start: not the night's own, a later one, or a birthday."""
    own, match = stamp
    night = (when - timedelta(hours=12)).date()
    for day in (day for day in days if day != own):
        other = clocks.get(day)
        text = stem[day.start : other.end() if other else day.end]
        if day.start < match.end() and day.end > own.start:  # The same digits, read another way.
            if other and len(text) >= match.end() - own.start:
                return text
        elif other and (clock := clock_time(other)) is not None:
            if all(
                timedelta() < when - datetime.combine(d, clock) < _LONG_AGO for d in day.readings
            ):
                return text
        elif not any(
            each in (when.date(), night)
            or night - each > _LONG_AGO
            or (each > night and day.start > own.start)
            for each in day.readings
        ):
            return text
    return ""


def _rival_clock(stem: str, match: re.Match[str], days: list[DateMatch]) -> str:
    """Text that casts doubt on the time: a fuller time after it, or a stray AM or PM."""
    end = min((day.start for day in days if day.start >= match.end()), default=len(stem))
    if (half := _HALF_DAY.search(stem, match.end(), end)) and not match["p"]:
        afternoon = half[0][0] not in "aA"
        if afternoon != (int(match["H"]) >= 12):
            return half[0]
    shifted = CLOCK.match(stem, match.start("M")) if match["sep"] and not match["S"] else None
    if shifted and shifted["M"] and (shifted["S"] or shifted["sep"] in (".", ":", "h")):
        return shifted[0] if clock_time(shifted) is not None else ""
    for other in (each for each in CLOCK.finditer(stem, match.end(), end) if match[0].isdigit()):
        apart = not stem[other.start() - 1].isalnum() and other["M"] and len(other["H"]) == 2
        if apart and not match["S"] and clock_time(other) is not None:
            fuller = other["S"] or other["sep"] in (".", ":", "h")
            if (
                fuller
                and int(other["H"])
                and not _UNTIL.fullmatch(stem[match.end() : other.start()])
            ):
                return other[0]
    return ""


def _second_clock(stem: str, match: re.Match[str], clock: time) -> str:
    """A number right after the time that may be the real start, and is no likely end."""
    other = CLOCK.match(stem, match.end() + 1)
    if not other or len(other[0]) != len(match[0]) or stem[match.end()] != "_":
        return ""
    if (end := clock_time(other)) is None or not match[0].isdigit():
        return ""
    span_s = (datetime.combine(date.min, end) - datetime.combine(date.min, clock)).total_seconds()
    return other[0] if span_s > 3600 and span_s % 300 else ""


def other_day(stem: str, when: datetime) -> str:
    """What looks like a date in a name, if no reading of any such lies within a day of `when`."""
    found = {each: stem[day.start : day.end] for day in dates_in(stem) for each in day.readings}
    for text in (match[0] for match in _SHORT_DATE.finditer(stem)):
        for order in ("%y%m%d", "%d%m%y", "%m%d%y"):
            with suppress(ValueError):
                found.setdefault(datetime.strptime(re.sub(r"\D", "", text), order).date(), text)
    apart = {abs(day - when.date()).days: text for day, text in found.items() if day.year > 2001}
    return apart[min(apart)] if apart and min(apart) > 1 else ""
