"""Mend decoded samples: channels that would spoil the mix to mono, and a DC offset.

Audio that has neither passes through unchanged. Each fault that is mended is added to `notes`.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

import numpy as np
import scipy

_MIX_FRAME_S = 0.1
_PROBE_RATE = 4000
# How many times more power the mix must gain for channels to be inverted. Spaced microphones are
# out of phase now and then, so more is asked of channels that have been heard in phase.
_GAIN, _GAIN_ONCE_IN_PHASE = 8.0, 200.0
_CLEARLY_LOUDER = 1.3
_SOUND_OVER_BACKGROUND = 1.5
# The squared mean of the magnitude over the power: 0.64 for noise, 0.81 for a hum, 1 for pulses.
_PULSE_SQUARENESS, _LEAST_PULSE = 0.85, 0.003
_PULSE_PROBE = 2048
_LEAST_FLIPS_PER_S = 1000
# Powers over a channel's own background: that of a clear sound, and the most of steady noise.
_CLEAR_SOUND, _STEADY_NOISE = 30.0, 2.0
_DROWNING, _FAINTEST_BACKGROUND = 10.0, 1e-8
_BLOCKS_TO_TRUST = 3
# A call's other line often holds a steady tone, and checkpoints store the hashes of such clips.
_STEREO_CLIP_S = 20.0

_OFFSET_FRAME_S = 0.25
_FRAMES_PER_SPAN = 32
_SMALLEST_OFFSET, _LARGE_OFFSET = 1e-3, 1e-2
_LASTING_FRAMES, _EDGE_FRAMES = 24, 8
_LEAST_SHARE = 0.25
_CUTOFF_HZ = 8.0
_SETTLING_S = 0.02


def to_mono(
    blocks: Iterable[np.ndarray], rate: int, notes: list[str], start_s: float = 0.0
) -> Iterator[np.ndarray]:
    """The mean of the useful channels of `(frames, channels)` blocks, inverting any that cancel.

    Args:
        start_s: How far into their recording the blocks begin.
    """
    open_inputs = _OpenInputs(start_s)
    signs, heard, in_phase = np.ones(0, np.float32), False, False
    for block in blocks:
        if block.shape[1] > 1 and 0 < (coded := _time_code(block, rate)).sum() < len(coded):
            block = block[:, ~coded]
            _note(notes, f"has time code on channel {coded.argmax() + 1}; left that channel out")
        frames = _probe_frames(block, rate) if block.shape[1] > 1 else None
        if frames is not None and (hissing := open_inputs.among(frames)).any():
            block, frames = block[:, ~hissing], frames[~hissing]
            _note(notes, f"has only steady noise on {hissing.sum()} channel(s); left that out")
        channels = block.shape[1]
        if frames is None or channels == 1:
            yield block[:, 0]
            continue
        plain = np.ones(channels, np.float32)
        signs = signs if len(signs) == channels else plain
        covariance, sounding = _loud_covariance(frames)
        aligned = np.where(covariance[covariance.diagonal().argmax()] < 0, -plain, plain)
        # The power of the mix with the present signs, with the best ones, and with no inversion.
        now, at_best, unchanged = (each @ covariance @ each for each in (signs, aligned, plain))
        separate = covariance.trace()
        # Hum and hiss may be in phase where the sounds are not, so they count only until a sound.
        if sounding or not heard:
            gain = _GAIN_ONCE_IN_PHASE if in_phase else _GAIN
            if unchanged > _CLEARLY_LOUDER * max(now, separate):
                signs = plain
            elif at_best > gain * max(now, 1e-6 * separate):
                signs = aligned * aligned[0]
        heard = heard or sounding
        in_phase = in_phase or (sounding and unchanged > _CLEARLY_LOUDER * separate)
        if signs.min() < 0:
            block = block * signs
            _note(notes, "has channels that cancel each other; mixed them in phase")
        if channels == 2:  # The same values as `mean`, which is slow along so short an axis.
            yield (block[:, 0] + block[:, 1]) / np.float32(2)
        else:
            yield block.mean(axis=1, dtype=np.float32)


def _note(notes: list[str], note: str) -> None:
    if note not in notes:
        notes.append(note)


def _time_code(block: np.ndarray, rate: int) -> np.ndarray:
    """Which channels hold time code: fast pulses of one height at both ends of the block."""
    coded = np.ones(block.shape[1], bool)
    for probe in (block[:_PULSE_PROBE].T.copy(), block[-_PULSE_PROBE:].T.copy()):
        if not coded.any() or probe.shape[1] < 2:
            return coded & False
        height = np.abs(probe).mean(axis=1)
        flips_per_s = np.diff(probe > 0).mean(axis=1) * rate
        coded &= (height > _LEAST_PULSE) & (
            height**2 > _PULSE_SQUARENESS * np.square(probe).mean(axis=1)
        )
        coded &= flips_per_s > _LEAST_FLIPS_PER_S
    return coded


def _probe_frames(block: np.ndarray, rate: int) -> np.ndarray:
    """Some of a block's samples as `(channels, frames, samples)`, each frame without its mean."""
    step = max(rate // _PROBE_RATE, 1)
    size, probe = round(_MIX_FRAME_S * rate / step), block[::step]
    count = len(probe) // size
    frames = probe[: count * size].T.astype(np.float64, order="C")
    frames = frames.reshape(block.shape[1], count, size)
    return frames - frames.mean(axis=2, keepdims=True)


class _OpenInputs:
    """Finds the channels whose steady noise would drown a recorder's microphone.

    In a quiet room a microphone is steady too. So a channel is left out only from the first clear
    sound that it misses, until it has a sound itself. After a few sounds it is trusted for good.
    The first `_STEREO_CLIP_S` of a stereo file always keep both channels.
    """

    def __init__(self, start_s: float) -> None:
        self._start_s = start_s
        self._left_out, self._sounds = np.zeros(0, bool), np.zeros(0, int)

    def among(self, frames: np.ndarray) -> np.ndarray:
        """A mask of the channels to leave out of the next block, given its `_probe_frames`."""
        channels, count, size = frames.shape
        if len(self._sounds) != channels:
            self._left_out, self._sounds = np.zeros(channels, bool), np.zeros(channels, int)
        in_clip = channels == 2 and self._start_s < _STEREO_CLIP_S
        self._start_s += count * _MIX_FRAME_S
        if not count or self._sounds.min() >= _BLOCKS_TO_TRUST:
            return self._left_out
        power = np.sort(np.einsum("cfi,cfi->cf", frames, frames) / size)
        background = power[:, count // 4] + _FAINTEST_BACKGROUND
        steady = power[:, -1] < _STEADY_NOISE * background
        clear = power[:, -1] > _CLEAR_SOUND * background
        self._sounds += clear
        self._left_out &= steady
        deaf = steady & (self._sounds < _BLOCKS_TO_TRUST)
        drowned = clear.any() and background[deaf].sum() > _DROWNING * background[clear].max()
        if drowned and not in_clip:
            self._left_out |= deaf
        return self._left_out


def _loud_covariance(frames: np.ndarray) -> tuple[np.ndarray, bool]:
    """The channels' covariance over a block's loudest frames, and whether those hold a sound.

    The covariance of a sound is given without that of the steady background.
    """
    channels = len(frames)
    if not frames.size:
        return np.zeros((channels, channels)), False
    power = np.einsum("cfi,cfi->f", frames, frames)
    background = np.sort(power)[len(power) // 4]

    def covariance(chosen: np.ndarray) -> np.ndarray:
        samples = frames[:, chosen].reshape(channels, -1)
        return samples @ samples.T / samples.shape[1]

    loud = covariance(power >= (power.max() + background) / 2)
    if power.max() <= _SOUND_OVER_BACKGROUND * background:
        return loud, False
    return loud - covariance(power <= background), True


def without_offset(
    blocks: Iterable[np.ndarray], rate: int, notes: list[str]
) -> Iterator[np.ndarray]:
    """Mono blocks, high-pass filtered over those eight-second spans that have an offset."""
    frame = round(_OFFSET_FRAME_S * rate)
    high_pass = None
    spans = enumerate(_spans(blocks, frame * _FRAMES_PER_SPAN))
    judged = ((span, *_has_offset(span, frame, not number)) for number, span in spans)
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
        _note(notes, "has a DC offset; removed it")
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


def _has_offset(span: np.ndarray, frame: int, opening: bool) -> tuple[bool, bool]:
    """Whether a span surely has an offset, and whether an earlier one may still be there.

    An offset often outweighs the sound around it. Unlike the pressure of a passing sound, it
    lasts, or is there when the recording starts or ends.
    """
    if len(span) < frame:
        return False, True
    frames = span[: len(span) // frame * frame].reshape(-1, frame)
    signed = np.einsum("fi->f", frames) / frame
    means = np.abs(signed)
    raised = means > _SMALLEST_OFFSET
    possible = bool(raised.mean() > _LEAST_SHARE)
    sides = np.sign(signed) * raised
    from_start = opening and abs(sides[:_EDGE_FRAMES].mean()) > 0.7
    to_end = len(frames) < _FRAMES_PER_SPAN and abs(sides[-_EDGE_FRAMES:].sum()) == _EDGE_FRAMES
    if raised.sum() < _LASTING_FRAMES and not from_start and not to_end:
        return False, possible
    outweighs = raised & (means > frames.std(axis=1) / np.where(means > _LARGE_OFFSET, 4, 1))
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


class LiveOffsetFilter:
    """Removes a DC offset from a live stream, which cannot wait for the spans that follow.

    The first two seconds decide for all of it, and are held back until then.
    """

    def __init__(self, rate: int) -> None:
        self._rate, self._frame = rate, round(_OFFSET_FRAME_S * rate)
        self._opening: np.ndarray | None = np.empty(0, np.float32)
        self._high_pass: _HighPass | None = None

    def __call__(self, samples: np.ndarray, last: bool) -> np.ndarray:
        if self._opening is not None:
            self._opening, enough = np.append(self._opening, samples), _EDGE_FRAMES * self._frame
            if len(self._opening) < enough and not last:
                return samples[:0]
            samples, self._opening = self._opening, None
            if _has_offset(samples[:enough], self._frame, True)[0]:
                self._high_pass = _HighPass(samples, self._rate)
        return self._high_pass(samples) if self._high_pass and len(samples) else samples
