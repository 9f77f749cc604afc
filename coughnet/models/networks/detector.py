"""The shipped detector's network."""

import math
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils import fuse_conv_bn_eval

from coughnet.common.config import Fraction, Positive, SampleRate
from coughnet.common.errors import InputError
from coughnet.compute.precision import full_precision
from coughnet.features.logmel import LogMel, running_maximum
from coughnet.models.frames import FrameDetector

_REFERENCE_S = 1.0
_MEAN_FRAMES = 128  # A power of two.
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


def running_mean(levels: Tensor) -> Tensor:
    """Each band's mean over the `_MEAN_FRAMES` around each frame of `(batch, bands, frames)`.

    Sums of doubling length give it. Average pooling takes onnxruntime three times as long as the
    whole network, and a cumulative sum's rounding would depend on where the audio was cut.
    """
    with_counts = torch.cat([levels, torch.ones_like(levels[:, :1])], 1)
    sums, length = F.pad(with_counts, (_MEAN_FRAMES // 2, _MEAN_FRAMES // 2 - 1)), 1
    while length < _MEAN_FRAMES:
        sums, length = sums[..., length:] + sums[..., :-length], 2 * length
    return sums[:, :-1] / sums[:, -1:]


class Detector(FrameDetector):
    """Convolutions over bands and time, then dilated residual ones over time.

    A step is two frames. The input is relative to the loudest moment within a second, so the
    recording level does not count. The config `detector-shipped` has the shipped file's settings.

    Args:
        channels: The widths of the blocks over bands and time.
        band_strides: One for each of those blocks: by how much it divides the number of bands.
        width: The width of the blocks over time.
        dilations: One for each of those blocks. Their sum is how many steps it hears either way.
        contrast: Adds a second input: how far each band lies above its own mean over the 128
            frames around it. A microphone's colouring and a steady noise cancel out in that.
    """

    name = "detector"

    def __init__(
        self,
        channels: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = (16, 32, 32, 48),
        width: PositiveInt = 96,
        dilations: tuple[Annotated[int, Field(ge=1, le=64)], ...] = (1, 2, 4, 8, 16, 1),
        dropout: Fraction = 0.1,
        sample_rate: SampleRate = 8000,
        bands: PositiveInt = 20,
        window_s: Positive = 0.02,
        hop_s: Positive = 0.01,
        band_strides: tuple[PositiveInt, ...] = (1, 2, 1, 2),
        contrast: bool = False,
    ) -> None:
        super().__init__(
            LogMel(sample_rate=sample_rate, bands=bands, window_s=window_s, hop_s=hop_s)
        )
        self.save_hyperparameters()
        if len(band_strides) != len(channels):
            raise InputError(
                f"model.channels has {len(channels)} block(s), but model.band_strides has "
                f"{len(band_strides)}. Give one stride for each block."
            )
        kernels = [max(2 * stride - 1, 3) for stride in band_strides]  # So that no band is skipped.
        bands_left = math.ceil(bands / math.prod(band_strides))
        self.spectral = nn.Sequential(
            _block(1 + contrast, channels[0], (kernels[0], 5), (band_strides[0], 2)),
            *(
                _block(channels[at - 1], channels[at], (kernels[at], 3), (band_strides[at], 1))
                for at in range(1, len(channels))
            ),
            _block(channels[-1], width, (bands_left, 1), padded_bands=False),
            nn.Dropout2d(dropout),
        )
        self.temporal = nn.ModuleList(_block(width, width, (1, 3), dilation=d) for d in dilations)
        self.output = nn.Linear(width, 2)
        nn.init.constant_(self.output.bias, -3.0)
        self.to(memory_format=torch.channels_last)
        self._reference, self._contrast = round(_REFERENCE_S / hop_s), contrast
        frames = 2 * (sum(dilations) + len(channels) + 1) + contrast * _MEAN_FRAMES // 2
        self.reach_s = _REFERENCE_S + window_s + hop_s * frames
        self._shortest_s = 2 * window_s

    def frame_logits(self, mels: Tensor) -> Tensor:
        loudest = running_maximum(mels, self._reference)
        relative = ((mels.transpose(1, 2) - loudest).exp() + _FLOOR).log()
        inputs = [(relative + 7) / 3.5]
        if self._contrast:
            inputs.append((relative - running_mean(relative)) / 2.5)
        maps = self.spectral(torch.stack(inputs, 3).permute(0, 3, 1, 2))
        for block in self.temporal:
            maps = maps + block(maps)
        with full_precision(mels.device):
            return self.output(maps.squeeze(2).transpose(1, 2).to(self.output.weight.dtype))

    def last_layer(self) -> nn.Module:
        return self.output
