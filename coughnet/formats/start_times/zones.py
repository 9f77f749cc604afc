"""Time zones: from what a recorder's clock said to the time in the patient's home."""

import re
import zoneinfo
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from coughnet.common.errors import InputError, suggestion

_OFFSET = re.compile(r"(?:UTC|GMT)? *([+-])(\d|[01]\d)(?::?([0-5]\d))?", re.IGNORECASE)
_ALWAYS = re.compile(r"^ *always[ :]+", re.IGNORECASE)


def _zone(flag: str, text: str | None) -> tzinfo | None:
    if text is None:
        return None
    if match := _OFFSET.fullmatch(text.strip()):
        size = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-size if match[1] == "-" else size)
    names = {name.lower(): name for name in zoneinfo.available_timezones()}
    if name := names.get(text.strip().lower().replace(" ", "_")):
        return zoneinfo.ZoneInfo(name)
    raise InputError(
        f"{flag} '{text}' is not a time zone like Europe/Amsterdam, UTC or UTC+1. "
        f"{suggestion(text, names.values())}"
    )


@dataclass(frozen=True)
class Zones:
    """The clocks of a study.

    Attributes:
        home: Where the patients live. Without it, every time stays as it is written.
        recorder: What the recorders were set to, for times that do not say; by default `home`.
        always: Whether `recorder` holds even for times that state another zone.
    """

    home: tzinfo | None = None
    recorder: tzinfo | None = None
    always: bool = False

    @classmethod
    def named(cls, home: str | None, recorder: str | None) -> "Zones":
        if recorder and not home:
            raise InputError(
                "--recorder-timezone needs --timezone as well. Add the time zone where the "
                "patients live."
            )
        name, always = _ALWAYS.subn("", recorder) if recorder else (recorder, 0)
        return cls(_zone("--timezone", home), _zone("--recorder-timezone", name), bool(always))

    def readings(self, when: datetime) -> list[datetime]:
        """The home times that a recorder's time can mean: two in autumn's repeated hour."""
        if self.home is None:
            return [when]
        zone = (None if self.always else when.tzinfo) or self.recorder or self.home
        first, second = (when.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
        return [each.astimezone(self.home) for each in [first, second][: 1 + (second > first)]]

    def doubt(self, when: datetime) -> str:
        """A note if a time contradicts the recorder's zone, or clocks skipped it in spring."""
        if self.home is None:
            return ""
        stamped = when.replace(tzinfo=self.recorder or self.home)
        if when.tzinfo and not self.always:
            if not self.recorder or when.utcoffset() == stamped.utcoffset():
                return ""
            return (
                f"began at {when} by its own zone, which is used instead of --recorder-timezone; "
                f"if that zone is wrong, give --recorder-timezone 'always {self.recorder}'"
            )
        if stamped.timestamp() <= stamped.replace(fold=1).timestamp():
            return ""
        return (
            f"began at {when}, which clocks skipped that spring; if the recorder kept its "
            "winter time, give that with --recorder-timezone"
        )


def instant(when: datetime) -> float:
    """Seconds since 1970. A time without a zone is on a clock that never changes."""
    return (when if when.tzinfo else when.replace(tzinfo=UTC)).timestamp()


def later(when: datetime, seconds: float) -> datetime:
    """What the same clock shows after so many seconds, across any change of daylight saving."""
    if when.tzinfo is None:
        return when + timedelta(seconds=seconds)
    return (when.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(when.tzinfo)
