"""Fit a model's probability scale to snippets that it did not train on."""

import numpy as np
import scipy
from torch import Tensor

_LEAST_PER_CLASS = 5


def platt_scaling(labels: np.ndarray, logits: np.ndarray) -> np.ndarray | None:
    """A slope and an offset for the logits; None with too few snippets of a class.

    The slope stays positive, so the AUC does not change.
    """
    others, coughs = np.bincount(labels, minlength=2)
    if min(others, coughs) < _LEAST_PER_CLASS:
        return None
    # Platt's targets keep the slope finite where the classes are fully apart.
    targets = np.where(labels == 1, (coughs + 1) / (coughs + 2), 1 / (others + 2))

    def loss(line: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = line[0] * logits + line[1]
        error = scipy.special.expit(scaled) - targets
        gradient = np.array([(error * logits).mean(), error.mean()])
        return float((np.logaddexp(0, scaled) - targets * scaled).mean()), gradient

    return scipy.optimize.minimize(
        loss, [1.0, 0.0], jac=True, bounds=[(0.02, 10.0), (None, None)]
    ).x


def to_probabilities(logits: np.ndarray, calibration: Tensor) -> np.ndarray:
    """In float64: in float32, confident scores would all round to 1 and tie."""
    slope, offset = calibration.tolist()
    return 1 / (1 + np.exp(np.minimum(-(logits * slope + offset), 700)))
