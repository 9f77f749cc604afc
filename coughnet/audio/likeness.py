"""Tell whether recordings hold the same sounds at the same times, whatever their encoding."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from coughnet.audio.onsets import SILENCE_DB, STEP_S, envelope_db
from coughnet.audio.stream import segments, stream

_RATE = 8000
_LENGTHS_WITHIN_S = 1.0
_LEAST_CORRELATION = 0.9
_PEAKS_WITHIN_DB = 6.0
_PEAK_S = 0.2


def same_sounds(files: Sequence[Path], onsets: Sequence[float]) -> bool:
    """Whether the files' levels rise and fall together, both overall and at each of the onsets."""
    first = _levels(files[0])
    return all(_agree(first, _levels(file), onsets) for file in files[1:])


def _levels(file: Path) -> np.ndarray:
    parts = segments(stream(file, _RATE), 60 * _RATE, 0)
    return np.concatenate([np.empty(0), *(envelope_db(p.samples[: p.size], _RATE) for p in parts)])


def _agree(first: np.ndarray, second: np.ndarray, onsets: Sequence[float]) -> bool:
    if abs(len(first) - len(second)) * STEP_S > _LENGTHS_WITHIN_S:
        return False
    length = min(len(first), len(second))
    pair = np.stack([first[:length], second[:length]])
    heard = pair[:, pair.min(axis=0) > SILENCE_DB]  # One of them may have gaps.
    if not heard.size or not heard.std(axis=1).all():
        return False
    steps = (round(min(onset / STEP_S, length)) for onset in onsets)
    peaks = (pair[:, at : at + round(_PEAK_S / STEP_S)].max(1, initial=SILENCE_DB) for at in steps)
    gain = np.median(heard[0] - heard[1])
    return np.corrcoef(heard)[0, 1] >= _LEAST_CORRELATION and all(
        abs(one - other - gain) <= _PEAKS_WITHIN_DB for one, other in peaks
    )
