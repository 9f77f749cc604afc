"""Take audio that a caller holds in memory, as a NumPy array or a tensor."""

import math
from numbers import Real
from typing import Any

import numpy as np

from coughnet.common.errors import InputError

MOST_CHANNELS = 64
SAMPLE_RATES = (1_000, 768_000)


def checked_rate(sample_rate: Any) -> float:
    low, high = SAMPLE_RATES
    if not (isinstance(sample_rate, Real) and low <= float(sample_rate) <= high):
        raise InputError(
            f"sample_rate is {sample_rate}. Give the rate of the audio in Hz, from {low:,} to "
            f"{high:,}, such as sample_rate=16000."
        )
    return float(sample_rate)


def as_frames(audio: Any, live: bool = False) -> np.ndarray:
    """The audio as float32 `(frames, channels)`, with integers scaled by their type.

    Args:
        live: It is one block of many, which may be short. It then has frames first, as a
            microphone gives them, unless its shape shows otherwise.
    """
    if hasattr(audio, "detach"):  # A tensor, whose bfloat16 NumPy does not know.
        audio = (audio.float() if audio.is_floating_point() else audio).detach().cpu()
    array = np.asarray(audio)
    if array.dtype.kind in "iu" and array.itemsize <= 4:
        half = 2.0 ** (8 * array.itemsize - 1)
        array = array.astype(np.float32) / half - (array.dtype.kind == "u")
    elif array.dtype.kind != "f":
        raise InputError(
            f"The audio holds {array.dtype} values. Give an array of floats, or of int16, int32 "
            "or uint8. For raw bytes, use numpy.frombuffer(data, numpy.int16)."
        )
    array = array.astype(np.float32)  # A copy, since a microphone's driver reuses its buffer.
    if not math.isfinite(np.abs(array).max(initial=0)):
        raise InputError("The audio has NaN or infinite samples. Mend or remove them.")
    if array.ndim == 1:
        return array[:, None]
    could_be_channels = [1 <= side <= MOST_CHANNELS for side in array.shape]
    if could_be_channels == [True, False] and array.size:
        return array.T
    if could_be_channels == [False, True] or (live and could_be_channels == [True, True]):
        return array
    raise InputError(
        f"The audio has the shape {array.shape}, which does not show which axis is time. Give one "
        f"recording, as (samples,) or with an axis of at most {MOST_CHANNELS} channels."
    )
