"""What happens around the training steps: epoch figures, stopping, mining and anchoring."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from coughnet.common.seeds import derived_seed, generator
from coughnet.data.module import Batch, Batches, SnippetModule
from coughnet.metrics.classification import auc


class _Logits:
    """An epoch's logits by position, from all processes, each example once.

    They go into one array: small tensors kept from every step would fragment the heap, and a
    worker's memory would grow with the data.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.totals: Tensor | None = None

    def add(self, batch: Batch, outputs: Any) -> None:
        counted = (batch.weights > 0).float()
        if self.totals is None:  # Made here, so that each process has its own, on its device.
            self.totals = counted.new_zeros(2, self.size)
        self.totals.index_add_(
            1, batch.positions, torch.stack([outputs["logits"] * counted, counted])
        )

    def collect(self, trainer: Trainer) -> np.ndarray:
        """NaN for examples that the epoch did not visit."""
        assert self.totals is not None
        sums, counts = trainer.strategy.reduce(self.totals, reduce_op="sum")
        logits = (sums / counts).cpu().numpy()
        self.totals = None
        return logits


def _figures(part: str, logits: np.ndarray, batches: Batches) -> dict[str, float]:
    visited = ~np.isnan(logits)
    labels, logits = batches.examples.labels[visited], logits[visited].astype(np.float64)
    losses = np.logaddexp(0, np.where(labels == 1, -logits, logits))
    loss = float(losses.mean()) if len(losses) else math.nan
    return {f"{part}/loss": loss, f"{part}/auc": auc(labels, logits)}


class Epochs(Callback):
    """Seeds each epoch, logs its loss and AUC, stops early, and mines hard negatives.

    Args:
        patience: Stop after this many epochs without a lower validation loss, and keep the best.
        hard_share: This part of the negatives, the easiest, gives way to repeats of hard ones.
    """

    def __init__(self, data: SnippetModule, patience: int | None, hard_share: float) -> None:
        self.data, self.patience, self.hard_share = data, patience, hard_share
        self.train = _Logits(len(data.train.examples))
        self.validation = _Logits(len(data.validation.examples))
        self.figures: dict[str, float] = {}
        self.state: dict[str, Any] = {"best": math.inf, "waited": 0}

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = state_dict

    def on_train_epoch_start(self, trainer: Trainer, model: LightningModule) -> None:
        # Seeding each epoch anew lets a resumed run go on exactly as an unbroken one.
        batches = self.data.train
        batches.epoch = trainer.current_epoch
        torch.manual_seed(derived_seed(batches.seed, batches.epoch, trainer.global_rank))
        if "alarm" in self.state:
            batches.visits = self._mined(self.state["alarm"].cpu().numpy())

    def on_train_batch_end(self, _t: Any, _m: Any, outputs: Any, batch: Batch, _i: int) -> None:
        self.train.add(batch, outputs)

    def on_validation_batch_end(
        self, _t: Any, _m: Any, outputs: Any, batch: Batch, _i: int, dataloader_idx: int = 0
    ) -> None:
        self.validation.add(batch, outputs)

    def on_validation_epoch_end(self, trainer: Trainer, model: LightningModule) -> None:
        logits = self.validation.collect(trainer)
        self.figures = _figures("validation", logits, self.data.validation)
        if self.patience is None:
            return
        self.state["waited"] += 1
        if (loss := self.figures["validation/loss"]) < self.state["best"]:
            self.state.update(best=loss, waited=0, weights=copy.deepcopy(model.state_dict()))
        trainer.should_stop = self.state["waited"] >= self.patience

    def on_train_epoch_end(self, trainer: Trainer, model: LightningModule) -> None:
        logits = self.train.collect(trainer)
        if trainer.logger is not None:
            figures = self.figures | _figures("train", logits, self.data.train)
            trainer.logger.log_metrics(figures, trainer.current_epoch + 1)
        if self.hard_share:
            alarm = torch.from_numpy(logits).sigmoid()
            earlier = self.state.get("alarm", alarm).cpu()
            self.state["alarm"] = torch.where(alarm.isnan(), earlier, alarm).nan_to_num(0.5)

    def on_train_end(self, trainer: Trainer, model: LightningModule) -> None:
        if "weights" in self.state:
            model.load_state_dict(self.state["weights"])

    def _mined(self, alarm: np.ndarray) -> np.ndarray:
        batches = self.data.train
        others = np.flatnonzero(batches.examples.labels == 0)
        # All copies of a snippet share its hardness, so that repeats are not mere duplicates.
        origin = batches.examples.rows["origin"].to_numpy()[others]
        hardness = np.bincount(origin, alarm[others])[origin] / np.bincount(origin)[origin] + 1e-9
        easiest = others[np.argsort(alarm[others])[: int(self.hard_share * len(others))]]
        rng = generator(batches.seed, "mining", batches.epoch)
        visits = np.arange(len(alarm))
        visits[easiest] = rng.choice(others, len(easiest), p=hardness / hardness.sum())
        return visits


class Advance(Callback):
    """Reports the fraction of training that is done, from the first process only."""

    def __init__(self, report: Callable[[float], None]) -> None:
        self.report = report

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step % 20 == 0 and trainer.is_global_zero:
            steps = trainer.num_training_batches * (trainer.max_epochs or 1)
            self.report(trainer.global_step / steps)


class Anchor(Callback):
    """After each step, moves the weights this share of the way back to where they began."""

    def __init__(self, pull: float) -> None:
        self.pull = pull

    def on_train_start(self, trainer: Trainer, model: LightningModule) -> None:
        self.pairs = [(p, p.detach().clone()) for p in model.parameters() if p.requires_grad]

    def on_train_batch_end(self, *_: Any) -> None:
        with torch.no_grad():
            for parameter, origin in self.pairs:
                parameter.lerp_(origin, self.pull)
