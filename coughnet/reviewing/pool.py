"""The sounds from which a review is drawn."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from coughnet.common.text import encodable


@dataclass(frozen=True)
class ReviewPool:
    """Sounds that can be put to a listener, with what a model made of them.

    Attributes:
        sounds: A row per sound, with `path` (absolute), `start` (of its second), `patient`,
            `model_score`, `counted`, `margin` (its distance from the threshold), `label`, which
            is empty unless it has one, and `stands_for`: how many sounds it stands for, or 0 if it
            cannot be played. In the count of a model that attributes coughs, also `whose`. Any
            other columns go into the saved answers.
        settled: Labelled rows that are not asked about, but go into the saved answers.
        known_coughs: By patient, the coughs of corrected tracks, whose sounds are not in the pool.
        has_rejected: Whether the sounds that stayed under the threshold are known.
        unheard: The files whose sounds cannot be played, though they should be there.
    """

    sounds: pd.DataFrame
    settled: pd.DataFrame = field(default_factory=pd.DataFrame)
    known_coughs: dict[str, int] = field(default_factory=dict)
    has_rejected: bool = True
    unheard: list[str] = field(default_factory=list)

    @property
    def labelled(self) -> bool:
        """Whether the review looks for wrong labels, and not for new ones."""
        return bool((self.sounds["label"] != "").all())


def absolute(path: Path) -> str:
    """A path as the saved answers give it."""
    return encodable(os.fspath(path.parent.resolve() / path.name))
