"""Checkpoints: tensors and plain values only, so that opening one runs no code."""

import io
import logging
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from pydantic import TypeAdapter

from coughnet.common.config import Config
from coughnet.common.errors import InputError, suggestion
from coughnet.common.files import StrPath, atomic, plain
from coughnet.common.places import shipped
from coughnet.common.runs import fold_checkpoints
from coughnet.common.settings import Settings, only_sections, resolve
from coughnet.common.text import number, read_bytes
from coughnet.formats.ids import hashed, require_patients
from coughnet.models.base import Card, CoughModel
from coughnet.models.registry import build_model, specification

FORMAT, VERSION = "coughnet-checkpoint", 1

_log = logging.getLogger(__name__)


def save_model(model: CoughModel, path: Path) -> None:
    content = {
        "format": FORMAT,
        "format_version": VERSION,
        "model": specification(model),
        "frontend": plain(model.frontend.identity),
        "card": plain(asdict(model.card)),
        "state_dict": {name: value.cpu() for name, value in model.state_dict().items()},
    }
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with atomic(path) as scratch:
        scratch.write_bytes(buffer.getvalue())


def checkpoint_path(checkpoint: StrPath | None) -> Path:
    """The given file, a run folder's `model.ckpt`, or the shipped generic model."""
    path = shipped("checkpoints") / "generic.ckpt" if checkpoint is None else Path(checkpoint)
    return path / "model.ckpt" if (path / "model.ckpt").is_file() else path


def checkpoints_for(checkpoint: StrPath | None, patients: Sequence[str]) -> dict[str, Path]:
    """For each patient, the given checkpoint, or a `lopo` folder's that never saw them."""
    path = checkpoint_path(checkpoint)
    if not path.is_dir():
        return dict.fromkeys(patients, path)
    folds = fold_checkpoints(path)
    require_patients(patients, list(folds), path)
    return {patient: folds[patient] for patient in patients}


def config_of(model: CoughModel, settings: Settings | None, *sections: str) -> Config:
    """The config for using a trained model, of which a user may change the given sections."""
    only_sections(settings, *sections)
    recipe = dict(model.card.config.get("finetune", {}))
    # A checkpoint knows folders only by name.
    recipe["augment"] = recipe.get("augment", {}) | {"rooms": None, "backgrounds": None}
    return resolve({"model": specification(model), "finetune": recipe}, settings, "this command")


def load_model(checkpoint: StrPath | None = None) -> CoughModel:
    """Open a checkpoint on the CPU, ready to score. Without one, the shipped generic model."""
    path = checkpoint_path(checkpoint)
    content = _read(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not a coughnet checkpoint. Give a run's model.ckpt.")
    version = content.get("format_version")
    if not isinstance(version, int) or version > VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this coughnet knows "
            f"({VERSION}). Upgrade coughnet to open it."
        )
    try:
        model = build_model(content["model"])
        model.load_state_dict(content["state_dict"])
        model.card = TypeAdapter(Card).validate_python(content["card"])
        same_input = content["frontend"] == plain(model.frontend.identity)
        threshold(model, None)
    except InputError as error:
        raise InputError(f"{path} cannot be opened. {error}") from error
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"{path} is incomplete or was changed. Copy or train it again.") from error
    if not same_input:
        raise InputError(f"{path} needs a front end that this coughnet lacks. Upgrade coughnet.")
    return model.eval()


def _read(path: Path) -> Any:
    data = io.BytesIO(read_bytes(path))
    try:
        # torch skips the archive's checksums, and would load flipped bits as weights.
        if zipfile.ZipFile(data).testzip() is not None:
            raise ValueError("checksum")
        data.seek(0)
        with warnings.catch_warnings(action="ignore"):
            return torch.load(data, map_location="cpu", weights_only=True)
    except Exception as error:  # Zip and pickle readers raise many kinds.
        raise InputError(
            f"{path} is truncated, damaged or not a coughnet checkpoint; nothing in it was run. "
            "Copy or train it again."
        ) from error


def threshold(model: CoughModel, choice: str | float | None) -> tuple[str, float]:
    """An operating point's name and value: a stored one, a probability, or the model's default."""
    points = model.card.operating_points
    name = model.card.operating_point if choice is None else str(choice)
    if name in points:
        return name, points[name]
    if (value := number(name)) is not None and 0 <= value <= 1:
        return "given", value
    raise InputError(
        f"'{name}' is neither a probability from 0 to 1 nor one of the model's operating points. "
        + suggestion(name, points)
    )


def warn_if_seen(model: CoughModel, patients: Iterable[str]) -> list[str]:
    """The patients that the model was trained on, after a warning if there are any."""
    known = set(model.card.trained_on)
    seen = [patient for patient in patients if patient and hashed(patient) in known]
    if seen:
        _log.warning(
            "The checkpoint was trained on %d of the patients being scored (%s). Their figures "
            "are optimistic; `coughnet lopo` gives figures for unseen patients.",
            *(len(seen), ", ".join(seen[:3]) + (", ..." if seen[3:] else "")),
        )
    return seen
