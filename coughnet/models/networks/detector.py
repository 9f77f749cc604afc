"""The shipped detector's network."""

import math
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from coughnet.common.config import Fraction, Positive, SampleRate
from coughnet.compute.precision import full_precision
from coughnet.features.logmel import LogMel, running_maximum
from coughnet.models.frames import FrameDetector

_REFERENCE_S = 1.0
_FLOOR = 1e-6


class _Block(nn.Sequential):
    def fold_batch_norm(self) -> None:
        """Merge it into the convolution. The model can then score, but not train or be saved."""
        conv, norm, _ = self
        assert isinstance(conv, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d)
        self[0], self[1] = fuse_conv_bn_eval(conv, norm), nn.Identity()


def _block(
    inputs: int,
    outputs: int,
    kernel: tuple[int, int] = (3, 3),
    stride: tuple[int, int] = (1, 1),
    dilation: int = 1,
    padded_bands: bool = True,
) -> nn.Module:
    """Maps are bands by time: CPUs convolve fastest along a long last axis."""
    padding = (kernel[0] // 2 * padded_bands, kernel[1] // 2 * dilation)
    conv = nn.Conv2d(inputs, outputs, kernel, stride, padding, (1, dilation), bias=False)
    return _Block(conv, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class Detector(FrameDetector):
    """Four convolutions over bands and time, then dilated residual ones over time.

    A step is two frames. The input is relative to the loudest moment within a second, so the
    recording level does not count.

    Args:
        channels: The widths of the four blocks over bands and time.
        width: The width of the blocks over time.
        dilations: One for each of those blocks. Their sum is how many steps it hears either way.
    """

    name = "detector"

    def __init__(
        self,
        channels: tuple[PositiveInt, PositiveInt, PositiveInt, PositiveInt] = (16, 32, 32, 48),
        width: PositiveInt = 96,
        dilations: tuple[Annotated[int, Field(ge=1, le=64)], ...] = (1, 2, 4, 8, 16, 1),
        dropout: Fraction = 0.1,
        sample_rate: SampleRate = 8000,
        bands: PositiveInt = 20,
        window_s: Positive = 0.02,
        hop_s: Positive = 0.01,
    ) -> None:
        super().__init__(
            LogMel(sample_rate=sample_rate, bands=bands, window_s=window_s, hop_s=hop_s)
        )
        self.save_hyperparameters()
        first, second, third, fourth = channels
        self.spectral = nn.Sequential(
            _block(1, first, (3, 5), stride=(1, 2)),
            _block(first, second, stride=(2, 1)),
            _block(second, third),
            _block(third, fourth, stride=(2, 1)),
            _block(fourth, width, (math.ceil(bands / 4), 1), padded_bands=False),
            nn.Dropout2d(dropout),
        )
        self.temporal = nn.ModuleList(_block(width, width, (1, 3), dilation=d) for d in dilations)
        self.output = nn.Linear(width, 2)
        nn.init.constant_(self.output.bias, -3.0)
        self.to(memory_format=torch.channels_last)
        self._reference = round(_REFERENCE_S / hop_s)
        self.reach_s = _REFERENCE_S + window_s + 2 * hop_s * (sum(dilations) + 5)
        self._shortest_s = 2 * window_s

    def frame_logits(self, mels: Tensor) -> Tensor:
        loudest = running_maximum(mels, self._reference)
        relative = ((mels.transpose(1, 2) - loudest).exp() + _FLOOR).log()
        scaled = ((relative + 7) / 3.5).contiguous()
        maps = self.spectral(scaled.unsqueeze(3).permute(0, 3, 1, 2))
        for block in self.temporal:
            maps = maps + block(maps)
        with full_precision(mels.device):
            return self.output(maps.squeeze(2).transpose(1, 2).to(self.output.weight.dtype))

    def last_layer(self) -> nn.Module:
        return self.output
