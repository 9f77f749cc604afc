"""The contract that every model keeps, neural or classical."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, ClassVar

import numpy as np
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.callbacks import BaseFinetuning
from torch import Tensor, nn
from torch.nn import functional as F

from coughnet.common.config import Training, default_config
from coughnet.common.errors import InputError
from coughnet.common.settings import DEFINED_MODELS
from coughnet.compute.devices import set_memory_layout
from coughnet.compute.precision import full_precision
from coughnet.data.examples import Examples
from coughnet.data.leakage.provenance import record_in
from coughnet.data.tasks import Task
from coughnet.features.base import FrontEnd
from coughnet.models import contents, layers, lineage, proposals
from coughnet.models.calibration import to_probabilities
from coughnet.models.card import Card
from coughnet.models.lifecycle import Lifecycle, keep_hooks
from coughnet.models.optimizers import optimizer_for
from coughnet.models.proposals import Candidate, GatedAudio

Diagnostics = dict[str, np.ndarray]
"""What a model's `diagnose` gave for one fold."""

_SCORED_AT_ONCE = 128


@keep_hooks
class CoughModel(LightningModule):
    """Names a front end and maps its features to one cough logit per snippet.

    A subclass sets `name`, calls `save_hyperparameters()` in a constructor that takes typed,
    JSON-like arguments, and keeps all that it learns in parameters and buffers. `Trainer.fit`
    first calls `learn`, then runs gradient descent on the parameters if there are any, and at last
    sets the calibration and the operating points from the validation data. A subclass may override
    Lightning's hooks with or without `super()`, and loses none of that.

    Attributes:
        run_config: The settings that `fit` follows, and that a paired data module reads.
    """

    name: ClassVar[str]
    exportable: ClassVar[bool] = True
    decides_frames: ClassVar[bool] = False
    marks_onsets: ClassVar[bool] = False
    fold_summary: ClassVar[Any] = None  # The class that sums up what `diagnose` gave in all folds.
    calibration: Tensor

    def __init_subclass__(cls) -> None:
        keep_hooks(cls)
        DEFINED_MODELS.add(getattr(cls, "name", ""))

    def __init__(self, frontend: FrontEnd) -> None:
        super().__init__()
        self.frontend = frontend
        self._card, self._given = Card(), contents.given_arguments(self)
        self.run_config = default_config(getattr(self, "name", ""))
        self.register_buffer("calibration", torch.tensor([1.0, 0.0]))
        self._lifecycle = Lifecycle()
        lineage.follow(self)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "embed":  # A subclass's layer of this common name goes before the method.
            vars(self)[name] = value
        if name in vars(self).get("_modules", ()) and value is not None:
            lineage.follow(value)

    @property
    def card(self) -> Card:
        """Its thresholds, and what it was trained on, which includes all that its parts were."""
        record = record_in(self)
        self._card = self._card._including(record | lineage.doubts(self, record))
        return self._card

    @card.setter
    def card(self, card: Card) -> None:
        self._card = card

    # What a subclass may implement.

    def forward(self, features: Tensor) -> Tensor:
        """Front-end features `(batch, ...)` to logits `(batch,)`."""
        raise NotImplementedError

    def learn(self, examples: Examples, seed: int) -> None:
        """Fit all that needs no gradients, from training examples alone."""

    def adapt(self, examples: Examples, seed: int) -> None:
        """Like `learn`, for a model that is already trained, as in fine-tuning."""

    def last_layer(self) -> nn.Module | None:
        """The part that last-layer fine-tuning changes."""
        return None

    def frame_probabilities(self, features: Tensor) -> tuple[Tensor, float]:
        """If the model `decides_frames`: `(batch, frames)` and the frame step in seconds."""
        raise NotImplementedError

    def diagnose(self, test: Examples) -> Diagnostics:
        """Arrays for the model's own section of a report. They change nothing in the model."""
        return {}

    # What differs between kinds of model.

    def training_task(self) -> Task:
        """Which batches the model learns from."""
        if self.marks_onsets:
            raise InputError(
                f"The {self.name} model sets marks_onsets, which makes no detector of it. Subclass "
                "coughnet.FrameDetector, and implement frame_logits."
            )
        return Task(copy.deepcopy(self.frontend).cpu())

    def find_coughs(self, audio: GatedAudio, threshold: float) -> Iterator[Candidate]:
        """Every sound that may be a cough. Energy rules propose them, and the model scores them."""
        return proposals.by_onsets(audio, self.frontend, self.score, threshold)

    def context_s(self) -> float:
        """No audio further than this from an onset changes what `find_coughs` says of it."""
        return proposals.CONTEXT_S + 2 * (self.frontend.duration_s // 2)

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
        with layers.evaluating(self) if self._lifecycle.fitting else nullcontext():
            return to_probabilities(layers.logits_of(self.eval(), batches), self.calibration)

    def score(self, waveforms: Tensor) -> np.ndarray:
        """Cough probabilities for waveforms `(batch, samples)` at the front end's sample rate."""
        return self.probabilities(self._snippet_features(waveforms))

    def embed(self, waveforms: Tensor) -> np.ndarray:
        """For each waveform, the vector that a network's last layer takes: `(batch, width)`."""
        last, batches = self.last_layer(), self._snippet_features(waveforms)
        vectors = (self._pooled_vectors(layers.last_inputs(self, last, x)[1], x) for x in batches)
        return torch.cat([each.float().cpu() for each in vectors]).numpy()

    def _snippet_features(self, waveforms: Tensor) -> Iterator[Tensor]:
        waveforms = torch.atleast_2d(torch.as_tensor(waveforms, dtype=torch.float32))
        batches = waveforms.split(_SCORED_AT_ONCE)
        return (self.frontend(batch.to(self.device)) for batch in batches)

    def _pooled_vectors(self, vectors: Tensor, features: Tensor) -> Tensor:
        """From the places at which the last layer is applied, `(batch, places, width)`, to one."""
        return vectors.mean(1)

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        """Every move to another device comes through here."""
        super()._apply(*arguments, **options)
        set_memory_layout(self, self.calibration.device)
        return self

    # Training.

    @property
    def recipe(self) -> Training:
        """The `training` section of the config."""
        return self.run_config.training

    @recipe.setter
    def recipe(self, training: Training) -> None:
        self.run_config = self.run_config.model_copy(update={"training": training})
        vars(self).pop("_learning_rate", None)

    @property
    def learning_rate(self) -> float:
        """The recipe's, unless it is set here, as Lightning's tuner does. `lr` is the same."""
        return vars(self).get("_learning_rate", self.recipe.learning_rate)

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self._learning_rate = rate
        self.hparams.update({key: rate for key in ("lr", "learning_rate") if key in self.hparams})

    lr = learning_rate

    def configure_optimizers(self) -> Any:
        steps, clipped = self.trainer.estimated_stepping_batches, self.trainer.gradient_clip_val
        recipe = self.recipe.model_copy(update={"learning_rate": self.lr})
        unfreezes = any(isinstance(x, BaseFinetuning) for x in vars(self.trainer)["callbacks"])
        if unfreezes and recipe.schedule != "constant":
            raise InputError(
                f"The {recipe.schedule} schedule cannot take the layers that a fine-tuning "
                "callback adds later. Set training.schedule to constant."
            )
        return optimizer_for(self, recipe, steps, may_fuse=not clipped)

    def training_step(self, batch: Sequence[Tensor], _: int) -> Tensor | None:
        loss = self._step("train", batch, smoothing=self.recipe.label_smoothing)
        if layers.descends(self):
            return loss
        self.trainer.should_stop = True  # `learn` did it all; one batch gives the training loss.
        return loss.detach().requires_grad_()

    def validation_step(self, batch: Sequence[Tensor], _: int, dataloader_idx: int = 0) -> None:
        if layers.descends(self) or not self.trainer.sanity_checking:  # It precedes `learn`.
            self._step("val", batch, dataloader_idx)

    def test_step(self, batch: Sequence[Tensor], _: int, dataloader_idx: int = 0) -> None:
        with full_precision(self.device):
            self._step("test", batch, dataloader_idx)

    def predict_step(self, batch: Any, _: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The cough probabilities of features or waveforms, bare or first in a batch."""
        inputs = batch if isinstance(batch, Tensor) else batch[0]
        if inputs.shape[1:] == (self.frontend.samples,) != self.frontend.feature_shape():
            return torch.from_numpy(self.score(inputs))
        return torch.from_numpy(self.probabilities([inputs]))

    def _step(
        self, stage: str, batch: Sequence[Tensor], loader: int = 0, smoothing: float = 0.0
    ) -> Tensor:
        """The loss of features, labels and, from coughnet's own loaders, weights."""
        labels = batch[1].float()
        logits = self._logits_for_loss(batch[0], labels).float()
        weights = batch[2] if len(batch) > 2 else torch.full_like(labels, 1 / len(labels))
        targets = labels * (1 - smoothing) + smoothing / 2 if smoothing else labels
        losses = F.binary_cross_entropy_with_logits(logits, targets, reduction="none")
        self._lifecycle.scores[stage, loader].add(losses, logits, labels, weights)
        if stage == "train":
            self._lifecycle.observe(batch, logits)
        return (losses * weights).sum()

    def _logits_for_loss(self, features: Tensor, labels: Tensor) -> Tensor:
        return self.calibrated(features)

    def _marked_coughs(self, samples: np.ndarray, calibration: Tensor | None = None) -> np.ndarray:
        """What the model finds in an excerpt, which only a frame detector's loaders have."""
        raise NotImplementedError

    # Building the model again.

    def specification(self) -> dict[str, Any]:
        """The `model` section that builds this model again, with every default spelled out."""
        return contents.specification(self)

    def _stored_arguments(self) -> dict[str, Any]:
        """More arguments of the constructor, which go with stored weights and not in a config."""
        return {}

    def description(self, card: Card | None = None) -> dict[str, Any]:
        """What a checkpoint holds besides the weights."""
        return contents.description(self, card or self.card)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Any:
        """Lightning's own, which here also opens what earlier releases' `save_model` wrote."""
        file = contents.for_lightning(checkpoint_path)
        return super().load_from_checkpoint(file, *arguments, **options)

    def use_sample_rate(self, sample_rate: int) -> None:
        """Settle `sample_rate: native`, which only the data can tell, by constructing anew."""
        config, trainer = self.run_config, self._trainer
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(config.seed)
            type(self).__init__(self, **{**self.hparams, "sample_rate": sample_rate})
        self.run_config = config.model_copy(update={"model": self.specification()})
        self.trainer = trainer
