"""Find where the audio of a WAV, AIFF, CAF, AU, Ogg or FLAC file ends, whatever its header says.

A recorder that loses power leaves a header with no length or an old one, and libsndfile believes
it. The file is never changed: the decoder is given a correct header and a range of its bytes.
"""

import re
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import BinaryIO, Literal

_WRAP = 1 << 32
# What programs write for the length when they record into a pipe and cannot go back.
_PLACEHOLDERS = (0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF)
_METADATA = re.compile(
    rb"LIST|id3 |ID3 |cue |bext|iXML|axml|JUNK|PEAK|guan|wamd|smpl|_PMX|ID3[\x02-\x04]|APETAGEX"
)
_CHUNK_NAME = re.compile(rb"[ -~]{4}")
# Any word with a size of under 16 MiB. Audio has these too, but they do not end with the file.
_SMALL_CHUNK = {
    "little": re.compile(rb"[A-Za-z_](?=[\w ]{3}...\0)", re.DOTALL),
    "big": re.compile(rb"[A-Za-z_](?=[\w ]{3}\0...)", re.DOTALL),
}
_MOST_CHUNKS = 256
_ID3V1_BYTES = 128
_STRAY_BYTES = 256
_TAIL_BYTES = 1 << 22

_MPEG_CODECS = (0x50, 0x55)
_LONGEST_HEADER = 1 << 24
# FLAC's signature, and the head of the block that must follow it (STREAMINFO).
_FLAC_OPENING = re.compile(rb"fLaC[\x00\x80]\0\0\x22")
_FLAC_OPENING_BYTES = 8
_FLAC_HEADER_BYTES = 42
_FLAC_LENGTH = slice(21, 26)  # Its last 36 bits are the number of samples.
_FLAC_MOST_SAMPLES = (1 << 36) - 1
_FLAC_FRAME_SYNC = re.compile(rb"\xff[\xf8\xf9]")
_READ_BYTES = 1 << 20
_FLAC_BLOCK_SIZES = (0, 192, 576, 1152, 2304, 4608, 0, 0, *(256 << power for power in range(8)))


def after_id3(file: BinaryIO, at: int = 0) -> int:
    """The position after any ID3v2 tags that begin at `at`."""
    for _ in range(_MOST_CHUNKS):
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
class _Chunks:
    """Reads a file that is made of chunks: each a name of four bytes, a size and the content."""

    file: BinaryIO
    file_size: int
    order: Literal["big", "little"]

    def head(self, at: int) -> tuple[bytes, int]:
        """The name and size of the chunk at a position."""
        self.file.seek(min(at, self.file_size))
        head = self.file.read(8)
        return head[:4], int.from_bytes(head[4:], self.order)

    def walk(self, at: int) -> Iterator[tuple[bytes, int, int]]:
        """The name, size and first byte of each chunk from `at` on, with the file at that byte."""
        long_size = None
        for _ in range(_MOST_CHUNKS):
            name, size = self.head(at)
            if (at := at + 8) > self.file_size:
                return
            if name == b"ds64":  # RF64 keeps the size of its audio here.
                long_size = int.from_bytes(self.file.read(16)[8:], "little")
            elif name == b"data" and size == _WRAP - 1 and long_size is not None:
                size = long_size
            self.file.seek(at)
            yield name, size, at
            at += size + size % 2

    def audio_end(self, first: int, size: int) -> int:
        """Where audio ends that begins at `first` and is said to have `size` bytes."""
        if first + size <= self.file_size:
            # A length over 4 GiB wraps around, so that the header gives only the remainder.
            end = first + size + (self.file_size - first - size) // _WRAP * _WRAP
            if any(self._only_metadata(at) for at in {end, end + size % 2}):
                return end
            if size not in _PLACEHOLDERS and self._only_padding(end):
                return end
        tail = max(first, self.file_size - _TAIL_BYTES)
        self.file.seek(tail)
        data = self.file.read()
        places = [tail + match.start() for match in _METADATA.finditer(data)]
        places = [*places[:_MOST_CHUNKS], max(first, self.file_size - _ID3V1_BYTES)]
        end = next((at for at in places if self._reaches_end(at)), self.file_size)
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
        """Whether no audio follows. Where the header puts the end, a known name proves that."""
        self.file.seek(at)
        return bool(_METADATA.match(self.file.read(8))) or self._reaches_end(at)

    def _reaches_end(self, at: int) -> bool:
        """Whether chunks and tags fill the file from here on. Audio does not do so by chance."""
        for passed in range(_MOST_CHUNKS):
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
        return _wav(_Chunks(file, file_size, "big" if magic[:4] == b"RIFX" else "little"), first)
    reader = {b"FORM": _aiff, b"caff": _caf, b".snd": _au, b"OggS": _ogg}.get(magic[:4])
    return reader(_Chunks(file, file_size, "big"), first) if reader else HeaderCheck()


def wav_chunks(file: BinaryIO, names: Collection[bytes], most_bytes: int) -> dict[bytes, bytes]:
    """The beginning of each of the named chunks of a WAV file, before its audio or after it."""
    file.seek(first := after_id3(file))
    found: dict[bytes, bytes] = {}
    if re.fullmatch(rb"(RIFF|RF64).{4}WAVE", file.read(12), re.DOTALL):
        for name, size, _ in _Chunks(file, file.seek(0, 2), "little").walk(first + 12):
            if name in names:
                found[name] = found.get(name, b"") + file.read(min(size, most_bytes))
    return found


def _wav(chunks: _Chunks, first: int) -> HeaderCheck:
    fmt, audio = b"", None
    for name, size, at in chunks.walk(first + 12):
        if name == b"fmt ":
            fmt = chunks.file.read(min(size + size % 2, 1024))
        elif name == b"data":
            audio = at, size
            break
    mpeg = int.from_bytes(fmt[:2], chunks.order) in _MPEG_CODECS
    if audio is None or not fmt:
        return HeaderCheck(mpeg)
    at, size = audio
    if size and chunks.head(at + size + size % 2)[0] == b"RIFF":
        return HeaderCheck(mpeg, "holds several WAV files joined end to end; read only the first")
    end = chunks.audio_end(at, size)
    if end == at + size:
        return HeaderCheck(mpeg)
    header = _wav_header(fmt, end - at, chunks.order)
    return HeaderCheck(mpeg, _length_note(size, end - at), header, range(at, end))


def _aiff(chunks: _Chunks, first: int) -> HeaderCheck:
    for name, size, at in chunks.walk(first + 12):
        if name == b"SSND":  # Its size includes two numbers that stand before the samples.
            stated = max(size - 8, 0)
            end = chunks.audio_end(at + 8, stated)
            sizes = {first + 4: _size_field(end - first - 8), at - 4: _size_field(end - at)}
            return _corrected(chunks, first, range(at + 8, end), stated, sizes)
    return HeaderCheck()


def _caf(chunks: _Chunks, first: int) -> HeaderCheck:
    """A CAF chunk has a size of eight bytes, which is -1 for audio that runs to the file's end."""
    at, audio = first + 8, None
    for _ in range(_MOST_CHUNKS):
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


def _au(chunks: _Chunks, first: int) -> HeaderCheck:
    begin, stated = first + chunks.head(first)[1], chunks.head(first + 4)[1]
    if stated == _WRAP - 1 or begin < first + 24:  # The format's own way to give no length.
        return HeaderCheck()
    audio = range(begin, chunks.audio_end(begin, stated))
    return _corrected(chunks, first, audio, stated, {first + 8: _size_field(len(audio))})


def _ogg(chunks: _Chunks, first: int) -> HeaderCheck:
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


def _size_field(size: int) -> bytes:
    return min(max(size, 0), _WRAP - 1).to_bytes(4)


def _corrected(
    chunks: _Chunks, first: int, audio: range, stated: int, sizes: dict[int, bytes]
) -> HeaderCheck:
    """The file's own header with the right sizes, which are given by their places in the file."""
    if len(audio) == stated or not audio or audio.start - first > _LONGEST_HEADER:
        return HeaderCheck()
    chunks.file.seek(first)
    header = bytearray(chunks.file.read(audio.start - first))
    for at, size in sizes.items():
        header[at - first : at - first + len(size)] = size
    return HeaderCheck(False, _length_note(stated, len(audio)), bytes(header), audio)


def _length_note(stated: int, size: int) -> str:
    claim = "more audio than the file holds" if stated > size else "too short a length"
    claim = "no length" if stated in _PLACEHOLDERS else claim
    return f"has a header that gives {claim}; read what is there"


def _wav_header(fmt: bytes, size: int, order: str) -> bytes:
    """A header for `size` bytes of audio with the given format chunk; RF64 if it must be."""
    word = struct.Struct(">I" if order == "big" else "<I").pack
    rest = b"fmt " + word(len(fmt)) + fmt + b"data" + word(min(size, _WRAP - 1))
    total = 4 + len(rest) + size
    if total < _WRAP or order == "big":
        return (b"RIFX" if order == "big" else b"RIFF") + word(total % _WRAP) + b"WAVE" + rest
    frames = size // max(int.from_bytes(fmt[12:14], "little"), 1)
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, total + 36, size, frames, 0)
    return b"RF64" + word(_WRAP - 1) + b"WAVE" + sizes + rest


def flac_streams(file: BinaryIO, first: int, file_size: int) -> list[HeaderCheck]:
    """Each of the FLAC streams in a file, with a correct header. An ordinary file gives none.

    libsndfile reads only as many samples as the first header states.
    """
    starts = list(_flac_starts(file, first))
    streams = []
    for start, end in zip(starts, [*starts[1:], file_size], strict=False):
        file.seek(start)
        header = bytearray(file.read(_FLAC_HEADER_BYTES))
        audio = range(start + _FLAC_HEADER_BYTES, end)
        file.seek(tail := max(audio.start, end - _READ_BYTES))
        held = _flac_samples(file.read(max(end - tail, 0)), int.from_bytes(header[10:12]))
        field, note = int.from_bytes(header[_FLAC_LENGTH]), ""
        if 0 < field & _FLAC_MOST_SAMPLES < held <= _FLAC_MOST_SAMPLES:
            header[_FLAC_LENGTH] = (field & ~_FLAC_MOST_SAMPLES | held).to_bytes(5)
            note = "has a header that gives too short a length; read what is there"
        if held or len(audio) > _READ_BYTES:  # Some recorders write the header twice.
            streams.append(HeaderCheck(False, note, bytes(header), audio))
    return streams if starts[1:] or any(stream.note for stream in streams) else []


def _flac_starts(file: BinaryIO, first: int) -> Iterator[int]:
    at = first
    while True:
        file.seek(at)
        data = file.read(_READ_BYTES + _FLAC_OPENING_BYTES - 1)
        yield from (at + match.start() for match in _FLAC_OPENING.finditer(data))
        if len(data) <= _READ_BYTES:
            return
        at += _READ_BYTES


def _flac_samples(tail: bytes, block_size: int) -> int:
    """The samples up to a stream's last frame. Audio can look like one frame, but not two."""
    ends: dict[int, int] = {}
    for at in reversed([match.start() for match in _FLAC_FRAME_SYNC.finditer(tail)]):
        if frame := _flac_frame(tail[at : at + 16].ljust(17, b"\0"), block_size):
            if frame.stop in ends:
                return ends[frame.stop]
            ends[frame.start] = frame.stop
    return ends.get(0, 0)


def _flac_frame(head: bytes, block_size: int) -> range:
    """Which samples the frame with this head holds; none if its checksum is wrong."""
    size_code, rate_code = divmod(head[2], 16)
    ones = 8 - (head[4] ^ 0xFF).bit_length()  # The frame's number is coded as in UTF-8.
    number, at = head[4] & (0x7F >> ones), 4 + max(ones, 1)
    for byte in head[5:at]:
        number = number << 6 | byte & 0x3F
    size = _FLAC_BLOCK_SIZES[size_code]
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
