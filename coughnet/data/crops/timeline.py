"""A frame detector's training audio laid end to end, with what is known about each moment."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from coughnet.common.cache import MappedArray

LEVEL_S = 0.04
"""A level is measured this often, and every excerpt is padded to a whole number of levels."""

_GAP_S = 20


def no_spans() -> np.ndarray:
    return np.empty((0, 2))


@dataclass(frozen=True)
class Excerpt:
    """A recording, a clip or a snippet, as one stretch of decoded audio.

    Attributes:
        audio: The samples of many excerpts, of which this one has `size` from `first` on.
        levels: The level in dB of every `LEVEL_S` of `audio`.
        coughs: Each cough's start and end in seconds, `(coughs, 2)`.
        unknown: Spans that teach nothing, such as a partner's coughs.
        holds_cough_s: For audio whose onsets nobody marked: a cough begins before this time.
            The model labels such audio itself. None where the labels are complete.
        source: The number of its manifest or corpus.
    """

    audio: np.ndarray | MappedArray
    levels: np.ndarray | MappedArray
    first: int
    size: int
    sample_rate: int
    patient: str = ""
    sound: str = ""
    source: int = 0
    coughs: np.ndarray = field(default_factory=no_spans)
    unknown: np.ndarray = field(default_factory=no_spans)
    holds_cough_s: float | None = None

    @property
    def seconds(self) -> float:
        return self.size / self.sample_rate

    def samples(self) -> np.ndarray:
        """As they are stored, without a copy."""
        return self.audio[self.first : self.first + self.size]

    def level_db(self) -> np.ndarray:
        each = level_samples(self.sample_rate)
        first = self.first // each
        return np.asarray(self.levels[first : first - (-self.size // each)], np.float32)


def level_samples(sample_rate: int) -> int:
    return round(LEVEL_S * sample_rate)


def level_db(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """The level of every `LEVEL_S`, whose multiple the length must be."""
    frames = samples.reshape(-1, level_samples(sample_rate)).astype(np.float32)
    return 10 * np.log10(frames.var(axis=1) + 1e-12)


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
