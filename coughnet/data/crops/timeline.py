"""The detector's training audio laid end to end, with what is known about every moment of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from coughnet.data.bank import Bank
from coughnet.features.logmel import SAMPLE_RATE

LEVEL_SAMPLES = 320
"""A level is measured every 40 ms, and every excerpt is padded to a whole number of these."""


def no_spans() -> np.ndarray:
    return np.empty((0, 2))


@dataclass(frozen=True)
class Excerpt:
    """A recording, a clip or a snippet, as one stretch of decoded 8 kHz audio.

    Attributes:
        audio: The samples of many excerpts, of which this one has `size` from `first` on.
        levels: The level in dB of every `LEVEL_SAMPLES` of `audio`.
        coughs: Each cough's start and end in seconds, `(coughs, 2)`.
        unknown: Spans that teach nothing, such as a partner's coughs.
        holds_cough_s: For audio whose onsets nobody marked: a cough begins before this time.
            The model labels such audio itself. None where the labels are complete.
        source: The number of its manifest or corpus.
    """

    audio: np.ndarray | Bank
    levels: np.ndarray | Bank
    first: int
    size: int
    patient: str = ""
    sound: str = ""
    source: int = 0
    coughs: np.ndarray = field(default_factory=no_spans)
    unknown: np.ndarray = field(default_factory=no_spans)
    holds_cough_s: float | None = None

    @property
    def seconds(self) -> float:
        return self.size / SAMPLE_RATE

    def samples(self, first: int = 0, last: int | None = None) -> np.ndarray:
        last = self.size if last is None else min(last, self.size)
        return self.audio[self.first + first : self.first + last].astype(np.float32)

    def level_db(self) -> np.ndarray:
        first = self.first // LEVEL_SAMPLES
        return np.asarray(self.levels[first : first - (-self.size // LEVEL_SAMPLES)], np.float32)


def level_db(samples: np.ndarray) -> np.ndarray:
    """The level of every `LEVEL_SAMPLES`, whose multiple the length must be."""
    frames = samples.reshape(-1, LEVEL_SAMPLES).astype(np.float32)
    return 10 * np.log10(frames.var(axis=1) + 1e-12)


class Spans:
    """Sorted spans on the timeline, in samples, which answer for many moments at once."""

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
    """Excerpts one after the other, so far apart that no crop reaches two.

    Attributes:
        origins: Where each excerpt begins, in samples.
    """

    _GAP = 20 * SAMPLE_RATE

    def __init__(self, excerpts: Sequence[Excerpt]) -> None:
        self.excerpts = excerpts
        self.sizes = np.array([excerpt.size for excerpt in excerpts], np.int64)
        self.origins = np.cumsum(self.sizes + self._GAP) - self.sizes
        self.coughs = self._spans([excerpt.coughs for excerpt in excerpts])
        self.unknown = self._spans([excerpt.unknown for excerpt in excerpts])

    def _spans(self, seconds: list[np.ndarray]) -> Spans:
        placed = (
            np.clip(spans * SAMPLE_RATE, 0, size) + origin
            for spans, origin, size in zip(seconds, self.origins, self.sizes, strict=True)
        )
        return Spans(np.concatenate([no_spans(), *placed]))

    def excerpt_at(self, moments: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.origins, moments, "right") - 1

    def is_clear(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Whether the time from `first` to `last` is known to hold no cough."""
        return ~self.coughs.touch(first, last) & ~self.unknown.touch(first, last)
