"""Make a review: choose a random sample and the least certain sounds, and cut their clips."""

import logging
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.audio.decode import AudioError
from coughnet.common.errors import InputError, listed
from coughnet.common.files import StrPath
from coughnet.common.hashing import generator
from coughnet.common.runs import SUMMARY, read_summary, seed_folders
from coughnet.compute.threads import map_on_threads
from coughnet.formats.manifest import class_of
from coughnet.formats.paths import audio_id_of, local_path
from coughnet.reviewing.answers import (
    EARLIER_ANSWERS,
    Sheet,
    answer_sheet,
    read_earlier,
    with_item_ids,
)
from coughnet.reviewing.manifests import PREDICTING_RUNS, PREDICTIONS, snippet_pool
from coughnet.reviewing.pool import ReviewPool, count_pool, error_pool
from coughnet.study.snippets import (
    STRATA,
    UNSCORED,
    WHOSE_STRATA,
    WHOSE_UNSURE,
    audible_wav,
    cut_seconds,
    note_asked,
    share_out,
    strata_of,
    stratified,
)

UNCERTAIN, DISPUTED = "uncertain", "disputed"
"""With `STRATA`, the values of an item's `picked`."""

# Each further sound from one half minute counts as this much less uncertain, so that one barking
# dog does not take the whole budget.
_EPISODE_S, _EPISODE_LOGITS = 30, 0.2
_FEW_PER_PATIENT = 20

_log = logging.getLogger(__name__)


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


@dataclass(frozen=True)
class Review:
    """A review that is ready to be written.

    Attributes:
        items: What the listener is asked, as `items.csv` has it.
        clips: A WAV file for each item.
        sheet: The answers file that the page fills in.
        tables: The CSV files of the review's folder, by name.
    """

    pool: ReviewPool
    selection: Selection
    items: pd.DataFrame
    clips: list[bytes]
    sheet: Sheet
    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]


def make_review(
    source: Path,
    patients: Sequence[str],
    checkpoint: StrPath | None,
    answers: Sequence[Path],
    size: int,
    random_share: float,
    seed: int,
) -> Review:
    """Choose `size` sounds of a count, a run or a manifest that have none of these `answers`."""
    pool = _open_pool(source, patients, checkpoint)
    earlier, answered = read_earlier(answers, pool)
    if pool.labelled and answered:
        raise InputError("To go on checking labels, review the saved file, and drop --answers.")
    selection = select(pool, size, random_share, seed, answered)
    if not len(selection.items):
        raise InputError(f"Every sound of {source} has an answer already. Count more recordings.")
    clips, items = cut_clips(selection.items), with_item_ids(selection.items)
    if "cut_from" in items and source.is_dir():
        note_asked(source, items["path"])
    tables = {"items.csv": items} | ({} if pool.labelled else {"strata.csv": selection.strata})
    if len(known := selection.answered):
        words = [answered[sound] for sound in zip(known["path"], known["start"], strict=True)]
        columns = ["path", "start", "patient", "picked", "stands_for", "place"]
        tables[EARLIER_ANSWERS] = known[columns].assign(answer=words)
    people, playable = pool.sounds["patient"].nunique(), (pool.sounds["stands_for"] > 0).sum()
    if not pool.labelled and people > 1 and size < min(_FEW_PER_PATIENT * people, playable):
        _log.warning(
            "%d items among %d patients are too few to tune a model or judge a count for any of "
            "them. Raise --items, or choose --patients.",
            *(size, people),
        )
    summary = {
        "items": len(items),
        "random_items": int(items["picked"].isin(STRATA).sum()) + len(known),
        "sounds": int(pool.sounds["model_score"].count()),
        "unheard": pool.unheard,
        "has_rejected": pool.has_rejected,
        "known_coughs": pool.known_coughs,
        "seed": seed,
        "events_id": audio_id_of(source / "events.csv"),
    }
    sheet = answer_sheet(pool, items, earlier)
    return Review(pool, selection, items, clips, sheet, tables, summary)


def _open_pool(source: Path, patients: Sequence[str], checkpoint: StrPath | None) -> ReviewPool:
    if source.is_dir() and not (source / SUMMARY).exists():
        raise InputError(
            f"{source} holds no finished run. Give the --out folder of `coughnet count` or of "
            "`coughnet lopo`, or a snippet manifest."
        )
    pools = {"count": count_pool, "score": error_pool}
    kind = read_summary(source, [*pools, *PREDICTING_RUNS])["kind"] if source.is_dir() else ""
    if kind in pools:
        if checkpoint is not None:
            raise InputError("A count has its own model's scores. Drop --checkpoint.")
        return pools[kind](source, patients)
    path = seed_folders(source)[0] / PREDICTIONS if kind else source
    return snippet_pool(path, patients, checkpoint)


def random_sample(
    sounds: pd.DataFrame, size: int, more_unsure: int, rng: np.random.Generator
) -> pd.DataFrame:
    """A stratified sample. Chances follow `stands_for`, which evens out the sample's weights."""
    strata, weights = strata_of(sounds), sounds["stands_for"].to_numpy(float, copy=True)
    drawn = []
    for rows, n in stratified(strata, size, more_unsure):
        if n and np.ptp(weights[rows]):
            chances = _chances(weights[rows], n)
            weights[rows] /= chances
            odds = np.maximum(1 - chances, 0) / chances * rng.pareto(1, len(rows))
            drawn.append(rows[odds.argsort(kind="stable")[:n]])  # Rosén's Pareto sampling.
        else:
            drawn.append(rng.choice(rows, n, replace=False))
    return sounds.assign(picked=strata, stands_for=weights).iloc[np.concatenate(drawn)]


def _chances(weights: np.ndarray, size: int) -> np.ndarray:
    """Chances of being drawn that follow the weights, are at most 1, and add up to `size`."""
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
    """Choose the items, equally many for each patient.

    The patients take turns in a random order, and each one's items are shuffled. So a listener
    who stops early leaves a random sample of every patient.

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
    patients, parts, turns, strata = dict(list(sounds.groupby("patient", sort=False))), [], [], []
    possible = [name for name in STRATA if "whose" in sounds or name not in WHOSE_STRATA]
    if not pool.unscored:
        possible.remove(UNSCORED)
    askable = (sounds["stands_for"] > 0) & (sounds["model_score"].notna() | (random_share > 0))
    budgets = share_out(items, [askable[own.index].sum() for own in patients.values()])
    for (patient, own), budget in zip(patients.items(), budgets, strict=True):
        rng, playable = generator(seed, "review", patient), own[askable[own.index]]
        scored = playable.dropna(subset="model_score")
        size = round(random_share * budget) if len(scored) >= budget else budget
        # Unsure coughs are asked about anyway. Those drawn at random serve `estimate` as well.
        sample = random_sample(playable, size, (budget - size) // 3 if size else 0, rng)
        rest = scored[~known[scored.index] & ~scored.index.isin(sample.index)]
        part = pd.concat([sample, most_uncertain(rest, budget - (~known[sample.index]).sum())])
        parts.append(part.iloc[rng.permutation(len(part))])
        turns.append((np.arange(len(part)) + rng.random(len(part))) / len(part))
        sizes = Counter(strata_of(own))
        sizes[UNSCORED] = pool.unscored.get(patient, 0)
        strata += [(patient, name, sizes[name]) for name in possible]
    chosen = pd.concat(parts).iloc[np.concatenate(turns).argsort()]
    known = known[chosen.index]
    return Selection(
        chosen[~known],
        pd.DataFrame(strata, columns=["patient", "stratum", "sounds"]),
        chosen.assign(place=(~known).cumsum())[known],
    )


def _most_disputed(sounds: pd.DataFrame, size: int) -> pd.DataFrame:
    """First the labels that the model contradicts most firmly, then those it barely agrees with."""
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
            clips.update(zip(places[name], map(audible_wav, outcome), strict=True))
    if problems:
        cure = "Put the files back. A run's predictions can also be copied beside its manifest."
        raise InputError(listed("Some audio cannot be read:", problems, cure))
    return [clips[place] for place in range(len(items))]
