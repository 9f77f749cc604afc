"""Models that are fitted in closed form and keep the result as plain arrays."""

from typing import Any

import numpy as np
import torch

from coughnet.common.hashing import generator
from coughnet.data.examples import Examples
from coughnet.models.base import CoughModel

MOST_SNIPPETS = 20_000


class ClassicalModel(CoughModel):
    """Its buffers take their shapes from the fit, and fine-tuning is a weighted refit."""

    _sample: tuple[int, int] | None = None

    def keep(self, **arrays: Any) -> None:
        for name, array in arrays.items():
            value = torch.tensor(np.ascontiguousarray(array)).reshape(np.shape(array))
            self.register_buffer(name, value.float() if value.is_floating_point() else value)

    def reserve(self, *names: str) -> None:
        """Name the buffers that `fit_arrays` will keep."""
        for name in names:
            self.register_buffer(name, torch.empty(0))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in list(self._buffers):
            if prefix + name in state:
                self._buffers[name] = torch.empty_like(state[prefix + name])
        super()._load_from_state_dict(state, prefix, *rest)

    def learn(self, examples: Examples, seed: int) -> None:
        self._sample = None
        if len(examples) > MOST_SNIPPETS:  # These fits hold all their data in memory.
            self._sample = MOST_SNIPPETS, len(examples)
            chance = examples.weights.astype(float) / examples.weights.sum(dtype=float)
            drawn = generator(seed, "sample").choice(len(examples), MOST_SNIPPETS, False, chance)
            examples = examples.take(np.sort(drawn))
        self.fit_arrays(examples, seed)

    def adapt(self, examples: Examples, seed: int) -> None:
        self.learn(examples, seed)

    def diagnose(self, test: Examples) -> dict[str, np.ndarray]:
        """If the last fit took a sample: its size, and that of the training data."""
        return {"fitted_snippets": np.array(self._sample)} if self._sample else {}

    def fit_arrays(self, examples: Examples, seed: int) -> None:
        raise NotImplementedError
