"""Models by name. A name in a config or checkpoint can only reach code that is installed."""

import inspect
import sys
from collections.abc import Iterator
from importlib import import_module, metadata
from typing import Any, get_type_hints

import torch
from pydantic import ValidationError, create_model

from coughnet.common.config import Section
from coughnet.common.errors import InputError, listed, naming_import_failures, suggestion
from coughnet.common.settings import describe_errors
from coughnet.compute.devices import seed_device
from coughnet.models.base import CoughModel

_BUILT_IN = {
    **{name: f"coughnet.models.networks.{name}" for name in ("cnn", "rnn", "generic", "detector")},
    **dict.fromkeys(("whisper", "wav2vec2"), "coughnet.models.networks.encoders"),
    **{name: f"coughnet.models.classical.{name}" for name in ("svm", "knn", "hmm", "xgboost")},
}


def _subclasses(base: type[CoughModel]) -> Iterator[type[CoughModel]]:
    for child in base.__subclasses__():
        yield child
        yield from _subclasses(child)


def _is_current(kind: type[CoughModel]) -> bool:
    """False once a notebook or a reload has defined the class anew; the old one lingers."""
    return getattr(sys.modules.get(kind.__module__), kind.__name__, kind) is kind


def _defined() -> dict[str, type[CoughModel]]:
    named = (kind for kind in _subclasses(CoughModel) if "name" in vars(kind))
    return {kind.name: kind for kind in sorted(named, key=_is_current)}


def is_built_in(model: CoughModel) -> bool:
    return type(model).__module__ in _BUILT_IN.values()


def model_class(name: str) -> type[CoughModel]:
    """A built-in model, an imported subclass, or one from the `coughnet.models` entry points."""
    with naming_import_failures():
        if name in _BUILT_IN:
            import_module(_BUILT_IN[name])
        elif name not in _defined():
            for entry in metadata.entry_points(group="coughnet.models", name=name):
                entry.load()
    if name not in (known := _defined()):
        raise InputError(f"There is no model '{name}'. {suggestion(name, {*known, *_BUILT_IN})}")
    return known[name]


def build_model(
    spec: dict[str, Any], seed: int = 0, kind: type[CoughModel] | None = None
) -> CoughModel:
    """A new model from a config's `model` section. The typed constructor is its schema."""
    kind = kind or model_class(spec["name"])
    hints = get_type_hints(kind.__init__, include_extras=True)
    fields: dict[str, Any] = {
        name: (hints.get(name, Any), ... if given.default is given.empty else given.default)
        for name, given in inspect.signature(kind).parameters.items()
    }
    schema = create_model(kind.__name__, __base__=Section, **fields)
    try:
        arguments = schema.model_validate({k: v for k, v in spec.items() if k != "name"})
    except ValidationError as error:
        problems = describe_errors(error, [f"model.{name}" for name in fields], "model.")
        raise InputError(
            listed(f"The {kind.name} model's settings are not valid:", problems)
        ) from None
    with torch.random.fork_rng(devices=[]), naming_import_failures():
        seed_device(seed)
        return kind(**dict(arguments))
