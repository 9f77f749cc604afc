"""The inputs of pretrained speech encoders."""

import torch
from torch import Tensor
from torch.nn import functional as F

from coughnet.common.errors import import_extra
from coughnet.features.base import FrontEnd

SPEECH_RATE = 16000

_WINDOW, _HOP, _RANGE_BELS = 400, 160, 8


class Waveform(FrontEnd):
    """The samples as they are."""

    def forward(self, waveforms: Tensor) -> Tensor:
        return waveforms


class WhisperMel(FrontEnd):
    """The log-mel spectrogram that Whisper was trained on: `(batch, samples / 160, bands)`."""

    basis: Tensor
    filters: Tensor

    def __init__(self, bands: int) -> None:
        super().__init__(SPEECH_RATE, 1.0, bands=bands)
        filters = import_extra("transformers.audio_utils", "transformers").mel_filter_bank(
            _WINDOW // 2 + 1, bands, 0, SPEECH_RATE / 2, SPEECH_RATE, "slaney", "slaney"
        )
        # As a product of matrices, since ONNX Runtime's transform is inexact for this length.
        basis = torch.fft.rfft(torch.hann_window(_WINDOW, dtype=torch.float64).diag())
        self.constant("basis", torch.cat([basis.real, basis.imag], 1).float())
        self.constant("filters", torch.tensor(filters, dtype=torch.float32).repeat(2, 1))

    def forward(self, waveforms: Tensor) -> Tensor:
        centred = F.pad(waveforms, (_WINDOW // 2, _WINDOW // 2), mode="reflect")
        spectrum = centred.unfold(1, _WINDOW, _HOP)[:, :-1] @ self.basis
        mel = (spectrum.square() @ self.filters).clamp_min(1e-10).log10()
        return mel.maximum(mel.amax(dim=(1, 2), keepdim=True) - _RANGE_BELS) / 4 + 1
