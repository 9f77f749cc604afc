"""The sounds that a model scored, as seconds that a person can be asked about, and their strata."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from coughnet.models.speakers import PARTNER, UNSURE
from coughnet.study.findings import SCORE, START, Entry, whose

SNIPPET_S = 1.0
STRATA = ("counted", "whose unsure", "left out", "near miss", "rejected")
"""The groups that are sampled at random. Saved answers name them, and a manifest's row in which
any cell says "partner" is a partner's cough. So the coughs given to the partner are "left out"."""
COUNTED, WHOSE_UNSURE, LEFT_OUT, NEAR_MISS, REJECTED = STRATA
WHOSE_STRATA = {WHOSE_UNSURE: UNSURE, LEFT_OUT: PARTNER}

_STRATUM_SHARES = (2, 1, 1, 1, 1)
_NEAR_LOGITS = 2.0
_HALF_S = SNIPPET_S / 2
_USUAL_LEAD_S, _LEAD_LIMITS_S = (0.1, 0.35), (0.04, 0.46)
_CLEARANCE_S = 0.08


def sounds_of(entry: Entry, threshold: float) -> pd.DataFrame:
    """A recording's counted and rejected sounds, as `described` gives them, and `whose`."""
    rows = np.concatenate([entry.coughs, entry.near_misses()])
    counted = np.arange(len(rows)) < len(entry.coughs)
    sounds = described(rows[:, START], rows[:, SCORE], counted, threshold, entry.gate is None)
    return sounds.assign(whose=whose(rows)[sounds.index]) if entry.attributed else sounds


def described(
    onsets: np.ndarray, scores: np.ndarray, counted: np.ndarray, threshold: float, by_isa: bool
) -> pd.DataFrame:
    """The `start` of each sound's second, and its `margin` from the threshold."""
    margins = np.abs(scores - threshold) if by_isa else logit_margin(scores, threshold)
    columns = {"start": snippet_starts(onsets, counted), "model_score": scores, "counted": counted}
    return pd.DataFrame(columns | {"margin": margins, "onset": onsets}).dropna(subset="start")


def logit_margin(scores: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    score, limit = (np.clip(each, 1e-9, 1 - 1e-9) for each in (scores, threshold))
    return np.abs(np.log(score / (1 - score)) - np.log(limit / (1 - limit)))


def strata_of(sounds: pd.DataFrame) -> np.ndarray:
    """Most missed coughs lie among the near misses, so those are sampled apart from the rest."""
    rules = {name: sounds["whose"] == w for name, w in WHOSE_STRATA.items() if "whose" in sounds}
    rules |= {COUNTED: sounds["counted"], NEAR_MISS: sounds["margin"] < _NEAR_LOGITS}
    return np.select(list(rules.values()), list(rules), REJECTED)


def stratified(strata: np.ndarray, size: int, more_unsure: int = 0) -> list[tuple[np.ndarray, int]]:
    """The places of each stratum's sounds, and how many of them a sample of this size takes."""
    members = [np.flatnonzero(strata == name) for name in STRATA]
    sizes = share_out(size, [len(each) for each in members], _STRATUM_SHARES)
    unsure = STRATA.index(WHOSE_UNSURE)
    sizes[unsure] = min(sizes[unsure] + more_unsure, len(members[unsure]))
    return list(zip(members, sizes.tolist(), strict=True))


def share_out(budget: int, limits: Sequence[int], weights: Sequence[int] = ()) -> np.ndarray:
    """Split a budget by weights, or equally. What one part cannot take goes to the others."""
    shares, step = np.zeros(len(limits), int), 1 / np.array(weights or [1] * len(limits))
    for _ in range(min(budget, sum(limits))):
        shares[np.where(shares < limits, (shares + 0.5) * step, np.inf).argmin()] += 1
    return shares


def _lead_limits(onsets: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most lead that keep the sorted `others` out of each first half."""
    around = np.concatenate([[-np.inf], others, [np.inf]])
    before = onsets - around[around.searchsorted(onsets, "left") - 1]
    after = around[around.searchsorted(onsets, "right")] - onsets
    least, most = _LEAD_LIMITS_S
    return np.maximum(_HALF_S + _CLEARANCE_S - after, least), np.minimum(
        before - _CLEARANCE_S, most
    )


def snippet_starts(onsets: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Where each sound's second begins, so that no other sound begins in its first half.

    "A cough begins in the first half" is then an answer about this sound, and not about its
    neighbour in a fit. A rejected sound that cannot be parted from the counted ones gets NaN.
    """
    least, most = _lead_limits(onsets, np.sort(onsets))
    crowded = least > most
    least[crowded], most[crowded] = _lead_limits(onsets[crowded], np.sort(onsets[counted]))
    # The lead varies, so that a model does not learn one position, but is fixed for a sound.
    wanted = np.interp(onsets * 618.034 % 1, (0, 1), _USUAL_LEAD_S)
    leads = np.where(least <= most, np.clip(wanted, least, most), (least + most) / 2)
    starts = np.maximum(onsets - leads.clip(*_LEAD_LIMITS_S), 0).round(3)
    return np.where((least <= most) | counted, starts, np.nan)
