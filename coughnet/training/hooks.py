"""A user's own callbacks and logger, of which each fold gets its own."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger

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

    def as_given(self) -> list[Any]:
        """The callbacks, or the function that makes them, as a list."""
        return list(self.callbacks) if isinstance(self.callbacks, Sequence) else [self.callbacks]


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
