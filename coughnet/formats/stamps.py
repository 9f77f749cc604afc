"""When a recording began, as its name or its metadata says. Nothing is guessed."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from typing import BinaryIO

from coughnet.audio.chunks import after_id3
from coughnet.common.errors import InputError

NAME = "file name"

_TIME = (
    r"(?P<H>\d\d|\d(?=[-_.:h]))(?P<mark>[-_.:h]?)(?P<M>\d\d)"
    r"(?:(?:(?P=mark)|m)(?P<S>\d\d)s?(?:[.,]\d{1,9}|\d{3})?)?"
    r"(?:[ _\u202f-]?(?P<p>[ap](?:m|\.\s?m\.?))(?![a-z]))?"
    r"(?P<zone>[ _-]?(?:UTC|GMT)[+-](?:[01]\d(?:[:_-]?[034][05])?|\d(?:[:_][034][05])?)|Z(?![a-z+])"
    r"|[ _-]?(?:UTC|GMT)(?![a-z+-])|\+\d\d[:_-]?\d\d"
    r"|(?<=T\d{6})-\d\d:?[034][05]|(?<=T\d\d\D\d\d\D\d\d)-\d\d:?[034][05])?(?!\d)"
)
_BETWEEN = r"(?:[ _$,-]{1,3}(?:at |h)?|T)"
_YEAR_FIRST = re.compile(
    rf"(?<!\d)(?P<Y>(?:19|20)\d\d)(?P<dash>[-_.]?)(?P<m>\d\d)(?P=dash)(?P<d>\d\d){_BETWEEN}?{_TIME}",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(
    rf"(?<!\d)(?P<d>\d\d|\d(?=\D))(?P<dash>[-_.]?)(?P<m>\d\d|(?<=\D)\d(?=\D))(?P=dash)"
    rf"(?P<Y>20\d\d){_BETWEEN}{_TIME}",
    re.IGNORECASE,
)
_DATE_LIKE = re.compile(r"(?<!\d)(?:20)?\d\d[-_.]?\d\d[-_.]?(?:20)?\d\d(?!\d)")
_FIELDS = {"Y": r"\d{4}", "p": "[AaPp][Mm]", **dict.fromkeys("ymdHIMS", r"\d\d")}
_AUDIOMOTH = re.compile(
    rb"Recorded at (\d\d):(\d\d):(\d\d) (\d\d)/(\d\d)/(\d{4}) "
    rb"(?:\(UTC(?:([+-])(\d+)(?:: ?(\d+))?)?\) )?(?:by AudioMoth|during deployment)"
)
_GUANO = re.compile(r"^\s*Timestamp\s*:(.*)$", re.MULTILINE)
_BEXT = re.compile(rb"(\d{4})\D(\d\d)\D(\d\d)(\d\d)\D(\d\d)\D(\d\d)")
_BEXT_DATE_AT = 320
_HEAD_BYTES, _MOST_CHUNKS = 1 << 16, 256
_LAST_UNSET_YEAR = 2001  # A recorder that lost its clock starts again in 1970, 1980, 2000 or 2001.
_AGREEING = timedelta(seconds=61)


@dataclass(frozen=True)
class Stamp:
    """A file's start.

    Attributes:
        when: With a UTC offset if the file states one. None if there is no usable time.
        note: Why there is no time, or what is doubtful about it.
    """

    when: datetime | None
    source: str = ""
    note: str = ""


def name_pattern(text: str) -> re.Pattern[str]:
    """What finds a time that is written like `%y%m%d_%H%M` in a path."""
    fields = re.findall("%(.?)", text)
    known = set(fields) <= set(_FIELDS) and len(set(fields)) == len(fields)
    needed = "".join(sorted(set(fields) - {"S"}))
    if not known or needed not in ("HMYdm", "HMdmy", "IMYdmp", "IMdmpy"):
        raise InputError(
            f"--recorded-at '{text}' must have the year (%Y or %y), %m, %d, the hour (%H, or %I "
            "and %p) and %M once each, and may have %S. Write it like '%y%m%d_%H%M'."
        )
    parts = re.split("%(.)", text.replace("\\", "/"))
    parts[::2] = map(re.escape, parts[::2])
    parts[1::2] = (f"(?P<{field}>{_FIELDS[field]})" for field in parts[1::2])
    return re.compile(rf"(?<!\d){''.join(parts)}(?!\d)")


def read_stamp(file: Path, pattern: re.Pattern[str] | None = None) -> Stamp:
    """What the pattern finds in a file's path, or else the most trustworthy of its stamps."""
    if pattern and (matches := list(pattern.finditer(file.absolute().as_posix()))):
        return _checked(replace(_from_match(matches[-1]), source="name pattern"))
    inside = _from_metadata(file)
    named = _from_name(file.stem)
    # Editors write the time of an export into the Broadcast WAV chunk, so the name goes before it.
    ranked = [inside.get("GUANO"), inside.get("AudioMoth"), named, inside.get("Broadcast WAV")]
    stamps = [_checked(stamp) for stamp in ranked if stamp]
    usable = [(stamp.when, stamp.source) for stamp in stamps if stamp.when]
    if not usable:
        return next(iter(stamps), Stamp(None, note="has no date and time in its name or metadata"))
    (when, source), note = usable[0], ""
    for other, rival in usable[1:]:
        if not _agree(when, other):
            note = f"began at {when} by its {source}, which is used, but at {other} by its {rival}"
    if source == "Broadcast WAV" and (other_day := _other_day(file.stem, when)):
        note = f"began at {when} by its {source}, which is used, but has '{other_day}' in its name"
    if "AudioMoth" in inside and re.search(r"\d{6}T$", file.stem):
        note = "is a triggered AudioMoth file, which lacks its silences; expand it first"
        return Stamp(None, note=note)
    return Stamp(when, source, note)


def before_time(stem: str, pattern: re.Pattern[str] | None = None) -> str | None:
    """What a name has before its time, if it has one."""
    searches = filter(None, [pattern, _YEAR_FIRST, _YEAR_LAST])
    match = next(filter(None, (each.search(stem) for each in searches)), None)
    return stem[: match.start()] if match else None


def _checked(stamp: Stamp) -> Stamp:
    if stamp.when is None or stamp.when.year > _LAST_UNSET_YEAR:
        return stamp
    return Stamp(None, note=f"is dated {stamp.when:%Y-%m-%d}, so the recorder's clock was not set")


def _agree(one: datetime, other: datetime) -> bool:
    """Whether two stamps can mean the same minute, as they are written or in UTC."""

    def readings(when: datetime) -> list[datetime]:
        forms = [when, when.astimezone(UTC)] if when.tzinfo else [when]
        return [form.replace(tzinfo=None) for form in forms]

    return any(abs(a - b) < _AGREEING for a in readings(one) for b in readings(other))


def _other_day(stem: str, when: datetime) -> str:
    """What looks like a date in a name, if no reading of any such lies within a day of `when`."""
    apart = {}
    for text in _DATE_LIKE.findall(stem):
        digits = re.sub(r"\D", "", text)
        for order in ("%y%m%d", "%d%m%y", "%m%d%y"):
            with suppress(ValueError):
                day = datetime.strptime(digits, order.replace("y", "Y" if digits[6:] else "y"))
                if day.year > _LAST_UNSET_YEAR:
                    apart[abs(day.date() - when.date()).days] = text
    return apart[min(apart)] if apart and min(apart) > 1 else ""


def _offset(sign: str, hours: int, minutes: int) -> timezone:
    return timezone((-1 if sign == "-" else 1) * timedelta(hours=hours, minutes=minutes))


def _from_name(stem: str) -> Stamp | None:
    if match := _YEAR_FIRST.search(stem):
        return _from_match(match)
    if not (match := _YEAR_LAST.search(stem)):
        return None
    first, second = int(match["d"]), int(match["m"])
    if first != second and max(first, second) <= 12:
        return Stamp(None, note=f"has '{match[0]}' in its name, which could be day or month first")
    return _from_match(match, month_first=second > 12)


def _from_match(match: re.Match[str], month_first: bool = False) -> Stamp:
    found = {name: text for name, text in match.groupdict().items() if text}
    year = int(found["Y"]) if "Y" in found else 2000 + int(found["y"])
    month, day = (int(found[name]) for name in ("dm" if month_first else "md"))
    hour = int(found.get("H") or found["I"])
    if "p" in found and hour <= 12:
        hour = hour % 12 + 12 * (found["p"][0] in "pP")
    try:
        zone = UTC if "zone" in found else None
        if offset := re.search(r"([+-])(\d\d?)\D?(\d\d)?", found.get("zone", "")):
            zone = _offset(offset[1], int(offset[2]), int(offset[3] or 0))
        clock = hour, int(found["M"]), int(found.get("S", 0))
        return Stamp(datetime(year, month, day, *clock, tzinfo=zone), NAME)
    except ValueError:
        return Stamp(None, note=f"has '{match[0]}' in its name, which is no date and time")


def _from_metadata(path: Path) -> dict[str, Stamp]:
    """The stamps that can be read, by source. A broken file is for the decoder to report."""
    head, chunks = b"", dict[bytes, bytes]()
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                head, chunks = file.read(_HEAD_BYTES), _wav_chunks(file)
    found = {}
    if match := _GUANO.search(chunks.get(b"guan", b"").decode(errors="replace")):
        with suppress(ValueError):
            if ":" in (text := match[1].strip("\0 \t\r")):
                found["GUANO"] = datetime.fromisoformat(text)
    # The comment is looked for anywhere in the header, since converters carry it into FLAC and Ogg.
    if moth := _AUDIOMOTH.search(head + chunks.get(b"LIST", b"")):
        hour, minute, second, day, month, year = map(int, moth.groups()[:6])
        with suppress(ValueError):
            zone = _offset((moth[7] or b"").decode(), int(moth[8] or 0), int(moth[9] or 0))
            found["AudioMoth"] = datetime(year, month, day, hour, minute, second, tzinfo=zone)
    if bext := _BEXT.match(chunks.get(b"bext", b""), _BEXT_DATE_AT):
        year, month, day, hour, minute, second = map(int, bext.groups())
        with suppress(ValueError):
            found["Broadcast WAV"] = datetime(year, month, day, hour, minute, second)
    return {source: Stamp(when, source) for source, when in found.items()}


def _wav_chunks(file: BinaryIO) -> dict[bytes, bytes]:
    """The beginnings of a WAV file's metadata chunks, before its audio or after it."""
    first = after_id3(file)
    file.seek(first)
    if not re.fullmatch(rb"(RIFF|RF64).{4}WAVE", file.read(12), re.DOTALL):
        return {}
    chunks, at = dict[bytes, bytes](), first + 12
    for _ in range(_MOST_CHUNKS):
        file.seek(at)
        name, size = file.read(4), int.from_bytes(file.read(4), "little")
        if len(name) < 4:
            break
        if name == b"data" and size == 0xFFFFFFFF and b"ds64" in chunks:
            size = min(int.from_bytes(chunks[b"ds64"][8:16], "little"), 1 << 48)
        elif name in (b"guan", b"bext", b"LIST", b"ds64"):
            chunks[name] = chunks.get(name, b"") + file.read(min(size, _HEAD_BYTES))
        at += 8 + size + size % 2
    return chunks
