"""Cut the seconds under review out of their recordings."""

import io
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
import soxr

from coughnet.audio.channels import to_mono
from coughnet.audio.decode import AudioError, open_audio
from coughnet.audio.stream import padded, stream, windows
from coughnet.common.errors import InputError, listed
from coughnet.compute.threads import for_each
from coughnet.formats.paths import local_path
from coughnet.reviewing.pool import SNIPPET_S

RATE = 16000
_SAMPLES = round(SNIPPET_S * RATE)
_SEEKABLE = (b"RIFF", b"RF64", b"fLaC")
_PEAK, _MOST_GAIN = 0.7, 300.0


def cut_clips(items: pd.DataFrame) -> list[bytes]:
    """A WAV file for each row's `path` and `start`, made loud enough to hear."""
    starts, files = items["start"].to_numpy(), items.groupby("path").indices
    places = {name: at[starts[at].argsort()] for name, at in files.items()}

    def cut(name: str) -> list[np.ndarray] | AudioError:
        file = local_path(name, Path())
        try:
            return _sought(file, starts[places[name]]) or _decoded(file, starts[places[name]])
        except AudioError as error:
            return error

    clips, problems = dict[int, bytes](), []
    for name, outcome in zip(places, for_each(cut, places, "Cutting clips"), strict=True):
        if isinstance(outcome, AudioError):
            problems.append(f"{name} {outcome.reason}")
        else:
            clips.update(zip(places[name], map(_wav, outcome), strict=True))
    if problems:
        cure = "Put the files back. A run's predictions can also be copied beside its manifest."
        raise InputError(listed("Some audio cannot be read:", problems, cure))
    return [clips[place] for place in range(len(items))]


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


def _wav(clip: np.ndarray) -> bytes:
    clip = np.nan_to_num(clip - clip.mean())
    gain = _PEAK / max(float(np.abs(clip).max()), _PEAK / _MOST_GAIN)
    wav = io.BytesIO()
    soundfile.write(wav, gain * clip, RATE, "PCM_16", format="WAV")
    return wav.getvalue()
