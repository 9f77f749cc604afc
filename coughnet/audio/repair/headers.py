"""Find where the audio of a WAV, AIFF, CAF, AU or Ogg file ends, whatever its header says."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, Literal

WRAP = 1 << 32
# What programs write for the length when they record into a pipe and cannot go back.
PLACEHOLDERS = (0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF)
_METADATA = re.compile(
    rb"LIST|id3 |ID3 |cue |bext|iXML|axml|JUNK|PEAK|guan|wamd|smpl|_PMX|ID3[\x02-\x04]|APETAGEX"
)
_CHUNK_NAME = re.compile(rb"[ -~]{4}")
# Any word with a size of under 16 MiB. Audio has these too, but they do not end with the file.
_SMALL_CHUNK = {
    "little": re.compile(rb"[A-Za-z_](?=[\w ]{3}...\0)", re.DOTALL),
    "big": re.compile(rb"[A-Za-z_](?=[\w ]{3}\0...)", re.DOTALL),
}
MOST_CHUNKS = 256
_ID3V1_BYTES = 128
_STRAY_BYTES = 256
_TAIL_BYTES = 1 << 22

_MPEG_CODECS = (0x50, 0x55)
_LONGEST_HEADER = 1 << 24
# The format's mark, and the head of the block that must follow it (STREAMINFO).
_OPENING = re.compile(rb"fLaC[\x00\x80]\0\0\x22")
_OPENING_BYTES = 8
_HEADER_BYTES = 42
_LENGTH = slice(21, 26)  # Its last 36 bits are the number of samples.
_MOST_SAMPLES = (1 << 36) - 1
_SYNC = re.compile(rb"\xff[\xf8\xf9]")
_READ_BYTES = 1 << 20
_BLOCK_SIZES = (0, 192, 576, 1152, 2304, 4608, 0, 0, *(256 << power for power in range(8)))


def after_id3(file: BinaryIO, at: int = 0) -> int:
    """The position after any ID3v2 tags that begin at `at`."""
    for _ in range(MOST_CHUNKS):
        file.seek(at)
        head = file.read(10)
        if len(head) < 10 or not head.startswith(b"ID3"):
            break
        size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[:5:-1]))
        at += size + (20 if head[5] & 0x10 else 10)
        file.seek(at)
        following = file.read(4096)
        at += len(following) - len(following.lstrip(b"\0"))  # Padding that the size left out.
    return at


@dataclass(frozen=True)
class Chunks:
    """The chunks of one file."""

    file: BinaryIO
    file_size: int
    order: Literal["big", "little"]

    def head(self, at: int) -> tuple[bytes, int]:
        """The name and size of the chunk at a position."""
        self.file.seek(min(at, self.file_size))
        head = self.file.read(8)
        return head[:4], int.from_bytes(head[4:], self.order)

    def audio_end(self, first: int, size: int) -> int:
        """Where audio ends that begins at `first` and is said to have `size` bytes."""
        if first + size <= self.file_size:
            # A length over 4 GiB wraps around, so that the header gives only the remainder.
            end = first + size + (self.file_size - first - size) // WRAP * WRAP
            if any(self._only_metadata(at) for at in {end, end + size % 2}):
                return end
            if size not in PLACEHOLDERS and self._only_padding(end):
                return end
        tail = max(first, self.file_size - _TAIL_BYTES)
        self.file.seek(tail)
        data = self.file.read()
        marks = [tail + match.start() for match in _METADATA.finditer(data)]
        marks = [*marks[:MOST_CHUNKS], max(first, self.file_size - _ID3V1_BYTES)]
        end = next((at for at in marks if self._reaches_end(at)), self.file_size)
        return tail + self._before_chunks(data[: end - tail])

    def _before_chunks(self, data: bytes) -> int:
        """The length of some bytes without the chunks, of whatever name, in which they end."""
        end = len(data)
        for at in reversed([match.start() for match in _SMALL_CHUNK[self.order].finditer(data)]):
            size = int.from_bytes(data[at + 4 : at + 8], self.order)
            if end - at - 8 in (size, size + size % 2):
                end = at
        return end

    def _only_metadata(self, at: int) -> bool:
        """A known name is proof enough at the very place where the audio is said to end."""
        self.file.seek(at)
        return bool(_METADATA.match(self.file.read(8))) or self._reaches_end(at)

    def _reaches_end(self, at: int) -> bool:
        """Whether chunks and tags fill the file from here on, which audio does not by chance."""
        for passed in range(MOST_CHUNKS):
            name, size = self.head(at)
            if name[:3] == b"TAG" and self.file_size - at == _ID3V1_BYTES:
                return True
            if name == b"APET" and size.to_bytes(4, self.order) == b"AGEX":
                return True
            if name[:3] == b"ID3" and name[3:] in (b"\x02", b"\x03", b"\x04"):
                at = max(after_id3(self.file, at), at + 1)
            elif _CHUNK_NAME.fullmatch(name):
                at += 8 + size
                at += self.head(at)[0][:1] == b"\0"  # Not every writer pads an odd size.
            else:
                return at == self.file_size or (passed > 0 and self._only_padding(at))
            if at > self.file_size:
                break
        return False

    def _only_padding(self, at: int) -> bool:
        """Whether all that follows is a few stray bytes, or space that was never written to."""
        if self.file_size - at <= _STRAY_BYTES:
            return True
        self.file.seek(at)
        return all(
            part.count(0) == len(part) for part in iter(lambda: self.file.read(1 << 16), b"")
        )


@dataclass(frozen=True)
class HeaderCheck:
    """How to read a file.

    Attributes:
        irregular: libsndfile would misread it: a WAV with MP3 data, or an Ogg with a break.
        note: What is wrong with the file's header, if anything.
        header: A correct header to read in place of the file's own, if that is needed.
        audio: The bytes of the file that follow the correct header.
    """

    irregular: bool = False
    note: str = ""
    header: bytes = b""
    audio: range = range(0)


def check_header(file: BinaryIO, first: int, file_size: int) -> HeaderCheck:
    """Check the header that begins at byte `first`. Files of other formats get the default."""
    file.seek(first)
    magic = file.read(12)
    if magic[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and magic[8:] == b"WAVE":
        return _wav(Chunks(file, file_size, "big" if magic[:4] == b"RIFX" else "little"), first)
    reader = {b"FORM": _aiff, b"caff": _caf, b".snd": _au, b"OggS": _ogg}.get(magic[:4])
    return reader(Chunks(file, file_size, "big"), first) if reader else HeaderCheck()


def _wav(chunks: Chunks, first: int) -> HeaderCheck:
    file, file_size = chunks.file, chunks.file_size
    form, long_size, at = b"", None, first + 12
    for _ in range(MOST_CHUNKS):
        name, size = chunks.head(at)
        at += 8
        if name == b"data" or at > file_size:
            break
        if name == b"fmt ":
            form = file.read(min(size + size % 2, 1024))
        elif name == b"ds64":
            long_size = int.from_bytes(file.read(16)[8:], "little")
        at += size + size % 2
    mpeg = int.from_bytes(form[:2], chunks.order) in _MPEG_CODECS
    if name != b"data" or not form or at > file_size:
        return HeaderCheck(mpeg)
    if size == WRAP - 1 and long_size is not None:
        size = long_size
    if size and chunks.head(at + size + size % 2)[0] == b"RIFF":
        return HeaderCheck(mpeg, "holds several WAV files joined end to end; read only the first")
    end = chunks.audio_end(at, size)
    if end == at + size:
        return HeaderCheck(mpeg)
    header = _wav_header(form, end - at, chunks.order)
    return HeaderCheck(mpeg, _note(size, end - at), header, range(at, end))


def _aiff(chunks: Chunks, first: int) -> HeaderCheck:
    at = first + 12
    for _ in range(MOST_CHUNKS):
        name, size = chunks.head(at)
        if name == b"SSND":  # Its size includes two numbers that stand before the samples.
            stated = max(size - 8, 0)
            end = chunks.audio_end(at + 16, stated)
            sizes = {first + 4: _word(end - first - 8), at + 4: _word(end - at - 8)}
            return _corrected(chunks, first, range(at + 16, end), stated, sizes)
        at += 8 + size + size % 2
    return HeaderCheck()


def _caf(chunks: Chunks, first: int) -> HeaderCheck:
    """A CAF chunk has a size of eight bytes, which is -1 for audio that runs to the file's end."""
    at, audio = first + 8, None
    for _ in range(MOST_CHUNKS):
        chunks.file.seek(at)
        head = chunks.file.read(12)
        size = int.from_bytes(head[4:], signed=True)
        if size < 0 or not head[:4].isalpha():
            break
        if head[:4] == b"pakt":  # A table of packets would be stale as well.
            return HeaderCheck()
        if head[:4] == b"data":
            audio = at + 16, max(size - 4, 0)  # A count of edits stands before the samples.
        at += 12 + size
        if at >= chunks.file_size:
            break
    if audio is None or at == chunks.file_size:
        return HeaderCheck()
    begin, stated = audio
    end = chunks.audio_end(begin, stated)
    sizes = {begin - 12: max(end - begin + 4, 0).to_bytes(8)}
    return _corrected(chunks, first, range(begin, end), stated, sizes)


def _au(chunks: Chunks, first: int) -> HeaderCheck:
    begin, stated = first + chunks.head(first)[1], chunks.head(first + 4)[1]
    if stated == WRAP - 1 or begin < first + 24:  # The format's own way to give no length.
        return HeaderCheck()
    audio = range(begin, chunks.audio_end(begin, stated))
    return _corrected(chunks, first, audio, stated, {first + 8: _word(len(audio))})


def _ogg(chunks: Chunks, first: int) -> HeaderCheck:
    """Walk the pages, to find lost ones or a second recording that was appended."""
    at, begun = first, False
    while at < chunks.file_size:
        chunks.file.seek(at)
        page = chunks.file.read(27 + 255)
        if not page.startswith(b"OggS") or len(page) < 27:
            return HeaderCheck(irregular=b"OggS" in page[1:] + chunks.file.read(_LONGEST_HEADER))
        opens_stream = bool(page[5] & 2)
        if opens_stream and begun:
            return HeaderCheck(irregular=True)
        begun = not opens_stream
        at += 27 + page[26] + sum(page[27 : 27 + page[26]])
    return HeaderCheck()


def _word(size: int) -> bytes:
    return min(max(size, 0), WRAP - 1).to_bytes(4)


def _corrected(
    chunks: Chunks, first: int, audio: range, stated: int, sizes: dict[int, bytes]
) -> HeaderCheck:
    """The file's own header with the right sizes, which are given by their places in the file."""
    if len(audio) == stated or not audio or audio.start - first > _LONGEST_HEADER:
        return HeaderCheck()
    chunks.file.seek(first)
    header = bytearray(chunks.file.read(audio.start - first))
    for at, size in sizes.items():
        header[at - first : at - first + len(size)] = size
    return HeaderCheck(False, _note(stated, len(audio)), bytes(header), audio)


def _note(stated: int, size: int) -> str:
    claim = "more audio than the file holds" if stated > size else "too short a length"
    claim = "no length" if stated in PLACEHOLDERS else claim
    return f"has a header that gives {claim}; read what is there"


def _wav_header(form: bytes, size: int, order: str) -> bytes:
    """A header for `size` bytes of audio with the given format chunk; RF64 if it must be."""
    word = struct.Struct(">I" if order == "big" else "<I").pack
    rest = b"fmt " + word(len(form)) + form + b"data" + word(min(size, WRAP - 1))
    total = 4 + len(rest) + size
    if total < WRAP or order == "big":
        return (b"RIFX" if order == "big" else b"RIFF") + word(total % WRAP) + b"WAVE" + rest
    frames = size // max(int.from_bytes(form[12:14], "little"), 1)
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, total + 36, size, frames, 0)
    return b"RF64" + word(WRAP - 1) + b"WAVE" + sizes + rest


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
