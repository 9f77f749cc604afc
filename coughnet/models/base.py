"""The contract that every model keeps, neural or classical."""

import copy
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.callbacks import BaseFinetuning
from torch import Tensor, nn
from torch.nn import functional as F

from coughnet.common.config import Training, default_config
from coughnet.common.errors import InputError
from coughnet.common.settings import DEFINED_MODELS
from coughnet.compute.devices import seed_device, set_memory_layout
from coughnet.compute.precision import full_precision
from coughnet.data.examples import Examples
from coughnet.data.leakage import weights
from coughnet.data.leakage.provenance import UNKNOWN_DATA
from coughnet.data.tasks import Task
from coughnet.detection.scan import Finder
from coughnet.detection.snippets import FrameFinder, snippet_finder
from coughnet.detection.steps import to_probabilities
from coughnet.features.base import FrontEnd
from coughnet.models import checkpoint_format, layers
from coughnet.models.card import Card
from coughnet.models.fitting import EpochScores, Fitting, complete_checkpoint
from coughnet.models.optimizers import optimizer_for

Diagnostics = dict[str, np.ndarray]
"""What a model's `diagnose` gave for one fold."""

_SCORED_AT_ONCE = 128


class CoughModel(LightningModule):
    """Names a front end and maps its features to one cough logit per snippet.

    A subclass sets `name`, calls `save_hyperparameters()` in a constructor that takes typed,
    JSON-like arguments, and keeps all that it learns in parameters and buffers. `Trainer.fit`
    first calls `learn`, then runs gradient descent on the parameters if there are any, and at last
    sets the calibration and the operating points from the validation data. A callback does all
    that, so of Lightning's hooks only `configure_callbacks` needs to call `super()`.

    Attributes:
        run_config: The settings that `fit` follows, and that a paired data module reads.
    """

    name: ClassVar[str]
    exportable: ClassVar[bool] = True
    decides_frames: ClassVar[bool] = False
    fold_summary: ClassVar[Any] = None  # The class that sums up what `diagnose` gave in all folds.
    calibration: Tensor
    _card: Card

    def __init_subclass__(cls) -> None:
        DEFINED_MODELS.add(getattr(cls, "name", ""))

    def __init__(self, frontend: FrontEnd) -> None:
        super().__init__()
        self.frontend = frontend
        self.card = Card()
        self.run_config = default_config(getattr(self, "name", ""))
        self.register_buffer("calibration", torch.tensor([1.0, 0.0]))
        self.register_load_state_dict_post_hook(_take_loaded_card)
        self._loaded_card: Card | None = None
        # The steps leave these for the `Fitting` callback. The scores go by stage and loader.
        self._epoch_scores: dict[tuple[str, int], EpochScores] = defaultdict(EpochScores)
        self._training_logits: Tensor | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if isinstance(value, nn.Module):
            weights.track(value)

    @property
    def card(self) -> Card:
        """Its thresholds, and whom it or any of its modules was trained on."""
        self._card = self._card.with_provenance(weights.provenance_of(self))
        return self._card

    @card.setter
    def card(self, card: Card) -> None:
        self._card, self._provenance = card, card.provenance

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
        return Task(copy.deepcopy(self.frontend).cpu())

    def finder(self, method: str = "model") -> Finder:
        """How the model finds the coughs in long audio, by one of `count`'s methods."""
        sizes = self.frontend.sample_rate, self.frontend.duration_s
        if method == "frames" and self.decides_frames:
            return FrameFinder(*sizes, self._decide_frames)
        return snippet_finder(method, *sizes, self.score)

    @torch.no_grad()
    def _decide_frames(self, waveforms: np.ndarray) -> tuple[np.ndarray, float]:
        with full_precision(self.device):
            features = self.frontend(torch.from_numpy(waveforms).to(self.device))
            probabilities, step_s = self.frame_probabilities(features)
        return probabilities.cpu().numpy(), step_s

    # Scoring.

    def size(self) -> int:
        """How many numbers the model has learnt: its parameters, or else its stored arrays."""
        arrays = (value for name, value in self.state_dict().items() if name != "card")
        return sum(each.numel() for each in list(self.parameters()) or arrays)

    def calibrated(self, features: Tensor) -> Tensor:
        """Logits after calibration."""
        return self(features).float() * self.calibration[0] + self.calibration[1]

    def probabilities(self, batches: Iterable[Tensor]) -> np.ndarray:
        """Calibrated cough probabilities for batches of features, in evaluation mode."""
        return to_probabilities(layers.logits_of(self, batches), self.calibration.tolist())

    def score(self, waveforms: Tensor | np.ndarray) -> np.ndarray:
        """Cough probabilities for waveforms `(batch, samples)` at the front end's sample rate."""
        return self.probabilities(self._snippet_features(waveforms))

    def embed(self, waveforms: Tensor) -> np.ndarray:
        """For each waveform, the vector that a network's last layer takes: `(batch, width)`."""
        last, batches = self.last_layer(), self._snippet_features(waveforms)
        vectors = (self._pooled_vectors(layers.last_inputs(self, last, x)[1], x) for x in batches)
        with full_precision(self.device):
            return torch.cat([each.float().cpu() for each in vectors]).numpy()

    def _snippet_features(self, waveforms: Tensor | np.ndarray) -> Iterator[Tensor]:
        snippets = torch.atleast_2d(torch.as_tensor(waveforms, dtype=torch.float32))
        rate, samples = self.frontend.sample_rate, self.frontend.samples
        if snippets.ndim != 2 or snippets.shape[1] != samples:
            raise InputError(
                f"The {self.name} model scores snippets of {samples} samples at {rate} Hz, as "
                f"(batch, {samples}), but these have the shape {tuple(snippets.shape)}. Resample "
                "and cut them, or give audio of any length and rate to coughnet.detect."
            )
        batches = snippets.split(_SCORED_AT_ONCE)
        return (self.frontend(batch.to(self.device)) for batch in batches)

    def _pooled_vectors(self, vectors: Tensor, features: Tensor) -> Tensor:
        """One vector for each snippet, from the last layer's inputs `(batch, places, width)`."""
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

    def configure_callbacks(self) -> Sequence[Callback] | Callback:
        return [Fitting()]

    @property
    def trainer(self) -> Any:
        return super().trainer

    @trainer.setter
    def trainer(self, trainer: Any) -> None:
        """Every Trainer sets this first, so it is where a model without the callback is refused."""
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if trainer is not None:
            own = self.configure_callbacks()
            if not any(
                isinstance(x, Fitting) for x in (own if isinstance(own, Sequence) else [own])
            ):
                raise InputError(
                    f"{type(self).__name__}.configure_callbacks leaves out the callback that sets "
                    "the model's normalisation and thresholds. Let it return "
                    "[*super().configure_callbacks(), ...]."
                )

    def configure_optimizers(self) -> Any:
        steps, clipped = self.trainer.estimated_stepping_batches, self.trainer.gradient_clip_val
        recipe = self.recipe.model_copy(update={"learning_rate": self.lr})
        unfreezes = any(isinstance(x, BaseFinetuning) for x in self.trainer.callbacks)
        if unfreezes and recipe.schedule != "constant":
            raise InputError(
                f"The {recipe.schedule} schedule cannot take the layers that a fine-tuning "
                "callback adds later. Set training.schedule to constant."
            )
        return optimizer_for(self, recipe, steps, may_fuse=not clipped)

    def training_step(self, batch: Sequence[Tensor], _: int) -> Tensor | None:
        loss = self._step("train", batch, smoothing=self.recipe.label_smoothing)
        if layers.is_trainable(self):
            return loss
        self.trainer.should_stop = True  # `learn` did it all; one batch gives the training loss.
        return loss.detach().requires_grad_()

    def validation_step(self, batch: Sequence[Tensor], _: int, dataloader_idx: int = 0) -> None:
        if layers.is_trainable(self) or not self.trainer.sanity_checking:  # It precedes `learn`.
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
        shares = batch[2] if len(batch) > 2 else torch.full_like(labels, 1 / len(labels))
        targets = labels * (1 - smoothing) + smoothing / 2 if smoothing else labels
        losses = F.binary_cross_entropy_with_logits(logits, targets, reduction="none")
        self._epoch_scores[stage, loader].add(losses, logits, labels, shares)
        if stage == "train":
            self._training_logits = logits.detach()
        return (losses * shares).sum()

    def _logits_for_loss(self, features: Tensor, labels: Tensor) -> Tensor:
        return self.calibrated(features)

    def use_sample_rate(self, sample_rate: int) -> None:
        """Take the front end and the layers of a new model for this rate.

        That settles `sample_rate: native`, which only the data module can tell.
        """
        with torch.random.fork_rng(devices=[]):
            seed_device(self.run_config.seed)
            other = type(self)(**{**self.hparams, "sample_rate": sample_rate})
        for name, part in other.named_children():
            setattr(self, name, part)
        self.hparams["sample_rate"] = sample_rate
        self.run_config = self.run_config.model_copy(update={"model": self.specification()})

    # Checkpoints.

    def specification(self) -> dict[str, Any]:
        """The `model` section that builds this model again, with every default spelled out."""
        return checkpoint_format.specification(self)

    def _stored_arguments(self) -> dict[str, Any]:
        """More arguments of the constructor, which go with stored weights and not in a config."""
        return {}

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        state[f"{prefix}card"] = checkpoint_format.packed(self.card)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A card replaces the model's own, unless some of the model's weights stay."""
        if f"{prefix}card" in state:
            card = checkpoint_format.unpacked(state.pop(f"{prefix}card"))
            whole = all(prefix + name in state for name, _ in self.named_parameters())
            self._loaded_card = card if whole else card.including(self.card.provenance)
        elif f"{prefix}calibration" in state:
            self._provenance |= UNKNOWN_DATA
        super()._load_from_state_dict(state, prefix, *rest)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        complete_checkpoint(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint_format.upgrade(checkpoint)
        checkpoint["state_dict"] = checkpoint_format.state_for(self, checkpoint)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Any:
        """Lightning's own, which here also restores `run_config`, and opens older formats."""
        with suppress(Exception):  # Lightning opens more kinds of file, and names what is wrong.
            content = torch.load(Path(checkpoint_path), "cpu", weights_only=True)
            if checkpoint_format.upgrade(content):
                torch.save(content, checkpoint_path := io.BytesIO())
                checkpoint_path.seek(0)
        model = super().load_from_checkpoint(checkpoint_path, *arguments, **options)
        model.run_config = checkpoint_format.stored_config(model)
        return model


def _take_loaded_card(model: CoughModel, _: Any) -> None:
    """Runs once a `state_dict` has reached all of the model's layers."""
    if (card := model._loaded_card) is not None:
        model.card, model._loaded_card = card, None
        weights.note_loaded(model, card.provenance)
