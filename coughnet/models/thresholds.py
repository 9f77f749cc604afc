"""Set a model's calibration and operating points from its validation data."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from coughnet.data.excerpts import Excerpt
from coughnet.data.loader import examples_of
from coughnet.metrics.events import false_scores
from coughnet.metrics.operating import false_rate_threshold, measurable, operating_points
from coughnet.models.calibration import platt_scaling, to_probabilities
from coughnet.models.card import Card
from coughnet.models.layers import evaluating, logits_of

if TYPE_CHECKING:
    from coughnet.models.base import CoughModel

_FEWEST_COUGHS = 5
_log = logging.getLogger(__name__)


def validated(model: "CoughModel", loader: Any, warn: bool = False) -> tuple[Tensor, Card]:
    """The calibration and the card that a validation loader, or None, gives the present weights."""
    recipe, calibration = model.recipe, model.calibration.clone()
    labels, logits = np.empty(0, np.int64), np.empty(0)
    if loader is not None and len(validation := examples_of(loader, model)):
        with evaluating(model):
            labels, logits = validation.labels, logits_of(model, validation.chunks())
    if recipe.calibrate and (line := platt_scaling(labels, logits)) is not None:
        calibration = torch.tensor(line).to(calibration.dtype)
    name, specificities = recipe.operating_point, {}
    fixed: dict[str, float] = {}
    if not isinstance(name, str):
        fixed, name = {"fixed": name}, "fixed"
    elif name == "generic":
        fixed = {name: model.card.threshold()[1]}
    elif name.startswith("false_per_hour") and (audio := getattr(loader, "excerpts", ())):
        per_hour = float(name.removeprefix("false_per_hour_"))
        fixed = {name: _threshold_for_rate(model, audio, per_hour, calibration)}
    elif name.startswith("specificity"):
        wanted = float(name.removeprefix("specificity_"))
        specificities = {name: wanted} if measurable(wanted, (labels == 0).sum()) else {}
    scores = to_probabilities(logits, calibration)
    points = operating_points(labels, scores, specificities) | fixed
    if name not in points and warn:
        _log.warning("The validation split is too small to set '%s'; using 0.5 instead.", name)
    default = name if name in points else "even"
    found = scores[labels == 1] >= points[default]
    too_few = len(found) >= _FEWEST_COUGHS and found.mean() < 0.5
    if warn and too_few and default in ("fixed", "generic"):
        _log.warning(
            "Only %d of the %d validation coughs reach the threshold of %g, so this model will "
            "count too few. Train for longer, or count with --operating-point youden.",
            *(found.sum(), len(found), points[default]),
        )
    return calibration, replace(model.card, operating_points=points, operating_point=default)


def _threshold_for_rate(
    model: "CoughModel", audio: Sequence[Excerpt], per_hour: float, calibration: Tensor
) -> float:
    scores = [
        false_scores(each.coughs, each.unknown, model._marked_coughs(each.samples(), calibration))
        for each in audio
    ]
    hours = sum(each.seconds for each in audio) / 3600
    return false_rate_threshold(np.concatenate(scores), hours, per_hour)
