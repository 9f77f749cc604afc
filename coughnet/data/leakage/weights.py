"""Keep provenance with the weights, so that a part of a model keeps it inside another model.

Opening or fitting a model notes its provenance on each of its layers, and a model's provenance is
the union over its modules. It travels in the `state_dict`, and weights that arrive without it are
of unknown provenance. Tensors that are copied by hand carry none.
"""

import functools
import zlib
from typing import Any

import torch
from torch import nn

from coughnet.data.leakage.provenance import UNKNOWN_DATA, Provenance


def provenance_of(model: nn.Module) -> Provenance:
    """Whom any of the modules has learnt from. Weights that changed outside a fit are unknown."""
    noted = {getattr(module, "_provenance", Provenance()) for module in model.modules()}
    for layer in _layers(model):
        if getattr(layer, "_weights_hash", None) not in (None, _hash(layer)):
            noted.add(UNKNOWN_DATA)
    return functools.reduce(Provenance.__or__, noted)


def track(model: nn.Module) -> None:
    """From now on, each layer puts its provenance into a `state_dict`, and takes it from one."""
    for layer in _layers(model):
        if not hasattr(layer, "_provenance"):
            layer._provenance = Provenance()
            layer.register_state_dict_post_hook(_save)
            layer.register_load_state_dict_pre_hook(_load)


def note_loaded(model: nn.Module, provenance: Provenance) -> None:
    """The whole model has been given weights of this provenance."""
    track(model)
    for layer in _layers(model):
        layer._provenance = provenance
    note_finished(model)


def note_training(model: nn.Module, provenance: Provenance) -> None:
    """The model trains on this data. A frozen layer does not, so it may serve the next fold too."""
    track(model)
    for layer in _layers(model):
        layer._weights_hash = None
        gathers_statistics = layer.training and getattr(layer, "track_running_stats", False)
        if gathers_statistics or any(each.requires_grad for each in layer.parameters(False)):
            layer._provenance |= provenance


def note_finished(model: nn.Module) -> None:
    """Remember the trained layers' weights, so that training in a user's own loop is noticed."""
    for layer in _layers(model):
        layer._weights_hash = None if layer._provenance == Provenance() else _hash(layer)


def _layers(model: nn.Module) -> list[Any]:
    """The modules that have parameters of their own. TorchScript's take no hooks."""
    ordinary = (each for each in model.modules() if not isinstance(each, torch.jit.ScriptModule))
    return [each for each in ordinary if list(each.parameters(recurse=False))]


def _hash(layer: nn.Module) -> int:
    """Of the parameters in bfloat16, so that a change of precision does not change it."""
    ready = (x for x in layer.parameters(False) if not (x.is_meta or nn.parameter.is_lazy(x)))
    coarse = (x.detach().cpu().bfloat16().contiguous().view(torch.int16) for x in ready)
    return zlib.crc32(b"".join(x.numpy().tobytes() for x in coarse))


def _save(layer: Any, _state: Any, _prefix: str, metadata: dict[str, Any]) -> None:
    metadata["provenance"] = layer._provenance._asdict()


def _load(layer: Any, state: dict[str, Any], prefix: str, metadata: Any, *_: Any) -> None:
    if any(prefix + name in state for name, _ in layer.named_parameters(recurse=False)):
        fields, layer._weights_hash = metadata.get("provenance"), None
        layer._provenance = Provenance(**fields) if fields else layer._provenance | UNKNOWN_DATA
