"""Augmented copies of one patient's snippets, made where they are needed and never cached."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import torch

from coughnet.common.seeds import generator
from coughnet.compute.threads import in_order
from coughnet.data.augment import Augmenter
from coughnet.data.examples import Examples
from coughnet.data.extraction import copy_rows, cut, reversals, slim_rows
from coughnet.data.overlap import copies_reach
from coughnet.features.base import FrontEnd
from coughnet.formats.cohort import Cohort, by_file
from coughnet.personalization.rounds import Round

PLENTY = 1000
"""So many copies from one round serve a small model as well as more."""

_SNIPPETS_AT_ONCE, _WAVEFORMS_AT_ONCE = 16, 24


@torch.no_grad()
def _features(frontend: FrontEnd, waveforms: torch.Tensor) -> np.ndarray:
    """In pieces whose spectra stay in the processor's cache, which is nearly twice as fast."""
    return torch.cat([frontend(piece) for piece in waveforms.split(_WAVEFORMS_AT_ONCE)]).numpy()


@dataclass(frozen=True)
class Wish:
    """What one model wants of a patient's audio.

    Attributes:
        enough: How many copies it can use from one round's adaptation side.
        plain: Whether it also wants every snippet as it is.
    """

    frontend: FrontEnd
    enough: float
    plain: bool = False


@dataclass(frozen=True)
class Copier:
    """Reads a patient's audio once, for all rounds and all front ends of one rate and length.

    Attributes:
        cohort: The patient's snippets. Every `origin` is a position in it.
    """

    cohort: Cohort
    augmenter: Augmenter
    seed: int

    def _counts(self, rounds: Sequence[Round], wish: Wish) -> np.ndarray:
        """Each snippet's number of copies: none if they would hold audio of the test side."""
        rows, counts = self.cohort.rows, np.zeros(len(self.cohort), np.int64)
        for split in rounds:  # No snippet is adapted on in two rounds.
            sides = rows.iloc[split.adapt], rows.iloc[split.test]
            clear = split.adapt[~copies_reach(*sides, wish.frontend.duration_s)]
            each = math.ceil(wish.enough / max(len(clear), 1))
            counts[clear] = min(each, self.augmenter.settings.copies)
        return counts

    def make(
        self, rounds: Sequence[Round], wishes: Sequence[Wish], threads: int = 1
    ) -> list[tuple[Examples, Examples]]:
        """For each wish, the plain snippets (none unless wanted) and the copies."""
        rows, augmenter = self.cohort.rows, self.augmenter
        counts = np.array([self._counts(rounds, wish) for wish in wishes])
        backwards = reversals(self.cohort, augmenter, int(counts.max()), self.seed)
        sizes = counts + np.array([[wish.plain] for wish in wishes])
        features = [
            np.empty((total, *wish.frontend(torch.zeros(1, augmenter.samples)).shape[1:]), "f4")
            for wish, total in zip(wishes, sizes.sum(1), strict=True)
        ]
        starts, recordings = (rows[name].to_numpy() for name in ("start", "recording"))
        firsts, most = sizes.cumsum(1) - sizes, counts.max(0)

        def versions(row: int, context: np.ndarray) -> np.ndarray:
            """The snippet itself, and then its copies."""
            plain = augmenter.unaltered(context)[None]
            if not most[row]:
                return plain
            rng = generator(self.seed, recordings[row], starts[row])
            return np.concatenate([plain, augmenter(context, backwards[row, : most[row]], rng)])

        def work(group: tuple[Path, np.ndarray]) -> None:
            at = group[1][sizes[:, group[1]].any(0)]
            contexts = cut(group[0], starts[at], wishes[0].frontend, augmenter.margin)
            made = ((row, versions(row, each)) for row, each in zip(at, contexts, strict=True))
            while chunk := list(islice(made, _SNIPPETS_AT_ONCE)):
                for k, wish in enumerate(wishes):
                    parts = [each[1 - wish.plain : 1 + counts[k, row]] for row, each in chunk]
                    places = [firsts[k, row] + np.arange(sizes[k, row]) for row, _ in chunk]
                    if len(waveforms := torch.from_numpy(np.concatenate(parts))):
                        features[k][np.concatenate(places)] = _features(wish.frontend, waveforms)

        list(in_order(work, by_file(rows), threads))
        return [
            self._examples(features[k], sizes[k], wish.plain, backwards)
            for k, wish in enumerate(wishes)
        ]

    def _examples(
        self, features: np.ndarray, sizes: np.ndarray, plain: bool, backwards: np.ndarray
    ) -> tuple[Examples, Examples]:
        origins = np.repeat(np.arange(len(sizes)), sizes)
        numbers = np.arange(len(origins)) - (sizes.cumsum() - sizes)[origins] - plain
        every = Examples.of(features, slim_rows(self.cohort).iloc[origins].reset_index(drop=True))
        copies, is_copy = every.take(numbers >= 0), numbers >= 0
        rows = copy_rows(copies.rows, backwards[origins[is_copy], numbers[is_copy]])
        return every.take(~is_copy), replace(copies, rows=rows)
