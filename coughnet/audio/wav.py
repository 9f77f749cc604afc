"""Find where a WAV file's audio really ends, whatever length its header gives."""

import re
import struct
from dataclasses import dataclass
from typing import BinaryIO, Literal

_MPEG_CODECS = (0x50, 0x55)
_WRAP = 1 << 32
# What programs write for the length when they record into a pipe and cannot go back.
_PLACEHOLDERS = (0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF)
_METADATA = re.compile(
    rb"LIST|id3 |ID3 |cue |bext|iXML|axml|JUNK|PEAK|guan|wamd|smpl|_PMX|ID3[\x02-\x04]|APETAGEX"
)
_CHUNK_NAME = re.compile(rb"[ -~]{4}")
_MOST_CHUNKS = 256
_ID3V1_BYTES = 128
_STRAY_BYTES = 256
_TAIL_BYTES = 1 << 20


@dataclass(frozen=True)
class WavLayout:
    """How to read a WAV file.

    Attributes:
        mpeg: The file wraps MP3 data.
        note: What is wrong with the file's header, if anything.
        header: A correct header to read in place of the file's own, if that is needed.
        audio: The bytes of the file that follow the correct header.
    """

    mpeg: bool = False
    note: str = ""
    header: bytes = b""
    audio: range = range(0)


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


def read_layout(file: BinaryIO, first: int, file_size: int) -> WavLayout:
    """Walk the chunks of a RIFF or RF64 file from byte `first`. Other files get the default."""
    file.seek(first)
    magic = file.read(12)
    if magic[:4] not in (b"RIFF", b"RIFX", b"RF64") or magic[8:] != b"WAVE":
        return WavLayout()
    chunks = _Chunks(file, file_size, "big" if magic[:4] == b"RIFX" else "little")
    form, long_size, at = b"", None, first + 12
    for _ in range(_MOST_CHUNKS):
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
        return WavLayout(mpeg)
    if size == _WRAP - 1 and long_size is not None:
        size = long_size
    if size and chunks.head(at + size + size % 2)[0] == b"RIFF":
        return WavLayout(mpeg, "holds several WAV files joined end to end; read only the first")
    end = chunks.audio_end(at, size)
    if end == at + size:
        return WavLayout(mpeg)
    claim = "more audio than the file holds" if at + size > end else "too short a length"
    claim = "no length" if size in _PLACEHOLDERS else claim
    note = f"has a header that gives {claim}; read what is there"
    return WavLayout(mpeg, note, _header(form, end - at, chunks.order), range(at, end))


def _header(form: bytes, size: int, order: str) -> bytes:
    """A header for `size` bytes of audio with the given format chunk; RF64 if it must be."""
    word = struct.Struct(">I" if order == "big" else "<I").pack
    rest = b"fmt " + word(len(form)) + form + b"data" + word(min(size, _WRAP - 1))
    total = 4 + len(rest) + size
    if total < _WRAP or order == "big":
        return (b"RIFX" if order == "big" else b"RIFF") + word(total % _WRAP) + b"WAVE" + rest
    frames = size // max(int.from_bytes(form[12:14], "little"), 1)
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, total + 36, size, frames, 0)
    return b"RF64" + word(_WRAP - 1) + b"WAVE" + sizes + rest


@dataclass(frozen=True)
class _Chunks:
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
            end = first + size + (self.file_size - first - size) // _WRAP * _WRAP
            if any(self._only_metadata(at) for at in {end, end + size % 2}):
                return end
            if size not in _PLACEHOLDERS and self._only_padding(end):
                return end
        tail = max(first, self.file_size - _TAIL_BYTES)
        self.file.seek(tail)
        marks = [tail + match.start() for match in _METADATA.finditer(self.file.read())]
        marks = [*marks[:_MOST_CHUNKS], max(first, self.file_size - _ID3V1_BYTES)]
        return next((at for at in marks if self._reaches_end(at)), self.file_size)

    def _only_metadata(self, at: int) -> bool:
        """A known name is proof enough at the very place where the audio is said to end."""
        self.file.seek(at)
        return bool(_METADATA.match(self.file.read(8))) or self._reaches_end(at)

    def _reaches_end(self, at: int) -> bool:
        """Whether chunks and tags fill the file from here on, which audio does not by chance."""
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
