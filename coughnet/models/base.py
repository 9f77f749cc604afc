"""The contract that every model keeps, neural or classical, and its life under a Trainer."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, ClassVar

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn import functional as F

from coughnet.common.config import Config, Training
from coughnet.common.errors import InputError
from coughnet.common.files import plain
from coughnet.common.seeds import derived_seed
from coughnet.compute.layout import suit_layout
from coughnet.compute.precision import full_precision
from coughnet.compute.randomness import random_states, restore, seed_device
from coughnet.data.crops.timeline import Excerpt
from coughnet.data.examples import Examples
from coughnet.data.loader import Loader, examples_of
from coughnet.features.base import FrontEnd
from coughnet.metrics.operating import measurable, operating_points
from coughnet.models.calibration import platt_scaling, to_probabilities
from coughnet.models.card import Card
from coughnet.models.epochs import EpochScores
from coughnet.models.optimizers import optimizer_for

FORMAT, VERSION = "coughnet-checkpoint", 1

_log = logging.getLogger(__name__)


class CoughModel(LightningModule):
    """Names a front end and maps its features to one cough logit per snippet.

    A subclass sets `name`, calls `save_hyperparameters()` in a constructor that takes typed,
    JSON-like arguments, and keeps all that it learns in parameters and buffers. `Trainer.fit`
    first calls `learn`, then runs gradient descent on the parameters if there are any, and at last
    sets the calibration and the operating points from the validation data.

    Attributes:
        run_config: The settings that `fit` follows, and that a paired data module reads.
    """

    name: ClassVar[str]
    exportable: ClassVar[bool] = True
    decides_frames: ClassVar[bool] = False
    marks_onsets: ClassVar[bool] = False
    calibration: Tensor

    def __init__(self, frontend: FrontEnd) -> None:
        super().__init__()
        self.frontend = frontend
        self.card = Card()
        self.run_config = Config(model={"name": getattr(self, "name", "")})
        self.register_buffer("calibration", torch.tensor([1.0, 0.0]))
        self._epoch_scores: dict[str, EpochScores] = defaultdict(EpochScores)
        self._fitting = False
        self._loader_states: list[dict[str, Any]] = []

    # What a subclass may implement.

    def forward(self, features: Tensor) -> Tensor:
        """Front-end features `(batch, ...)` to logits `(batch,)`."""
        raise NotImplementedError

    def learn(self, examples: Examples, seed: int) -> None:
        """Fit all that needs no gradients, from training examples alone."""

    def adapt(self, examples: Examples, seed: int) -> None:
        """Like `learn`, for a model that is already trained, as in fine-tuning."""

    def last_layer(self) -> torch.nn.Module | None:
        """The part that last-layer fine-tuning changes."""
        return None

    def frame_probabilities(self, features: Tensor) -> tuple[Tensor, float]:
        """If the model `decides_frames`: `(batch, frames)` and the frame step in seconds."""
        raise NotImplementedError

    def diagnose(self, test: Examples) -> dict[str, np.ndarray]:
        """Arrays for the model's own section of a report. They change nothing in the model."""
        return {}

    # Scoring.

    def size(self) -> int:
        """How many numbers the model has learnt: its parameters, or else its stored arrays."""
        weights = list(self.parameters()) or list(self.state_dict().values())
        return sum(weight.numel() for weight in weights)

    def calibrated(self, features: Tensor) -> Tensor:
        """Logits after calibration."""
        return self(features).float() * self.calibration[0] + self.calibration[1]

    def probabilities(self, batches: Iterable[Tensor]) -> np.ndarray:
        """Calibrated cough probabilities for batches of features, in evaluation mode."""
        return to_probabilities(self.eval()._raw_logits(batches), self.calibration)

    def score(self, waveforms: Tensor) -> np.ndarray:
        """Cough probabilities for waveforms `(batch, samples)` at the front end's sample rate."""
        return self.probabilities(self.frontend(w.to(self.device)) for w in waveforms.split(128))

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Evaluation mode for a while, after which frozen parts are frozen still."""
        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        try:
            yield
        finally:
            for module, training in modes:
                module.training = training

    def _raw_logits(self, batches: Iterable[Tensor]) -> np.ndarray:
        values: list[float] = []  # A small tensor kept from each batch could fragment the heap.
        with torch.no_grad(), full_precision(self.device):
            for batch in batches:
                values += self(batch.to(self.device)).float().tolist()
        return np.array(values, np.float64)

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        """Every move to another device comes through here."""
        super()._apply(*arguments, **options)
        suit_layout(self, self.calibration.device)
        return self

    # Lightning's hooks.

    @property
    def recipe(self) -> Training:
        """The `training` section of the config."""
        return self.run_config.training

    @recipe.setter
    def recipe(self, training: Training) -> None:
        self.run_config = self.run_config.model_copy(update={"training": training})

    @property
    def _descends(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters())

    def configure_optimizers(self) -> Any:
        steps, clipped = self.trainer.estimated_stepping_batches, self.trainer.gradient_clip_val
        return optimizer_for(self, self.recipe, steps, may_fuse=not clipped)

    def on_fit_start(self) -> None:
        self._fitting = True
        if not any(module.training for module in self.modules()):  # As `load_model` leaves it.
            self.train()

    def on_train_start(self) -> None:
        self._callers_random_states = random_states(self.device)
        loader = self.trainer.train_dataloader
        self._require_own_features(loader)
        if self.global_step and self.card.config:  # A fit that goes on has learnt this already.
            # Lightning restores no loader that was made early, to count a schedule's steps.
            if self._loader_states and isinstance(loader, Loader):
                loader.load_state_dict(self._loader_states.pop())
        else:
            self._learn_without_gradients(examples_of(loader))
        for each in (loader, self.trainer.val_dataloaders):
            if isinstance(each, Loader):
                self.card = self.card.having_seen(each.examples.rows)

    def _learn_without_gradients(self, train: Examples) -> None:
        fit, device = self.adapt if self.card.config else self.learn, self.device
        if self._descends:
            fit(train, self.run_config.seed)
        else:  # Such fits use numpy.
            self.cpu()
            fit(train, self.run_config.seed)
            self.to(device)
        config = self.run_config.recipe() | {"model": self.specification()}
        self.card = replace(self.card, config=config)

    def _require_own_features(self, loader: Any) -> None:
        if isinstance(loader, Loader) and loader.frontend not in (None, self.frontend.identity):
            raise InputError(
                f"These batches were not made by the {self.name} model's front end. Give the "
                "Trainer datamodule=data, or give the data module model=model."
            )

    def on_train_epoch_start(self) -> None:
        # Seeding each epoch anew lets a resumed run go on exactly as an unbroken one.
        seed = derived_seed(self.run_config.seed, self.current_epoch, self.global_rank)
        seed_device(seed, self.device)

    def training_step(self, batch: Sequence[Tensor], _: int) -> Tensor | None:
        loss = self._step("train", batch, self.recipe.label_smoothing)
        if self._descends:
            return loss
        self.trainer.should_stop = True  # `learn` did it all; one batch gives the training loss.
        return loss.detach().requires_grad_()

    def validation_step(self, batch: Sequence[Tensor], _: int) -> None:
        if self._descends or not self.trainer.sanity_checking:  # That check precedes `learn`.
            self._step("val", batch)

    def test_step(self, batch: Sequence[Tensor], _: int) -> None:
        with full_precision(self.device):
            self._step("test", batch)

    def predict_step(self, batch: Sequence[Tensor], _: int = 0) -> Tensor:
        """The batch's cough probabilities."""
        return torch.from_numpy(self.probabilities([batch[0]]))

    def _step(self, stage: str, batch: Sequence[Tensor], smoothing: float = 0.0) -> Tensor:
        """The loss of features, labels and, from coughnet's own loaders, weights."""
        labels = batch[1].float()
        logits = self._logits_for_loss(batch[0], labels)
        weights = batch[2] if len(batch) > 2 else torch.full_like(labels, 1 / len(labels))
        targets = labels * (1 - smoothing) + smoothing / 2 if smoothing else labels
        losses = F.binary_cross_entropy_with_logits(logits, targets, reduction="none")
        self._epoch_scores[stage].add(losses, logits, labels, weights)
        if stage == "train":
            self._observe(batch, logits)
        return (losses * weights).sum()

    def _logits_for_loss(self, features: Tensor, labels: Tensor) -> Tensor:
        return self.calibrated(features)

    def _observe(self, batch: Any, logits: Tensor) -> None:
        if self._trainer and isinstance(loader := self.trainer.train_dataloader, Loader):
            loader.observe(batch, logits.detach())

    def _log_epoch(self, stage: str) -> None:
        for name, value in self._epoch_scores.pop(stage, EpochScores()).figures().items():
            self.log(f"{stage}_{name}", float(value), prog_bar=True, sync_dist=True)

    def on_train_epoch_end(self) -> None:
        self._log_epoch("train")
        if isinstance(loader := self.trainer.train_dataloader, Loader):
            loader.end_epoch(lambda x: self.trainer.strategy.reduce(x, reduce_op="sum"))

    def on_validation_epoch_end(self) -> None:
        self._log_epoch("val")

    def on_predict_start(self) -> None:
        self._require_own_features(self.trainer.predict_dataloaders)

    def on_test_start(self) -> None:
        self._require_own_features(self.trainer.test_dataloaders)
        if isinstance(loader := self.trainer.test_dataloaders, Loader):
            self.card.warn_if_seen(loader.examples.rows)

    def on_test_epoch_end(self) -> None:
        self._log_epoch("test")

    def on_train_end(self) -> None:
        calibration, self.card = self._validated(warn=True)
        self.calibration.copy_(calibration)
        self._fitting = False
        restore(self._callers_random_states)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Make Lightning's checkpoint one of coughnet's, as if training ended here."""
        calibration, card = self._validated() if self._fitting else (self.calibration, self.card)
        checkpoint.update(self.description(card), calibration=calibration.cpu())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take on that finished state, unless the training is to go on."""
        if self._trainer and self.trainer.state.fn == "fit":
            loop = checkpoint.get("loops", {}).get("fit_loop", {}).get("state_dict", {})
            self._loader_states = list(loop.get("combined_loader", []))
        elif "calibration" in checkpoint:
            checkpoint["state_dict"]["calibration"] = checkpoint["calibration"]
            self.card = Card(**checkpoint["card"])
            # The weights' own card is older. A callback that averages weights has dropped it.
            getattr(checkpoint["state_dict"], "_metadata", {}).get("", {}).pop("card", None)

    # Calibration and operating points.

    def _validated(self, warn: bool = False) -> tuple[Tensor, Card]:
        """The calibration and the card that the validation data give to the present weights."""
        loader, recipe, calibration = self.trainer.val_dataloaders, self.recipe, self.calibration
        labels, logits = np.empty(0, np.int64), np.empty(0)
        if loader is not None and len(validation := examples_of(loader)):
            with self._evaluating():
                labels, logits = validation.labels, self._raw_logits(validation.chunks())
        if recipe.calibrate and (line := platt_scaling(labels, logits)) is not None:
            calibration = torch.tensor(line, dtype=torch.float32)
        name, specificities = recipe.operating_point, {}
        fixed: dict[str, float] = {}
        if not isinstance(name, str):
            fixed, name = {"fixed": name}, "fixed"
        elif name == "generic":
            fixed = {name: self.card.threshold()[1]}
        elif name.startswith("false_per_hour") and (audio := getattr(loader, "excerpts", ())):
            with self._evaluating():
                per_hour = float(name.removeprefix("false_per_hour_"))
                fixed = {name: self._threshold_for_rate(audio, per_hour, calibration)}
        elif name.startswith("specificity"):
            wanted = float(name.removeprefix("specificity_"))
            specificities = {name: wanted} if measurable(wanted, (labels == 0).sum()) else {}
        scores = to_probabilities(logits, calibration)
        points = operating_points(labels, scores, specificities) | fixed
        if name not in points and warn:
            _log.warning("The validation split is too small to set '%s'; using 0.5 instead.", name)
        default = name if name in points else "even"
        return calibration, replace(self.card, operating_points=points, operating_point=default)

    def _threshold_for_rate(
        self, audio: Sequence[Excerpt], per_hour: float, calibration: Tensor
    ) -> float:
        """If the model `marks_onsets`: the threshold for so many false coughs an hour."""
        raise NotImplementedError

    # What a checkpoint holds besides the weights.

    def specification(self) -> dict[str, Any]:
        """The `model` section that builds this model again, with every default spelled out."""
        return {"name": self.name, **plain(dict(self.hparams))}

    def description(self, card: Card | None = None) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "format_version": VERSION,
            "model": self.specification(),
            "frontend": plain(self.frontend.identity),
            "card": plain(asdict(card or self.card)),
        }

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # The card travels with the weights: out of spawned processes, and into a resumed run.
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["card"] = plain(vars(self.card))
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        if "card" in metadata:
            self.card = Card(**metadata["card"])
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def use_sample_rate(self, sample_rate: int) -> None:
        """Settle `sample_rate: native`, which only the data can tell, by constructing anew."""
        config, trainer = self.run_config, self._trainer
        type(self).__init__(self, **{**self.hparams, "sample_rate": sample_rate})
        self.run_config = config.model_copy(update={"model": self.specification()})
        self.trainer = trainer
