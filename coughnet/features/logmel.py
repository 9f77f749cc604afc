"""The log-mel spectrogram, by default the 98×20 one of den Brinker et al."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from coughnet.common.errors import InputError
from coughnet.features.base import FrontEnd, mel_filters

_PAPER_SIZES = {"bands": 20, "window_s": 0.02, "hop_s": 0.01}
_POWER_FLOOR = 1e-10
_FRAMES_IN_CACHE = 1024  # So many frames are transformed at once, to stay in the CPU cache.


class LogMel(FrontEnd):
    """Natural log of mel power: `(batch, samples)` to `(batch, frames, bands)`.

    Frames are Hann-windowed, and zero-padded to the first power of two that leaves no band empty.
    As in the paper, a frame that would end on the very last sample is dropped.

    Args:
        range_db: If given, values are relative to the loudest moment within a snippet's length and
            go no further below it than this, which makes them independent of the recording level.
    """

    window: Tensor
    filters: Tensor

    def __init__(
        self,
        range_db: float | None = None,
        *,
        sample_rate: int = 8000,
        bands: int = 20,
        window_s: float = 0.02,
        hop_s: float = 0.01,
    ) -> None:
        sizes = {"bands": bands, "window_s": window_s, "hop_s": hop_s}
        # The identity that checkpoints store holds only the sizes that differ from the paper's.
        others = {name: value for name, value in sizes.items() if value != _PAPER_SIZES[name]}
        super().__init__(sample_rate, 1.0, range_db=range_db, **others)
        self.range_db, self.bands = range_db, bands
        size, self.hop = round(window_s * sample_rate), round(hop_s * sample_rate)
        if not (bands > 0 and self.hop > 0 and 1 < size < self.samples):
            raise InputError(
                f"No spectrogram has {bands} bands, a window of {window_s} s and a hop of {hop_s} "
                "s. Give positive sizes, and the times in seconds, such as 0.02 and 0.01."
            )
        self.frames = math.ceil((self.samples - size) / self.hop)
        self.fft_size = 1 << (size - 1).bit_length()
        while not (filters := mel_filters(self.fft_size // 2 + 1, bands, sample_rate)).any(0).all():
            self.fft_size *= 2
        self.constant("window", torch.hann_window(size))
        self.constant("filters", filters)

    def power(self, waveforms: Tensor) -> Tensor:
        """Mel power of every whole frame: `(batch, samples)` to `(batch, frames, bands)`."""
        if torch.onnx.is_in_onnx_export():
            return self._power_by_convolution(waveforms)
        frames = waveforms.unfold(1, len(self.window), self.hop)
        if frames.shape[1] <= _FRAMES_IN_CACHE:
            return self.frame_power(frames)
        return torch.cat([self.frame_power(part) for part in frames.split(_FRAMES_IN_CACHE, 1)], 1)

    def frame_power(self, frames: Tensor) -> Tensor:
        """`(..., samples)` to `(..., bands)`."""
        parts = torch.view_as_real(torch.fft.rfft(frames * self.window, self.fft_size))
        twice = self.filters.repeat_interleave(2, 0)  # This is faster than adding the parts up.
        return (parts.flatten(-2).square() @ twice).clamp_min(_POWER_FLOOR)

    def _power_by_convolution(self, waveforms: Tensor) -> Tensor:
        """ONNX's own Fourier transform is five times as slow, and small runtimes often lack it."""
        size, bins = len(self.window), np.arange(len(self.filters))
        angles = 2 * np.pi * np.outer(bins, np.arange(size)) / self.fft_size
        waves = np.concatenate([np.cos(angles), np.sin(angles)]) * np.hanning(size + 1)[:-1]
        kernels = torch.from_numpy(waves.astype(np.float32)[:, None])
        parts = F.conv1d(waveforms.unsqueeze(1), kernels, stride=self.hop)
        mel = self.filters.repeat(2, 1).T @ (parts * parts)
        return mel.transpose(1, 2).clamp_min(_POWER_FLOOR)

    def forward(self, waveforms: Tensor) -> Tensor:
        mel = self.power(waveforms[:, : -1 if self._any_length else self.samples - 1])
        if self.range_db is not None:
            if not self._any_length:
                loudest = mel.amax(dim=(1, 2), keepdim=True)
            else:
                loudest = running_maximum(mel, self.frames).transpose(1, 2)
            mel = mel / loudest + 10 ** (-self.range_db / 10)
        return mel.log()


def running_maximum(mels: Tensor, reach: int) -> Tensor:
    """The highest value of any band within so many frames either way: `(batch, 1, frames)`."""
    return F.max_pool1d(mels.amax(2).unsqueeze(1), 2 * reach + 1, 1, reach)
