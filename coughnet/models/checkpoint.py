"""Checkpoints: tensors and plain values only, so that opening one runs no code."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from coughnet.common.config import Config
from coughnet.common.errors import InputError, LibraryError, naming_import_failures
from coughnet.common.files import StrPath, atomic
from coughnet.common.hashing import jsonable
from coughnet.common.settings import Settings, only_sections, validate_config
from coughnet.common.text import read_bytes
from coughnet.models import checkpoint_format
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint_format import FORMAT, VERSION
from coughnet.models.paths import checkpoint_path
from coughnet.models.registry import build_model


def save_model(model: CoughModel, path: StrPath) -> None:
    """Write a checkpoint that `load_model` and every command can open."""
    model = getattr(model, "_orig_mod", model)  # As `torch.compile` wraps it.
    weights = {name: value.cpu() for name, value in model.state_dict().items()}
    buffer = io.BytesIO()
    torch.save(checkpoint_format.description(model) | {"state_dict": weights}, buffer)
    with atomic(Path(path)) as scratch:
        scratch.write_bytes(buffer.getvalue())


def config_of(model: CoughModel, settings: Settings | None, *sections: str) -> Config:
    """The config for using a trained model, of which a user may change the given sections."""
    only_sections(settings, *sections)
    values = model.run_config.model_dump(mode="json", include={"model", "finetune", "crops"})
    return validate_config(values, settings, "this command")


def load_model(checkpoint: StrPath | None = None) -> CoughModel:
    """Open a checkpoint on the CPU, ready to score. Without one, it opens the shipped model.

    It takes what `save_model` or Lightning's `ModelCheckpoint` wrote, and runs no code from it.
    """
    path = checkpoint_path(checkpoint)
    if path.suffix == ".onnx":
        raise InputError(f"{path} is an exported file, which can only count. Give its model.ckpt.")
    content = _read(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not a coughnet checkpoint. Give a run's model.ckpt.")
    version = content.get("format_version")
    if not isinstance(version, int) or version > VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this coughnet knows "
            f"({VERSION}). Upgrade coughnet to open it."
        )
    if subclass := content.get("unnamed_subclass"):
        raise InputError(
            f"{path} was saved by {subclass}, which shares its parent's name and would open as "
            f"that model. Give it a name of its own, open the file with "
            f"{subclass}.load_from_checkpoint, and save it again."
        )
    try:
        checkpoint_format.upgrade(content)
        model = build_model(content["model"])
        if not model.hparams:  # Format 1 also took a class that does not keep its arguments.
            model.hparams.update(content["hyper_parameters"])
        model.load_state_dict(checkpoint_format.state_for(model, content))
        model.run_config = checkpoint_format.stored_config(model)
        same_input = content["frontend"] == jsonable(model.frontend.identity)
        model.card.threshold()
    except LibraryError:
        raise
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
        with warnings.catch_warnings(action="ignore"), naming_import_failures():
            return torch.load(data, map_location="cpu", weights_only=True)
    except LibraryError:
        raise
    except Exception as error:  # Zip and pickle readers raise many kinds.
        raise InputError(
            f"{path} is truncated, damaged or not a coughnet checkpoint; nothing in it was run. "
            "Copy or train it again."
        ) from error
