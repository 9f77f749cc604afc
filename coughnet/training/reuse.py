"""When a finished fold, or a finished epoch of `train`, may be reused.

The data, the settings, coughnet's code and the first weights must agree. For a user's model, so
must the source of the modules that define its classes, and its output for a fixed sound. A callback
counts by its source and its plain attributes. Without readable source, the work is done again.

This cannot see files and variables that only the training reads, or that a module was edited but
not reloaded. So a run that reuses the work of a user's code says so.
"""

import ast
import copy
import inspect
import logging
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Number
from pathlib import PurePath
from typing import Any

import torch
from pytorch_lightning import Callback

from coughnet.common.errors import examples
from coughnet.common.hashing import code_fingerprint, digest
from coughnet.common.runs import RunFolder
from coughnet.models.base import CoughModel
from coughnet.models.fingerprint import fixed_sound_output, nearly_equal
from coughnet.models.registry import is_built_in

# `code_fingerprint` covers these packages.
_FRAMEWORKS = {"builtins", "coughnet", "lightning_fabric", "pytorch_lightning", "torch"}

_log = logging.getLogger(__name__)


class Fingerprint:
    """All that a training's result depends on, in named parts, so that a refusal can name one.

    Args:
        inputs: JSON-like values that stand for the data and the settings.
        model: As it is before training.
        callbacks: The user's callbacks, their classes, or a function that makes them.
    """

    def __init__(
        self, inputs: Any, model: CoughModel, precision: str, callbacks: Sequence[Any] = ()
    ) -> None:
        self._has_users_code = bool(callbacks) or not is_built_in(model)
        self._unreadable: list[str] = []
        self._parts: dict[str, Any] = {
            "inputs": digest(inputs),
            "code": code_fingerprint(),
            "precision": precision,
            "the model's first weights": _weight_checksums(model),
        }
        if not is_built_in(model):
            self._add_source("the model's source", lambda: _model_source(model))
            with suppress(Exception):  # A model that has yet to `learn` may have no output.
                output = torch.tensor(fixed_sound_output(copy.deepcopy(model)))
                self._parts["the model's output"] = output.nan_to_num().tolist()
        if callbacks:
            self._add_source("the callbacks", lambda: _described(list(callbacks)))

    def _add_source(self, name: str, read: Callable[[], Any]) -> None:
        try:
            self._parts[name] = digest(read())
        except (OSError, TypeError, ValueError, SyntaxError):  # As for a class of a notebook.
            self._parts[name] = "unreadable"
            self._unreadable.append(name)

    @property
    def allows_reuse(self) -> bool:
        return not self._unreadable

    def start(self, run: RunFolder, finished_work: str) -> str:
        """Go on with the folder's run if it is the same one, and never discard another unasked.

        Args:
            finished_work: A glob, within the folder, for the work that could be reused.

        Returns:
            The id to store with each fold. Only a fold with this id may be reused.
        """
        run.path.mkdir(parents=True, exist_ok=True)
        with run.lock():
            stored = run.fingerprint if isinstance(run.fingerprint, dict) else {}
            changed = [
                name
                for name in self._parts | stored
                if not _agree(self._parts.get(name), stored.get(name))
            ]
            # Another CPU rounds a little differently, so the first run's numbers stand for all.
            parts = self._parts if changed else stored
            run.start(parts, finished_work, self._difference(changed, stored))
        if self.allows_reuse:
            return digest(parts)
        if any(run.path.glob(finished_work)):
            _log.warning(
                "The earlier work in %s is done again, because coughnet cannot read %s. Define "
                "your classes and functions in a .py file to reuse it.",
                *(run.path, " or ".join(self._unreadable)),
            )
        return uuid.uuid4().hex

    def _difference(self, changed: list[str], stored: dict[str, Any]) -> str:
        """The end of a refusal that begins "holds a run with"."""
        if "code" in changed:
            return "other code: coughnet or a library has changed since"
        if "inputs" in changed:
            return "other settings or data"
        if "precision" in changed:
            return (
                f"precision {stored['precision']}, and this one would use "
                f"{self._parts['precision']}. To go on with it, add --compute.precision "
                f"{stored['precision']}"
            )
        return f"other code or weights. What differs: {examples(changed)}"

    def announce_reuse(self, work: str) -> None:
        if self._has_users_code:
            _log.warning(
                "Reusing %s of your own model or callbacks. If you have changed a file or a "
                "variable that only the training reads, add --overwrite.",
                work,
            )
        else:
            _log.info("Reusing %s.", work)


def _agree(one: Any, other: Any) -> bool:
    if isinstance(one, list) and isinstance(other, list):
        return nearly_equal(one, other, tolerance=1e-4)
    return bool(one == other)


def _weight_checksums(model: CoughModel) -> list[float]:
    """A weighted sum of each tensor. Unlike a hash, it barely moves with another CPU's rounding."""
    tensors = [*model.parameters(), *model.buffers()]
    flat = (x.detach().flatten().real for x in tensors if not torch.nn.parameter.is_lazy(x))
    return [
        float(x.nan_to_num(0, 0, 0).double() @ torch.arange(len(x)).double().cos()) for x in flat
    ]


def _users_classes(kind: type) -> list[type]:
    return [each for each in kind.__mro__ if each.__module__.partition(".")[0] not in _FRAMEWORKS]


def _model_source(model: CoughModel) -> list[str]:
    """The Python modules that define the model, its front end and its layers, without comments."""
    modules = set()
    for kind in {kind for layer in model.modules() for kind in _users_classes(type(layer))}:
        inspect.getsource(kind)  # Raises if the class is not in its module's file.
        modules.add(inspect.getsource(inspect.getmodule(kind) or kind))
    return sorted(ast.unparse(ast.parse(source)) for source in modules)


def _described(value: Any) -> Any:
    """A callback, or one of its attributes, in JSON's types. Other objects count by class name."""
    if isinstance(value, Number | str | PurePath | None):
        return repr(value)
    if isinstance(value, list | tuple):
        return [_described(each) for each in value]
    if isinstance(value, dict):
        return _described(list(value.items()))
    if isinstance(value, Callback):
        return _described([type(value), vars(value)])
    if isinstance(value, type):
        return [value.__qualname__, *map(inspect.getsource, _users_classes(value))]
    if callable(value):
        source, names = inspect.getsource(value), inspect.getclosurevars(inspect.unwrap(value))
        used = sorted({**names.globals, **names.nonlocals}.items())
        return [source, *(_described(x) for _, x in used if isinstance(x, Number | str | type))]
    return type(value).__name__
