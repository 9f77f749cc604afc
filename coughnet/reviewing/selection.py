"""Spend a budget of items: on a random sample, and on the sounds that teach a model most."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coughnet.common.seeds import generator
from coughnet.formats.manifest import class_of
from coughnet.reviewing.pool import Pool

COUNTED, NEAR_MISS, REJECTED = STRATA = ("counted", "near miss", "rejected")
"""The groups that are sampled at random. Each is also a value of an item's `picked`."""
UNCERTAIN, DISPUTED = "uncertain", "disputed"

_STRATUM_SHARES = (2, 1, 1)
_NEAR_LOGITS = 2.0
# Each further sound from one half minute counts as this much less uncertain, so that one barking
# dog does not take the whole budget.
_EPISODE_S, _EPISODE_LOGITS = 30, 0.2


@dataclass(frozen=True)
class Selection:
    """What a listener is asked.

    Attributes:
        items: Rows of the pool's sounds in the order of asking, with why each was `picked`.
        strata: How many `sounds` each `patient` has in each `stratum`.
    """

    items: pd.DataFrame
    strata: pd.DataFrame


def share_out(budget: int, limits: Sequence[int], weights: Sequence[int] = ()) -> np.ndarray:
    """Split a budget by weights, or equally. What one part cannot take goes to the others."""
    shares, step = np.zeros(len(limits), int), 1 / np.array(weights or [1] * len(limits))
    for _ in range(min(budget, sum(limits))):
        shares[np.where(shares < limits, (shares + 0.5) * step, np.inf).argmin()] += 1
    return shares


def strata_of(sounds: pd.DataFrame) -> np.ndarray:
    """Most missed coughs lie among the near misses, so those are sampled apart from the rest."""
    return np.select([sounds["counted"], sounds["margin"] < _NEAR_LOGITS], STRATA[:2], REJECTED)


def random_sample(sounds: pd.DataFrame, size: int, rng: np.random.Generator) -> pd.DataFrame:
    strata = strata_of(sounds)
    members = [np.flatnonzero(strata == name) for name in STRATA]
    sizes = share_out(size, [len(each) for each in members], _STRATUM_SHARES)
    drawn = [rng.choice(each, n, replace=False) for each, n in zip(members, sizes, strict=True)]
    return sounds.iloc[np.concatenate(drawn)].assign(picked=strata[np.concatenate(drawn)])


def most_uncertain(sounds: pd.DataFrame, size: int) -> pd.DataFrame:
    """Those nearest to the threshold, as many from above it as from below."""
    ranked = sounds.sort_values("margin", kind="stable")
    episodes = [ranked["path"], ranked["start"] // _EPISODE_S, ranked["counted"]]
    doubt = ranked["margin"] + _EPISODE_LOGITS * ranked.groupby(episodes).cumcount()
    ranked = ranked.iloc[doubt.to_numpy().argsort(kind="stable")]
    sides = [ranked[ranked["counted"]], ranked[~ranked["counted"]]]
    sizes = share_out(size, [len(side) for side in sides])
    picks = pd.concat(side.head(n) for side, n in zip(sides, sizes, strict=True))
    return picks.assign(picked=UNCERTAIN)


def select(
    pool: Pool, items: int, random_share: float, seed: int, answered: Collection[tuple[str, float]]
) -> Selection:
    """Equal parts for the patients, each shuffled, so that stopping early leaves a random sample.

    Args:
        answered: The path and start of sounds that teach nothing new. The random sample may still
            draw them, since it must give every sound the same chance.
    """
    if pool.labelled:
        return Selection(_most_disputed(pool.sounds, items), pd.DataFrame())
    patients = dict(list(pool.sounds.groupby("patient", sort=False)))
    budgets, parts, strata = share_out(items, [len(own) for own in patients.values()]), [], []
    for (patient, own), budget in zip(patients.items(), budgets, strict=True):
        rng = generator(seed, "review", patient)
        sample = random_sample(own, round(random_share * budget), rng)
        rest = own.drop(index=sample.index)
        if answered:
            rest = rest[~pd.MultiIndex.from_frame(rest[["path", "start"]]).isin(list(answered))]
        part = pd.concat([sample, most_uncertain(rest, budget - len(sample))])
        parts.append(part.iloc[rng.permutation(len(part))])
        names = strata_of(own)
        strata += [(patient, name, (names == name).sum()) for name in STRATA]
    return Selection(
        pd.concat(parts), pd.DataFrame(strata, columns=["patient", "stratum", "sounds"])
    )


def _most_disputed(sounds: pd.DataFrame, size: int) -> pd.DataFrame:
    """First the labels that the model contradicts most firmly, then those it only just shares."""
    agrees = sounds["counted"] == (sounds["label"].map(class_of) == 1)
    order = np.where(agrees, sounds["margin"], -sounds["margin"]).argsort(kind="stable")
    return sounds.assign(picked=np.where(agrees, UNCERTAIN, DISPUTED)).iloc[order[:size]]
