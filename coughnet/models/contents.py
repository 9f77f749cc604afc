"""What a checkpoint holds besides the weights, whether Lightning or `save_model` wrote it."""

import inspect
import io
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import pytorch_lightning
import torch
from pydantic import TypeAdapter
from torch import Tensor, nn

from coughnet.common.errors import InputError
from coughnet.common.hashing import jsonable
from coughnet.common.settings import Settings, validate_config
from coughnet.data.leakage.provenance import UNKNOWN
from coughnet.models import lineage
from coughnet.models.card import Card

if TYPE_CHECKING:
    from coughnet.models.base import CoughModel

FORMAT, VERSION = "coughnet-checkpoint", 1

_LIGHTNING_VERSION = "pytorch-lightning_version"
_COMPILED = "_orig_mod."


def description(model: "CoughModel", card: Card) -> dict[str, Any]:
    spec = model.specification() | model._stored_arguments()
    return _lightning_keys(spec) | {
        "format": FORMAT,
        "format_version": VERSION,
        "model": spec,
        "frontend": jsonable(model.frontend.identity),
        "card": jsonable(asdict(card)),
        "unnamed_subclass": _unnamed_subclass(type(model)),
    }


def given_arguments(model: nn.Module) -> dict[str, Any]:
    """The plain arguments of the constructor that is running, in case it does not save them."""
    given: dict[str, Any] = {}
    for frame, owner in lineage.calling_methods():
        if owner is model and frame.f_code.co_name == "__init__":  # The outermost comes last.
            names, _, _, values = inspect.getargvalues(frame)
            given = {name: values[name] for name in names[1:] if _is_plain(values.get(name, ...))}
    return given


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str)


def specification(model: "CoughModel") -> dict[str, Any]:
    """The name and the constructor's arguments, without those that only a parent class takes."""
    if not hasattr(model, "name"):
        kind = type(model).__name__
        raise InputError(f"Checkpoints know a model by its name. Add name = '...' to {kind}.")
    taken = inspect.signature(_named_class(type(model))).parameters
    values = dict(model.hparams) or model._given
    if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        values = {name: values[name] for name in values if name in taken}
    return {"name": model.name, **jsonable(values)}


def _named_class(kind: type) -> type:
    """The class that a checkpoint's name leads back to."""
    return next((each for each in kind.__mro__ if "name" in vars(each)), kind)


def _unnamed_subclass(kind: type) -> str | None:
    """Its name, if the class whose name it shares would give other scores with its weights."""
    methods, named = ("forward", "logits", "frame_logits"), _named_class(kind)
    same = all(getattr(kind, each, None) is getattr(named, each, None) for each in methods)
    return None if same else kind.__name__


def _lightning_keys(spec: dict[str, Any]) -> dict[str, Any]:
    arguments = {name: value for name, value in spec.items() if name != "name"}
    return {_LIGHTNING_VERSION: pytorch_lightning.__version__, "hyper_parameters": arguments}


def for_lightning(file: Any) -> Any:
    """The file itself or, if it lacks the keys that Lightning needs, a copy that has them."""
    with suppress(Exception):  # Lightning opens more kinds of file, and names what is wrong.
        content = {} if hasattr(file, "read") else torch.load(file, "cpu", weights_only=True)
        if content.get("format") == FORMAT and _LIGHTNING_VERSION not in content:
            torch.save(content | _lightning_keys(content["model"]), file := io.BytesIO())
            file.seek(0)
    return file


def weights_for(model: nn.Module, stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The stored weights under this model's names, whichever parts of either were compiled."""
    names = {name.replace(_COMPILED, ""): name for name in model.state_dict()}
    return {names.get(name.replace(_COMPILED, ""), name): value for name, value in stored.items()}


def take_on(model: "CoughModel", content: dict[str, Any], with_config: bool = True) -> None:
    """Give the model a checkpoint's card and settings, and make its weights ready to be loaded."""
    weights = content["state_dict"] = weights_for(model, content["state_dict"])
    # In a checkpoint from the middle of a fit, the weights are not calibrated yet.
    weights["calibration"] = content.get("calibration", weights["calibration"])
    card = TypeAdapter(Card).validate_python(content["card"])
    by_hand = "optimizer_states" not in content and any(True for _ in model.parameters())
    model.card = card = vouched_for(card, by_hand)
    lineage.label(weights, card)
    lineage.note_opening(model, card)
    if with_config:  # A checkpoint knows these files only by name.
        no_folders = {"rooms": None, "backgrounds": None}
        forgotten: Settings = {"data.extra": [], "training.start_from": None}
        folders = {"augment": no_folders, "finetune.augment": no_folders}
        values = card.config | {"model": model.specification()}
        model.run_config = validate_config(values, {**forgotten, **folders}, "the checkpoint")


def vouched_for(card: Card, may_have_learnt: bool) -> Card:
    """A model that names no patient was trained without coughnet's loaders, or not at all."""
    nameless = not card.trained_on and (card.config or may_have_learnt)
    return replace(card, training_data=UNKNOWN) if nameless else card
