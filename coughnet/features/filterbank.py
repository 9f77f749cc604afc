"""Mel filters and the cepstral transform.

torchaudio has both, but PyPI's build of it fails beside a CPU-only or CUDA 12 torch.
"""

import numpy as np
import torch
from torch import Tensor


def mel_filters(bins: int, bands: int, sample_rate: int) -> Tensor:
    """HTK-scale filters `(bins, bands)` from 0 Hz to half the sample rate, each with peak 1."""
    hertz = np.linspace(0, sample_rate // 2, bins)
    corners = np.geomspace(700, 700 + sample_rate / 2, bands + 2) - 700
    filters = [np.interp(hertz, corners[k : k + 3], [0, 1, 0]) for k in range(bands)]
    return torch.tensor(np.stack(filters, axis=1), dtype=torch.float32)


def cosine_basis(bands: int, coefficients: int) -> Tensor:
    """The orthonormal DCT-II, `(bands, coefficients)`."""
    from scipy.fft import dct

    return torch.tensor(dct(np.eye(bands), norm="ortho")[:, :coefficients], dtype=torch.float32)
