"""What a checkpoint holds, whether Lightning or `save_model` wrote it, and how old ones are read.

Besides Lightning's keys it has `format`, `format_version`, `model` (the name and the constructor's
arguments) and `frontend`. The card is an entry of the `state_dict`, as JSON in a tensor of bytes.
"""

import inspect
import json
from collections.abc import Mapping
from typing import Any

import pytorch_lightning
import torch
from pydantic import TypeAdapter
from torch import Tensor, nn

from coughnet.common.config import Config
from coughnet.common.errors import InputError
from coughnet.common.hashing import jsonable
from coughnet.common.settings import Settings, validate_config
from coughnet.models.card import Card

FORMAT, VERSION = "coughnet-checkpoint", 2
UNFINISHED_CALIBRATION = "calibration_while_training"
"""The key of the calibration with which a fit goes on. The `state_dict` has the finished one."""

_COMPILED = "_orig_mod."
_CARD = TypeAdapter(Card)


def packed(card: Card) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(jsonable(vars(card))), "ascii"), dtype=torch.uint8)


def unpacked(card: Tensor) -> Card:
    return _CARD.validate_python(json.loads(card.cpu().byte().numpy().tobytes()))


def specification(model: Any) -> dict[str, Any]:
    """The model's name and its constructor's arguments, without those that only a parent takes."""
    kind = _named_class(type(model))
    if not hasattr(kind, "name"):
        raise InputError(
            f"Checkpoints know a model by its name. Add name = '...' to the class {kind.__name__}."
        )
    taken, values = inspect.signature(kind).parameters, dict(model.hparams)
    if taken and not values and not kind.__init__.__module__.startswith("coughnet."):
        raise InputError(
            f"{kind.__name__} does not keep its arguments, so a checkpoint could not build it "
            "again. Call self.save_hyperparameters() in its constructor."
        )
    if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        values = {name: values[name] for name in values if name in taken}
    return {"name": kind.name, **jsonable(values)}


def _named_class(kind: type) -> Any:
    """The class that a checkpoint's name leads back to."""
    return next((each for each in kind.__mro__ if "name" in vars(each)), kind)


def description(model: Any) -> dict[str, Any]:
    """All that a checkpoint of this model holds besides the `state_dict`."""
    spec, kind = model.specification() | model._stored_arguments(), type(model)
    methods, named = ("forward", "logits", "frame_logits"), _named_class(kind)
    scores_alike = all(getattr(kind, each, None) is getattr(named, each, None) for each in methods)
    return _lightning_keys(spec) | {
        "format": FORMAT,
        "format_version": VERSION,
        "model": spec,
        "frontend": jsonable(model.frontend.identity),
        "unnamed_subclass": None if scores_alike else kind.__name__,
    }


def _lightning_keys(spec: dict[str, Any]) -> dict[str, Any]:
    return {
        "pytorch-lightning_version": pytorch_lightning.__version__,
        "hyper_parameters": {name: value for name, value in spec.items() if name != "name"},
    }


def upgrade(checkpoint: dict[str, Any]) -> bool:
    """Turn a checkpoint of version 1 into today's, in place. Returns whether it was one."""
    if checkpoint.get("format") != FORMAT or checkpoint.get("format_version") != 1:
        return False
    state = checkpoint["state_dict"]
    checkpoint[UNFINISHED_CALIBRATION] = state["calibration"]
    state["calibration"] = checkpoint.pop("calibration", state["calibration"])
    state["card"] = packed(_CARD.validate_python(checkpoint.pop("card")))
    checkpoint.update(_lightning_keys(checkpoint["model"]) | checkpoint, format_version=VERSION)
    return True


def state_for(model: nn.Module, checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """The checkpoint's `state_dict` under this model's names, whichever parts were compiled."""
    names = {name.replace(_COMPILED, ""): name for name in model.state_dict()}
    stored = checkpoint["state_dict"].items()
    state = {names.get(name.replace(_COMPILED, ""), name): value for name, value in stored}
    if "card" in state:
        # A network that no Trainer saved may have learnt in a user's own loop.
        by_hand = "optimizer_states" not in checkpoint and any(True for _ in model.parameters())
        state["card"] = packed(unpacked(state["card"]).unknown_if_nameless(by_hand))
    return state


def stored_config(model: Any) -> Config:
    """The settings on the model's card, less the files that a card knows only by name."""
    no_folders = {"rooms": None, "backgrounds": None}
    no_files: Settings = {
        "data.extra": [],
        "training.start_from": None,
        "augment": no_folders,
        "finetune.augment": no_folders,
    }
    values = model.card.config | {"model": model.specification()}
    return validate_config(values, no_files, "the checkpoint")
