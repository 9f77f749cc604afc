"""The sounds from which a review is drawn."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import logit

SNIPPET_S = 1.0


@dataclass(frozen=True)
class Pool:
    """Sounds that can be put to a listener, with what a model made of them.

    Attributes:
        sounds: A row per sound, with `path` (absolute), `start` (of its second), `patient`,
            `model_score`, `counted`, `margin` (its distance from the threshold) and `label`, which
            is empty unless it has one. Any other columns go into the saved answers.
        settled: Labelled rows that are not asked about, but go into the saved answers.
        known_coughs: By patient, the coughs of corrected tracks, whose sounds are not in the pool.
        has_rejected: Whether the sounds that stayed under the threshold are known.
    """

    sounds: pd.DataFrame
    settled: pd.DataFrame = field(default_factory=pd.DataFrame)
    known_coughs: dict[str, int] = field(default_factory=dict)
    has_rejected: bool = True

    @property
    def labelled(self) -> bool:
        """Whether the review looks for wrong labels, and not for new ones."""
        return bool((self.sounds["label"] != "").all())


def logit_margin(scores: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    score, limit = (logit(np.clip(each, 1e-9, 1 - 1e-9)) for each in (scores, threshold))
    return np.abs(score - limit)
