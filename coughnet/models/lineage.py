"""Keep the record of what was learnt from with the weights, wherever they are taken.

Each layer holds the record of its own weights, so a part of a model knows it in another model.
Each tensor of a `state_dict` carries it as an attribute, which outlasts new keys, a new
dictionary, copying and saving. Weights that arrive without one have learnt from the unknown, and
so have those that change where coughnet does not see it.
"""

import functools
import inspect
import traceback
import zlib
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn

from coughnet.common.hashing import jsonable
from coughnet.data.leakage.provenance import UNKNOWN, Record
from coughnet.features.base import FrontEnd
from coughnet.models.card import Card

_NOT_KNOWN = Record(training_data=UNKNOWN)


def follow(module: nn.Module) -> None:
    """From now on, the layers of this module pass their records on, and take them on."""
    for layer in _layers(module):
        if _give not in layer._state_dict_hooks.values():
            vars(layer)["_learnt_from"] = Record()
            layer.register_state_dict_post_hook(_give)
            layer.register_load_state_dict_pre_hook(_take)
            layer.register_load_state_dict_post_hook(_seal)


def label(weights: Mapping[str, Any], card: Card, prefix: str = "") -> dict[str, Any]:
    """Say that these weights are those of the model with this card. Returns its plain fields."""
    fields = jsonable(vars(card))
    for name, tensor in weights.items():
        if name.startswith(prefix) and _can_carry(tensor):
            vars(tensor)["learnt_from"] = fields
    if _can_carry(calibration := weights.get(f"{prefix}calibration")):
        vars(calibration)["card"] = fields
    return fields


def doubts(model: nn.Module, record: Record) -> Record:
    """Unknown if the model has changed outside a fit, or may have copied from a checkpoint."""
    sealed = (layer for layer in _layers(model) if "_seal" in vars(layer))
    broken = any(vars(layer)["_seal"] != _checksums(layer) for layer in sealed)
    opened = vars(model).get("_opened", Record())
    return _NOT_KNOWN if broken or record | opened != record else Record()


def note_opening(opened: nn.Module, card: Card) -> None:
    """Tell each model in whose own code this checkpoint is being opened."""
    for _, owner in calling_methods():
        if isinstance(owner, nn.Module) and owner is not opened and "_card" in vars(owner):
            vars(owner)["_opened"] = vars(owner).get("_opened", Record()) | card._record


def calling_methods() -> Iterator[tuple[FrameType, Any]]:
    """The running functions from the innermost on, each with its first argument."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_argcount:
            yield frame, frame.f_locals.get(frame.f_code.co_varnames[0])


def _checksums(layer: nn.Module) -> list[int]:
    """In the coarsest number format, so that a change of precision is none."""
    weights = (x for x in _own(layer).values() if isinstance(x, nn.Parameter) and not x.is_meta)
    coarse = (x.detach().cpu().bfloat16().contiguous().view(torch.int16) for x in weights)
    return [zlib.crc32(x.numpy().tobytes()) for x in coarse]


def _seal(layer: nn.Module, *_: Any) -> None:
    if vars(layer)["_learnt_from"] != Record():
        vars(layer)["_seal"] = _checksums(layer)
    else:
        vars(layer).pop("_seal", None)


def before_learning(model: nn.Module) -> dict[nn.Module, list[float]]:
    """Let the weights change, and return what `note_learning` needs."""
    follow(model)
    for layer in _layers(model):
        vars(layer).pop("_seal", None)
    return _sums(model)


def _sums(model: nn.Module) -> dict[nn.Module, list[float]]:
    """For each layer, numbers that change when it learns."""
    return {
        layer: [float(x.detach().cpu().double().abs().sum()) for x in _own(layer).values()]
        for layer in _layers(model)
    }


def note_learning(model: nn.Module, before: Mapping[nn.Module, list[float]], card: Card) -> None:
    """A frozen part has learnt nothing, and may go on to serve the next fold's model."""
    record = card._record
    follow(model)
    for layer, now in _sums(model).items():
        if now != before.get(layer):
            vars(layer)["_learnt_from"] = record
        _seal(layer)


def _layers(module: nn.Module) -> Iterator[nn.Module]:
    """Those that can learn. A front end never does."""
    if not isinstance(module, FrontEnd | torch.jit.ScriptModule):
        yield from [module] * bool(module._parameters or module._buffers)
        for child in module.children():
            yield from _layers(child)


def _own(layer: nn.Module) -> dict[str, Tensor]:
    tensors = (layer._parameters | layer._buffers).items()
    unsaved = layer._non_persistent_buffers_set
    lazy = nn.parameter.is_lazy
    return {k: x for k, x in tensors if x is not None and k not in unsaved and not lazy(x)}


def _can_carry(value: Any) -> bool:
    return type(value) is Tensor


def _give(layer: Any, weights: dict[str, Any], prefix: str, metadata: dict[str, Any]) -> None:
    if "_card" in vars(layer):
        metadata["card"] = label(weights, layer.card, prefix)
        return
    for name in _own(layer):
        if _can_carry(tensor := weights.get(prefix + name)):
            vars(tensor)["learnt_from"] = layer._learnt_from._asdict()


def _take(layer: Any, weights: dict[str, Any], prefix: str, metadata: Any, *_: Any) -> None:
    if "_card" in vars(layer):
        _take_card(layer, weights, prefix, metadata.get("card"))
    record = Record()
    for name, own in _own(layer).items():
        new = weights.get(prefix + name)
        if (fields := getattr(new, "learnt_from", None)) is not None:
            record |= Record.of_fields(fields)
        else:  # They may be copies of its own, so it forgets nothing.
            record |= layer._learnt_from
            if isinstance(new, Tensor) and not _same(new, own):
                record |= _NOT_KNOWN
    vars(layer)["_learnt_from"] = _shared(record)


@functools.lru_cache(maxsize=8)
def _shared(record: Record) -> Record:
    """One object for all layers, so that a pickled model holds it once."""
    return record


def _take_card(model: Any, weights: dict[str, Any], prefix: str, beside: Any) -> None:
    """`beside` is the card in the `_metadata`, which stays there when tensors are replaced."""
    follow(model)
    fields = getattr(weights.get(f"{prefix}calibration"), "card", beside)
    if fields is None:
        return
    card = Card(**fields)
    if "trained_audio" not in fields:  # Earlier releases labelled no tensor.
        label(weights, card, prefix)
    if any(prefix + name not in weights for name, _ in model.named_parameters()):
        card = card._including(model.card._record)
    model.card = card


def _same(new: Tensor, own: Tensor) -> bool:
    return not (own.is_meta or new.is_meta) and torch.equal(new.to(own), own)
