"""The base class of front ends, and the transforms that they share.

torchaudio has those too, but PyPI's build of it fails beside a CPU-only or CUDA 12 torch.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import scipy
import torch
from torch import Tensor, nn


class FrontEnd(nn.Module):
    """Maps waveforms `(batch, samples)` to float32 features `(batch, ...)`.

    A front end learns nothing and treats each snippet alone, because all folds of a run share its
    output. Only coughnet's own front ends are cached between runs. Its buffers are not persistent,
    and silence gives finite values. A frame detector's front end must take waveforms of any length.

    Args:
        settings: Every other constructor argument that changes the output.
    """

    revision: ClassVar[int] = 1
    """Raise this when the output changes, so that older checkpoints are refused."""
    _any_length = False

    def __init__(self, sample_rate: int, duration_s: float, **settings: Any) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.duration_s = duration_s
        self.settings = {"sample_rate": sample_rate, "duration_s": duration_s, **settings}

    @property
    def samples(self) -> int:
        """The number of samples in one snippet."""
        return round(self.sample_rate * self.duration_s)

    @property
    def identity(self) -> dict[str, Any]:
        """The class name, revision and settings. Checkpoints store it, and check it on opening."""
        return {"name": type(self).__name__, "revision": self.revision, **self.settings}

    def forward(self, waveforms: Tensor) -> Tensor:
        raise NotImplementedError

    def constant(self, name: str, value: Tensor) -> None:
        """Keep a table that moves with the module but stays out of checkpoints."""
        self.register_buffer(name, value, persistent=False)

    def feature_shape(self, samples: int | None = None) -> tuple[int, ...]:
        """The shape of the features, such as `(frames, bands)`, by default of one snippet."""
        device = next(self.buffers(), torch.empty(0)).device
        with torch.no_grad():
            return tuple(self(torch.zeros(1, samples or self.samples, device=device)).shape[1:])

    def for_any_length(self) -> Self:
        """Make every `LogMel` in this front end take whole waveforms, and not one snippet."""
        for part in self.modules():
            if isinstance(part, FrontEnd):
                part._any_length = True
        return self

    def _apply(self, change: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Follow the model to another device, but not to another precision."""

        def moved(tensor: Tensor) -> Tensor:
            changed = change(tensor)
            return changed if changed.dtype == tensor.dtype else tensor.to(changed.device)

        return super()._apply(moved, recurse)


def power_spectrum(frames: Tensor, size: int) -> Tensor:
    """`(..., samples)` to `(..., size // 2 + 1)`."""
    spectrum = torch.view_as_real(torch.fft.rfft(frames, size))
    return spectrum[..., 0].square() + spectrum[..., 1].square()


def mel_filters(bins: int, bands: int, sample_rate: int) -> Tensor:
    """HTK-scale filters `(bins, bands)` from 0 Hz to half the sample rate, each with peak 1."""
    hertz = np.linspace(0, sample_rate // 2, bins)
    corners = np.geomspace(700, 700 + sample_rate / 2, bands + 2) - 700
    filters = [np.interp(hertz, corners[k : k + 3], [0, 1, 0]) for k in range(bands)]
    return torch.tensor(np.stack(filters, axis=1), dtype=torch.float32)


def cosine_basis(bands: int, coefficients: int) -> Tensor:
    """The orthonormal DCT-II, `(bands, coefficients)`."""
    basis = scipy.fft.dct(np.eye(bands), norm="ortho")[:, :coefficients]
    return torch.tensor(basis, dtype=torch.float32)
