"""Choose what a batch of crops is made of, and label it. The augmenter does the arithmetic."""

from collections.abc import Sequence

import numpy as np

from coughnet.common.config import Config
from coughnet.data.audio import cuts
from coughnet.data.crops.anchors import Anchors, Cells, cough_anchors
from coughnet.data.crops.timeline import Excerpt, Timeline

_ONSET_WIDTH_S = 0.045
_OVERLAP_DB = (-28.0, 0.0)


class CropSampler:
    """Draws coughs and other sounds. Both get the same places, overlaps and backgrounds."""

    def __init__(
        self, excerpts: Sequence[Excerpt], source_weights: np.ndarray, config: Config, crop_s: float
    ) -> None:
        self.config, self.source_weights, self.crop_s = config, source_weights, crop_s
        self.cells = Cells(Timeline(excerpts), source_weights, config.crops.sound_weights)

    def update(self, excerpts: Sequence[Excerpt], alarm: np.ndarray) -> None:
        """Take on the labels of the audio, and how cough-like each cell has seemed."""
        self.timeline, cells = Timeline(excerpts), self.cells
        weights, alone = cells.weights(self.timeline), cells.alone(self.timeline)
        self.coughs = cough_anchors(self.timeline, self.source_weights)
        self.others = Anchors.of(cells.moments, weights)
        self.hard = Anchors.of(cells.moments, weights * alarm**0.8)
        self.lone = Anchors.of(cells.moments, weights * alone)
        self.steady = Anchors.of(cells.moments, cells.steady * alone * (weights > 0) * 1.0)

    def sounds(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The cuts of each crop's main sound."""
        crops, chance = self.config.crops, rng.random(count)
        of_coughs = crops.cough_share + self.config.augment.reverse if len(self.others) else 1
        cough = (chance < of_coughs) & bool(len(self.coughs))
        hard = rng.random(count) < self.config.training.hard_negative_share * bool(len(self.hard))
        moments = np.empty(count)
        kinds = (self.coughs, cough), (self.hard, ~cough & hard), (self.others, ~cough & ~hard)
        for anchors, rows in kinds:
            moments[rows] = anchors.draw(int(rows.sum()), rng)
        sounds = self._cuts(moments, rng)
        past = chance - crops.cough_share
        sounds["backwards"] = cough & (past >= 0) & (past < self.config.augment.reverse)
        isolated = rng.random(count) < crops.isolate
        for limits, rows in ((self._around_coughs, cough), (self._around_others, ~cough)):
            rows = rows & isolated
            origin = self.timeline.origins[sounds["clip"][rows]]
            low, high, sounds["fade_s"][rows] = limits(moments[rows], rng)
            sounds["low_s"][rows], sounds["high_s"][rows] = low - origin, high - origin
        return sounds

    def overlaps(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Second sounds for some of the crops."""
        rows = np.flatnonzero(rng.random(count) < self.config.crops.overlap * bool(len(self.lone)))
        sounds = self._cuts(self.lone.draw(len(rows), rng), rng)
        sounds["waveform"], sounds["level_db"] = rows, rng.uniform(*_OVERLAP_DB, len(rows))
        return sounds

    def backgrounds(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """For each crop, a stretch of steady training audio that fills it, if there is any."""
        sounds = self._cuts(self.steady.draw(count if len(self.steady) else 0, rng), rng)
        lengths = self.timeline.lengths[sounds["clip"]]
        half = np.minimum(lengths / 2, 0.9 * self.crop_s)
        sounds["anchor_s"] = sounds["anchor_s"].clip(half, lengths - half)
        sounds["at_s"] = 0.4 * self.crop_s
        return sounds

    def _cuts(self, moments: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        clip, count = self.timeline.excerpt_at(moments), len(moments)
        shifted = rng.random(count) < self.config.augment.shift
        at_s = self.crop_s * np.where(shifted, rng.uniform(0.05, 0.88, count), 0.5)
        return cuts(clip, anchor_s=moments - self.timeline.origins[clip], at_s=at_s)

    def _around_coughs(self, onsets: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """Keep one or two coughs of a bout, so that the model does not wait for a neighbour."""
        starts, ends, count = self.timeline.coughs.starts, self.timeline.coughs.ends, len(onsets)
        first = np.searchsorted(starts, onsets)
        same = self.timeline.excerpt_at(starts[first + 1]) == self.timeline.excerpt_at(onsets)
        last = first + (same & (first + 2 < len(starts)) & (rng.random(count) < 0.3))
        low = np.maximum(onsets - rng.uniform(0.02, 0.1, count), ends[first - 1])
        high = np.minimum(ends[last] + rng.uniform(0.05, 0.3, count), starts[last + 1] - 0.01)
        return [np.minimum(low, onsets - 0.01), high, np.clip(high - ends[last], 0.03, 0.15)]

    def _around_others(self, moments: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        low = moments - rng.uniform(0.0, 0.1, len(moments))
        high = moments + rng.uniform(0.35, 1.2, len(moments))
        widened = np.where(self.timeline.is_clear(low, high), 0, np.inf)
        return [low - widened, high + widened, rng.uniform(0.02, 0.15, len(moments))]

    def labels(
        self, sounds: np.ndarray, speeds: np.ndarray, times_s: np.ndarray, step_s: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The labels, weights and cells of a `CropBatch`, for steps at these times of each crop."""
        timeline, sounds, speeds = self.timeline, sounds[:, None], speeds[:, None]
        origin, forwards = timeline.origins[sounds["clip"]], ~sounds["backwards"]
        low = origin + np.maximum(sounds["low_s"], 0)
        high = origin + np.minimum(sounds["high_s"], timeline.lengths[sounds["clip"]])
        moments = origin + sounds["anchor_s"] + (times_s - sounds["at_s"]) * speeds
        heard = (moments >= low) & (moments < high) & forwards
        nearest = timeline.coughs.nearest_start(moments)
        width = max(_ONSET_WIDTH_S, 0.75 * step_s) * speeds
        distance = np.minimum(np.abs(moments - nearest) / width, 3).astype(np.float32)
        onset = np.exp(-np.square(distance * distance))
        onset *= (nearest >= low) & (nearest < high) & forwards
        inside = timeline.coughs.touch(moments, moments) & heard
        no_cough = heard & ~inside & (onset < 0.01)
        unknown = timeline.unknown.touch(moments, moments) & no_cough
        cells = self.cells.at(sounds["clip"], moments - origin)
        weights = (~unknown).astype(np.float32)
        return np.stack([onset, inside], axis=2), weights, np.where(no_cough & ~unknown, cells, -1)
