"""The 98×20 log-mel spectrogram of den Brinker et al."""

import torch
from torch import Tensor

from coughnet.features.base import FrontEnd, power_spectrum
from coughnet.features.filterbank import mel_filters

SAMPLE_RATE = 8000
FRAMES, BANDS = 98, 20
WINDOW, HOP, _FFT = 160, 80, 256
STEP_SAMPLES = 2 * HOP
"""The detector decides every 20 ms, which is every second frame."""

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
        self.constant("window", torch.hann_window(WINDOW))
        self.constant("filters", mel_filters(_FFT // 2 + 1, BANDS, SAMPLE_RATE))

    def power(self, waveforms: Tensor) -> Tensor:
        """Mel power of audio of any length: `(batch, samples)` to `(batch, frames, 20)`."""
        return self.frame_power(waveforms.unfold(1, WINDOW, HOP))

    def frame_power(self, frames: Tensor) -> Tensor:
        """`(..., 160)` to `(..., 20)`."""
        return (power_spectrum(frames * self.window, _FFT) @ self.filters).clamp_min(_POWER_FLOOR)

    def forward(self, waveforms: Tensor) -> Tensor:
        mel = self.power(waveforms[:, : (FRAMES - 1) * HOP + WINDOW])
        if self.range_db is not None:
            mel = mel / mel.amax(dim=(1, 2), keepdim=True) + 10 ** (-self.range_db / 10)
        return mel.log()


class WholeLogMel(LogMel):
    """The same frames for all of a longer waveform, such as a snippet with its surroundings."""

    def forward(self, waveforms: Tensor) -> Tensor:
        return self.power(waveforms).log()
