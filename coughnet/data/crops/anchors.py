"""The moments on which crops are centred, and how likely each is to be drawn."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from coughnet.data.crops.timeline import Excerpt, Timeline, level_samples

_CELL_LEVELS = 12  # Other sounds are drawn and mined in cells of about half a second.
_SILENT_DB = -90.0
_STEADY_DB = 15.0
_CLEAR_S = 7.0
# An onset that a person marked is drawn this much more readily than one that the model marked.
_MODEL_LABELLED = 0.35


@dataclass(frozen=True)
class Anchors:
    """Moments on the timeline, with their chances summed up for drawing."""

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


def cough_anchors(timeline: Timeline, source_weights: np.ndarray) -> Anchors:
    """Every cough's onset."""
    onsets = timeline.coughs.starts[1:-1]
    owners = [timeline.excerpts[at] for at in timeline.excerpt_at(onsets)]
    sources = np.array([excerpt.source for excerpt in owners], int)
    trust = [1.0 if excerpt.holds_cough_s is None else _MODEL_LABELLED for excerpt in owners]
    weights = _balanced(np.ones(len(onsets)), sources) * source_weights[sources] * trust
    return Anchors.of(onsets, weights)


def _cells(excerpt: Excerpt) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each cell's sharpest rise, in levels, and how lively it is, and whether all is steady."""
    level = excerpt.level_db()
    level = np.pad(level, (0, -len(level) % _CELL_LEVELS), constant_values=-120.0)
    floor = np.maximum(scipy.ndimage.minimum_filter1d(level, 25, mode="nearest"), _SILENT_DB)
    heard = np.maximum(level, level.max() - 40)
    before = scipy.ndimage.minimum_filter1d(heard, 4, origin=1, mode="nearest")
    sharpest = (2 * level - before).reshape(-1, _CELL_LEVELS).argmax(1)
    rise, loudest = ((x.reshape(-1, _CELL_LEVELS).max(1)) for x in (level - floor, level))
    lively = np.clip(rise / 20, 0.3, 1) ** 2 * np.where(loudest > level.max() - 25, 1, 0.25)
    low, high = np.quantile(level, [0.15, 0.98])
    steady = excerpt.seconds >= 3.5 and low > _SILENT_DB and high - low < _STEADY_DB
    moments = np.arange(len(rise)) * _CELL_LEVELS + np.maximum(sharpest - 1, 0)
    return moments, lively * (loudest > _SILENT_DB), bool(steady)


class Cells:
    """Every half second of the timeline, as a candidate for a crop of another sound."""

    def __init__(
        self, timeline: Timeline, source_weights: np.ndarray, sound_weights: Mapping[str, float]
    ) -> None:
        excerpts = timeline.excerpts
        moments, lively, steady = zip(*map(_cells, excerpts), strict=True)
        counts = np.array([len(each) for each in moments])
        level_s = level_samples(excerpts[0].sample_rate) / excerpts[0].sample_rate
        self._firsts, self._cell_s = np.cumsum(counts) - counts, _CELL_LEVELS * level_s
        self.moments = np.concatenate(moments) * level_s + np.repeat(timeline.origins, counts)
        self.steady = np.repeat(steady, counts)
        self._lively = np.concatenate(lively)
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
        """The chance of each cell; 0 where a cough is or may be."""
        moments = self.moments
        free = ~timeline.coughs.touch(moments - self._cell_s / 2, moments + self._cell_s)
        free &= ~timeline.unknown.touch(moments, moments)
        return _balanced(self._lively * free, self._sources) * self._emphasis

    def alone(self, timeline: Timeline) -> np.ndarray:
        """Which cells lie so far from any cough that no crop around them reaches one."""
        return timeline.is_clear(self.moments - _CLEAR_S, self.moments + _CLEAR_S)
