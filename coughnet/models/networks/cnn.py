"""The convolutional network of den Brinker et al., with 22,049 parameters."""

from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Literal

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from coughnet.common.config import Fraction, Positive, SampleRate
from coughnet.common.errors import InputError
from coughnet.data.examples import Examples
from coughnet.features.logmel import LogMel
from coughnet.models.mel import MelNetwork
from coughnet.models.networks import kernel as compiled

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
    """den Brinker's CNN: stages of convolution and 2×2 pooling, then dropout and one dense unit.

    The defaults are the paper's. Only they run as compiled code, so other networks of a similar
    size train several times more slowly on a CPU.

    Args:
        fast: false runs the same network as plain PyTorch layers, more slowly.
        channels: The number of filters in each stage. The paper's input has room for three stages.
        kernel: The height and width of every filter.
        activation: `relu`, `leaky_relu`, `elu`, `tanh` or `sigmoid`.

    Notes:
        The convolutions are unpadded and the pooling rounds up, which gives the paper's 22,049
        parameters. The dense layer's bias starts at the log-odds of a cough in the training data.
        The compiled code fuses convolution, pooling and ReLU in float32, and skips gradients that
        are zero. `python benchmarks/kernel.py` shows whether you have it.
    """

    name = "cnn"

    def __init__(
        self,
        dropout: Fraction = 0.3,
        fast: bool = True,
        channels: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = (64, 32),
        kernel: PositiveInt = 3,
        activation: Literal["relu", "leaky_relu", "elu", "tanh", "sigmoid"] = "relu",
        sample_rate: SampleRate = 8000,
        bands: PositiveInt = 20,
        window_s: Positive = 0.02,
        hop_s: Positive = 0.01,
    ) -> None:
        mel = LogMel(sample_rate=sample_rate, bands=bands, window_s=window_s, hop_s=hop_s)
        super().__init__(mel)
        self.save_hyperparameters()
        self.fast, self.depth, self.activation = fast, len(channels), activation
        width, height = (_side_after(side, self.depth, kernel) for side in (bands, mel.frames))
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
        if not (self.fast and all(map(compiled.is_plain, layers))):
            return self._head(self.plain_stages(mels))
        if not (self.activation == "relu" and self.depth == 2 and compiled.usable(mels, *layers)):
            return self._head(self.reordered_stages(mels))
        weights = compiled.weights_of(*layers)
        maps = compiled.FusedStages.apply(mels, *weights, compiled.lanes()).flatten(1)
        dropout = self.dropout
        usual = type(dropout) is nn.Dropout and not dropout._forward_hooks and dropout.p < 1
        with torch.autocast("cpu", enabled=False):
            kept = _dropout(maps, dropout.p) if usual and dropout.training else dropout(maps)
            return self.dense(kept).squeeze(1)

    def _head(self, maps: Tensor) -> Tensor:
        return self.dense(self.dropout(maps.flatten(1))).squeeze(1)

    def plain_stages(self, mels: Tensor) -> Tensor:
        """The reference: for the paper's sizes, `(batch, 98, 20)` to `(batch, 32, 23, 4)`."""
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
