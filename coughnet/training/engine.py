"""Run Lightning's trainer, quietly and without leaving traces in the caller's process."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment

from coughnet.common.config import Compute
from coughnet.common.errors import InputError
from coughnet.common.files import atomic
from coughnet.compute.devices import device_type, gpu_count, precision
from coughnet.data.module import SnippetModule
from coughnet.models.base import CoughModel


def _silence() -> None:
    for name in ("pytorch_lightning", "lightning_fabric", "lightning"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)(\.|$)")


@contextmanager
def _contained(seed: int) -> Iterator[None]:
    """Lightning answers Ctrl-C and a kill by exiting, at times with the status of success."""
    interrupt = signal.getsignal(signal.SIGINT)
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        _silence()
        torch.manual_seed(seed)
        try:
            yield
        except SystemExit as stop:
            raise KeyboardInterrupt from stop
        finally:
            if interrupt is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, interrupt)


class _Quiet(Callback):
    """Keeps the processes of DDP as quiet as the one that started them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _quiet_callback, ()


def _quiet_callback() -> _Quiet:
    _silence()
    return _Quiet()


class _SaveProgress(Callback):
    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, model: LightningModule) -> None:
        if trainer.is_global_zero:
            with atomic(self.path) as scratch:
                trainer.save_checkpoint(scratch)
        else:
            trainer.save_checkpoint(self.path)  # All must call it; only the first writes.


def descend(
    model: CoughModel,
    data: SnippetModule,
    compute: Compute,
    callbacks: Sequence[Callback],
    logs: Path | None = None,
    progress_file: Path | None = None,
    gpu: int | None = None,
) -> None:
    """Gradient descent as `model.recipe` says, leaving the model on the CPU.

    Args:
        progress_file: Saved after each epoch, and resumed from if it is there.
        gpu: Use this one device only, as a fold does. Otherwise `compute.devices` above 1 is DDP.
    """
    processes = compute.devices if compute.devices != "auto" and gpu is None else 1
    on_one_gpu = gpu_count(compute) and processes == 1
    with _contained(data.train.seed or 0):
        trainer = Trainer(
            accelerator=device_type(compute),
            devices=[gpu or 0] if on_one_gpu else processes,
            strategy="ddp_spawn" if processes > 1 else "auto",
            # Under SLURM, Lightning would take each task of an array for a rank of one job.
            plugins=[LightningEnvironment()],
            precision=precision(compute),  # type: ignore[arg-type]
            max_epochs=model.recipe.epochs,
            logger=TensorBoardLogger(logs, "", "", default_hp_metric=False) if logs else False,
            callbacks=[_Quiet(), *callbacks, *map(_SaveProgress, filter(None, [progress_file]))],
            limit_val_batches=None if len(data.validation) else 0,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        resumed = progress_file if progress_file and progress_file.exists() else None
        trainer.fit(model, datamodule=data, ckpt_path=resumed, weights_only=True)
    model.trainer = None
    model.cpu().eval().zero_grad()
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise InputError("Training diverged. Lower training.learning_rate.")
