"""Choose the sounds of a frame detector's training crops, and make their targets.

All excerpts lie end to end on one `Timeline`, so that a whole batch is drawn and labelled with a
few array operations. A crop is cut around an anchor: a cough's onset, or the sharpest rise in a
half-second cell of other audio. The augmenter then does the cutting and mixing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from coughnet.common.config import Config
from coughnet.data.audio import cuts
from coughnet.data.excerpts import Excerpt, level_samples, no_spans

_GAP_S = 20  # Between two excerpts on the timeline.
_CELL_LEVELS = 12  # Other sounds are drawn and mined in cells of about half a second.
_SILENT_DB = -90.0
_STEADY_DB = 15.0  # Audio whose level varies by less than this can serve as a background.
_CLEAR_S = 7.0  # No crop reaches this far from its anchor.
_PSEUDO_LABEL_WEIGHT = 0.35  # How often such an onset is drawn, relative to a person's label.
_ONSET_WIDTH_S = 0.045


class Spans:
    """Sorted spans on the timeline, which answer for many moments at once."""

    def __init__(self, spans: np.ndarray) -> None:
        padded = np.concatenate([[[-1e15, -1e15]], spans[np.argsort(spans[:, 0])], [[1e15, 1e15]]])
        self.starts, self.ends = padded[:, 0], np.maximum.accumulate(padded[:, 1])

    def touch(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Whether any span overlaps the time from `first` to `last`."""
        return self.ends[np.searchsorted(self.starts, last, "right") - 1] > first

    def nearest_start(self, moments: np.ndarray) -> np.ndarray:
        after = np.searchsorted(self.starts, moments)
        earlier, later = self.starts[after - 1], self.starts[after]
        return np.where(moments - earlier < later - moments, earlier, later)


class Timeline:
    """Excerpts one after the other, so far apart that no crop reaches two. Times are seconds.

    Attributes:
        origins: Where each excerpt begins.
    """

    def __init__(self, excerpts: Sequence[Excerpt]) -> None:
        self.excerpts = excerpts
        self.lengths = np.array([excerpt.seconds for excerpt in excerpts])
        self.origins = np.cumsum(self.lengths + _GAP_S) - self.lengths
        self.coughs = self._spans([excerpt.coughs for excerpt in excerpts])
        self.unknown = self._spans([excerpt.unknown for excerpt in excerpts])

    def _spans(self, own: list[np.ndarray]) -> Spans:
        placed = (
            np.clip(spans, 0, length) + origin
            for spans, origin, length in zip(own, self.origins, self.lengths, strict=True)
        )
        return Spans(np.concatenate([no_spans(), *placed]))

    def excerpt_at(self, moments: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.origins, moments, "right") - 1

    def is_clear(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Whether the time from `first` to `last` is known to hold no cough."""
        return ~self.coughs.touch(first, last) & ~self.unknown.touch(first, last)


@dataclass(frozen=True)
class Anchors:
    """Moments on the timeline to cut crops around, and the cumulative sum of their weights."""

    moments: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def of(cls, moments: np.ndarray, weights: np.ndarray) -> "Anchors":
        return cls(moments[weights > 0], np.cumsum(weights[weights > 0], dtype=float))

    def __len__(self) -> int:
        return len(self.moments)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        total = self.cumulative[-1] if count else 0
        return self.moments[self.cumulative.searchsorted(rng.random(count) * total)]


def _balanced(weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Give each group the square root of its total, so that a large corpus drowns no small one."""
    return weights / np.sqrt(np.maximum(np.bincount(groups, weights), 1e-9))[groups]


def _cough_anchors(timeline: Timeline, source_weights: np.ndarray) -> Anchors:
    """Every cough's onset, weighted by its source and by who labelled it."""
    onsets = timeline.coughs.starts[1:-1]
    owners = [timeline.excerpts[at] for at in timeline.excerpt_at(onsets)]
    sources = np.array([excerpt.source for excerpt in owners], int)
    trust = [1.0 if excerpt.holds_cough_s is None else _PSEUDO_LABEL_WEIGHT for excerpt in owners]
    weights = _balanced(np.ones(len(onsets)), sources) * source_weights[sources] * trust
    return Anchors.of(onsets, weights)


def _cells(excerpt: Excerpt) -> tuple[np.ndarray, np.ndarray, bool]:
    """An excerpt's cells: where each rises most sharply, and its weight for being drawn.

    Returns:
        Those places as indices of levels. The weights, which favour loud sounds that stand out from
        their surroundings. And whether the whole excerpt is steady enough to be a background.
    """
    level = excerpt.level_db()
    level = np.pad(level, (0, -len(level) % _CELL_LEVELS), constant_values=-120.0)
    floor = np.maximum(scipy.ndimage.minimum_filter1d(level, 25, mode="nearest"), _SILENT_DB)
    heard = np.maximum(level, level.max() - 40)
    before = scipy.ndimage.minimum_filter1d(heard, 4, origin=1, mode="nearest")
    sharpest = (2 * level - before).reshape(-1, _CELL_LEVELS).argmax(1)
    rise, loudest = ((x.reshape(-1, _CELL_LEVELS).max(1)) for x in (level - floor, level))
    salience = np.clip(rise / 20, 0.3, 1) ** 2 * np.where(loudest > level.max() - 25, 1, 0.25)
    low, high = np.quantile(level, [0.15, 0.98])
    steady = excerpt.seconds >= 3.5 and low > _SILENT_DB and high - low < _STEADY_DB
    moments = np.arange(len(rise)) * _CELL_LEVELS + np.maximum(sharpest - 1, 0)
    return moments, salience * (loudest > _SILENT_DB), bool(steady)


class Cells:
    """The timeline in half seconds, by which other sounds are drawn and hard negatives are mined.

    Attributes:
        moments: Each cell's anchor on the timeline.
        steady: Whether it belongs to an excerpt that can serve as a background.
    """

    def __init__(
        self, timeline: Timeline, source_weights: np.ndarray, sound_weights: Mapping[str, float]
    ) -> None:
        excerpts = timeline.excerpts
        moments, salience, steady = zip(*map(_cells, excerpts), strict=True)
        counts = np.array([len(each) for each in moments])
        level_s = level_samples(excerpts[0].sample_rate) / excerpts[0].sample_rate
        self._firsts, self._cell_s = np.cumsum(counts) - counts, _CELL_LEVELS * level_s
        self.moments = np.concatenate(moments) * level_s + np.repeat(timeline.origins, counts)
        self.steady = np.repeat(steady, counts)
        self._salience = np.concatenate(salience)
        self._sources = np.repeat([excerpt.source for excerpt in excerpts], counts)
        emphasis = [sound_weights.get(excerpt.sound, 1.0) for excerpt in excerpts]
        self._emphasis = np.repeat(emphasis, counts) * source_weights[self._sources]

    def __len__(self) -> int:
        return len(self.moments)

    def at(self, excerpts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """The numbers of the cells that hold these moments of these excerpts."""
        cells = self._firsts[excerpts] + (seconds / self._cell_s).astype(np.int64)
        return np.minimum(cells, len(self) - 1)

    def weights(self, timeline: Timeline) -> np.ndarray:
        """Each cell's weight for being drawn, which is 0 where a cough is or may be."""
        moments = self.moments
        free = ~timeline.coughs.touch(moments - self._cell_s / 2, moments + self._cell_s)
        free &= ~timeline.unknown.touch(moments, moments)
        return _balanced(self._salience * free, self._sources) * self._emphasis

    def far_from_coughs(self, timeline: Timeline) -> np.ndarray:
        """Which cells lie so far from any cough that no crop around them reaches one."""
        return timeline.is_clear(self.moments - _CLEAR_S, self.moments + _CLEAR_S)


class CropSampler:
    """Draws coughs and other sounds. Both get the same places, overlaps and backgrounds."""

    def __init__(
        self, excerpts: Sequence[Excerpt], source_weights: np.ndarray, config: Config, crop_s: float
    ) -> None:
        self.config, self.source_weights, self.crop_s = config, source_weights, crop_s
        self.cells = Cells(Timeline(excerpts), source_weights, config.crops.sound_weights)

    def update(self, excerpts: Sequence[Excerpt], hardness: np.ndarray) -> None:
        """Draw from now on by these labels, and by each cell's mean false onset probability."""
        self.timeline, cells = Timeline(excerpts), self.cells
        weights, clear = cells.weights(self.timeline), cells.far_from_coughs(self.timeline)
        self.coughs = _cough_anchors(self.timeline, self.source_weights)
        self.others = Anchors.of(cells.moments, weights)
        self.hard = Anchors.of(cells.moments, weights * hardness**0.8)
        self.clear = Anchors.of(cells.moments, weights * clear)
        self.steady = Anchors.of(cells.moments, cells.steady * clear * (weights > 0) * 1.0)

    def sounds(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each crop's main sound, as a table of `cuts`: a cough, a hard negative or another."""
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
        """A second sound, which is never a cough, for some of the crops."""
        rows = np.flatnonzero(rng.random(count) < self.config.crops.overlap * bool(len(self.clear)))
        sounds = self._cuts(self.clear.draw(len(rows), rng), rng)
        sounds["waveform"] = rows
        sounds["level_db"] = rng.uniform(*self.config.crops.overlap_db, len(rows))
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
        """Cuts that put each of these moments at a random place in its crop."""
        clip, count = self.timeline.excerpt_at(moments), len(moments)
        shifted = rng.random(count) < self.config.augment.shift
        at_s = self.crop_s * np.where(shifted, rng.uniform(0.05, 0.88, count), 0.5)
        return cuts(clip, anchor_s=moments - self.timeline.origins[clip], at_s=at_s)

    def _around_coughs(self, onsets: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """The start, end and fade that keep one or two coughs of a bout, and mute the rest."""
        starts, ends, count = self.timeline.coughs.starts, self.timeline.coughs.ends, len(onsets)
        first = np.searchsorted(starts, onsets)
        same = self.timeline.excerpt_at(starts[first + 1]) == self.timeline.excerpt_at(onsets)
        last = first + (same & (first + 2 < len(starts)) & (rng.random(count) < 0.3))
        low = np.maximum(onsets - rng.uniform(0.02, 0.1, count), ends[first - 1])
        high = np.minimum(ends[last] + rng.uniform(0.05, 0.3, count), starts[last + 1] - 0.01)
        return [np.minimum(low, onsets - 0.01), high, np.clip(high - ends[last], 0.03, 0.15)]

    def _around_others(self, moments: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """Isolate other sounds as coughs are, so that silence around a sound says nothing."""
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
