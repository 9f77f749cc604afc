"""Triangular mel filters."""

from torch import Tensor

from coughnet.common.errors import InputError


def mel_filters(bins: int, bands: int, sample_rate: int) -> Tensor:
    """HTK-scale filters `(bins, bands)` from 0 Hz to half the sample rate, each with peak 1."""
    try:
        from torchaudio.functional import melscale_fbanks
    except (ImportError, OSError) as error:
        raise InputError(
            "torchaudio does not fit the installed torch (a CPU-only build beside a CUDA one?). "
            "Install them as a pair: pip install --force-reinstall torch torchaudio"
        ) from error
    return melscale_fbanks(bins, 0.0, sample_rate / 2, bands, sample_rate)
