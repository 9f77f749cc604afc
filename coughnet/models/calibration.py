"""Set a model's calibration and operating points from data that it did not train on."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from coughnet.data.examples import Examples
from coughnet.data.excerpts import Excerpt
from coughnet.detection.steps import to_probabilities
from coughnet.metrics.events import false_scores, in_known_time
from coughnet.metrics.operating import false_rate_threshold, measurable, operating_points
from coughnet.models.card import Card
from coughnet.models.layers import logits_of

_FEWEST_PER_CLASS = 5

_log = logging.getLogger(__name__)


def calibrate(
    model: Any, snippets: Examples | None, recordings: Sequence[Excerpt], warn: bool = False
) -> tuple[Tensor, Card]:
    """The calibration and the card that the validation data gives a `CoughModel`'s weights.

    Args:
        recordings: The audio behind the snippets, for a threshold in false coughs an hour.
        warn: Say if the default operating point cannot be set, or finds too few coughs.
    """
    labels, logits = np.empty(0, np.int64), np.empty(0)
    if snippets is not None:
        labels, logits = snippets.labels, logits_of(model, snippets.chunks())
    calibration = model.calibration.clone()
    if model.recipe.calibrate and (line := platt_scaling(labels, logits)) is not None:
        calibration = torch.tensor(line).to(calibration.dtype)
    name, specificities = model.recipe.operating_point, {}
    given: dict[str, float] = {}
    if not isinstance(name, str):
        given, name = {"fixed": name}, "fixed"
    elif name == "generic":  # The threshold of the model that training started from.
        given = {name: model.card.threshold()[1]}
    elif name.startswith("false_per_hour") and recordings:
        per_hour = float(name.removeprefix("false_per_hour_"))
        given = {name: _threshold_for_rate(model, recordings, per_hour, calibration)}
    elif name.startswith("specificity"):
        wanted = float(name.removeprefix("specificity_"))
        specificities = {name: wanted} if measurable(wanted, (labels == 0).sum()) else {}
    scores = to_probabilities(logits, calibration.tolist())
    points = operating_points(labels, scores, specificities) | given
    if warn and name not in points:
        _log.warning("The validation split is too small to set '%s'; using 0.5 instead.", name)
    elif warn and name in ("fixed", "generic"):
        _warn_of_misses(scores[labels == 1], points[name])
    default = name if name in points else "even"
    return calibration, replace(model.card, operating_points=points, operating_point=default)


def platt_scaling(labels: np.ndarray, logits: np.ndarray) -> np.ndarray | None:
    """A slope and an offset for the logits; None with too few snippets of a class.

    The slope stays positive, so the AUC does not change.
    """
    others, coughs = np.bincount(labels, minlength=2)
    if min(others, coughs) < _FEWEST_PER_CLASS:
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


def _threshold_for_rate(
    model: Any, recordings: Sequence[Excerpt], per_hour: float, calibration: Tensor
) -> float:
    scores, hours = [], 0.0
    for each in recordings:
        found = model.candidates(each.samples(), calibration)
        found = found[in_known_time(found[:, 0], each.coughs, each.unknown)]
        scores.append(false_scores(each.coughs, each.unknown, found))
        hours += max(each.seconds - np.diff(each.unknown).sum(), 0) / 3600
    return false_rate_threshold(np.concatenate(scores), hours, per_hour)


def _warn_of_misses(cough_scores: np.ndarray, threshold: float) -> None:
    found = cough_scores >= threshold
    if len(found) >= _FEWEST_PER_CLASS and found.mean() < 0.5:
        _log.warning(
            "Only %d of the %d validation coughs reach the threshold of %g, so this model will "
            "count too few. Train for longer, or count with --operating-point youden.",
            *(found.sum(), len(found), threshold),
        )
