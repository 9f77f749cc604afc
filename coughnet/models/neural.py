"""What the log-mel networks share: normalisation by training statistics."""

import torch
from torch import Tensor

from coughnet.data.examples import Examples
from coughnet.features.logmel import BANDS, LogMel
from coughnet.models.base import CoughModel


class MelNetwork(CoughModel):
    """A network on log-mel input, each band standardised as in the training data.

    Fine-tuning leaves the statistics as they are.
    """

    mean: Tensor
    deviation: Tensor

    def __init__(self, range_db: float | None = None) -> None:
        super().__init__(LogMel(range_db))
        self.register_buffer("mean", torch.zeros(BANDS))
        self.register_buffer("deviation", torch.ones(BANDS))

    def learn(self, examples: Examples, seed: int) -> None:
        moments = torch.zeros(2, BANDS, dtype=torch.float64)
        for chunk in examples.chunks():
            moments[0] += chunk.mean(1).double().sum(0)
            moments[1] += chunk.square().mean(1).double().sum(0)
        mean, square = moments / len(examples)
        self.mean.copy_(mean.float())
        self.deviation.copy_((square - mean.square()).clamp_min(1e-4).sqrt().float())

    def forward(self, features: Tensor) -> Tensor:
        return self.logits((features - self.mean) / self.deviation)

    def logits(self, mels: Tensor) -> Tensor:
        """Standardised log-mels `(batch, 98, 20)` to logits `(batch,)`."""
        raise NotImplementedError
