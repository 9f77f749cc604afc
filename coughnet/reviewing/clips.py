"""Cut the seconds under review out of their recordings."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile

from coughnet.audio.decode import AudioError
from coughnet.common.errors import InputError, listed
from coughnet.compute.threads import for_each
from coughnet.formats.paths import local_path
from coughnet.study.cutting import RATE, cut_seconds

_PEAK, _MOST_GAIN = 0.7, 300.0


def cut_clips(items: pd.DataFrame) -> list[bytes]:
    """A WAV file for each row's `path` and `start`, made loud enough to hear."""
    starts, files = items["start"].to_numpy(), items.groupby("path").indices
    places = {name: at[starts[at].argsort()] for name, at in files.items()}

    def cut(name: str) -> list[np.ndarray] | AudioError:
        try:
            return cut_seconds(local_path(name, Path()), starts[places[name]])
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


def _wav(clip: np.ndarray) -> bytes:
    clip = np.nan_to_num(clip - clip.mean())
    gain = _PEAK / max(float(np.abs(clip).max()), _PEAK / _MOST_GAIN)
    wav = io.BytesIO()
    soundfile.write(wav, gain * clip, RATE, "PCM_16", format="WAV")
    return wav.getvalue()
