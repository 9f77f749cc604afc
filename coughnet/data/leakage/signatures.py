"""Recognise a copy of a whole recording at any level, sample rate or codec, trimmed or not.

A signature lists a recording's moments: the times at which it is louder than anywhere else within
half a second. Each has 128 bits for the fine ripple of its spectrum, which differs even between
two coughs of one bout, and of which a codec changes only a few. Studies store signatures, so
nothing here may change their values.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
import soxr
from numpy.lib.stride_tricks import sliding_window_view

_RATE, _STEP = 8000, 80
_STEP_S = _STEP / _RATE
_REACH_STEPS, _MARGIN_STEPS, _BATCH_STEPS = 50, 64, 3000
_WINDOW = np.hanning(2048).astype(np.float32)
_BINS = slice(64, 64 + 128 * 6)  # 250 to 3250 Hz, which even a telephone's codec keeps.
_MOMENT = np.dtype([("step", "<i4"), ("level", "<f4"), ("bits", "u1", 16)])
_MOST_MOMENTS = 4096

_PROBES, _JUDGED = 8, 32
_SURE_BITS, _ALIKE_BITS = 30, 40  # Of two unrelated moments, 64 ± 6 bits differ.
_JITTER_STEPS, _SLACK_STEPS = 12, 100
_LEAST_LOUDNESS_SHARE, _LEAST_MOMENT_SHARE = 0.7, 0.3
_SHORTEST_PART_S = 10.0


class Signer:
    """Makes the signature of a stream of mono blocks, wherever the blocks' borders are."""

    def __init__(self, sample_rate: int) -> None:
        self._resampler = soxr.ResampleStream(sample_rate, _RATE, 1)
        self._held = np.zeros(_MARGIN_STEPS * _STEP, np.float32)
        self._found: list[np.ndarray] = []
        self._done_steps = 0

    def add(self, block: np.ndarray, last: bool = False) -> None:
        samples = self._resampler.resample_chunk(np.ascontiguousarray(block, np.float32), last)
        self._held = np.concatenate([self._held, samples])
        while len(self._held) >= (_BATCH_STEPS + 2 * _MARGIN_STEPS) * _STEP:
            self._search(_BATCH_STEPS)

    def finish(self) -> bytes:
        """The signature, of at most 100 kB: the length in 4 bytes, and then the loudest moments."""
        self.add(np.empty(0), last=True)
        steps = len(self._held) // _STEP - _MARGIN_STEPS
        self._held = np.pad(self._held, (0, _MARGIN_STEPS * _STEP))
        self._search(steps)
        moments = np.sort(_loudest(np.concatenate(self._found), _MOST_MOMENTS), order="step")
        return self._done_steps.to_bytes(4, "little") + moments.tobytes()

    def _search(self, steps: int) -> None:
        samples = self._held[: (steps + 2 * _MARGIN_STEPS) * _STEP]
        slopes = np.diff(samples, prepend=samples[:1]).reshape(-1, _STEP)  # Slopes are free of hum.
        level = np.convolve(np.einsum("ij,ij->i", slopes, slopes), np.hanning(13), "same")
        peaks = (level == scipy.ndimage.maximum_filter1d(level, 2 * _REACH_STEPS + 1)) & (level > 0)
        at = np.flatnonzero(peaks[_MARGIN_STEPS:-_MARGIN_STEPS]) + _MARGIN_STEPS
        around = sliding_window_view(samples, len(_WINDOW))[at * _STEP - len(_WINDOW) // 2]
        power = np.abs(np.fft.rfft(around * _WINDOW)[:, _BINS]) ** 2
        pairs = power.reshape(-1, 128, 2, 3).sum(3)
        bits = pairs[..., 0] > pairs[..., 1]
        found = np.empty(len(at), _MOMENT)
        found["step"], found["level"] = at - _MARGIN_STEPS + self._done_steps, np.sqrt(level[at])
        found["bits"] = np.packbits(bits, axis=1)
        # A clean beep or click has a smooth spectrum, and so the same bits as any other.
        self._found.append(found[np.diff(bits).sum(1) >= 40])
        self._held, self._done_steps = self._held[steps * _STEP :], self._done_steps + steps


def signature_of(blocks: Iterable[np.ndarray], sample_rate: int) -> bytes:
    signer = Signer(sample_rate)
    for block in blocks:
        signer.add(block)
    return signer.finish()


class Copy(NamedTuple):
    """All of the recording `part` lies in `whole`, from `start_s`. Both are places in a list.

    Attributes:
        same: Whether the two are equally long too, to within a second.
    """

    part: int
    whole: int
    start_s: float
    same: bool


def find_copies(signatures: Sequence[bytes]) -> list[Copy]:
    """Each pair of recordings of which one holds the other, once. An empty signature has none.

    A part must last 10 s, or half as long as the whole, so a few shared seconds make no copy.
    """
    steps = [int.from_bytes(each[:4], "little") for each in signatures]
    moments = [np.frombuffer(each[4:], _MOMENT) for each in signatures]
    copies: dict[tuple[int, int], Copy] = {}
    for one, other, shift in _candidates(moments) if signatures else ():
        if (steps[one], other) > (steps[other], one):
            one, other, shift = other, one, -shift
        spare = steps[other] - steps[one]
        if (
            (one, other) not in copies
            and (steps[one] * _STEP_S >= _SHORTEST_PART_S or steps[one] >= spare)
            and -_SLACK_STEPS <= shift <= spare + _SLACK_STEPS
            and _holds(moments[other], moments[one], shift, steps[one])
        ):
            copies[one, other] = Copy(one, other, max(shift, 0) * _STEP_S, spare <= _SLACK_STEPS)
    return sorted(copies.values())


def _loudest(moments: np.ndarray, most: int) -> np.ndarray:
    return moments[np.argsort(-moments["level"], kind="stable")[:most]]


def _differing_bits(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.unpackbits(first["bits"] ^ second["bits"], axis=1).sum(1)


def _candidates(moments: list[np.ndarray]) -> list[list[int]]:
    """Pairs of recordings that share a loud moment, each with the steps by which it is shifted.

    Only moments that agree in two whole bytes are compared, so many recordings take little time.
    """
    loudest = [_loudest(each, _PROBES) for each in moments]
    every, probes = np.concatenate(moments), np.concatenate(loudest)
    owners, probers = (
        np.repeat(np.arange(len(moments)), list(map(len, each))) for each in (moments, loudest)
    )
    found = []
    for byte in range(16):
        keys, wanted = (
            each["bits"][:, byte].astype(np.uint16) << 8 | each["bits"][:, byte - 1]
            for each in (every, probes)
        )
        order = keys.argsort(kind="stable")
        low, high = (keys[order].searchsorted(wanted, side) for side in ("left", "right"))
        counts = np.minimum(high - low, _JUDGED + len(keys) // 2**14)  # A jingle may be in all.
        probe = np.repeat(np.arange(len(probes)), counts)
        hit = order[np.arange(len(probe)) + np.repeat(low - counts.cumsum() + counts, counts)]
        sure = _differing_bits(probes[probe], every[hit]) <= _SURE_BITS
        pairs = np.c_[probers[probe], owners[hit], every["step"][hit] - probes["step"][probe]]
        found.append(pairs[sure & (pairs[:, 0] != pairs[:, 1])])
    return np.unique(np.concatenate(found), axis=0).tolist()


def _holds(whole: np.ndarray, part: np.ndarray, shift: int, part_steps: int) -> bool:
    """Whether the two agree in their loudest moments, once `part` is moved by `shift` steps.

    Most of the loudness must agree, which a shared background does not give. So must a fair share
    of the moments, which a loud chime does not give.
    """
    whole = whole[(whole["step"] >= shift) & (whole["step"] < shift + part_steps)]
    if not len(whole):
        return False
    for own, others, by in ((part, whole, shift), (whole, part, -shift)):
        judged = _loudest(own, _JUDGED)
        times = judged["step"] + by
        near = others.take(others["step"].searchsorted(times - _JITTER_STEPS), mode="clip")
        shared = np.abs(near["step"] - times) <= _JITTER_STEPS
        shared &= _differing_bits(judged, near) <= _ALIKE_BITS
        if np.average(shared, weights=judged["level"]) < _LEAST_LOUDNESS_SHARE:
            return False
    return bool(shared.mean() >= _LEAST_MOMENT_SHARE)
