"""What a checkpoint says about its model, besides the weights."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from coughnet.data.leakage.provenance import KNOWN, UNKNOWN, Provenance
from coughnet.formats.ids import hashed
from coughnet.metrics.operating import named_threshold

UNKNOWN_TRAINING = (
    "Some of the model's training data is unknown, because it came through a loader, a loop or "
    "weights that name no patients. If these patients were among it, their figures are optimistic."
)

_log = logging.getLogger(__name__)


@dataclass
class Card:
    """A model's thresholds, and what it was trained on.

    Attributes:
        operating_points: Probability thresholds by name. A score at or above one is a cough.
        operating_point: The name of the one to use when none is asked for.
        trained_on: Hashed ids of the patients whose data shaped the model.
        config: The settings that it was trained with; empty until training begins.
        trained_files: Hashes of the bytes of a few of each patient's files.
        speakers: If `finetune` could tell the patient's coughs from a partner's, how it does so.
        trained_audio: Packed hashes of the decoded audio, which tell it in another format, under
            another id, and in a clip that was cut from it.
        training_data: "known", or "unknown" if the model may have learnt from more than this card
            says, as from a DataLoader of your own.
    """

    operating_points: dict[str, float] = field(default_factory=lambda: {"even": 0.5})
    operating_point: str = "even"
    trained_on: list[str] = field(default_factory=list)
    config: dict[str, Any] = field(default_factory=dict)
    trained_files: list[int] = field(default_factory=list)
    speakers: dict[str, Any] = field(default_factory=dict)
    trained_audio: str = field(default="", repr=False)
    training_data: str = KNOWN

    def threshold(self, choice: str | float | None = None) -> tuple[str, float]:
        """An operating point's name and value: a stored one, a probability, or the default."""
        return named_threshold(self.operating_points, self.operating_point, choice)

    def having_seen(self, rows: pd.DataFrame) -> "Card":
        """The card after training on the patients of these manifest rows too."""
        return self.including(Provenance.of_rows(rows)) if "patient" in rows else self

    def knows(self, rows: pd.DataFrame) -> list[str]:
        """The patients of these manifest rows that it was trained on, by id or by audio."""
        return self.provenance.knows(rows)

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
        if self.training_data == UNKNOWN:
            _log.warning(UNKNOWN_TRAINING)
        return seen

    @property
    def provenance(self) -> Provenance:
        """The four fields that say what the model was trained on."""
        ids, files = tuple(self.trained_on), tuple(self.trained_files)
        return Provenance(ids, files, self.trained_audio, self.training_data)

    def including(self, provenance: Provenance) -> "Card":
        """The card after training on this data too."""
        return self.with_provenance(self.provenance | provenance)

    def with_provenance(self, provenance: Provenance) -> "Card":
        if provenance == self.provenance:
            return self
        ids, files, audio, data = provenance
        return replace(
            self,
            trained_on=list(ids),
            trained_files=list(files),
            trained_audio=audio,
            training_data=data,
        )

    def unknown_if_nameless(self, may_have_learnt: bool) -> "Card":
        """A model that names no patient was trained without coughnet's loaders, or not at all."""
        nameless = not self.trained_on and (self.config or may_have_learnt)
        return replace(self, training_data=UNKNOWN) if nameless else self
