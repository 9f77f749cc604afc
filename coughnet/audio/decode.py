"""Decode any ordinary audio file, block by block. The content decides the format, not the name."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from coughnet.audio.wav import read_header
from coughnet.common.errors import InputError

MOST_CHANNELS = 64
SAMPLE_RATES = (1_000, 768_000)
MOST_HOURS = 168
_LOUDEST = 2.0**32
_BLOCK_FRAMES = 1 << 16
# MP3 and Opus go to av: libsndfile's MP3 decoder prints to the terminal and guesses lengths.
_SOUNDFILE_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC", b"OggS", b"FORM", b".snd", b"NIST")
# Containers that hold their own audio. Playlists (hls, concat, dash) would open other addresses.
_CONTAINERS = "aac,ac3,aiff,amr,asf,avi,caf,flac,matroska,mov,mp3,mpegts,ogg,w64,wav,wv"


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
    """

    path: Path
    sample_rate: int
    channels: int
    seconds: float | None
    _blocks: Iterator[np.ndarray]
    notes: list[str] = field(default_factory=list)

    def blocks(self) -> Iterator[np.ndarray]:
        """Mono float32 blocks at the file's own rate. Can be run through once."""
        frames = 0
        for block in self._blocks:
            if not np.abs(block).max(initial=0) <= _LOUDEST:
                near = frames / self.sample_rate
                raise AudioError(self.path, f"has NaN or infinite samples after {near:.0f} s")
            frames += len(block)
            self._check_length(frames / self.sample_rate)
            yield block[:, 0] if block.shape[1] == 1 else block.mean(axis=1, dtype=np.float32)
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


@contextmanager
def open_audio(path: Path) -> Iterator[Decoder]:
    """Open a local file. Decoders get its bytes and never its name, so they fetch nothing."""
    with ExitStack() as stack:
        try:
            if not path.is_file():
                raise AudioError(path, "is not a file" if path.exists() else "does not exist")
            file = stack.enter_context(path.open("rb"))
            size = path.stat().st_size
            magic = file.read(64)
            header = read_header(file, size)
        except OSError as error:
            raise AudioError(path, f"cannot be opened ({error.strerror})") from error
        if not size:
            raise AudioError(path, "is empty")
        decoder = None
        plain = magic.startswith(_SOUNDFILE_MAGIC) and b"OpusHead" not in magic
        if plain and not header.mpeg and header.length != "unset":
            decoder = _with_soundfile(path, file, stack)
        decoder = decoder or _with_av(path, file, stack, header.length == "unset")
        if header.length != "right":
            claim = "no length" if header.length == "unset" else "more audio than the file holds"
            decoder.notes.append(f"has a header that gives {claim}; read what is there")
        decoder.check_limits()
        yield decoder


def _with_soundfile(path: Path, file: BinaryIO, stack: ExitStack) -> Decoder | None:
    file.seek(0)
    try:
        sound = stack.enter_context(soundfile.SoundFile(_Nameless(file)))
    except soundfile.SoundFileError:
        return None
    if sound.frames >= 1 << 62:  # No length is stated, as in a stream that was cut off.
        return None

    def blocks() -> Iterator[np.ndarray]:
        try:
            while len(block := sound.read(_BLOCK_FRAMES, dtype="float32", always_2d=True)):
                yield block
        except soundfile.SoundFileError as error:
            raise AudioError(path, "is damaged part of the way through") from error

    seconds = sound.frames / sound.samplerate
    return Decoder(path, sound.samplerate, sound.channels, seconds, blocks())


def _with_av(path: Path, file: BinaryIO, stack: ExitStack, ignore_length: bool) -> Decoder:
    import av

    options = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
    if ignore_length:
        options["ignore_length"] = "1"
    file.seek(0)
    try:
        container = av.open(
            _Nameless(file), "r", container_options=options, metadata_errors="ignore"
        )
        stack.callback(container.close)
        stream = container.streams.audio[0]
        rate, channels = stream.codec_context.sample_rate, stream.codec_context.layout.nb_channels
    except (av.FFmpegError, IndexError, AttributeError, OSError) as error:
        raise AudioError(path, "is not audio in a known format, or is broken") from error
    notes: list[str] = []

    def frames() -> Iterator[av.AudioFrame]:
        lost, damaged = 0.0, 0
        for packet in container.demux(stream):
            try:
                decoded = packet.decode()
            except av.FFmpegError:
                damaged += 1
                lost += float((packet.duration or 0) * (packet.time_base or 0))
                continue
            for frame in decoded:
                if gap := round(min(lost, 60.0) * frame.sample_rate):
                    # Silence in place of damaged packets keeps later sounds at their time.
                    silence = np.zeros((1, gap), np.float32)
                    filler = av.AudioFrame.from_ndarray(silence, format="fltp", layout="mono")
                    filler.sample_rate, lost = frame.sample_rate, 0.0
                    yield filler
                yield frame
        if damaged:
            notes.append(f"has {damaged} damaged packet(s); read the rest")

    def blocks() -> Iterator[np.ndarray]:
        form, converter = None, av.AudioResampler()
        try:
            for frame in frames():
                frame.pts = None
                before, form = form, (frame.format.name, frame.layout.name, frame.sample_rate)
                if form != before:
                    yield from map(_samples, converter.resample(None))
                    converter = av.AudioResampler("flt", frame.layout, rate, _BLOCK_FRAMES)
                yield from map(_samples, converter.resample(frame))
            yield from map(_samples, converter.resample(None))
        except (av.FFmpegError, OSError, ValueError, IndexError) as error:
            raise AudioError(path, "is damaged part of the way through") from error

    def _samples(frame: av.AudioFrame) -> np.ndarray:
        return frame.to_ndarray().reshape(frame.samples, -1)

    seconds = container.duration / av.time_base if container.duration else None
    return Decoder(path, rate, channels, seconds, blocks(), notes)


class _Nameless:
    """A file without its name, from which decoders would guess the format."""

    def __init__(self, file: BinaryIO) -> None:
        self.read, self.tell, self._file = file.read, file.tell, file

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError):  # A broken header can point before the start.
            return -1
