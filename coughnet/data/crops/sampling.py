"""Choose what each crop is made of, and cut those sounds out. `mixing` does the arithmetic."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coughnet.audio.acoustics import coloured_noise, loudest_rms
from coughnet.common.config import Augment, Crops
from coughnet.common.seeds import generator
from coughnet.data.crops.anchors import CELL_SAMPLES, Anchors, Cells, cough_anchors
from coughnet.data.crops.timeline import Excerpt, Timeline
from coughnet.features.logmel import HOP, SAMPLE_RATE, STEP_SAMPLES, WINDOW

STEPS = 128
MIXED_SAMPLES = 25_600
"""A crop of 2.56 s is mixed with a lead, in which the room begins to ring."""

_MOST_TEMPO = 1.15
_CROP_SAMPLES = STEPS * STEP_SAMPLES
_LEAD = MIXED_SAMPLES - _CROP_SAMPLES
# Lengths with small prime factors, which Fourier transforms handle quickly. 80 is the true speed.
_SPEEDS = np.array([56, 60, 64, 70, 72, 75, 80, 84, 90, 96, 100, 108, 112]) / 80
_ONSET_WIDTH = 0.045 * SAMPLE_RATE
_OVERLAP_DB = (-28.0, 0.0)


class Layer(NamedTuple):
    """One sound of a crop. Its length over `MIXED_SAMPLES` is the speed at which it is played."""

    crop: int
    samples: np.ndarray


@dataclass(frozen=True)
class Draw:
    """The ingredients of a batch.

    Attributes:
        frames: Where each frame begins in its mixed crop, `(crops, frames)`. Their spacing changes
            the tempo and leaves the pitch.
        targets: Per 20 ms step, whether it is an onset and inside a cough: `(crops, steps, 2)`.
        known: `(crops, steps)`, false where the labels say nothing.
        cells: `(crops, steps)`, the cell that a false alarm is blamed on, or -1.
    """

    layers: list[Layer]
    frames: np.ndarray
    targets: np.ndarray
    known: np.ndarray
    cells: np.ndarray


@dataclass
class _Cut:
    """Where a sound is taken from, in samples of the timeline. It is muted outside `low:high`."""

    anchor: int
    first: int
    speed: float
    low: int
    high: int
    fade: int = 40
    backwards: bool = False


class CropSampler:
    """Draws coughs and other sounds. Both get the same speeds, overlaps and backgrounds."""

    def __init__(
        self,
        excerpts: Sequence[Excerpt],
        source_weights: np.ndarray,
        crops: Crops,
        augment: Augment,
        backgrounds: Sequence[np.ndarray],
        hard_share: float,
    ) -> None:
        self.crops, self.augment, self.hard_share = crops, augment, hard_share
        self.source_weights = source_weights
        rng = generator("acoustics")
        noises = [coloured_noise(rng, 20 * SAMPLE_RATE, slope) for slope in np.linspace(0, 2.5, 6)]
        self.backgrounds = [each for each in (noises, backgrounds) if each]
        self.cells = Cells(Timeline(excerpts), source_weights, crops.sound_weights)
        self.update(excerpts, np.zeros(len(self.cells)))

    def update(self, excerpts: Sequence[Excerpt], alarm: np.ndarray) -> None:
        """Take on new labels for the same audio, and how cough-like each cell has seemed."""
        self.timeline, cells = Timeline(excerpts), self.cells
        weights, alone = cells.weights(self.timeline), cells.alone(self.timeline)
        self.coughs = cough_anchors(self.timeline, self.source_weights)
        self.others = Anchors.of(cells.moments, weights)
        self.hard = Anchors.of(cells.moments, weights * alarm**0.8)
        self.lone = Anchors.of(cells.moments, weights * alone)
        self.steady = Anchors.of(cells.moments, cells.steady * alone * (weights > 0) * 1.0)

    def draw(self, count: int, rng: np.random.Generator) -> Draw:
        cuts = [self._foreground(rng) for _ in range(count)]
        layers = []
        for crop, cut in enumerate(cuts):
            sounds = [(self._samples(cut), 0.0)]
            if len(self.lone) and rng.random() < self.crops.overlap:
                other = self._samples(self._cut(self.lone.draw(rng), rng))
                sounds.append((other, rng.uniform(*_OVERLAP_DB)))
            if rng.random() < self.augment.noise:
                low, high = self.augment.snr_db
                sounds.append((self._background(rng), -low - (high - low) * rng.random() ** 1.5))
            for samples, level_db in sounds:
                scale = 10 ** (level_db / 20) / max(float(loudest_rms(samples, SAMPLE_RATE)), 1e-6)
                layers.append(Layer(crop, samples * np.float32(scale)))
        hops = HOP * min(1 + self.augment.speed, _MOST_TEMPO) ** rng.uniform(-1, 1, (count, 1))
        frames = MIXED_SAMPLES - WINDOW - (hops * np.arange(2 * STEPS)[::-1]).astype(np.int64)
        return Draw(layers, frames, *self._labels(cuts, frames[:, ::2] + WINDOW // 2))

    def _foreground(self, rng: np.random.Generator) -> _Cut:
        crops, chance = self.crops, rng.random()
        if len(self.coughs) and (
            chance < crops.cough_share + self.augment.reverse or not len(self.others)
        ):
            cut = self._cut(self.coughs.draw(rng), rng)
            cut.backwards = crops.cough_share <= chance < crops.cough_share + self.augment.reverse
            if rng.random() < crops.isolate:
                self._isolate_coughs(cut, rng)
            return cut
        hard = len(self.hard) and rng.random() < self.hard_share
        cut = self._cut((self.hard if hard else self.others).draw(rng), rng)
        if rng.random() < crops.isolate:
            low = cut.anchor - round(rng.uniform(0.0, 0.1) * SAMPLE_RATE)
            high = cut.anchor + round(rng.uniform(0.35, 1.2) * SAMPLE_RATE)
            if self.timeline.is_clear(np.array(low), np.array(high)):
                cut.low, cut.high = max(low, cut.low), min(high, cut.high)
                cut.fade = round(rng.uniform(0.02, 0.15) * SAMPLE_RATE)
        return cut

    def _cut(self, anchor: int, rng: np.random.Generator) -> _Cut:
        wanted = (1 + self.augment.speed) ** rng.triangular(-1, 0, 1)
        speed = float(_SPEEDS[np.abs(_SPEEDS - wanted).argmin()])
        place = self.timeline.excerpt_at(np.array(anchor))
        low, size = int(self.timeline.origins[place]), int(self.timeline.sizes[place])
        first = anchor - round((_LEAD + rng.uniform(0.05, 0.88) * _CROP_SAMPLES) * speed)
        return _Cut(anchor, first, speed, low, low + size)

    def _isolate_coughs(self, cut: _Cut, rng: np.random.Generator) -> None:
        """Keep one or two coughs of a fit, so that the model does not wait for a neighbour."""
        coughs = self.timeline.coughs
        first = int(np.searchsorted(coughs.starts, cut.anchor))
        last = first + int(rng.random() < 0.3 and coughs.starts[first + 1] < cut.high)
        low = max(cut.anchor - rng.uniform(0.02, 0.1) * SAMPLE_RATE, coughs.ends[first - 1])
        high = coughs.ends[last] + rng.uniform(0.05, 0.3) * SAMPLE_RATE
        cut.low = int(max(min(low, cut.anchor - 80), cut.low))
        cut.high = int(min(high, coughs.starts[last + 1] - 80, cut.high))
        cut.fade = round(np.clip(cut.high - coughs.ends[last], 240, 1200))

    def _samples(self, cut: _Cut) -> np.ndarray:
        place = int(self.timeline.excerpt_at(np.array(cut.anchor)))
        origin = int(self.timeline.origins[place])
        samples = np.zeros(round(MIXED_SAMPLES * cut.speed), np.float32)
        low, high = max(cut.low, cut.first), min(cut.high, cut.first + len(samples))
        part = samples[low - cut.first : max(high, low) - cut.first]
        part[:] = self.timeline.excerpts[place].samples(low - origin, max(high, low) - origin)
        if len(part):
            part -= part.mean()
            rise, fall = min(40, len(part)), min(cut.fade, len(part))
            part[:rise] *= np.linspace(0, 1, rise, dtype=np.float32)
            part[-fall:] *= np.linspace(1, 0, fall, dtype=np.float32)
        return samples[::-1] if cut.backwards else samples

    def _background(self, rng: np.random.Generator) -> np.ndarray:
        """Steady training audio, a recorded background or coloured noise, looped if it is short."""
        if len(self.steady) and rng.random() < 0.5:
            cut = self._cut(self.steady.draw(rng), rng)
            size = round(MIXED_SAMPLES * cut.speed)
            cut.first = max(min(cut.first, cut.high - size), cut.low)
            return np.resize(self._samples(cut)[: cut.high - cut.first], size)
        sounds = self.backgrounds[rng.integers(len(self.backgrounds))]
        sound = sounds[int(rng.integers(len(sounds)))]
        first = rng.integers(max(len(sound) - MIXED_SAMPLES, 1))
        return np.resize(sound[first : first + MIXED_SAMPLES], MIXED_SAMPLES)

    def _labels(
        self, cuts: list[_Cut], centres: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        timeline = self.timeline
        columns = [(c.anchor, c.first, c.speed, c.low, c.high) for c in cuts]
        anchor, first, speed, low, high = np.array(columns).T[..., None]
        backwards = np.array([[cut.backwards] for cut in cuts])
        moments = first + centres * speed
        heard = (moments >= low) & (moments < high) & ~backwards
        nearest = timeline.coughs.nearest_start(moments)
        distance = np.minimum(np.abs(moments - nearest) / speed / _ONSET_WIDTH, 3)
        onset = np.exp(-(distance**4)) * ((nearest >= low) & (nearest < high) & ~backwards)
        inside = timeline.coughs.touch(moments, moments) & heard
        unknown = timeline.unknown.touch(moments, moments) & heard & ~inside & (onset < 0.01)
        place = timeline.excerpt_at(anchor)
        cells = self.cells.firsts[place] + (moments - timeline.origins[place]) // CELL_SAMPLES
        blamed = heard & ~unknown & ~inside & (onset < 0.01)
        targets = np.stack([onset, inside], axis=2).astype(np.float32)
        return targets, ~unknown, np.where(blamed, cells, -1).astype(np.int64)
