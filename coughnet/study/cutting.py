"""Cut single seconds out of a recording."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import soundfile
import soxr

from coughnet.audio.channels import to_mono
from coughnet.audio.decode import open_audio
from coughnet.audio.stream import padded, stream, windows
from coughnet.study.sounds import SNIPPET_S

RATE = 16000
_SAMPLES = round(SNIPPET_S * RATE)
_SEEKABLE = (b"RIFF", b"RF64", b"fLaC")


def cut_seconds(file: Path, starts: np.ndarray) -> list[np.ndarray]:
    """The second from each of the rising starts, at `RATE`."""
    return _sought(file, starts) or _decoded(file, starts)


def _decoded(file: Path, starts: np.ndarray) -> list[np.ndarray]:
    firsts = (round(start * RATE) for start in starts)
    return [clip.copy() for clip in windows(stream(file, RATE), firsts, _SAMPLES)]


def _sought(file: Path, starts: np.ndarray) -> list[np.ndarray] | None:
    """Jump to each clip, which an undamaged WAV or FLAC file allows, and spare decoding a night."""
    with open_audio(file) as decoder, file.open("rb") as content:
        if decoder.notes or content.read(4) not in _SEEKABLE:
            return None
        content.seek(0)
        with suppress(soundfile.SoundFileError), soundfile.SoundFile(content) as sound:
            if sound.subtype.startswith(("PCM", "FLOAT")) and sound.frames < 1 << 62:
                rate, clips = sound.samplerate, []
                for start in starts:
                    sound.seek(round(start * rate))
                    block = sound.read(round(SNIPPET_S * rate), "float32", always_2d=True)
                    mono = np.ascontiguousarray(next(to_mono([block], rate, [])))
                    clips.append(padded(soxr.resample(mono, rate, RATE), 0, _SAMPLES))
                return clips
    return None
