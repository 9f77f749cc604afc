"""Operating points, and the specificity that a home requires.

A score at or above a threshold counts as a cough.
"""

import math

import numpy as np
from scipy.stats import beta

from coughnet.metrics.classification import ratio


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
    """For a home's required specificity, but no lower than Youden's threshold.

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
    """Whether there are negatives enough for this specificity to allow one false cough."""
    return bool((1 - specificity) * others >= 1 - 1e-9)


def required_specificity(events: float, false_coughs: float) -> float:
    """What keeps a night with this many sound events within a budget of false coughs."""
    return max(0.0, 1 - false_coughs / events) if events else 0.0


def specificity_bound(false_coughs: int, others: int, confidence: float = 0.95) -> float:
    """The exact (Clopper-Pearson) one-sided lower confidence bound of a measured specificity."""
    if false_coughs >= others:
        return 0.0
    return float(beta.ppf(1 - confidence, others - false_coughs, false_coughs + 1))
