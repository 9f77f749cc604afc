"""Spend a budget of items: on a random sample, and on the model's least certain sounds."""

import io
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile

from coughnet.audio.decode import AudioError
from coughnet.common.errors import InputError, listed
from coughnet.common.hashing import generator
from coughnet.compute.threads import map_on_threads
from coughnet.formats.manifest import class_of
from coughnet.formats.paths import local_path
from coughnet.reviewing.pool import ReviewPool
from coughnet.study.snippets import (
    RATE,
    STRATA,
    WHOSE_STRATA,
    WHOSE_UNSURE,
    cut_seconds,
    share_out,
    strata_of,
    stratified,
)

UNCERTAIN, DISPUTED = "uncertain", "disputed"
"""With `STRATA`, the values of an item's `picked`."""

# Each further sound from one half minute counts as this much less uncertain, so that one barking
# dog does not take the whole budget.
_EPISODE_S, _EPISODE_LOGITS = 30, 0.2
_PEAK, _MOST_GAIN = 0.7, 300.0


@dataclass(frozen=True)
class Selection:
    """What a listener is asked.

    Attributes:
        items: Rows of the pool's sounds in the order of asking, with why each was `picked`.
        strata: How many `sounds` each `patient` has in each `stratum`.
        answered: The rest of the random sample, which has answers from earlier reviews. Each
            would have been asked after `place` of the items.
    """

    items: pd.DataFrame
    strata: pd.DataFrame
    answered: pd.DataFrame


def random_sample(
    sounds: pd.DataFrame, size: int, more_unsure: int, rng: np.random.Generator
) -> pd.DataFrame:
    """A sound's chance follows its weight, so that the sample's own weights are nearly equal."""
    strata, weights = strata_of(sounds), sounds["stands_for"].to_numpy(float, copy=True)
    drawn = []
    for members, n in stratified(strata, size, more_unsure):
        if n and np.ptp(weights[members]):
            chances = _chances(weights[members], n)
            weights[members] /= chances
            odds = np.maximum(1 - chances, 0) / chances * rng.pareto(1, len(members))
            drawn.append(members[odds.argsort(kind="stable")[:n]])  # Rosén's Pareto sampling.
        else:
            drawn.append(rng.choice(members, n, replace=False))
    return sounds.assign(picked=strata, stands_for=weights).iloc[np.concatenate(drawn)]


def _chances(weights: np.ndarray, size: int) -> np.ndarray:
    """In proportion to the weights, as far as none exceeds 1, and adding up to `size`."""
    falling = np.sort(weights)[::-1]
    scales = (size - np.arange(size)) / falling[::-1].cumsum()[::-1][:size]
    return np.minimum(weights * scales.max(), 1)


def most_uncertain(sounds: pd.DataFrame, size: int) -> pd.DataFrame:
    """Those nearest to the threshold, as many from above it as from below.

    A cough that could be either person's comes first among those above.
    """
    sounds = sounds.assign(margin=sounds["margin"].mask(strata_of(sounds) == WHOSE_UNSURE, -np.inf))
    ranked = sounds.sort_values("margin", kind="stable")
    recording, start = (
        ranked.get("cut_from", ranked["path"]),
        ranked.get("cut_at", ranked["start"]),
    )
    episodes = [recording, start // _EPISODE_S, ranked["counted"]]
    doubt = ranked["margin"] + _EPISODE_LOGITS * ranked.groupby(episodes).cumcount()
    ranked = ranked.iloc[doubt.to_numpy().argsort(kind="stable")]
    sides = [ranked[ranked["counted"]], ranked[~ranked["counted"]]]
    sizes = share_out(size, [len(side) for side in sides])
    picks = pd.concat(side.head(n) for side, n in zip(sides, sizes, strict=True))
    return picks.assign(picked=UNCERTAIN)


def select(
    pool: ReviewPool,
    items: int,
    random_share: float,
    seed: int,
    answered: Collection[tuple[str, float]],
) -> Selection:
    """Equal parts for the patients, each shuffled, so that stopping early leaves a random sample.

    Args:
        answered: The path and start of sounds that are not asked again. The random sample may
            still draw them, since it must give every sound its chance.
    """
    if pool.labelled:
        return Selection(_most_disputed(pool.sounds, items), pd.DataFrame(), pd.DataFrame())
    sounds = pool.sounds
    known = pd.Series(False, sounds.index)
    if answered:
        known[:] = pd.MultiIndex.from_frame(sounds[["path", "start"]]).isin(list(answered))
    patients, parts, strata = dict(list(sounds.groupby("patient", sort=False))), [], []
    possible = [name for name in STRATA if "whose" in sounds or name not in WHOSE_STRATA]
    budgets = share_out(items, [(own["stands_for"] > 0).sum() for own in patients.values()])
    for (patient, own), budget in zip(patients.items(), budgets, strict=True):
        rng, playable = generator(seed, "review", patient), own[own["stands_for"] > 0]
        # Unsure coughs are asked about anyway. Those drawn at random serve `estimate` as well.
        size = round(random_share * budget)
        sample = random_sample(playable, size, (budget - size) // 3 if size else 0, rng)
        rest = playable[~known[playable.index] & ~playable.index.isin(sample.index)]
        part = pd.concat([sample, most_uncertain(rest, budget - (~known[sample.index]).sum())])
        parts.append(part.iloc[rng.permutation(len(part))])
        names = strata_of(own)
        strata += [(patient, name, (names == name).sum()) for name in possible]
    chosen = pd.concat(parts)
    known = known[chosen.index]
    return Selection(
        chosen[~known],
        pd.DataFrame(strata, columns=["patient", "stratum", "sounds"]),
        chosen.assign(place=(~known).cumsum())[known],
    )


def _most_disputed(sounds: pd.DataFrame, size: int) -> pd.DataFrame:
    """First the labels that the model contradicts most firmly, then those it only just shares."""
    agrees = sounds["counted"] == (sounds["label"].map(class_of) == 1)
    order = np.where(agrees, sounds["margin"], -sounds["margin"]).argsort(kind="stable")
    return sounds.assign(picked=np.where(agrees, UNCERTAIN, DISPUTED)).iloc[order[:size]]


def cut_clips(items: pd.DataFrame) -> list[bytes]:
    """A WAV file for each row's `path` and `start`, made loud enough to hear."""
    starts, files = items["start"].to_numpy(), items.groupby("path").indices
    places = {name: at[starts[at].argsort()] for name, at in files.items()}

    def cut(name: str) -> list[np.ndarray] | AudioError:
        try:
            return cut_seconds(local_path(name, Path()), starts[places[name]])
        except AudioError as error:
            return error

    clips, problems = dict[int, bytes](), []
    for name, outcome in zip(places, map_on_threads(cut, places, "Cutting clips"), strict=True):
        if isinstance(outcome, AudioError):
            problems.append(f"{name} {outcome.reason}")
        else:
            clips.update(zip(places[name], map(_wav, outcome), strict=True))
    if problems:
        cure = "Put the files back. A run's predictions can also be copied beside its manifest."
        raise InputError(listed("Some audio cannot be read:", problems, cure))
    return [clips[place] for place in range(len(items))]


def _wav(clip: np.ndarray) -> bytes:
    clip = np.nan_to_num(clip - clip.mean())
    gain = _PEAK / max(float(np.abs(clip).max()), _PEAK / _MOST_GAIN)
    wav = io.BytesIO()
    soundfile.write(wav, gain * clip, RATE, "PCM_16", format="WAV")
    return wav.getvalue()
