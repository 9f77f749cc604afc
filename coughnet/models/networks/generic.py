"""A larger snippet network, with level-independent input and a head that pools over time."""

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from coughnet.common.config import Fraction, Positive, SampleRate
from coughnet.features.logmel import LogMel
from coughnet.models.mel import MelNetwork


def _block(
    inputs: int,
    outputs: int,
    kernel: tuple[int, int] = (3, 3),
    stride: tuple[int, int] = (1, 1),
    dilation: int = 1,
) -> nn.Module:
    padding = (kernel[0] // 2 * dilation, kernel[1] // 2)
    conv = nn.Conv2d(inputs, outputs, kernel, stride, padding, (dilation, 1), bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class ResidualCNN(MelNetwork):
    """Four blocks over time and frequency, dilated blocks over time, then mean and max pooling.

    Args:
        channels: The widths of the four time-frequency blocks.
        width: The width of the blocks over time.
        range_db: How far below a snippet's maximum the input reaches.
    """

    name = "generic"

    def __init__(
        self,
        channels: tuple[PositiveInt, PositiveInt, PositiveInt, PositiveInt] = (16, 32, 48, 64),
        width: PositiveInt = 96,
        range_db: Positive = 60.0,
        dropout: Fraction = 0.2,
        sample_rate: SampleRate = 8000,
        bands: PositiveInt = 20,
        window_s: Positive = 0.02,
        hop_s: Positive = 0.01,
    ) -> None:
        mel = LogMel(range_db, sample_rate=sample_rate, bands=bands, window_s=window_s, hop_s=hop_s)
        super().__init__(mel)
        self.save_hyperparameters()
        first, second, third, fourth = channels
        self.spectral = nn.Sequential(
            _block(1, first, (5, 3), stride=(2, 1)),
            _block(first, second, stride=(1, 2)),
            _block(second, third, stride=(2, 1)),
            _block(third, fourth, stride=(1, 2)),
        )
        self.across_bands = nn.Sequential(nn.Linear(fourth * -(-bands // 4), width), nn.ReLU())
        self.temporal = nn.ModuleList(_block(width, width, (3, 1), dilation=d) for d in (1, 2, 4))
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(2 * width, 1)
        self.to(memory_format=torch.channels_last)

    def logits(self, mels: Tensor) -> Tensor:
        maps = self.spectral(mels.unsqueeze(3).permute(0, 3, 1, 2))
        steps = self.across_bands(maps.permute(0, 2, 3, 1).flatten(2))
        steps = steps.unsqueeze(2).permute(0, 3, 1, 2)
        for block in self.temporal:
            steps = steps + block(steps)
        steps = steps.squeeze(3).to(self.output.weight.dtype)
        pooled = torch.cat([steps.mean(2), steps.amax(2)], dim=1)
        return self.output(self.dropout(pooled)).squeeze(1)

    def last_layer(self) -> nn.Module:
        return self.output
