"""Mix channels down to mono, without letting one cancel or drown the others."""

from collections.abc import Iterable, Iterator

import numpy as np

_FRAME_S = 0.1
_PROBE_RATE = 4000
# How many times more power the mix must gain for channels to be inverted. Spaced microphones are
# out of phase now and then, so more is asked of channels that have been heard in phase.
_GAIN, _GAIN_ONCE_IN_PHASE = 8.0, 200.0
_CLEARLY = 1.3
_SOUND_OVER_BACKGROUND = 1.5
# The squared mean of the magnitude over the power: 0.64 for noise, 0.81 for a hum, 1 for pulses.
_SQUARE, _LEAST_PULSE = 0.85, 0.003
_PULSE_PROBE = 2048
_LEAST_FLIPS_PER_S = 1000


def to_mono(blocks: Iterable[np.ndarray], rate: int, notes: list[str]) -> Iterator[np.ndarray]:
    """The mean of the channels of `(frames, channels)` blocks, inverting those that cancel."""
    signs, heard, in_phase, noted = np.ones(0, np.float32), False, False, False
    for block in blocks:
        if block.shape[1] > 1 and 0 < (coded := _time_code(block, rate)).sum() < len(coded):
            block = block[:, ~coded]
            note = f"has time code on channel {coded.argmax() + 1}; left that channel out"
            notes += [note] * (note not in notes)
        channels = block.shape[1]
        if channels == 1:
            yield block[:, 0]
            continue
        plain = np.ones(channels, np.float32)
        signs = signs if len(signs) == channels else plain
        covariance, sounding = _loud_covariance(block, rate)
        aligned = np.where(covariance[covariance.diagonal().argmax()] < 0, -plain, plain)
        now, at_best, unchanged = (each @ covariance @ each for each in (signs, aligned, plain))
        separate = covariance.trace()
        # Hum and hiss may be in phase where the sounds are not, so they count only until a sound.
        if sounding or not heard:
            gain = _GAIN_ONCE_IN_PHASE if in_phase else _GAIN
            if unchanged > _CLEARLY * max(now, separate):
                signs = plain
            elif at_best > gain * max(now, 1e-6 * separate):
                signs = aligned * aligned[0]
        heard = heard or sounding
        in_phase = in_phase or (sounding and unchanged > _CLEARLY * separate)
        if signs.min() < 0:
            block = block * signs
            if not noted:
                notes.append("has channels that cancel each other; mixed them in phase")
                noted = True
        if channels == 2:  # The same values as `mean`, which is slow along so short an axis.
            yield (block[:, 0] + block[:, 1]) / np.float32(2)
        else:
            yield block.mean(axis=1, dtype=np.float32)


def _time_code(block: np.ndarray, rate: int) -> np.ndarray:
    """Which channels hold fast pulses of one height at both ends of a block, as no sound does."""
    coded = np.ones(block.shape[1], bool)
    for probe in (block[:_PULSE_PROBE].T.copy(), block[-_PULSE_PROBE:].T.copy()):
        if not coded.any() or probe.shape[1] < 2:
            return coded & False
        height = np.abs(probe).mean(axis=1)
        flips_per_s = np.diff(probe > 0).mean(axis=1) * rate
        coded &= (height > _LEAST_PULSE) & (height**2 > _SQUARE * np.square(probe).mean(axis=1))
        coded &= flips_per_s > _LEAST_FLIPS_PER_S
    return coded


def _loud_covariance(block: np.ndarray, rate: int) -> tuple[np.ndarray, bool]:
    """The channels' covariance over a block's loudest frames, and whether those hold a sound.

    The covariance of a sound is given without that of the steady background.
    """
    step = max(rate // _PROBE_RATE, 1)
    size, channels = round(_FRAME_S * rate / step), block.shape[1]
    probe = block[::step]
    if len(probe) < size:
        return np.zeros((channels, channels)), False
    frames = probe[: len(probe) // size * size].T.astype(np.float64, order="C")
    frames = frames.reshape(channels, -1, size)
    frames -= frames.mean(axis=2, keepdims=True)
    power = np.einsum("cfi,cfi->f", frames, frames)
    background = np.sort(power)[len(power) // 4]

    def covariance(chosen: np.ndarray) -> np.ndarray:
        samples = frames[:, chosen].reshape(channels, -1)
        return samples @ samples.T / samples.shape[1]

    loud = covariance(power >= (power.max() + background) / 2)
    if power.max() <= _SOUND_OVER_BACKGROUND * background:
        return loud, False
    return loud - covariance(power <= background), True
