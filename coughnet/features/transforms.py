"""torchaudio's transforms as a front end. The user imports torchaudio, and coughnet never does."""

import copy
import inspect
from typing import Any

from torch import Tensor, nn

from coughnet.common.errors import InputError
from coughnet.features.base import FrontEnd


class TorchaudioFrontEnd(FrontEnd):
    """Applies transforms in turn, and gives `(batch, frames, bands)`.

    Args:
        transforms: Such as `MelSpectrogram(16000)` and then `AmplitudeToDB()`. None may be random.
        sample_rate: The rate of the waveforms. By default, the first that a transform names.
    """

    def __init__(
        self, *transforms: nn.Module, sample_rate: int | None = None, duration_s: float = 1.0
    ) -> None:
        chain = copy.deepcopy(nn.Sequential(*transforms))
        described = [_described(part) for part in chain.modules()]
        rates = (each.get("orig_freq", each.get("sample_rate")) for each in described)
        named = next(filter(None, rates), None)
        if not (rate := sample_rate or named) or named not in (None, rate):
            raise InputError(
                f"The transforms are for a sample rate of {named or 'any number'}, and sample_rate "
                f"is {sample_rate}. Give the front end and its transforms the same one."
            )
        super().__init__(rate, duration_s, transforms=described)
        self.transforms = chain
        for part in chain.modules():
            for name, table in list(part.named_buffers(recurse=False)):
                part.register_buffer(name, table, persistent=False)

    def forward(self, waveforms: Tensor) -> Tensor:
        # Without a channel axis, `top_db` and MFCC would take their maximum over the whole batch.
        features = self.transforms(waveforms.unsqueeze(1))
        features = features.abs() if features.is_complex() else features.float()
        frames = features.shape[-1] if features.ndim > 1 else 1
        return features.reshape(features.shape[0], -1, frames).transpose(1, 2)


def _described(part: nn.Module) -> dict[str, Any]:
    """A transform's class name, and those of its arguments that are numbers or strings."""
    values = {name: vars(part).get(name) for name in inspect.signature(type(part)).parameters}
    kept = {name: value for name, value in values.items() if isinstance(value, int | float | str)}
    return {"class": type(part).__name__, **kept}
