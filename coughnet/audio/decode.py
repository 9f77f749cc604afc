"""Decode any ordinary audio file, block by block. The content decides the format, not the name."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from io import BufferedReader
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from coughnet.audio.arrays import MOST_CHANNELS, SAMPLE_RATES
from coughnet.audio.repair.headers import HeaderCheck, after_id3, check_header, flac_streams
from coughnet.audio.repair.packets import PacketClock
from coughnet.audio.repair.samples import to_mono, without_offset
from coughnet.common.errors import InputError

MOST_HOURS = 168
_LONGEST_GAP_HOURS = 12
_LOUDEST = 2.0**32
BLOCK_FRAMES = 1 << 16
_MOST_TAG_BYTES = 4096
# MP3 and Opus go to av: libsndfile's MP3 decoder prints to the terminal and guesses lengths.
_SOUNDFILE_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC", b"OggS", b"FORM", b".snd", b"NIST")
# Containers that hold their own audio. Playlists (hls, concat, dash) would open other addresses.
_CONTAINERS = "aac,ac3,aiff,amr,asf,avi,caf,flac,matroska,mov,mp3,mpegts,ogg,w64,wav,wv"
# How far audio may fall short of the stated length. Other containers only estimate their length.
_SLACK_S = {"flac": 0.001, "mov": 1.0, "matroska": 1.0}


class AudioError(InputError):
    """A file that cannot be used as audio."""

    def __init__(self, path: Path, reason: str) -> None:
        super().__init__(path, reason)
        self.path, self.reason = path, reason

    def __str__(self) -> str:
        return f"{self.path} {self.reason}. Replace the file, or leave it out."


@dataclass
class Decoder:
    """An open audio file.

    Attributes:
        seconds: The length that the header states, if it states one.
        notes: What was wrong with the file but did not stop it from being read.
        created: The creation time in the container's tags, as it is written.
        integer_samples: Whether they are whole numbers, which need no check for NaN.
    """

    path: Path
    sample_rate: int
    channels: int
    seconds: float | None
    _blocks: Iterator[np.ndarray]
    notes: list[str] = field(default_factory=list)
    created: str = ""
    integer_samples: bool = False

    def blocks(self) -> Iterator[np.ndarray]:
        """Mono float32 blocks at the file's own rate, free of DC. Can be run through once."""
        mono = to_mono(self._checked(), self.sample_rate, self.notes)
        return without_offset(mono, self.sample_rate, self.notes)

    def _checked(self) -> Iterator[np.ndarray]:
        frames = 0
        for block in self._blocks:
            if not self.integer_samples and not np.abs(block).max(initial=0) <= _LOUDEST:
                near = frames / self.sample_rate
                raise AudioError(self.path, f"has NaN or infinite samples after {near:.0f} s")
            frames += len(block)
            self._check_length(frames / self.sample_rate)
            yield block
        if not frames:
            raise AudioError(self.path, "is empty")

    def check_limits(self) -> None:
        if not 1 <= self.channels <= MOST_CHANNELS:
            reason = f"has {self.channels} channels; 1 to {MOST_CHANNELS} are supported"
            raise AudioError(self.path, reason)
        low, high = SAMPLE_RATES
        if not low <= self.sample_rate <= high:
            reason = f"has a sample rate of {self.sample_rate} Hz; {low} to {high} are supported"
            raise AudioError(self.path, reason)
        self._check_length(self.seconds or 0)

    def _check_length(self, seconds: float) -> None:
        if seconds > MOST_HOURS * 3600:
            raise AudioError(self.path, f"is longer than {MOST_HOURS} hours and must be split")


class HeaderFacts(NamedTuple):
    seconds: float | None = None
    created: str = ""
    sample_rate: int | None = None


def container_facts(path: Path) -> HeaderFacts:
    """What a file's header says, if it can be read. No audio is decoded or searched."""
    with suppress(AudioError), open_audio(path, mend_flac=False) as decoder:
        return HeaderFacts(decoder.seconds, decoder.created, decoder.sample_rate)
    return HeaderFacts()


@contextmanager
def open_audio(path: Path, mend_flac: bool = True) -> Iterator[Decoder]:
    """Open a local file. Decoders get its bytes and never its name, so they fetch nothing."""
    with ExitStack() as stack:
        try:
            if not path.is_file():
                raise AudioError(path, "is not a file" if path.exists() else "does not exist")
            file = stack.enter_context(path.open("rb"))
            size = path.stat().st_size
            first = after_id3(file)
            file.seek(first)
            magic = file.read(64)
            check = check_header(file, first, size)
            flac = mend_flac and magic.startswith(b"fLaC")
            streams = flac_streams(file, first, size) if flac else []
        except OSError as error:
            raise AudioError(path, f"cannot be opened ({error.strerror})") from error
        if not size:
            raise AudioError(path, "is empty")
        plain = magic.startswith(_SOUNDFILE_MAGIC) and b"OpusHead" not in magic
        check = streams[0] if streams else check
        if check.header:
            content = _FileView(file, check.audio, check.header)
        else:
            content = _FileView(file, range(first if plain else 0, size))
        notes = [check.note] if check.note else []
        decoder = None
        if plain and not check.irregular:
            decoder = _with_soundfile(path, content, stack, notes)
        decoder = decoder or _with_av(path, content, stack, notes)
        decoder.check_limits()
        if streams[1:]:
            notes.append(f"holds {len(streams)} FLAC files joined end to end; read them all")
            following = _joined_blocks(path, file, streams[1:], decoder.sample_rate, notes)
            decoder.seconds, decoder._blocks = None, chain(decoder._blocks, following)
        yield decoder


def _joined_blocks(
    path: Path, file: BufferedReader, streams: list[HeaderCheck], rate: int, notes: list[str]
) -> Iterator[np.ndarray]:
    """The blocks of the further FLAC streams that were appended to a file's first."""
    for number, stream in enumerate(streams, 2):
        content, own = _FileView(file, stream.audio, stream.header), [stream.note]
        with ExitStack() as stack:
            part = _with_soundfile(path, content, stack, own) or _with_av(path, content, stack, own)
            part.check_limits()
            if part.sample_rate != rate:
                raise AudioError(path, "holds FLAC files of different sample rates, joined as one")
            yield from part._blocks
        notes += [f"has a part {number} that {note}" for note in own if note]


class _ReadOnce(soundfile.SoundFile):
    """A sound file that says it cannot seek.

    soundfile seeks after every read of one that can, which decodes parts of a FLAC twice.
    """

    def seekable(self) -> bool:
        return False


def _with_soundfile(
    path: Path, content: "_FileView", stack: ExitStack, notes: list[str]
) -> Decoder | None:
    """A decoder that uses libsndfile, or None if that cannot read the file."""
    try:
        sound = stack.enter_context(_ReadOnce(content.direct() or content))
    except soundfile.SoundFileError:
        return None
    if sound.frames >= 1 << 62:  # No length is stated, as in a stream that was cut off.
        return None
    seconds = sound.frames / sound.samplerate

    def blocks() -> Iterator[np.ndarray]:
        done, short = 0, sound.subtype == "PCM_16"  # numpy converts these faster, to the same bits.
        kind = "int16" if short else "float32"
        try:  # Asked for more than there is, libsndfile would take a FLAC's closing tag for damage.
            while len(block := sound.read(min(BLOCK_FRAMES, sound.frames - done), kind, True)):
                done += len(block)
                yield np.multiply(block, 2**-15, dtype=np.float32) if short else block
        except soundfile.SoundFileError:
            # libsndfile gives up at the first damaged frame, whereas av reads around it.
            for block in _with_av(path, content, stack, notes)._blocks:
                if done < len(block):
                    yield block[done:]
                done = max(done - len(block), 0)
        else:
            if sound.format == "FLAC" and done < sound.frames:
                notes.append(_ends_early(done / sound.samplerate, seconds))

    integer_samples = sound.subtype.startswith("PCM")
    return Decoder(
        path, sound.samplerate, sound.channels, seconds, blocks(), notes, "", integer_samples
    )


def _ends_early(seconds: float, stated: float) -> str:
    return f"ends early, at {seconds:.2f} s of {stated:.2f} s; read what is there"


def _with_av(path: Path, content: "_FileView", stack: ExitStack, notes: list[str]) -> Decoder:
    """A decoder that uses FFmpeg. Raises `AudioError` if that cannot read the file."""
    import av

    options = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
    # Before version 19, av refuses a file whose tags are not UTF-8 unless it is told otherwise.
    lenient: dict[str, Any] = {}
    if int(av.__version__.partition(".")[0]) < 19:
        lenient["metadata_errors"] = "ignore"
    content.seek(0)
    try:
        container = av.open(content, "r", container_options=options, **lenient)
        stack.callback(container.close)
        if container.streams.video and not container.streams.audio:
            raise AudioError(path, "has no audio track")
        stream = container.streams.audio[0]
        rate, channels = stream.codec_context.sample_rate, stream.codec_context.layout.nb_channels
    except (av.FFmpegError, IndexError, AttributeError, OSError) as error:
        raise AudioError(path, "is not audio in a known format, or is broken") from error
    if (tracks := len(container.streams.audio)) > 1:
        notes.append(f"has {tracks} audio tracks; read only the first")
    origin = None if container.start_time is None else container.start_time / av.time_base
    seconds = container.duration / av.time_base if container.duration else None
    kind = container.format.name.split(",")[0]
    clock = PacketClock(origin, no_timestamps=kind in ("mp3", "aac", "ac3"))
    if kind in ("mov", "matroska") and origin and origin > 1:
        notes.append(f"has timestamps that begin at {origin:.1f} s; times are counted from there")

    def blocks() -> Iterator[np.ndarray]:
        form, converter = None, av.AudioResampler()
        try:
            for frame in clock.frames(container.demux(stream)):
                if isinstance(frame, float):
                    yield from map(_samples, converter.resample(None))
                    yield from _silence(path, frame, rate)
                    form, converter = None, av.AudioResampler()
                    continue
                frame.pts = None
                before, form = form, (frame.format.name, frame.layout.name, frame.sample_rate)
                if form != before:
                    yield from map(_samples, converter.resample(None))
                    converter = av.AudioResampler("flt", frame.layout, rate, BLOCK_FRAMES)
                yield from map(_samples, converter.resample(frame))
            yield from map(_samples, converter.resample(None))
        except AudioError:
            raise
        except (av.FFmpegError, OSError, ValueError, IndexError, ZeroDivisionError) as error:
            raise AudioError(path, "is damaged part of the way through") from error
        notes.extend(clock.notes())
        if kind == "aac" and content.seek(0, 2) - clock.end > _MOST_TAG_BYTES:
            # This demuxer does not tell where it skipped them.
            notes.append("has bytes that are not audio; if they were, later times are too early")
        if seconds and clock.seconds + (origin or 0) < seconds - _SLACK_S.get(kind, np.inf):
            notes.append(_ends_early(clock.seconds, seconds))

    def _samples(frame: av.AudioFrame) -> np.ndarray:
        return frame.to_ndarray().reshape(frame.samples, -1)

    created = container.metadata.get("creation_time", "").replace(".000000", "")
    return Decoder(path, rate, channels, seconds, blocks(), notes, created)


def _silence(path: Path, seconds: float, rate: int) -> Iterator[np.ndarray]:
    if seconds > _LONGEST_GAP_HOURS * 3600:
        raise AudioError(path, f"has timestamps that jump by {seconds / 3600:.0f} hours")
    for left in range(round(seconds * rate), 0, -BLOCK_FRAMES):
        yield np.zeros((min(left, BLOCK_FRAMES), 1), np.float32)


class _FileView:
    """A header and a range of a file's bytes, as one file with no name to guess a format from."""

    def __init__(self, file: BufferedReader, body: range, header: bytes = b"") -> None:
        self._file, self._body, self._header, self._at = file, body, header, 0
        self._size = len(header) + len(body)

    def direct(self) -> int | None:
        """A descriptor of its own if this is the whole file: C then reads it without Python."""
        if self._header or self._body.start or os.name != "posix":
            return None
        return os.open(self._file.name, os.O_RDONLY)

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = 0) -> int:
        at = offset + (0, self._at, self._size)[whence]
        if not 0 <= at < 1 << 63:  # A broken header can point anywhere.
            return -1
        self._at = at
        return at

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer)[: max(self._size - self._at, 0)]
        done = len(head := self._header[self._at : self._at + len(view)])
        view[:done] = head
        if done < len(view):
            self._file.seek(self._body.start + self._at + done - len(self._header))
            done += self._file.readinto(view[done:])
        self._at += done
        return done

    def read(self, size: int) -> bytes:
        buffer = bytearray(size)
        return bytes(buffer[: self.readinto(buffer)])
