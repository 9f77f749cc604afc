"""What a checkpoint says about its model, besides the weights."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from coughnet.common.errors import InputError, suggestion
from coughnet.common.text import number
from coughnet.formats.ids import hashed

_FILES_PER_PATIENT = 4

_log = logging.getLogger(__name__)


@dataclass
class Card:
    """A model's thresholds, and what it was trained on.

    Attributes:
        operating_points: Probability thresholds by name. A score at or above one is a cough.
        operating_point: The name of the one to use when none is asked for.
        trained_on: Hashed ids of the patients whose data shaped the model.
        config: The settings that it was trained with; empty until training begins.
        trained_files: Hashes of a few of each patient's files, which tell them under another id.
    """

    operating_points: dict[str, float] = field(default_factory=lambda: {"even": 0.5})
    operating_point: str = "even"
    trained_on: list[str] = field(default_factory=list)
    config: dict[str, Any] = field(default_factory=dict)
    trained_files: list[int] = field(default_factory=list)

    def threshold(self, choice: str | float | None = None) -> tuple[str, float]:
        """An operating point's name and value: a stored one, a probability, or the default."""
        points = self.operating_points
        name = self.operating_point if choice is None else str(choice)
        if name in points:
            return name, points[name]
        if (value := number(name)) is not None and 0 <= value <= 1:
            return "given", value
        raise InputError(
            f"'{name}' is neither a probability from 0 to 1 nor one of the model's operating "
            f"points. {suggestion(name, points)}"
        )

    def having_seen(self, rows: pd.DataFrame) -> "Card":
        """The card after training on the patients of these manifest rows too."""
        if "patient" not in rows:
            return self
        files = rows[["patient", "content"]].drop_duplicates().sort_values("content")
        few = files.groupby("patient", observed=True).head(_FILES_PER_PATIENT)["content"]
        return replace(
            self,
            trained_on=sorted({*self.trained_on, *map(hashed, files["patient"].unique())}),
            trained_files=sorted({*self.trained_files, *few.tolist()}),
        )

    def knows(self, rows: pd.DataFrame) -> list[str]:
        """The patients of these manifest rows that it was trained on, by id or by file."""
        by_file = set(rows["patient"][rows["content"].isin(self.trained_files)])
        ids = set(self.trained_on)
        return [p for p in rows["patient"].unique() if p in by_file or hashed(p) in ids]

    def warn_if_seen(self, patients: Iterable[str] | pd.DataFrame) -> list[str]:
        """Warn of the given patients, or rows' patients, that it knows, and return them."""
        if isinstance(patients, pd.DataFrame):
            seen = self.knows(patients)
        else:
            ids = set(self.trained_on)
            seen = [patient for patient in patients if patient and hashed(patient) in ids]
        if seen:
            _log.warning(
                "The checkpoint was trained on %d of the patients being scored (%s). Their "
                "figures are optimistic; `coughnet lopo` gives figures for unseen patients.",
                *(len(seen), ", ".join(seen[:3]) + (", ..." if seen[3:] else "")),
            )
        return seen
