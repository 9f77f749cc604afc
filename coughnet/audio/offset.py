"""Remove a constant or drifting DC offset. Audio that has none passes through unchanged."""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

import numpy as np
import scipy

_FRAME_S = 0.25
_FRAMES_PER_SPAN = 32
_SMALLEST, _LARGE = 1e-3, 1e-2
_LASTING_FRAMES, _EDGE_FRAMES = 24, 8
_LEAST_SHARE = 0.25
_CUTOFF_HZ = 8.0
_SETTLING_S = 0.02


def without_offset(
    blocks: Iterable[np.ndarray], rate: int, notes: list[str]
) -> Iterator[np.ndarray]:
    """Mono blocks, high-pass filtered over those eight-second spans that have an offset."""
    frame = round(_FRAME_S * rate)
    high_pass, noted = None, False
    spans = enumerate(_spans(blocks, frame * _FRAMES_PER_SPAN))
    judged = ((span, *_judge(span, frame, not number)) for number, span in spans)
    pairs = pairwise(chain(judged, [(np.empty(0), False, False)]))
    for number, ((span, certain, possible), (_, coming, _)) in enumerate(pairs):
        before = high_pass is not None
        wanted = certain or coming or (before and possible)
        if not wanted and not before:
            yield span
            continue
        high_pass = high_pass or _HighPass(span, rate)
        filtered = high_pass(span)
        if number and wanted != before:  # A sudden change of level would sound like a click.
            share = np.minimum(np.arange(len(span), dtype=np.float32) / frame, 1)
            filtered = span + (share if wanted else 1 - share) * (filtered - span)
        if not wanted:
            high_pass = None
        if not noted:
            notes.append("has a DC offset; removed it")
            noted = True
        yield filtered


def _spans(blocks: Iterable[np.ndarray], length: int) -> Iterator[np.ndarray]:
    """The same samples in pieces of one length, so that no result depends on block borders."""
    held: list[np.ndarray] = []
    size = 0
    for block in blocks:
        while size + len(block) >= length:
            yield np.concatenate([*held, block[: length - size]])
            held, size, block = [], 0, block[length - size :]
        held.append(block)
        size += len(block)
    if size:
        yield np.concatenate(held)


def _judge(span: np.ndarray, frame: int, opening: bool) -> tuple[bool, bool]:
    """Whether a span surely has an offset, and whether an earlier one may still be there.

    An offset often outweighs the sound around it. Unlike the pressure of a passing sound, it
    lasts, or is there when the recording starts or ends.
    """
    if len(span) < frame:
        return False, True
    frames = span[: len(span) // frame * frame].reshape(-1, frame)
    signed = np.einsum("fi->f", frames) / frame
    means = np.abs(signed)
    raised = means > _SMALLEST
    possible = bool(raised.mean() > _LEAST_SHARE)
    sides = np.sign(signed) * raised
    from_start = opening and abs(sides[:_EDGE_FRAMES].mean()) > 0.7
    to_end = len(frames) < _FRAMES_PER_SPAN and abs(sides[-_EDGE_FRAMES:].sum()) == _EDGE_FRAMES
    if raised.sum() < _LASTING_FRAMES and not from_start and not to_end:
        return False, possible
    outweighs = raised & (means > frames.std(axis=1) / np.where(means > _LARGE, 4, 1))
    return bool(outweighs.mean() >= _LEAST_SHARE), possible


class _HighPass:
    """A Butterworth filter that keeps its state, and starts as if the offset had always been."""

    def __init__(self, first: np.ndarray, rate: int) -> None:
        self._sections = scipy.signal.butter(2, _CUTOFF_HZ, "highpass", fs=rate, output="sos")
        level = first[: round(_SETTLING_S * rate)].mean(dtype=np.float64)
        self._state = scipy.signal.sosfilt_zi(self._sections) * (level + 1)

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        # The added constant is filtered out, but keeps silence from decaying to slow denormals.
        raised = samples.astype(np.float64) + 1
        filtered, self._state = scipy.signal.sosfilt(self._sections, raised, zi=self._state)
        return filtered.astype(np.float32)
