"""Augmented copies of one patient's snippets, made when they are needed and never cached."""

import math
from dataclasses import dataclass

import numpy as np

from coughnet.common.config import Finetune
from coughnet.data.augment import Augmenter
from coughnet.data.examples import Examples
from coughnet.data.extraction import extract_copies
from coughnet.features.base import FrontEnd
from coughnet.formats.cohort import Cohort


@dataclass(frozen=True)
class Copier:
    """Makes no more copies than a fine-tune can draw, so their number does not grow with the data.

    Attributes:
        cohort: The patient's snippets.
    """

    cohort: Cohort
    frontend: FrontEnd
    augmenter: Augmenter
    settings: Finetune
    seed: int

    def copies(self, positions: np.ndarray, threads: int = 1) -> Examples | None:
        """Copies of these snippets, whose `origin` is a position in `cohort`."""
        settings = self.settings
        if not (len(positions) and settings.augment.copies):
            return None
        drawn = settings.steps * settings.batch_size * settings.own_share
        count = min(settings.augment.copies, math.ceil(drawn / len(positions)))
        chosen = self.cohort.take(positions)
        made = extract_copies(chosen, self.frontend, self.augmenter, count, self.seed, threads)
        return Examples.of(made.banks[0], made.rows.assign(origin=positions[made.rows["origin"]]))
