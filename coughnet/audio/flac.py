"""Find all the audio of a FLAC file. libsndfile reads only as much as the first header states."""

import re
from collections.abc import Iterator
from typing import BinaryIO

from coughnet.audio.headers import HeaderCheck

# The format's mark, and the head of the block that must follow it (STREAMINFO).
_OPENING = re.compile(rb"fLaC[\x00\x80]\0\0\x22")
_OPENING_BYTES = 8
_HEADER_BYTES = 42
_LENGTH = slice(21, 26)  # Its last 36 bits are the number of samples.
_MOST_SAMPLES = (1 << 36) - 1
_SYNC = re.compile(rb"\xff[\xf8\xf9]")
_READ_BYTES = 1 << 20
_BLOCK_SIZES = (0, 192, 576, 1152, 2304, 4608, 0, 0, *(256 << power for power in range(8)))


def mended_streams(file: BinaryIO, first: int, file_size: int) -> list[HeaderCheck]:
    """Each stream with a correct header; nothing for an ordinary file, which needs no mending."""
    starts = list(_openings(file, first))
    streams = []
    for start, end in zip(starts, [*starts[1:], file_size], strict=False):
        file.seek(start)
        header = bytearray(file.read(_HEADER_BYTES))
        audio = range(start + _HEADER_BYTES, end)
        file.seek(tail := max(audio.start, end - _READ_BYTES))
        held = _samples_held(file.read(max(end - tail, 0)), int.from_bytes(header[10:12]))
        field, note = int.from_bytes(header[_LENGTH]), ""
        if 0 < field & _MOST_SAMPLES < held <= _MOST_SAMPLES:
            header[_LENGTH] = (field & ~_MOST_SAMPLES | held).to_bytes(5)
            note = "has a header that gives too short a length; read what is there"
        if held or len(audio) > _READ_BYTES:  # Some recorders write the header twice.
            streams.append(HeaderCheck(False, note, bytes(header), audio))
    return streams if starts[1:] or any(stream.note for stream in streams) else []


def _openings(file: BinaryIO, first: int) -> Iterator[int]:
    at = first
    while True:
        file.seek(at)
        data = file.read(_READ_BYTES + _OPENING_BYTES - 1)
        yield from (at + match.start() for match in _OPENING.finditer(data))
        if len(data) <= _READ_BYTES:
            return
        at += _READ_BYTES


def _samples_held(tail: bytes, block_size: int) -> int:
    """Where a stream's last frame ends. Audio can look like one frame, but not like two in turn."""
    ends: dict[int, int] = {}
    for at in reversed([match.start() for match in _SYNC.finditer(tail)]):
        if frame := _frame(tail[at : at + 16].ljust(17, b"\0"), block_size):
            if frame.stop in ends:
                return ends[frame.stop]
            ends[frame.start] = frame.stop
    return ends.get(0, 0)


def _frame(head: bytes, block_size: int) -> range:
    """The samples of the frame that begins with these bytes; none if its checksum is wrong."""
    size_code, rate_code = divmod(head[2], 16)
    ones = 8 - (head[4] ^ 0xFF).bit_length()  # The frame's number is coded as in UTF-8.
    number, at = head[4] & (0x7F >> ones), 4 + max(ones, 1)
    for byte in head[5:at]:
        number = number << 6 | byte & 0x3F
    size = _BLOCK_SIZES[size_code]
    if width := {6: 1, 7: 2}.get(size_code, 0):
        size = int.from_bytes(head[at : at + width]) + 1
    at += width + {12: 1, 13: 2, 14: 2}.get(rate_code, 0)
    start = number if head[1] & 1 else number * block_size
    return range(start, start + size) if _crc8(head[:at]) == head[at] else range(0)


def _crc8(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc << 1 ^ (0x107 if crc & 0x80 else 0)
    return crc
