"""The training audio that the augmenter cuts sounds from, and the table of its cuts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coughnet.compute.devices import free_bytes, to_device

FADE_S = 0.005

_CUT = np.dtype(
    [
        ("clip", np.int64),  # The number of the clip that the sound is cut from.
        ("anchor_s", float),  # A moment of that clip, such as an onset,
        ("at_s", float),  # and where in the waveform it is heard, at any speed.
        ("low_s", float),  # The clip is muted before this moment,
        ("high_s", float),  # and after this one,
        ("fade_s", float),  # towards which it fades out.
        ("backwards", bool),
        ("waveform", np.int64),  # The row of the batch that the sound goes into.
        ("level_db", float),  # Relative to that row's main sound.
    ]
)
_COPIED_AT_ONCE = 1 << 24


def cuts(clip: np.ndarray, **columns: Any) -> np.ndarray:
    """A table of sounds to cut. By default each is a whole clip, in a waveform of its own."""
    table = np.zeros(len(clip), _CUT)
    usual = {"clip": clip, "high_s": np.inf, "fade_s": FADE_S, "waveform": np.arange(len(clip))}
    for name, values in (usual | columns).items():
        table[name] = values
    return table


class Clips:
    """Audio arrays of any lengths, which stay on the training device if they fit there.

    On a CPU they are never copied, so that all workers share the same memory-mapped audio.
    """

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self.arrays, self.device = arrays, torch.device("cpu")
        self.sizes = np.array([len(array) for array in arrays], np.int64)
        self._resident: Tensor | None = None

    def use_device(self, device: torch.device, memory_share: float, longest: int) -> None:
        """Copy the audio to a GPU if it fits. `longest` is the most samples in any window."""
        self.device, self._resident = device, None
        total = int(self.sizes.sum()) + 2 * longest
        if len(self.arrays) and total * self.arrays[0].itemsize < memory_share * free_bytes(device):
            self._firsts = longest + self.sizes.cumsum() - self.sizes
            dtype = torch.tensor(self.arrays[0][:0]).dtype
            self._resident = torch.zeros(total, dtype=dtype, device=device)
            for first, array in zip(self._firsts.tolist(), self.arrays, strict=True):
                for at in range(0, len(array), _COPIED_AT_ONCE):
                    block = torch.tensor(array[at : at + _COPIED_AT_ONCE])
                    self._resident[first + at :][: len(block)] = to_device(block, device)

    def windows(self, clips: np.ndarray, firsts: np.ndarray, size: int) -> Tensor:
        """`size` samples of each clip from its `firsts`. The caller mutes what lies outside."""
        if self._resident is not None:
            places = self._firsts[clips] + firsts.clip(-size, self.sizes[clips])
            rows = to_device(torch.from_numpy(places), self.device)
            return self._resident.unfold(0, size, 1)[rows].float()
        windows = np.zeros((len(clips), size), self.arrays[0].dtype)
        for window, clip, first in zip(windows, clips.tolist(), firsts.tolist(), strict=True):
            heard = self.arrays[clip][max(first, 0) : max(first + size, 0)]
            window[max(-first, 0) :][: len(heard)] = heard
        return to_device(torch.from_numpy(windows), self.device).float()
