"""The convolutional network of den Brinker et al., with 22,049 parameters."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from coughnet.common.config import Fraction
from coughnet.models.fused import binding
from coughnet.models.neural import MelNetwork

_CPU_PIECE = 16


def _dropout(maps: Tensor, share: float) -> Tensor:
    """Dropout with four decisions per random number; torch's own takes an eighth of a CPU step."""
    draws = torch.empty(maps.numel() // 4, dtype=torch.int64).random_(-(2**63), None)
    kept = draws.view(torch.int16).view(maps.shape) >= int(share * 2**16) - 2**15
    return maps * kept.to(maps.dtype).mul_(1 / (1 - share))


class PaperCNN(MelNetwork):
    """Two stages of 3×3 convolution, ReLU and 2×2 pooling, then dropout and one dense unit.

    Args:
        fast: Compute the same stages by the fastest route that the device has.
    """

    name = "cnn"

    def __init__(self, dropout: Fraction = 0.3, fast: bool = True) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.fast = fast
        self.conv1 = nn.Conv2d(1, 64, 3)
        self.conv2 = nn.Conv2d(64, 32, 3)
        self.dropout = nn.Dropout(dropout)
        self.dense = nn.Linear(32 * 23 * 4, 1)
        for layer in (self.conv1, self.conv2, self.dense):  # As Keras, which the paper used.
            nn.init.xavier_uniform_(layer.weight)
            assert layer.bias is not None
            nn.init.zeros_(layer.bias)

    def logits(self, mels: Tensor) -> Tensor:
        if not (self.fast and binding.is_plain(self.conv1) and binding.is_plain(self.conv2)):
            return self._head(self.plain_stages(mels))
        if not binding.usable(mels, self.conv1, self.conv2):
            return self._head(self.reordered_stages(mels))
        weights = binding.weights_of(self.conv1, self.conv2)
        maps = binding.FusedStages.apply(mels, *weights, binding.lanes()).flatten(1)
        with torch.autocast("cpu", enabled=False):
            return self.dense(_dropout(maps, self.dropout.p) if self.training else maps).squeeze(1)

    def _head(self, maps: Tensor) -> Tensor:
        return self.dense(self.dropout(maps.flatten(1))).squeeze(1)

    def plain_stages(self, mels: Tensor) -> Tensor:
        """The reference: `(batch, 98, 20)` to `(batch, 32, 23, 4)`."""
        maps = mels.unsqueeze(1)
        for conv in (self.conv1, self.conv2):
            maps = F.max_pool2d(F.relu(conv(maps)), 2, ceil_mode=True)
        return maps

    def reordered_stages(self, mels: Tensor) -> Tensor:
        """The same in torch's faster order: channels last, and ReLU on the pooled quarter."""
        in_pieces = mels.device.type == "cpu" and not torch.compiler.is_compiling()
        outputs = []
        for piece in mels.split(_CPU_PIECE) if in_pieces else [mels]:  # A piece stays in cache.
            maps = piece.unsqueeze(3).permute(0, 3, 1, 2)
            for conv in (self.conv1, self.conv2):
                weight = conv.weight.to(memory_format=torch.channels_last)
                maps = F.relu(F.max_pool2d(F.conv2d(maps, weight, conv.bias), 2, ceil_mode=True))
            outputs.append(maps)
        return torch.cat(outputs)

    def last_layer(self) -> nn.Module:
        return self.dense
