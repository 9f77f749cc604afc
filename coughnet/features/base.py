"""The front-end contract."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn


class FrontEnd(nn.Module):
    """Maps waveforms `(batch, samples)` to float32 features `(batch, ...)`.

    A front end learns nothing and treats each snippet alone, so its output can be cached and
    shared by all folds. Its buffers are not persistent. Silence gives finite values.

    Args:
        settings: Every other constructor argument that changes the output, for the cache key.
    """

    revision: ClassVar[int] = 1
    """Raise this when the output changes, so that older checkpoints are refused."""

    def __init__(self, sample_rate: int, duration_s: float, **settings: Any) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.duration_s = duration_s
        self.settings = {"sample_rate": sample_rate, "duration_s": duration_s, **settings}

    @property
    def samples(self) -> int:
        """The length of one snippet."""
        return round(self.sample_rate * self.duration_s)

    @property
    def identity(self) -> dict[str, Any]:
        """Everything that the output depends on."""
        return {"name": type(self).__name__, "revision": self.revision, **self.settings}

    def forward(self, waveforms: Tensor) -> Tensor:
        raise NotImplementedError

    def constant(self, name: str, value: Tensor) -> None:
        """Keep a table that moves with the module but stays out of checkpoints."""
        self.register_buffer(name, value, persistent=False)


def power_spectrum(frames: Tensor, size: int) -> Tensor:
    """`(..., samples)` to `(..., size // 2 + 1)`."""
    spectrum = torch.view_as_real(torch.fft.rfft(frames, size))
    return spectrum[..., 0].square() + spectrum[..., 1].square()
