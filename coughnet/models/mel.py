"""The base class of the networks that score a snippet's log-mel spectrogram."""

import torch
from torch import Tensor

from coughnet.data.examples import Examples
from coughnet.features.base import FrontEnd
from coughnet.features.logmel import LogMel
from coughnet.models.base import CoughModel


class MelNetwork(CoughModel):
    """A network on log-mel input, each band standardised as in the training data.

    Fine-tuning leaves the statistics as they are.

    Args:
        frontend: By default the paper's `LogMel`, with this `range_db`.
    """

    mean: Tensor
    deviation: Tensor

    def __init__(self, frontend: FrontEnd | None = None, range_db: float | None = None) -> None:
        frontend = LogMel(range_db) if frontend is None else frontend
        super().__init__(frontend)
        self.register_buffer("mean", torch.zeros(frontend.feature_shape()[-1]))
        self.register_buffer("deviation", torch.ones_like(self.mean))

    def learn(self, examples: Examples, seed: int) -> None:
        moments = torch.zeros(2, len(self.mean), dtype=torch.float64)
        for chunk in examples.chunks():
            moments[0] += chunk.mean(1).double().sum(0)
            moments[1] += chunk.square().mean(1).double().sum(0)
        mean, square = moments / len(examples)
        self.mean.copy_(mean.float())
        self.deviation.copy_((square - mean.square()).clamp_min(1e-4).sqrt().float())

    def forward(self, features: Tensor) -> Tensor:
        return self.logits((features - self.mean) / self.deviation)

    def logits(self, mels: Tensor) -> Tensor:
        """Standardised log-mels `(batch, frames, bands)` to logits `(batch,)`."""
        raise NotImplementedError
