"""A user's own callbacks and logger, of which each fold gets its own."""

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger

from coughnet.common.code import code_fingerprint
from coughnet.common.errors import InputError

Callbacks = Callback | Sequence[Callback] | Callable[[str], Sequence[Callback]]
Loggers = Logger | Callable[[str], Logger]


@dataclass(frozen=True)
class Hooks:
    """Callbacks and a logger, or functions that make them from a fold's name."""

    callbacks: Callbacks = ()
    logger: Loggers | None = None

    def made(self, name: str) -> tuple[list[Callback], list[Logger]]:
        """The user's own objects, for a run that trains once."""
        given = self.callbacks(name) if callable(self.callbacks) else self.callbacks
        logger = self.logger(name) if callable(self.logger) else self.logger
        return [given] if isinstance(given, Callback) else list(given), [logger] if logger else []

    def copied(self, name: str) -> tuple[list[Callback], list[Logger]]:
        """Objects that no other fold shares, and that write to a subfolder with the fold's name."""
        callbacks, loggers = self.made(name)
        if not callable(self.callbacks):
            callbacks = copy.deepcopy(callbacks)
            for each in callbacks:
                if isinstance(each, ModelCheckpoint) and each.dirpath:
                    each.dirpath = f"{each.dirpath}/{name}"
        if not callable(self.logger):
            loggers = [_in_subfolder(logger, name) for logger in loggers]
        return callbacks, loggers

    def identity(self, name: str) -> list[Any]:
        """The callbacks' code and plain settings, on which a fold's result may depend."""
        return [[_code(each), _settings(each)] for each in self.made(name)[0]]


def _code(callback: Callback) -> str:
    """With the functions that it was given, as `LambdaCallback` is."""
    given = [value for value in vars(callback).values() if isinstance(value, FunctionType)]
    return code_fingerprint(type(callback), *given, with_containers=False)


def _settings(callback: Callback) -> dict[str, str]:
    """Its public numbers and texts, and all plain values that it keeps under an argument's name."""
    makers = filter(None, (vars(kind).get("__init__") for kind in type(callback).__mro__))
    arguments = {name for maker in makers for name in inspect.signature(maker).parameters}
    return {
        name: repr(value)
        for name, value in vars(callback).items()
        if (isinstance(value, int | float | str) and not name.startswith("_"))
        or (name.lstrip("_") in arguments and _is_plain(value))
    }


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return isinstance(value, int | float | str | None)


def _in_subfolder(logger: Logger, name: str) -> Logger:
    if type(logger) in (CSVLogger, TensorBoardLogger):
        kind: Any = type(logger)
        return kind(Path(logger.save_dir or "").absolute(), f"{logger.name or '.'}/{name}")
    try:
        return copy.deepcopy(logger)
    except TypeError as error:
        raise InputError(
            "The logger cannot be copied for each fold. Give a function that makes one from the "
            "fold's name instead."
        ) from error
