"""Energy in three bands per 25 ms bin, as in Teyhouee and Osgood."""

import torch
from torch import Tensor

from coughnet.features.base import FrontEnd, power_spectrum

BIN_S = 0.025


class BandEnergies(FrontEnd):
    """Total, low, middle and high energy in dB: `(batch, 40, 4)`.

    The paper's bands meet at 2 and 4 kHz. Audio with nothing above 4 kHz gets edges at a quarter
    and half of its bandwidth instead.
    """

    window: Tensor
    bands: Tensor

    def __init__(self, sample_rate: int) -> None:
        super().__init__(sample_rate, 1.0)
        self.size = int(BIN_S * sample_rate)
        top = sample_rate / 2
        self.edges_hz = (2000.0, 4000.0) if top > 4000 else (top / 4, top / 2)
        hertz = torch.fft.rfftfreq(self.size, 1 / sample_rate)
        band = torch.bucketize(hertz, torch.tensor(self.edges_hz), right=True)
        self.constant("window", torch.hann_window(self.size) / self.size)
        self.constant("bands", torch.stack([band >= 0, *(band == b for b in range(3))], 1).float())

    def forward(self, waveforms: Tensor) -> Tensor:
        bins = waveforms.unfold(1, self.size, self.size)
        energy = (power_spectrum(bins * self.window, self.size) @ self.bands).clamp_min(1e-14)
        return 10 * energy.log10()
