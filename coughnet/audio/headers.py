"""Find where the audio of a WAV, AIFF, CAF, AU or Ogg file ends, whatever its header says."""

import struct
from dataclasses import dataclass
from typing import BinaryIO

from coughnet.audio.chunks import MOST_CHUNKS, PLACEHOLDERS, WRAP, Chunks

_MPEG_CODECS = (0x50, 0x55)
_LONGEST_HEADER = 1 << 24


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
