"""Vary training snippets as homes and microphones do. Both classes get the same treatment.

It works on waveforms, so it serves every front end. No patient's audio is mixed into another's:
a copy depends on its own snippet and `MARGIN_S` around it, and leaves a fold together with it.
"""

import functools
import hashlib

import numpy as np
from scipy import fft

from coughnet.audio.acoustics import (
    RESPONSE_S,
    coloured_noise,
    loudest_rms,
    read_rooms,
    read_sounds,
    synthetic_room,
)
from coughnet.audio.onsets import envelope_db, sharpest_onset_s
from coughnet.common.code import code_fingerprint
from coughnet.common.config import Augment
from coughnet.common.seeds import generator

MARGIN_S = 0.8
"""How much audio the augmenter wants on either side of a snippet."""

_RING_IN_S = 0.3
_SYNTHETIC_ROOMS = 64
_COLOUR_KNOTS = 7


@functools.cache
def _code() -> str:
    return code_fingerprint(Augmenter)


class Augmenter:
    """Turns a snippet with its surroundings into varied copies.

    Args:
        surround: How many samples each copy keeps on either side of the snippet. Such copies are
            not shifted, as that could move a neighbouring cough into the first half.
    """

    def __init__(
        self, settings: Augment, sample_rate: int, samples: int, surround: int = 0
    ) -> None:
        self.settings, self.rate, self.surround = settings, sample_rate, surround
        self.half_s, self.samples = samples / sample_rate / 2, samples + 2 * surround
        self.margin, self.ring_in = round(MARGIN_S * sample_rate), round(_RING_IN_S * sample_rate)
        self.size = fft.next_fast_len(self.samples + round(RESPONSE_S * sample_rate), real=True)
        rng = generator("acoustics")
        measured = read_rooms(settings.rooms, sample_rate)
        self.recorded = read_sounds(settings.backgrounds, sample_rate)
        content = hashlib.sha256(b"".join(sound.tobytes() for sound in measured + self.recorded))
        described = settings.model_dump(exclude={"rooms", "backgrounds", "copies"})
        self.identity = [_code(), described, content.hexdigest()]
        if settings.reverb:
            rooms = [synthetic_room(rng, sample_rate) for _ in range(_SYNTHETIC_ROOMS)]
            rooms += measured * max(_SYNTHETIC_ROOMS // max(len(measured), 1), 1)
            self.rooms = np.stack([fft.rfft(room, self.size) for room in rooms])
        if settings.noise:
            slopes = np.linspace(0, 2.5, 6)
            self.synthetic = [coloured_noise(rng, 20 * samples, slope) for slope in slopes]
        self.hertz = fft.rfftfreq(self.size, 1 / sample_rate).astype(np.float32)
        place = np.log1p(self.hertz / 400) / np.log1p(self.hertz[-1] / 400) * (_COLOUR_KNOTS - 1)
        knots = np.arange(_COLOUR_KNOTS, dtype=np.float32)[:, None]
        self.bumps = np.exp(-2 * (place - knots) ** 2)

    def unaltered(self, context: np.ndarray) -> np.ndarray:
        """The stretch of a snippet's context that its copies are variations of."""
        return context[self.margin - self.surround :][: self.samples]

    def __call__(
        self, context: np.ndarray, backwards: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """From a snippet with `margin` samples on either side to `(copies, samples)`.

        Args:
            backwards: For each copy, whether to reverse it. A reversed cough is no cough, yet has
                a cough's spectrum and its corpus's channel, so neither works as a shortcut.
        """
        copies = len(backwards)
        sounds = self._filter(self._place(context, backwards, rng), rng)
        original = loudest_rms(self.unaltered(context), self.rate)
        sounds /= np.maximum(loudest_rms(sounds, self.rate), 1e-9)[:, None]
        for sound in sounds:
            if rng.random() < self.settings.masking:
                first = rng.integers(self.samples)
                sound[first : first + rng.integers(self.rate // 16)] = 0
            if rng.random() < self.settings.noise:
                self._add_background(sound, rng)
        gain_db = rng.uniform(-1, 1, (copies, 1)) * self.settings.level_db
        sounds *= (original * 10 ** (gain_db / 20)).astype(np.float32)
        full_scale = max(1.0, float(np.abs(context).max()))
        return sounds.clip(-full_scale, full_scale)

    def _place(
        self, context: np.ndarray, backwards: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Change the speed and move the onset within the first half, with a lead for reverb."""
        copies, half_s = len(backwards), self.half_s
        onset_s = sharpest_onset_s(envelope_db(context, self.rate), MARGIN_S, MARGIN_S + half_s)
        moved = rng.random(copies) < (0 if self.surround else self.settings.shift)
        target_s = np.where(moved, rng.uniform(0.01, half_s - 0.01, copies), onset_s - MARGIN_S)
        speed = (1 + self.settings.speed) ** rng.uniform(-1, 1, copies)
        step = np.where(backwards, -speed, speed)
        origin = (onset_s + 0.3 * backwards) * self.rate - step * target_s * self.rate
        ticks = np.arange(-self.ring_in, self.samples, dtype=np.float32) - self.surround
        # Reading from a four times finer grid keeps the top of the band at any speed.
        size = fft.next_fast_len(len(context), real=True)
        fine = 4 * fft.irfft(fft.rfft(context, size), 4 * size)[: 4 * len(context)]
        fine[[0, -1]] = 0
        at = (4 * step).astype(np.float32)[:, None] * ticks + (4 * origin).astype(np.float32)[
            :, None
        ]
        whole = np.floor(at)
        index = whole.astype(np.int32)
        left = fine.take(index, mode="clip")
        return left + (fine.take(index + 1, mode="clip") - left) * (at - whole)

    def _filter(self, sounds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Room, microphone colouring, band limits and a masked band, in one pass."""
        settings, copies = self.settings, len(sounds)
        spectra = fft.rfft(sounds, self.size)
        colour_db = settings.colour_db * rng.uniform(-1, 1, (copies, _COLOUR_KNOTS))
        gains = np.exp((colour_db * np.log(10) / 20).astype(np.float32) @ self.bumps)
        for spectrum, gain in zip(spectra, gains, strict=True):
            if rng.random() < settings.reverb:
                spectrum *= self.rooms[rng.integers(len(self.rooms))]
            if rng.random() < settings.band_limit:
                low = np.square(self.hertz / np.float32(rng.uniform(40, 400)))
                gain *= low / (1 + low)
            if rng.random() < settings.band_limit:
                high = self.hertz / np.float32(rng.uniform(0.65, 1.0) * self.hertz[-1])
                gain /= 1 + np.square(np.square(np.square(np.square(high))))
            if rng.random() < settings.masking:
                centre = np.float32(rng.uniform(0.04, 1.0) * self.hertz[-1])
                gain *= 1 - 0.95 * np.exp(-np.square((self.hertz / centre - 1) / 0.1))
        spectra *= gains
        return fft.irfft(spectra, self.size)[:, self.ring_in : self.ring_in + self.samples].copy()

    def _add_background(self, sound: np.ndarray, rng: np.random.Generator) -> None:
        pool = self.recorded if self.recorded and rng.random() < 0.7 else self.synthetic
        source = pool[rng.integers(len(pool))]
        first = rng.integers(max(len(source) - self.samples, 1))
        noise = np.resize(source[first : first + self.samples], self.samples)
        level = 10 ** (-rng.uniform(*self.settings.snr_db) / 20)
        sound += noise * np.float32(level / max(float(loudest_rms(noise, self.rate)), 1e-9))
