"""Mel filters and the cepstral transform."""

from types import ModuleType

from torch import Tensor

from coughnet.common.errors import InputError


def _torchaudio() -> ModuleType:
    try:
        from torchaudio import functional
    except (ImportError, OSError) as error:
        raise InputError(
            "torchaudio does not fit the installed torch (a CPU-only build beside a CUDA one?). "
            "Install them as a pair: pip install --force-reinstall torch torchaudio"
        ) from error
    return functional


def mel_filters(bins: int, bands: int, sample_rate: int) -> Tensor:
    """HTK-scale filters `(bins, bands)` from 0 Hz to half the sample rate, each with peak 1."""
    return _torchaudio().melscale_fbanks(bins, 0.0, sample_rate / 2, bands, sample_rate)


def cosine_basis(bands: int, coefficients: int) -> Tensor:
    """The orthonormal DCT-II, `(bands, coefficients)`."""
    return _torchaudio().create_dct(coefficients, bands, "ortho")
