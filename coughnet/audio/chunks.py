"""Tell where a file's samples end, and the chunks and tags that follow them begin."""

import re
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
