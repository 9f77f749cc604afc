"""Operating points, and the specificity that a home requires.

A score at or above a threshold counts as a cough.
"""

import math
from collections.abc import Mapping

import numpy as np
import scipy

from coughnet.common.errors import InputError, suggestion
from coughnet.common.text import number
from coughnet.metrics.classification import ratio

_USUAL_SPECIFICITIES = (0.95, 0.99, 0.999)
BUDGET = "budget"
"""The name of the operating point that keeps a home within its allowed false coughs."""
FALSE_COUGHS_PER_NIGHT = 20.0  # The budget of den Brinker et al.


def operating_points(
    labels: np.ndarray, scores: np.ndarray, wanted: Mapping[str, float] | None = None
) -> dict[str, float]:
    """Thresholds by name, from snippets that the model did not train on.

    They are even odds, Youden's point, the usual specificities that can be measured here, and the
    specificities in `wanted`. A point that these snippets cannot set is left out.
    """
    others = int((labels == 0).sum())
    usual = {f"specificity_{s}": s for s in _USUAL_SPECIFICITIES if measurable(s, others)}
    points = {"even": 0.5, "youden": youden_threshold(labels, scores)}
    for name, specificity in (usual | dict(wanted or {})).items():
        choose = budget_threshold if name == BUDGET else specificity_threshold
        points[name] = choose(labels, scores, specificity)
    return {name: value for name, value in points.items() if not math.isnan(value)}


def named_threshold(
    points: Mapping[str, float], default: str, choice: str | float | None
) -> tuple[str, float]:
    """The name and value of a user's choice: one of the points, a probability, or the default."""
    name = default if choice is None else str(choice)
    if name in points:
        return name, points[name]
    if (value := number(name)) is not None and 0 <= value <= 1:
        return "given", value
    raise InputError(
        f"'{name}' is neither a probability from 0 to 1 nor one of the model's operating "
        f"points. {suggestion(name, points)}"
    )


def false_rate_threshold(false_scores: np.ndarray, hours: float, per_hour: float) -> float:
    """The lowest threshold that keeps the false coughs of this much audio to a rate.

    It is never under even odds: spending a whole budget would gain next to nothing.
    """
    allowed, ranked = math.floor(hours * per_hour + 1e-9), np.sort(false_scores)[::-1]
    return max(float(np.nextafter(ranked[allowed], np.inf)), 0.5) if allowed < len(ranked) else 0.5


def youden_threshold(labels: np.ndarray, scores: np.ndarray) -> float:
    """The threshold with the highest sensitivity + specificity, midway between two scores."""
    coughs, others = np.sort(scores[labels == 1]), np.sort(scores[labels == 0])
    if not len(coughs) or not len(others):
        return math.nan
    levels = np.unique(scores)
    missed = np.searchsorted(coughs, levels) / len(coughs)
    rejected = np.searchsorted(others, levels) / len(others)
    best = int(np.argmax(rejected - missed))
    return float((levels[best] + levels[max(best - 1, 0)]) / 2)


def specificity_threshold(labels: np.ndarray, scores: np.ndarray, specificity: float) -> float:
    """The lowest threshold that reaches this specificity on these snippets."""
    others = np.sort(scores[labels == 0])[::-1]
    if not len(others):
        return math.nan
    allowed = math.floor((1 - specificity) * len(others) + 1e-9)
    return float(np.nextafter(others[allowed], np.inf)) if allowed < len(others) else 0.0


def budget_threshold(labels: np.ndarray, scores: np.ndarray, specificity: float) -> float:
    """The threshold for a home's required specificity, but no lower than Youden's.

    A quiet home allows any threshold, and spending its whole budget would gain next to nothing.
    """
    needed = specificity_threshold(labels, scores, specificity)
    balanced = youden_threshold(labels, scores)
    return max(needed, 0.5 if math.isnan(balanced) else balanced)


def sensitivity_at(labels: np.ndarray, scores: np.ndarray, specificity: float) -> float:
    """The point of the ROC curve at this specificity."""
    threshold = specificity_threshold(labels, scores, specificity)
    if math.isnan(threshold):
        return math.nan
    return ratio((scores[labels == 1] >= threshold).sum(), (labels == 1).sum())


def measurable(specificity: float, others: int) -> bool:
    """Whether there are enough other sounds for this specificity to allow one false cough."""
    return bool((1 - specificity) * others >= 1 - 1e-9)


def false_coughs_at(specificity: float, events: float) -> float:
    return events * (1 - specificity)


def required_specificity(events: float, false_coughs: float) -> float:
    """The specificity that keeps a night with this many sound events within the false coughs."""
    return max(0.0, 1 - false_coughs / events) if events else 0.0


def specificity_bound(false_coughs: int, others: int, confidence: float = 0.95) -> float:
    """The exact (Clopper-Pearson) one-sided lower confidence bound of a measured specificity."""
    if false_coughs >= others:
        return 0.0
    return float(scipy.special.betaincinv(others - false_coughs, false_coughs + 1, 1 - confidence))


def share_served(events_per_night: np.ndarray, specificity: float, false_coughs: float) -> float:
    """The share of patients whose nights stay within the false coughs at this specificity."""
    required = [required_specificity(events, false_coughs) for events in events_per_night]
    return float(np.mean(np.array(required) <= specificity + 1e-12))


def cohort_statistics(amounts: np.ndarray) -> dict[str, float]:
    """A column of den Brinker's Table I, from one value for each patient."""
    names = ("minimum", "median", "maximum", "total")
    values = (amounts.min(), np.median(amounts), amounts.max(), amounts.sum())
    return dict(zip(names, map(float, values), strict=True))
