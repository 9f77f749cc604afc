"""How many sounds of a population are coughs, from random samples of its strata."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.signal import convolve
from scipy.stats import betabinom

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Stratum:
    """`size` sounds, of which a listener `heard` a random sample, with `hits` and `unsure` ones."""

    size: int
    heard: int
    hits: int
    unsure: int = 0

    @property
    def estimate(self) -> float:
        sure = self.heard - self.unsure
        return self.size * self.hits / sure if sure else np.nan if self.size else 0.0


def _unheard_hits(stratum: Stratum, hits: int) -> np.ndarray:
    """The probability of each number of hits among the sounds not heard, under Jeffreys's prior."""
    rest = stratum.size - stratum.heard
    return betabinom.pmf(np.arange(rest + 1), rest, hits + 0.5, stratum.heard - hits + 0.5)


def _quantile(parts: list[np.ndarray], share: float) -> int:
    return int(reduce(convolve, parts, np.ones(1)).cumsum().searchsorted(share))


def estimate_total(strata: Sequence[Stratum]) -> tuple[float, int, int]:
    """The number of hits in all strata, and the ends of its 95% interval.

    The lower end takes no unsure sound for a hit, and the upper end takes all. As is usual with
    Jeffreys's interval, a sample without any hit leaves the lower end at none, and one of nothing
    but hits puts the upper end at all.
    """
    low, high, below, above = 0, 0, [], []
    for each in strata:
        most = each.hits + each.unsure
        low, high = low + each.hits, high + (each.size if most == each.heard else most)
        if each.hits:
            below.append(_unheard_hits(each, each.hits))
        if most < each.heard:
            above.append(_unheard_hits(each, most))
    tail = (1 - CONFIDENCE) / 2
    estimate = sum(each.estimate for each in strata)
    return estimate, low + _quantile(below, tail), high + _quantile(above, 1 - tail)
