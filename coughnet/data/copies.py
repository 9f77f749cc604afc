"""Augmented copies of snippets.

No patient's audio is mixed into another's: a copy holds only its own snippet and `MARGIN_S` around
it, and leaves a fold together with it.
"""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from torch import Tensor

from coughnet.audio.onsets import envelope_db, sharpest_onset_s
from coughnet.common.hashing import digest, generator
from coughnet.compute.devices import MEMORY_SHARE
from coughnet.data.audio import Clips, cuts
from coughnet.data.augment import Augmenter
from coughnet.data.cohort import Cohort
from coughnet.data.examples import Examples
from coughnet.data.extraction import CHUNK, Cut, cut, features_of, slim_rows
from coughnet.data.leakage import MARGIN_S
from coughnet.features.base import FrontEnd

_COUGH_S = 0.3  # Played backwards, a cough begins about this long after its onset.


def augmented_copies(
    cohort: Cohort,
    frontend: FrontEnd,
    augmenter: Augmenter,
    counts: np.ndarray,
    seed: int,
    threads: int | None = None,
    cut: Cut = cut,
) -> Examples:
    """The features of each snippet's number of copies, cached unless `threads` are given.

    Where the augmenter makes more than a snippet's length, the rest is its surroundings. Such
    copies are not shifted, as that could move a neighbouring cough into the first half.
    """
    starts, recordings = (cohort.rows[name].to_numpy() for name in ("start", "recording"))
    settings, rate, half_s = augmenter.settings, frontend.sample_rate, frontend.duration_s / 2
    margin, surround_s = round(MARGIN_S * rate), (augmenter.samples - frontend.samples) / 2 / rate
    origins, firsts = np.repeat(np.arange(len(cohort)), counts), counts.cumsum() - counts
    # A reversed cough is no cough, yet has a cough's spectrum and its corpus's channel.
    backwards = np.zeros(len(origins), bool)
    for row in np.flatnonzero(counts) if settings.reverse else ():
        draws = generator(seed, "reverse", recordings[row], starts[row]).random(counts[row])
        backwards[firsts[row] :][: counts[row]] = draws < settings.reverse

    def onset_s(context: np.ndarray) -> float:
        return sharpest_onset_s(envelope_db(context, rate), MARGIN_S, MARGIN_S + half_s)

    def produce(file: Path, at: np.ndarray) -> Iterator[tuple[np.ndarray, Tensor]]:
        at = at[counts[at] > 0]
        contexts, size = cut(file, starts[at], frontend, margin), -(-CHUNK // max(counts.max(), 1))
        for rows in (at[first : first + size] for first in range(0, len(at), size)):
            clips = Clips(list(islice(contexts, len(rows))))
            clips.use_device(augmenter.device, MEMORY_SHARE, augmenter.longest)
            clip = np.repeat(np.arange(len(rows)), counts[rows])
            places = np.concatenate([firsts[row] + np.arange(counts[row]) for row in rows])
            rng = generator(seed, recordings[rows[0]], starts[rows[0]])
            onsets = np.array([onset_s(context) for context in clips.arrays])[clip]
            moved = rng.random(len(clip)) < (0 if surround_s else settings.shift)
            at_s = np.where(moved, rng.uniform(0.01, half_s - 0.01, len(clip)), onsets - MARGIN_S)
            anchors = onsets + _COUGH_S * backwards[places]
            sounds = cuts(
                clip, anchor_s=anchors, at_s=at_s + surround_s, backwards=backwards[places]
            )
            yield places, augmenter(clips, sounds, rng)[0]

    key = (augmenter.identity, augmenter.device.type, digest(counts), seed)
    size = len(origins), augmenter.samples
    features = features_of(cohort, frontend, size, produce, key, threads)
    rows = slim_rows(cohort).iloc[origins].reset_index(drop=True)
    # Phase labels give times that no longer hold.
    rows = rows.assign(label=rows["label"].where(~backwards, 0), phases="")
    return Examples.of(features, rows.astype({"phases": "category"}))
