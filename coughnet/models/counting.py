"""Open a model to count with, in whichever runtime suits it, and ask it whose the coughs are."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from coughnet.common.hashing import file_sha256
from coughnet.detection import attribution
from coughnet.detection.findings import Findings
from coughnet.models.exported import ExportedModel, has_runtime
from coughnet.models.paths import checkpoint_path

if TYPE_CHECKING:
    from coughnet.models.base import CoughModel

CountingModel: TypeAlias = "ExportedModel | CoughModel"


def open_for_counting(path: Path, device: str = "cpu") -> CountingModel:
    """Open a model. An exported file, and on a CPU the shipped detector, run without torch."""
    if path.suffix == ".onnx":
        return ExportedModel(path)
    twin = path.with_suffix(".onnx")
    is_default = path.resolve() == checkpoint_path(None).resolve()
    if device == "cpu" and is_default and twin.exists() and has_runtime():
        exported = ExportedModel(twin)
        if exported.metadata["checkpoint_sha256"] == file_sha256(path):
            return exported

    from coughnet.data.leakage.weights import note_loaded
    from coughnet.models.checkpoint import load_model

    model = load_model(path)
    provenance = model.card.provenance
    for layer in list(model.modules()):
        if fold := getattr(layer, "fold_batch_norm", None):
            fold()
    note_loaded(model, provenance)  # Folding changes the weights, but teaches them nothing.
    return model.to(device)


def with_whose(
    found: Findings, model: CountingModel, blocks_at: Callable[[int], Iterable[np.ndarray]]
) -> Findings:
    """The findings with whose each cough is, if the model can tell.

    Args:
        blocks_at: Reads the recording once more, at a given sample rate.
    """
    if not model.card.speakers:
        return found

    from coughnet.models.speakers import Speakers

    whose = Speakers(**model.card.speakers).whose
    return attribution.attributed(found, blocks_at(attribution.RATE), whose)
