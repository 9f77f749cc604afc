"""Set a model's probability scale and operating points from snippets that it did not train on."""

import math

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit

from coughnet.data.examples import Examples
from coughnet.metrics.operating import measurable, specificity_threshold, youden_threshold
from coughnet.models.base import CoughModel

SPECIFICITIES = (0.95, 0.99, 0.999)
_LEAST_PER_CLASS = 5


def calibrate(model: CoughModel, validation: Examples) -> None:
    """Platt scaling. The slope stays positive, so the AUC does not change."""
    labels = validation.labels
    others, coughs = np.bincount(labels, minlength=2)
    if min(others, coughs) < _LEAST_PER_CLASS:
        return
    with torch.no_grad():
        logits = np.array(
            [x for chunk in validation.chunks() for x in model.eval()(chunk).tolist()]
        )
    # Platt's targets keep the slope finite where the classes are fully apart.
    targets = np.where(labels == 1, (coughs + 1) / (coughs + 2), 1 / (others + 2))

    def loss(line: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = line[0] * logits + line[1]
        error = expit(scaled) - targets
        gradient = np.array([(error * logits).mean(), error.mean()])
        return float((np.logaddexp(0, scaled) - targets * scaled).mean()), gradient

    best = minimize(loss, [1.0, 0.0], jac=True, bounds=[(0.02, 10.0), (None, None)])
    model.calibration.copy_(torch.from_numpy(best.x))


def operating_points(labels: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """Even odds, Youden's point, and each usual specificity that there are negatives enough for."""
    points = {"even": 0.5, "youden": youden_threshold(labels, scores)}
    for specificity in SPECIFICITIES:
        if measurable(specificity, (labels == 0).sum()):
            name = f"specificity_{specificity}"
            points[name] = specificity_threshold(labels, scores, specificity)
    return {name: value for name, value in points.items() if not math.isnan(value)}
