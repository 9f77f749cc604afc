"""Run Lightning's Trainer as a config describes it, quietly, with the user's callbacks."""

import copy
import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, ProgressBar
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities import rank_zero_only

from coughnet.common.errors import InputError, naming_full_gpu
from coughnet.common.files import atomic
from coughnet.compute.devices import (
    MEMORY_SHARE,
    random_states,
    resolve_for_trainer,
    restore_random_states,
)
from coughnet.compute.precision import repeatable
from coughnet.data.loader import Loader
from coughnet.data.module import CoughDataModule
from coughnet.models.base import CoughModel

Callbacks = Callback | Sequence[Callback] | Callable[[str], Sequence[Callback]]
Loggers = Logger | Callable[[str], Logger]

_LIGHTNING_LOGGERS = ("pytorch_lightning", "lightning_fabric", "lightning")
_TAGS = {
    f"{short}_{metric}": f"{long}/{metric}"
    for short, long in (("train", "train"), ("val", "validation"))
    for metric in ("loss", "auc")
}


@dataclass(frozen=True)
class CallbacksAndLogger:
    """What a user adds to the Trainer: objects, or functions that make them from a fold's name."""

    callbacks: Callbacks = ()
    logger: Loggers | None = None

    def for_single_run(self, name: str) -> tuple[list[Callback], list[Logger]]:
        """The user's own objects, so that they can read them afterwards."""
        given = self.callbacks(name) if callable(self.callbacks) else self.callbacks
        logger = self.logger(name) if callable(self.logger) else self.logger
        return [given] if isinstance(given, Callback) else list(given), [logger] if logger else []

    def for_fold(self, name: str) -> tuple[list[Callback], list[Logger]]:
        """Objects that no other fold shares, and that write to a subfolder with the fold's name."""
        callbacks, loggers = self.for_single_run(name)
        if not callable(self.callbacks):
            callbacks = copy.deepcopy(callbacks)
            for each in callbacks:
                if isinstance(each, ModelCheckpoint) and each.dirpath:
                    each.dirpath = f"{each.dirpath}/{name}"
        if not callable(self.logger):
            loggers = [_in_subfolder(logger, name) for logger in loggers]
        return callbacks, loggers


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


def _silence_lightning() -> None:
    for name in _LIGHTNING_LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)(\.|$)")


@contextmanager
def _leaving_no_trace(device: torch.device) -> Iterator[None]:
    """Silence Lightning, and afterwards put back all that a fit changes in the process."""
    interrupt, states = signal.getsignal(signal.SIGINT), random_states(device)
    levels = {name: logging.getLogger(name).level for name in _LIGHTNING_LOGGERS}
    # Lightning took its rank from variables such as SLURM_PROCID, and logs only as rank 0.
    ranked: Any = rank_zero_only
    rank, ranked.rank = ranked.rank, 0
    with warnings.catch_warnings():
        _silence_lightning()
        try:
            yield
        except SystemExit as stop:  # Lightning's answer to Ctrl-C or a kill, at times with 0.
            raise KeyboardInterrupt from stop
        finally:
            ranked.rank = rank
            restore_random_states(states)
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)
            if interrupt is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, interrupt)


class _SilenceOtherProcesses(Callback):
    """Silences Lightning in each process that DDP starts, as soon as it is unpickled there."""

    def __getstate__(self) -> bool:
        return True  # Without a state, pickle would not call `__setstate__`.

    def __setstate__(self, _: bool) -> None:
        _silence_lightning()


class _EpochLogger(TensorBoardLogger):
    """A run folder's own log, which has a point per epoch, grouped by training and validation."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        tagged = {_TAGS.get(name, name): value for name, value in metrics.items()}
        super().log_metrics(tagged, int(tagged.pop("epoch", 0)) + 1)


class _Progress(Callback):
    """Reports the fraction of training that is done, from the first process only."""

    def __init__(self, report: Callable[[float], None]) -> None:
        self.report = report

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step % 20 == 0 and trainer.is_global_zero:
            steps = trainer.num_training_batches * (trainer.max_epochs or 1)
            self.report(trainer.global_step / steps)


class _Patience(EarlyStopping):
    """A subclass, so that its saved state does not clash with a user's EarlyStopping."""


class _KeepBest(ModelCheckpoint):
    """A subclass, so that its saved state does not clash with a user's ModelCheckpoint."""


class _SaveProgress(Checkpoint):
    """Saves each epoch but the last, so that a resumed run always goes through the end of a fit."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, model: LightningModule) -> None:
        if trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs:
            return
        if trainer.is_global_zero:
            with atomic(self.path) as scratch:
                trainer.save_checkpoint(scratch)
        else:
            trainer.save_checkpoint(self.path)  # All must call it; only the first writes.


def fit(
    model: CoughModel,
    data: CoughDataModule | Loader,
    callbacks: Sequence[Callback] = (),
    loggers: Sequence[Logger] = (),
    logs: Path | None = None,
    report: Callable[[float], None] | None = None,
    progress_file: Path | None = None,
) -> None:
    """`Trainer.fit`, with the Trainer that `model.run_config` describes. The model ends on the CPU.

    Args:
        logs: The folder for TensorBoard's log, and with `patience` for the best epoch so far.
        report: Called now and then with the fraction of training that is done.
        progress_file: A checkpoint that is saved after each epoch, and resumed from if it exists.
    """
    recipe, compute = model.recipe, resolve_for_trainer(model.run_config.compute, model)
    processes = int(compute.devices)
    validates = isinstance(data, CoughDataModule) and len(data.val_dataloader()) > 0
    own: list[Callback] = [_SilenceOtherProcesses(), *([_Progress(report)] if report else [])]
    best = logs / "best.ckpt" if logs and validates and recipe.patience else None
    device = torch.device(compute.accelerator if processes == 1 else "cpu")
    with naming_full_gpu(), _leaving_no_trace(device), repeatable(device):
        if best and recipe.patience:
            own.append(_Patience("val_loss", patience=recipe.patience))
            own.append(_KeepBest(logs, best.stem, "val_loss", enable_version_counter=False))
        every = [*own, *callbacks, *([_SaveProgress(progress_file)] if progress_file else [])]
        own_log = [_EpochLogger(logs, "", "", default_hp_metric=False)] if logs else []
        trainer = Trainer(
            accelerator=compute.accelerator,
            devices=processes,
            strategy="ddp_spawn" if processes > 1 else "auto",
            # Under SLURM, Lightning would take each task of an array for a rank of one job.
            plugins=[LightningEnvironment()],
            precision=compute.precision,  # type: ignore[arg-type]
            max_epochs=recipe.epochs,
            logger=[*own_log, *loggers] or False,
            callbacks=every,
            limit_val_batches=None if validates else 0,
            num_sanity_val_steps=0,
            enable_checkpointing=any(isinstance(each, Checkpoint) for each in every),
            enable_progress_bar=any(isinstance(each, ProgressBar) for each in every),
            enable_model_summary=False,
        )
        if isinstance(data, Loader):
            data.use_device(trainer.strategy.root_device, MEMORY_SHARE)
        resumed = progress_file if progress_file and progress_file.exists() else None
        try:
            trainer.fit(model, data, ckpt_path=resumed, weights_only=True)
        finally:
            # A Trainer's parts refer to each other, so it lingers until a garbage collection.
            for loader in (trainer.train_dataloader, trainer.val_dataloaders):
                if isinstance(loader, Loader):
                    loader.release()
    model.trainer = None
    model.cpu().eval().zero_grad()
    if best and best.exists():
        checkpoint = torch.load(best, map_location="cpu", weights_only=True)
        model.load_state_dict(checkpoint["state_dict"])
        best.unlink()
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise InputError("Training diverged. Lower training.learning_rate.")
