"""The start times that recorders write into their files."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import BinaryIO

from coughnet.audio.chunks import MOST_CHUNKS, after_id3
from coughnet.formats.dates import parse_time

GUANO, AUDIOMOTH, BROADCAST = "GUANO", "AudioMoth", "Broadcast WAV"

_AUDIOMOTH = re.compile(
    rb"Recorded at (\d\d):(\d\d):(\d\d) (\d\d)/(\d\d)/(\d{4}) "
    rb"(?:\(UTC(?:([+-])(\d+)(?:: ?(\d+))?)?\) )?(?:by AudioMoth|during deployment)"
)
_SPLIT = re.compile(rb"Split from \S*\d{8}_\d{6}\S* as file \d+ of \d+")
_GUANO = re.compile(r"^\s*Timestamp\s*:(.*)$", re.MULTILINE)
_BEXT = re.compile(rb"(\d{4})\D(\d\d)\D(\d\d)(\d\d)\D(\d\d)\D(\d\d)")
_BEXT_DATE_AT = 320
_HEAD_BYTES = 1 << 16


@dataclass
class Metadata:
    """Attributes:
    times: By source, the most trustworthy first.
    unread: A note on a time that is there but cannot be read.
    split: Whether AudioMoth's software cut the file from a longer one, and dropped its time.
    """

    times: dict[str, datetime] = field(default_factory=dict)
    unread: str = ""
    split: bool = False


def read_metadata(path: Path) -> Metadata:
    """A broken file is for the decoder to report."""
    head, chunks = b"", dict[bytes, bytes]()
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                head, chunks = file.read(_HEAD_BYTES), _wav_chunks(file)
    # Comments are looked for anywhere in the header, since converters carry them into FLAC and Ogg.
    comments = head + chunks.get(b"LIST", b"")
    found = Metadata(split=bool(_SPLIT.search(comments)))
    if match := _GUANO.search(chunks.get(b"guan", b"").decode(errors="replace")):
        try:
            found.times[GUANO] = parse_time(match[1].strip("\0 \t\r"))
        except ValueError:
            found.unread = "has a GUANO timestamp that cannot be read, and is not used"
    if moth := _AUDIOMOTH.search(comments):
        hour, minute, second, day, month, year = map(int, moth.groups()[:6])
        with suppress(ValueError, OverflowError):
            offset = timedelta(hours=int(moth[8] or 0), minutes=int(moth[9] or 0))
            zone = timezone(-offset if moth[7] == b"-" else offset)
            found.times[AUDIOMOTH] = datetime(year, month, day, hour, minute, second, tzinfo=zone)
    if bext := _BEXT.match(chunks.get(b"bext", b""), _BEXT_DATE_AT):
        year, month, day, hour, minute, second = map(int, bext.groups())
        with suppress(ValueError):
            found.times[BROADCAST] = datetime(year, month, day, hour, minute, second)
    return found


def _wav_chunks(file: BinaryIO) -> dict[bytes, bytes]:
    """The beginnings of a WAV file's metadata chunks, before its audio or after it."""
    first = after_id3(file)
    file.seek(first)
    if not re.fullmatch(rb"(RIFF|RF64).{4}WAVE", file.read(12), re.DOTALL):
        return {}
    chunks, at = dict[bytes, bytes](), first + 12
    for _ in range(MOST_CHUNKS):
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
