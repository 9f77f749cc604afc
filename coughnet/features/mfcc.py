"""Mel-frequency cepstral coefficients, as in Chen et al."""

import torch
from torch import Tensor

from coughnet.features.base import FrontEnd, power_spectrum
from coughnet.features.filterbank import cosine_basis, mel_filters

COEFFICIENTS = 36
_BANDS, _WINDOW_S, _HOP_S, _RANGE = 40, 0.032, 0.02, 1e-6


class Mfcc(FrontEnd):
    """36 coefficients every 20 ms, relative to the clip's peak: `(batch, frames, 36)`."""

    window: Tensor
    filters: Tensor
    basis: Tensor

    def __init__(self, sample_rate: int, duration_s: float) -> None:
        super().__init__(sample_rate, duration_s)
        self.size, self.hop = round(_WINDOW_S * sample_rate), round(_HOP_S * sample_rate)
        self.constant("window", torch.hann_window(self.size))
        self.constant("filters", mel_filters(self.size // 2 + 1, _BANDS, sample_rate))
        self.constant("basis", cosine_basis(_BANDS, COEFFICIENTS))

    def forward(self, waveforms: Tensor) -> Tensor:
        frames = waveforms.unfold(1, self.size, self.hop) * self.window
        mel = (power_spectrum(frames, self.size) @ self.filters).clamp_min(1e-12)
        return (mel / mel.amax(dim=(1, 2), keepdim=True) + _RANGE).log() @ self.basis
