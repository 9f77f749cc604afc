"""The convolutional network of den Brinker et al., with 22,049 parameters."""

from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Literal

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from coughnet.common.config import Fraction
from coughnet.common.errors import InputError
from coughnet.data.examples import Examples
from coughnet.features.logmel import BANDS, FRAMES
from coughnet.models.fused import binding
from coughnet.models.neural import MelNetwork

_CPU_PIECE = 16
# None of these ever falls, so each gives the same before the pooling as after it.
_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": F.relu,
    "leaky_relu": F.leaky_relu,
    "elu": F.elu,
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
}


def _side_after(side: int, stages: int, kernel: int) -> int:
    """What unpadded convolutions, and pooling that rounds up, leave of one side of the input."""
    for stage in range(stages):
        if side < kernel:
            raise InputError(
                f"With a kernel of {kernel}, the input has room for {stage} convolution(s), not "
                f"{stages}. Shorten model.channels, or lower model.kernel."
            )
        side = (side - kernel + 2) // 2
    return side


def _dropout(maps: Tensor, share: float) -> Tensor:
    """Dropout with four decisions per random number; torch's own takes an eighth of a CPU step."""
    draws = torch.empty(maps.numel() // 4, dtype=torch.int64).random_(-(2**63), None)
    kept = draws.view(torch.int16).view(maps.shape) >= int(share * 2**16) - 2**15
    return maps * kept.to(maps.dtype).mul_(1 / (1 - share))


class PaperCNN(MelNetwork):
    """Stages of convolution, activation and 2×2 pooling, then dropout and one dense unit.

    The defaults are the paper's.

    Args:
        fast: Compute the same stages by the fastest route that the device has.
        channels: The number of filters in each stage.
        kernel: The height and width of every filter.
    """

    name = "cnn"

    def __init__(
        self,
        dropout: Fraction = 0.3,
        fast: bool = True,
        channels: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = (64, 32),
        kernel: PositiveInt = 3,
        activation: Literal["relu", "leaky_relu", "elu", "tanh", "sigmoid"] = "relu",
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.fast, self.depth, self.activation = fast, len(channels), activation
        width, height = (_side_after(side, self.depth, kernel) for side in (BANDS, FRAMES))
        for number, sizes in enumerate(pairwise((1, *channels)), 1):
            self.add_module(f"conv{number}", nn.Conv2d(*sizes, kernel))
        self.dropout = nn.Dropout(dropout)
        self.dense = nn.Linear(channels[-1] * height * width, 1)
        layers: list[nn.Conv2d | nn.Linear] = [*self.convolutions, self.dense]
        for layer in layers:  # As Keras, which the paper used.
            nn.init.xavier_uniform_(layer.weight)
            assert layer.bias is not None
            nn.init.zeros_(layer.bias)

    @property
    def convolutions(self) -> list[nn.Conv2d]:
        return [getattr(self, f"conv{number + 1}") for number in range(self.depth)]

    def learn(self, examples: Examples, seed: int) -> None:
        """Start the output at the share of coughs, which saves a small cohort several epochs."""
        super().learn(examples, seed)
        assert self.dense.bias is not None
        self.dense.bias.data.fill_(torch.tensor(examples.labels.mean()).logit(1e-3))

    def logits(self, mels: Tensor) -> Tensor:
        layers = self.convolutions
        if not (self.fast and all(map(binding.is_plain, layers))):
            return self._head(self.plain_stages(mels))
        if not (self.activation == "relu" and self.depth == 2 and binding.usable(mels, *layers)):
            return self._head(self.reordered_stages(mels))
        weights = binding.weights_of(*layers)
        maps = binding.FusedStages.apply(mels, *weights, binding.lanes()).flatten(1)
        with torch.autocast("cpu", enabled=False):
            return self.dense(_dropout(maps, self.dropout.p) if self.training else maps).squeeze(1)

    def _head(self, maps: Tensor) -> Tensor:
        return self.dense(self.dropout(maps.flatten(1))).squeeze(1)

    def plain_stages(self, mels: Tensor) -> Tensor:
        """The reference: `(batch, 98, 20)` to, for the paper's sizes, `(batch, 32, 23, 4)`."""
        maps = mels.unsqueeze(1)
        for conv in self.convolutions:
            maps = F.max_pool2d(_ACTIVATIONS[self.activation](conv(maps)), 2, ceil_mode=True)
        return maps

    def reordered_stages(self, mels: Tensor) -> Tensor:
        """The same in torch's faster order: channels last, and the activation after pooling."""
        in_pieces = mels.device.type == "cpu" and not torch.compiler.is_compiling()
        outputs = []
        for piece in mels.split(_CPU_PIECE) if in_pieces else [mels]:  # A piece stays in cache.
            maps = piece.unsqueeze(3).permute(0, 3, 1, 2)
            for conv in self.convolutions:
                weight = conv.weight.to(memory_format=torch.channels_last)
                pooled = F.max_pool2d(F.conv2d(maps, weight, conv.bias), 2, ceil_mode=True)
                maps = _ACTIVATIONS[self.activation](pooled)
            outputs.append(maps)
        return torch.cat(outputs)

    def last_layer(self) -> nn.Module:
        return self.dense
