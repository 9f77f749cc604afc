"""The 98×20 log-mel spectrogram of den Brinker et al."""

import torch
from torch import Tensor

from coughnet.features.base import FrontEnd, power_spectrum
from coughnet.features.filterbank import mel_filters

SAMPLE_RATE = 8000
FRAMES, BANDS = 98, 20
_WINDOW, _HOP, _FFT = 160, 80, 256
_POWER_FLOOR = 1e-10


class LogMel(FrontEnd):
    """Natural log of mel power: `(batch, 8000)` to `(batch, 98, 20)`.

    Frames are 20 ms, Hann-windowed, 10 ms apart and zero-padded to 256 samples.

    Args:
        range_db: If given, values are relative to the snippet's maximum and go no further below
            it than this, which makes them independent of the recording level.
    """

    window: Tensor
    filters: Tensor

    def __init__(self, range_db: float | None = None) -> None:
        super().__init__(SAMPLE_RATE, 1.0, range_db=range_db)
        self.range_db = range_db
        self.constant("window", torch.hann_window(_WINDOW))
        self.constant("filters", mel_filters(_FFT // 2 + 1, BANDS, SAMPLE_RATE))

    def forward(self, waveforms: Tensor) -> Tensor:
        frames = waveforms.unfold(1, _WINDOW, _HOP)[:, :FRAMES] * self.window
        mel = (power_spectrum(frames, _FFT) @ self.filters).clamp_min(_POWER_FLOOR)
        if self.range_db is not None:
            mel = mel / mel.amax(dim=(1, 2), keepdim=True) + 10 ** (-self.range_db / 10)
        return mel.log()
