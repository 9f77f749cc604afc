"""The contract that every model keeps, neural or classical."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from pytorch_lightning import LightningModule
from scipy.special import expit
from torch import Tensor
from torch.nn import functional as F

from coughnet.common.config import Training
from coughnet.data.examples import Examples
from coughnet.data.module import Batch
from coughnet.features.base import FrontEnd


@dataclass
class Card:
    """What a checkpoint says about its model, besides the weights.

    Attributes:
        operating_points: Probability thresholds by name. A score at or above one is a cough.
        operating_point: The name of the one to use when none is asked for.
        trained_on: Hashed ids of the patients whose data shaped the model.
        config: The settings that it was trained with.
    """

    operating_points: dict[str, float] = field(default_factory=lambda: {"even": 0.5})
    operating_point: str = "even"
    trained_on: list[str] = field(default_factory=list)
    config: dict[str, Any] = field(default_factory=dict)


class CoughModel(LightningModule):
    """Names a front end and maps its features to one cough logit per snippet.

    A subclass sets `name`, calls `save_hyperparameters()` in a constructor that takes typed,
    JSON-like arguments, and keeps all that it learns in parameters and buffers. Training first
    calls `learn`, then runs gradient descent on the parameters if there are any.
    """

    name: ClassVar[str]
    exportable: ClassVar[bool] = True
    decides_frames: ClassVar[bool] = False
    calibration: Tensor

    def __init__(self, frontend: FrontEnd) -> None:
        super().__init__()
        self.frontend = frontend
        self.card = Card()
        self.recipe = Training()
        self.register_buffer("calibration", torch.tensor([1.0, 0.0]))

    def forward(self, features: Tensor) -> Tensor:
        """Front-end features `(batch, ...)` to logits `(batch,)`."""
        raise NotImplementedError

    def learn(self, examples: Examples, seed: int) -> None:
        """Fit all that needs no gradients, from training examples alone."""

    def adapt(self, examples: Examples, seed: int) -> None:
        """Like `learn`, for a trained model and a mix in which one patient is weighted up."""

    def last_layer(self) -> torch.nn.Module | None:
        """The part that last-layer fine-tuning changes."""
        return None

    def frame_probabilities(self, features: Tensor) -> tuple[Tensor, float]:
        """If the model `decides_frames`: `(batch, frames)` and the frame step in seconds."""
        raise NotImplementedError

    def diagnose(self, test: Examples) -> dict[str, np.ndarray]:
        """Arrays for the model's own section of a report. They change nothing in the model."""
        return {}

    def size(self) -> int:
        """How many numbers the model has learnt: its parameters, or else its stored arrays."""
        weights = list(self.parameters()) or list(self.state_dict().values())
        return sum(weight.numel() for weight in weights)

    def calibrated(self, features: Tensor) -> Tensor:
        """Logits after calibration."""
        return self(features).float() * self.calibration[0] + self.calibration[1]

    def probabilities(self, batches: Iterable[Tensor]) -> np.ndarray:
        """Calibrated cough probabilities for batches of features, in evaluation mode."""
        self.eval()
        values: list[float] = []  # A small tensor kept from each batch could fragment the heap.
        with torch.no_grad():
            for batch in batches:
                values += self.calibrated(batch.to(self.device)).tolist()
        # In float32, confident scores would all round to 1 and tie.
        return expit(np.array(values, np.float64))

    def score(self, waveforms: Tensor) -> np.ndarray:
        """Cough probabilities for waveforms `(batch, samples)` at the front end's sample rate."""
        return self.probabilities(self.frontend(w.to(self.device)) for w in waveforms.split(128))

    def _step(self, batch: Batch, smoothing: float) -> dict[str, Tensor]:
        logits = self.calibrated(batch.features)
        targets = batch.labels * (1 - smoothing) + smoothing / 2 if smoothing else batch.labels
        loss = F.binary_cross_entropy_with_logits(logits, targets, batch.weights, reduction="sum")
        return {"loss": loss, "logits": logits.detach()}

    def training_step(self, batch: Batch, _: int) -> dict[str, Tensor]:
        return self._step(batch, self.recipe.label_smoothing)

    def validation_step(self, batch: Batch, _: int) -> dict[str, Tensor]:
        return self._step(batch, 0.0)

    def configure_optimizers(self) -> Any:
        """Adam; weight decay, if any, is decoupled."""
        recipe = self.recipe
        optimizer = torch.optim.AdamW(
            [parameter for parameter in self.parameters() if parameter.requires_grad],
            recipe.learning_rate,
            weight_decay=recipe.weight_decay,
            fused=self.device.type in ("cpu", "cuda"),
        )
        steps = int(self.trainer.estimated_stepping_batches)
        if recipe.schedule == "constant" or steps < 10:
            return optimizer
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, recipe.learning_rate, steps, pct_start=0.15
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
