"""Tell whether a user's model is still the same, by its output for a fixed sound."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from coughnet.models.base import CoughModel


def fixed_sound_output(model: "CoughModel") -> list[float]:
    """The logits of a model on the CPU for four bursts of noise; empty if they are random.

    Studies store these numbers, so the bursts must never change. That is why they come from
    `RandomState`, whose stream NumPy has frozen.
    """
    import torch  # Not at the top, since a study with the shipped detector does without it.

    noise = np.random.RandomState(0).uniform(-1, 1, (4, model.frontend.samples))
    decay = np.linspace(1, 0, noise.shape[1]) ** np.array([[0], [2], [8], [32]])
    levels = np.array([[0.01], [0.9], [0.1], [0.5]])
    sounds = torch.tensor(noise * (decay * levels + 0.002), dtype=torch.float32)
    with torch.no_grad(), torch.random.fork_rng([]):
        first, second = (model.eval()(model.frontend(sounds.clone())).tolist() for _ in range(2))
    return first if first == second else []


def nearly_equal(one: Sequence[float], other: Sequence[float], tolerance: float = 1e-3) -> bool:
    """Whether two lists of numbers differ by no more than another CPU or torch would make them."""
    return len(one) == len(other) and np.allclose(one, other, rtol=tolerance, atol=tolerance)
