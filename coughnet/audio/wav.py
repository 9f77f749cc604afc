"""Read a WAV header far enough to see whether it tells the truth about the file's length."""

from dataclasses import dataclass
from typing import BinaryIO, Literal

_MPEG_CODECS = (0x50, 0x55)
_UNKNOWN_SIZE = 0xFFFFFFFF
_METADATA_CHUNKS = (b"LIST", b"id3 ", b"ID3 ", b"cue ", b"bext", b"iXML", b"JUNK", b"PEAK")
_MOST_CHUNKS = 256


@dataclass(frozen=True)
class WavHeader:
    """What a WAV file's header says about its data.

    Attributes:
        mpeg: The file wraps MP3 data.
        length: `unset` if the header gives no length though audio follows, `overstated` if it
            promises more than the file holds.
    """

    mpeg: bool = False
    length: Literal["right", "unset", "overstated"] = "right"


def read_header(file: BinaryIO, file_size: int) -> WavHeader:
    """Walk the chunks of a RIFF or RF64 file. Any other file gets the default."""
    file.seek(0)
    magic = file.read(12)
    if magic[:4] not in (b"RIFF", b"RIFX", b"RF64") or magic[8:] != b"WAVE":
        return WavHeader()
    order: Literal["big", "little"] = "big" if magic[:4] == b"RIFX" else "little"
    mpeg, long_size = False, None
    for _ in range(_MOST_CHUNKS):
        head = file.read(8)
        if len(head) < 8:
            break
        name, size, body_at = head[:4], int.from_bytes(head[4:], order), file.tell()
        body = file.read(16)
        if name == b"fmt ":
            mpeg = int.from_bytes(body[:2], order) in _MPEG_CODECS
        elif name == b"ds64":
            long_size = int.from_bytes(body[8:], order)
        elif name == b"data":
            if size == _UNKNOWN_SIZE:
                size = long_size or 0
            if size == 0 and body and body[:4] not in _METADATA_CHUNKS:
                return WavHeader(mpeg, "unset")
            return WavHeader(mpeg, "overstated" if size > file_size - body_at else "right")
        file.seek(body_at + size + size % 2)
    return WavHeader(mpeg)
