"""The callback that does what every fit needs, under coughnet's Trainer or a user's own.

A `CoughModel` adds it in `configure_callbacks`. That class imports this file, so `model` is typed
as `Any` here.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import LearningRateFinder, ModelCheckpoint, ModelPruning
from torch import Tensor, distributed

from coughnet.common.errors import InputError
from coughnet.common.hashing import derived_seed
from coughnet.compute.devices import is_network, random_states, restore_random_states, seed_device
from coughnet.data.examples import Examples
from coughnet.data.leakage import weights
from coughnet.data.loader import Loader, provenance_of_loaders
from coughnet.metrics.classification import auc
from coughnet.models import checkpoint_format, trainer_state
from coughnet.models.audit import audit
from coughnet.models.calibration import calibrate
from coughnet.models.card import Card
from coughnet.models.checkpoint_format import UNFINISHED_CALIBRATION
from coughnet.models.layers import is_trainable
from coughnet.models.trainer_state import listed_loaders

_log = logging.getLogger(__name__)


class EpochScores:
    """Each example's loss, logit and label, kept on the device until the epoch ends.

    They go into one array: small tensors kept from every step would fragment the heap, and a
    worker's memory would grow with the data.
    """

    def __init__(self) -> None:
        self._rows: Tensor | None = None
        self._size = 0

    def add(self, losses: Tensor, logits: Tensor, labels: Tensor, weights: Tensor) -> None:
        """Examples of weight 0 are not counted."""
        rows = torch.stack([losses.detach(), logits.detach(), labels, weights], dim=1).float()
        end = self._size + len(rows)
        if self._rows is None or end > len(self._rows):
            grown = rows.new_empty((max(2 * end, 4096), 4))
            if self._rows is not None:
                grown[: self._size] = self._rows[: self._size]
            self._rows = grown
        self._rows[self._size : end], self._size = rows, end

    def metrics(self) -> dict[str, float]:
        """The mean loss and the AUC, over all processes."""
        rows = np.empty((0, 4)) if self._rows is None else self._rows[: self._size].cpu().numpy()
        if distributed.is_available() and distributed.is_initialized():
            parts = [rows] * distributed.get_world_size()
            distributed.all_gather_object(parts, rows)
            rows = np.concatenate(parts)
        losses, logits, labels, _ = rows[rows[:, 3] > 0].astype(np.float64).T
        return {"loss": losses.mean() if len(losses) else math.nan, "auc": auc(labels, logits)}


class Fitting(Callback):
    """Checks the data, calls `learn`, logs each epoch, and at the end sets the thresholds.

    It also notes the model's provenance, and gives the loader what it needs to mine and to resume.

    Attributes:
        running: Whether a fit has begun and not yet ended.
    """

    def __init__(self) -> None:
        self.running = False
        self._loader: Any = None
        self._was_trained = False
        self._saved_loader: dict[str, Any] | None = None
        self._saved_calibration: Tensor | None = None

    # Training.

    def setup(self, trainer: Any, model: Any, stage: str) -> None:
        """What must precede Lightning's tuner, which runs its trials without any callback."""
        if stage != "fit":
            return
        if trainer.world_size > 1 and not is_network(model):
            raise InputError(
                f"The {model.name} model is not a network, so several devices cannot share its "
                "training. Give the Trainer devices=1."
            )
        if source := getattr(trainer.datamodule, "opened_source", None):
            audit(source.cohort, source.tracks)
        if not any(module.training for module in model.modules()):  # As `load_model` leaves it.
            for module in model.train().modules():
                own = list(module.parameters(recurse=False))
                module.training = not own or any(each.requires_grad for each in own)
        tunes = any(isinstance(each, LearningRateFinder) for each in trainer.callbacks)
        if tunes and not model.card.config:
            loader = listed_loaders(trainer_state.new_training_loader(trainer))[0]
            model.learn(_examples_of(loader, model), model.run_config.seed)

    def on_fit_start(self, trainer: Any, model: Any) -> None:
        _require_float32(model)
        for callback in trainer.callbacks:
            if isinstance(callback, ModelPruning):  # torch cannot prune channels-last weights.
                for weight in model.parameters():
                    weight.data = weight.data.contiguous()
            # A file of the weights alone is saved without callbacks, so it rests on this hook.
            own_hook = not model.on_save_checkpoint.__module__.startswith("coughnet.")
            if isinstance(callback, ModelCheckpoint) and own_hook:
                callback.save_weights_only = False

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        loader = trainer_state.current_training_loader(trainer)
        if len(listed_loaders(loader)) > 1:
            raise InputError(
                "A coughnet model trains on one loader. Join the data sets with ConcatDataset, or "
                "give the data module extra=[...]."
            )
        _require_own_features(model, loader)
        if (left_out := getattr(listed_loaders(loader)[0], "left_out", None)) is not None:
            model.card.provenance.require_unseen(left_out)
        self.running, self._loader, self._was_trained = True, loader, bool(model.card.config)
        self._callers_random_states = random_states(model.device)
        self._note_provenance(trainer, model)
        model._epoch_scores.clear()
        if self._saved_calibration is not None:
            model.calibration.copy_(self._saved_calibration)
        if not (trainer.global_step and self._was_trained):
            _learn_without_gradients(model, listed_loaders(loader)[0])
        elif isinstance(loader, Loader):
            _warn_of_other_settings(model)
            self._resume(trainer, model, loader)

    def _note_provenance(self, trainer: Trainer, model: Any) -> None:
        loaders = [*listed_loaders(self._loader), *listed_loaders(trainer.val_dataloaders)]
        model.card = model.card.including(provenance_of_loaders(loaders))
        weights.note_training(model, model.card.provenance)

    def _resume(self, trainer: Trainer, model: Any, loader: Loader) -> None:
        """Do what Lightning leaves undone when it goes on from within an epoch."""
        if self._saved_loader is not None:
            loader.load_state_dict(self._saved_loader)
        if batch := trainer_state.resumes_at_batch(trainer):
            loader.resume_at = batch
        elif trainer_state.resumes_before_epoch_end(trainer):
            self._mine(trainer)
            self.on_train_epoch_start(trainer, model)

    def on_train_epoch_start(self, trainer: Any, model: Any) -> None:
        loader, earlier = trainer.train_dataloader, self._loader
        if loader is not earlier:  # As with `reload_dataloaders_every_n_epochs`.
            _require_own_features(model, loader)
            if isinstance(loader, Loader) and loader.examples is getattr(earlier, "examples", None):
                loader.load_state_dict(earlier.state_dict())
            self._loader = loader
            self._note_provenance(trainer, model)
        if isinstance(loader, Loader) and trainer.overfit_batches:
            loader.set_epoch(0)  # The same batches every time.
        if isinstance(loader, Loader) and (self._was_trained or trainer.global_step):
            loader.label(trainer.current_epoch, lambda samples: model.candidates(samples))

    def on_train_batch_start(self, trainer: Trainer, model: Any, _: Any, batch_idx: int) -> None:
        # Seeding each step anew lets a run that is resumed anywhere go on as an unbroken one.
        moment = trainer.current_epoch, batch_idx, trainer.global_rank
        seed_device(derived_seed(model.run_config.seed, *moment), model.device)

    def on_train_batch_end(
        self, trainer: Trainer, model: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        logits, model._training_logits = model._training_logits, None
        if isinstance(self._loader, Loader) and logits is not None:
            self._loader.observe(batch, logits)

    def on_train_epoch_end(self, trainer: Trainer, model: Any) -> None:
        _log_epoch(model, "train")
        if not trainer_state.steps_into_epoch(trainer):
            self._mine(trainer)

    def _mine(self, trainer: Trainer) -> None:
        if isinstance(self._loader, Loader):
            self._loader.end_epoch(lambda x: trainer.strategy.reduce(x, reduce_op="sum"))

    def on_train_end(self, trainer: Trainer, model: Any) -> None:
        calibration, model.card = _calibrated(trainer, model, warn=True)
        model.calibration.copy_(calibration)
        weights.note_training(model, model.card.provenance)  # A callback may have thawed layers.
        weights.note_finished(model)
        self.running, self._loader = False, None
        restore_random_states(self._callers_random_states)

    # Validation, testing and prediction.

    def on_validation_start(self, trainer: Trainer, model: Any) -> None:
        _require_own_features(model, trainer.val_dataloaders)

    def on_validation_epoch_end(self, trainer: Trainer, model: Any) -> None:
        _log_epoch(model, "val")

    def on_test_start(self, trainer: Trainer, model: Any) -> None:
        _require_float32(model)
        _require_own_features(model, trainer.test_dataloaders)
        loaders = [x for x in listed_loaders(trainer.test_dataloaders) if isinstance(x, Loader)]
        card = model.card.unknown_if_nameless(is_network(model))
        for rows in [loader.examples.rows for loader in loaders] or [[]]:
            card.warn_if_seen(rows)

    def on_test_epoch_end(self, trainer: Trainer, model: Any) -> None:
        _log_epoch(model, "test")

    def on_predict_start(self, trainer: Trainer, model: Any) -> None:
        _require_float32(model)
        _require_own_features(model, trainer.predict_dataloaders)

    # Checkpoints.

    def on_save_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        complete_checkpoint(model, checkpoint)

    def on_load_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        self._saved_loader = trainer_state.saved_loader_state(checkpoint)
        self._saved_calibration = checkpoint.get(UNFINISHED_CALIBRATION)


def complete_checkpoint(model: Any, checkpoint: dict[str, Any]) -> None:
    """Make Lightning's checkpoint one of coughnet's, with thresholds as if training ended here."""
    if "format" in checkpoint:
        return
    trainer, state = trainer_state.trainer_of(model), checkpoint["state_dict"]
    calibration, card = model.calibration, model.card
    if trainer and any(isinstance(x, Fitting) and x.running for x in trainer.callbacks):
        with _with_weights(model, state):
            calibration, card = _calibrated(trainer, model)
    state.update(calibration=calibration.float().cpu(), card=checkpoint_format.packed(card))
    described = checkpoint_format.description(model)
    described["hyper_parameters"] |= checkpoint.get("hyper_parameters", {})
    checkpoint.update(described | {UNFINISHED_CALIBRATION: model.calibration.float().cpu()})
    if trainer and "loops" in checkpoint and trainer_state.steps_into_epoch(trainer):
        trainer_state.keep_epoch_unfinished(checkpoint)


@contextmanager
def _with_weights(model: Any, state: Mapping[str, Tensor]) -> Iterator[None]:
    """A callback may have put other weights into a checkpoint, such as an average."""
    own = dict(model.named_parameters()) | dict(model.named_buffers())
    pairs = [(own[name].detach(), new) for name, new in state.items() if name in own]
    swapped = [(x, x.clone(), new) for x, new in pairs if not x.is_set_to(new)]
    for tensor, _, new in swapped:
        tensor.copy_(new)
    try:
        yield
    finally:
        for tensor, kept, _ in swapped:
            tensor.copy_(kept)


def _examples_of(loader: Any, model: Any) -> Examples:
    """The snippets behind a loader. A user's own is read into memory, as the model gets it."""
    if isinstance(loader, Loader):
        return loader.examples
    pairs = []
    for batch in (trainer_state.transferred(model, each) for each in loader):
        if not isinstance(batch, Sequence):
            raise InputError(
                f"A batch is a {type(batch).__name__}, but coughnet needs features and labels, in "
                "that order, for the normalisation and the thresholds. Let your loader or "
                "on_before_batch_transfer give those first, in a tuple."
            )
        pairs.append([part.detach().float().cpu() for part in batch[:2]])
    features, labels = map(torch.cat, zip(*pairs, strict=True))
    return Examples.of(features.numpy(), pd.DataFrame({"label": labels.long().numpy()}))


def _learn_without_gradients(model: Any, loader: Any) -> None:
    """Call `learn`, or `adapt` for a trained model, and put the settings on the card."""
    learn, device = model.adapt if model.card.config else model.learn, model.device
    examples = _examples_of(loader, model)
    model.to(device if is_trainable(model) else "cpu")  # The classical models learn in NumPy.
    learn(examples, model.run_config.seed)
    model.to(device)
    config = model.run_config.recipe() | {"model": model.specification()}
    if isinstance(model.lr, float) and model.lr > 0:
        config["training"]["learning_rate"] = float(model.lr)
    model.card = replace(model.card, config=config, speakers={})  # They rest on the old weights.


def _calibrated(trainer: Trainer, model: Any, warn: bool = False) -> tuple[Tensor, Card]:
    """The first validation loader sets the calibration and the thresholds."""
    loader = next(iter(listed_loaders(trainer.val_dataloaders)), None)
    snippets = None if loader is None else _examples_of(loader, model)
    return calibrate(model, snippets, getattr(loader, "excerpts", ()), warn)


def _log_epoch(model: Any, stage: str) -> None:
    """Log `loss` and `auc` for each loader. The names without a suffix are the first loader's."""
    numbers = sorted(number for each, number in model._epoch_scores if each == stage)
    for number in numbers:
        suffixes = [""] * (not number) + [f"/dataloader_idx_{number}"] * (len(numbers) > 1)
        for name, value in model._epoch_scores.pop((stage, number)).metrics().items():
            metrics = {f"{stage}_{name}{suffix}": float(value) for suffix in suffixes}
            model.log_dict(metrics, prog_bar=True, sync_dist=True, add_dataloader_idx=False)


def _warn_of_other_settings(model: Any) -> None:
    """The data is split before Lightning opens `ckpt_path`, too early to take its settings."""
    then, now = model.card.config, model.run_config.recipe()
    changed = [key for key in ("seed", "protocol") if then.get(key, now[key]) != now[key]]
    if changed:
        _log.warning(
            "This run goes on with another %s than its checkpoint had, so it may validate on "
            "snippets that it has trained on. Make the model with load_from_checkpoint.",
            " and ".join(changed),
        )


def _require_own_features(model: Any, loaders: Any) -> None:
    for loader in listed_loaders(loaders):
        if isinstance(loader, Loader) and loader.frontend not in (None, model.frontend.identity):
            raise InputError(
                f"These batches were not made by the {model.name} model's front end. Give the "
                "Trainer datamodule=data, or give the data module model=model."
            )


def _require_float32(model: Any) -> None:
    if not is_network(model) and model.calibration.dtype != torch.float32:
        raise InputError(
            f"The {model.name} model is not a network, and computes in float32 alone. Make it "
            "anew, and give the Trainer precision='32-true'."
        )
