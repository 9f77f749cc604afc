"""The event gate of den Brinker et al.: keep the moments at which the spectrum changes.

A low-order linear predictor is fitted to the quieter half of each few seconds, which is the room's
own sound just then. What it fails to predict is an event. Only ratios count, so no level is fixed.
"""

import math
from dataclasses import dataclass

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view

from coughnet.audio.windows import Segment

RATE = 8000
FRAME_S = 0.02
EVENT_DB = 7.0
"""A second with a frame above this counts as an event."""
ACTIVE_DB = 3.0
"""The detector listens wherever a frame is above this, which steady noise alone hardly reaches."""

_ORDER = 4
_STEP, _CONTEXT = 100, 150  # Frames: a predictor per 2 s, fitted on 3 s more on either side.
_SMOOTH_FRAMES = 3
_FAINTEST = 1e-12
_FRAMES_IN_CACHE = 400
_ACTIVE_FRAMES = 15


@dataclass(frozen=True)
class GatedAudio:
    """A segment of a recording with its margins. Times are seconds from the first margin's start.

    Attributes:
        samples: At the model's rate. The first of them is number `first` of the recording.
        narrow: The same audio at the gate's rate.
        events: For each of the gate's frames, whether it holds a sound event.
        active: For each frame, whether anything at all rises above the background near it.
        own: The stretch whose coughs are wanted.
        recorded: The stretch that is audio, and not padding.
    """

    samples: np.ndarray
    first: int
    narrow: np.ndarray
    events: np.ndarray
    active: np.ndarray
    own: tuple[float, float]
    recorded: tuple[float, float]

    @classmethod
    def of(cls, piece: Segment, rate: int, margin_s: int) -> "GatedAudio":
        narrow = piece.samples if rate == RATE else soxr.resample(piece.samples, rate, RATE)
        own = (margin_s, margin_s + piece.size / rate)
        recorded = (max(margin_s - piece.first / rate, 0), own[1] + piece.after / rate)
        rise = rise_db(narrow, *recorded)
        active = np.convolve(rise > ACTIVE_DB, np.ones(2 * _ACTIVE_FRAMES + 1), "same") > 0
        first = piece.first - margin_s * rate
        return cls(piece.samples, first, narrow, rise > EVENT_DB, active, own, recorded)

    def has_event(self, start: float, seconds: float) -> bool:
        first = max(round(start / FRAME_S), 0)
        return bool(self.events[first : first + round(seconds / FRAME_S)].any())

    def event_seconds(self) -> np.ndarray:
        """The seconds of the segment's own stretch that hold an event, counted from its start."""
        per_second = round(1 / FRAME_S)
        first, last = (math.ceil(seconds) * per_second for seconds in self.own)
        return np.flatnonzero(self.events[first:last].reshape(-1, per_second).any(1))


def rise_db(samples: np.ndarray, first_s: float = 0.0, last_s: float = 1e9) -> np.ndarray:
    """For each 20 ms frame of 8 kHz audio, its prediction error over that of the background.

    Args:
        first_s: Where the recording begins; padding before it, or after `last_s`, is no background.
    """
    recorded = slice(max(round(first_s / FRAME_S), 0), round(last_s / FRAME_S))
    size = round(FRAME_S * RATE)
    count = len(samples) // size
    lags = _lags(samples[: count * size].reshape(count, size))
    lags[:, 0] += _FAINTEST
    spare = -count % _STEP
    inside = np.zeros(count, bool)
    inside[recorded] = True
    around = np.pad(np.column_stack([lags, inside]), ((_CONTEXT, _CONTEXT + spare), (0, 0)))
    windows = sliding_window_view(around, _STEP + 2 * _CONTEXT, axis=0)[::_STEP]
    near, heard = windows[:, :-1], windows[:, -1] > 0
    heard[~heard.any(1), _CONTEXT] = True
    ranked = np.sort(np.where(heard, near[:, 0], np.inf), axis=1)
    median = ranked[np.arange(len(near)), heard.sum(1) // 2]
    quiet = heard & (near[:, 0] <= median[:, None])
    background = np.einsum("slf,sf->sl", near, quiet / quiet.sum(1, keepdims=True))
    toeplitz = np.abs(np.arange(_ORDER + 1) - np.arange(_ORDER + 1)[:, None])
    covariance = background[:, toeplitz] + 1e-6 * background[:, :1, None] * np.eye(_ORDER + 1)
    inverse = np.linalg.inv(covariance)[:, 0]
    # A frame's error is a quadratic form in its lags; this scale makes the background's 1.
    pairs = inverse[:, :, None] * inverse[:, None] / inverse[:, :1, None]
    weights = np.stack([pairs[:, toeplitz == k].sum(1) for k in range(_ORDER + 1)], 1)
    error = np.einsum("ij,ij->i", lags, np.repeat(weights, _STEP, axis=0)[:count])
    error = np.convolve(
        np.pad(error, _SMOOTH_FRAMES // 2, "edge"), np.ones(_SMOOTH_FRAMES), "valid"
    )
    return 10 * np.log10(np.maximum(error / _SMOOTH_FRAMES, 1e-6))


def _lags(frames: np.ndarray) -> np.ndarray:
    """The first values of each windowed frame's autocorrelation."""
    size, lags = frames.shape[1], np.empty((len(frames), _ORDER + 1))
    window = np.hanning(size + 2)[1:-1]
    padded = np.zeros((_FRAMES_IN_CACHE, size + _ORDER))
    shifted = sliding_window_view(padded, size, axis=1)
    for first in range(0, len(frames), _FRAMES_IN_CACHE):
        part = frames[first : first + _FRAMES_IN_CACHE]
        own = padded[: len(part), :size]
        own[:] = part
        own *= window
        products = shifted[: len(part), :, None] @ own[:, None, :, None]
        lags[first : first + len(part)] = products[..., 0, 0]
    return lags
