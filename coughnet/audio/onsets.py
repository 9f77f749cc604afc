"""Find where sounds begin and end, from rises in energy."""

from dataclasses import dataclass

import numpy as np
import scipy

STEP_S = 0.01
SILENCE_DB = -100.0
_PRE_EMPHASIS = 0.7
_RISE_STEPS = 8
_ATTACK_STEPS = 10
_LONGEST_STEPS = 80
_DECAY_DB = 25.0


@dataclass(frozen=True)
class Sound:
    """A burst of sound. Times are seconds, levels dB relative to full scale."""

    start: float
    end: float
    peak_db: float
    rise_db: float


def envelope_db(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """The level every 10 ms along the last axis, with hum and rumble turned down."""
    step = round(STEP_S * sample_rate)
    tilted = samples.copy()
    tilted[..., 1:] -= _PRE_EMPHASIS * samples[..., :-1]
    steps = samples.shape[-1] // step
    frames = tilted[..., : steps * step].reshape(*samples.shape[:-1], steps, step)
    power = np.einsum("...i,...i->...", frames, frames).astype(np.float64) / step
    smooth = power.copy()
    smooth[..., 1:] = (power[..., 1:] + power[..., :-1]) / 2
    return 10 * np.log10(np.maximum(smooth, 10 ** (SILENCE_DB / 10)))


def _rises(level: np.ndarray) -> np.ndarray:
    """How far each step lies above the lowest of those shortly before it."""
    size = _RISE_STEPS + 1
    return level - scipy.ndimage.minimum_filter1d(level, size, origin=size // 2, mode="nearest")


def find_sounds(level: np.ndarray, rise_db: float = 9.0, gap_s: float = 0.2) -> list[Sound]:
    """Bursts in an envelope. Of two within `gap_s`, the louder and sharper one stays."""
    from scipy.signal import find_peaks  # Slow to import, and the detector does without.

    if len(level) < 3:
        return []
    rises = _rises(level)
    strength = np.where(rises >= rise_db, level + 0.5 * np.minimum(rises, 30.0), 2 * SILENCE_DB)
    peaks, _ = find_peaks(np.pad(strength, 1, constant_values=2 * SILENCE_DB))
    found = []
    for peak in peaks - 1:
        before = level[max(peak - _RISE_STEPS, 0) : peak + 1]
        quiet = np.flatnonzero(before <= level[peak] - min(0.6 * rises[peak], 15.0))
        found.append((strength[peak], peak - len(before) + 1 + int(quiet[-1]), rises[peak]))
    gap = round(gap_s / STEP_S)
    taken = np.zeros(len(level), bool)
    kept = []
    for _, first, rise in sorted(found, reverse=True):
        if not taken[first]:
            taken[max(first - gap + 1, 0) : first + gap] = True
            kept.append((first, rise))
    sounds = []
    for first, rise in sorted(kept):
        peak_db = level[first : first + _RISE_STEPS + _ATTACK_STEPS].max()
        floor_db = max(peak_db - _DECAY_DB, min(level[first] - 3, peak_db - rise + 3))
        last = first + _duration_steps(level[first : first + _LONGEST_STEPS], floor_db)
        sounds.append(Sound(first * STEP_S, last * STEP_S, float(peak_db), float(rise)))
    return sounds


def _duration_steps(level: np.ndarray, floor_db: float) -> int:
    """The steps until the level stays under the floor. A cough dips briefly before its voice."""
    under = (level < floor_db).astype(float)
    quiet = scipy.ndimage.uniform_filter1d(under, 7, origin=-3, mode="nearest") > 0.99
    quiet[:_RISE_STEPS] = False
    return int(quiet.argmax()) if quiet.any() else len(level)


def _without_overlap(sounds: list[Sound]) -> list[Sound]:
    """End each sound no later than the next begins."""
    limits = [sound.start for sound in sounds[1:]] + [np.inf]
    return [
        Sound(sound.start, min(sound.end, limit), sound.peak_db, sound.rise_db)
        for sound, limit in zip(sounds, limits, strict=False)
    ]


def find_coughs(level: np.ndarray, within_db: float = 15.0) -> list[Sound]:
    """The coughs of a clip that is known to hold coughing: its loud, sharp bursts."""
    sounds = find_sounds(level, rise_db=12.0)
    loudest = max((sound.peak_db for sound in sounds), default=0.0)
    return explosions([sound for sound in sounds if sound.peak_db >= loudest - within_db])


def explosions(sounds: list[Sound]) -> list[Sound]:
    """Join to each cough the burst that is its voiced end: close behind it, and weaker."""
    kept: list[Sound] = []
    for sound in sounds:
        if kept and sound.start - kept[-1].start < 0.35 and sound.peak_db < kept[-1].peak_db - 8:
            last = kept[-1]
            kept[-1] = Sound(last.start, max(last.end, sound.end), last.peak_db, last.rise_db)
        else:
            kept.append(sound)
    return _without_overlap(kept)


def sharpest_onset_s(level: np.ndarray, first_s: float, last_s: float) -> float:
    """Where the loudest, sharpest burst between two times begins; their middle if there is none."""
    inside = [s for s in find_sounds(level, 6.0, 0.1) if first_s - 0.03 <= s.start <= last_s]
    if not inside:
        return (first_s + last_s) / 2
    best = max(inside, key=lambda sound: sound.peak_db + 0.5 * min(sound.rise_db, 30.0))
    return max(best.start, first_s)
