"""Metrics of scored snippets. What cannot be measured is NaN, never 0 or 0.5."""

import math
from dataclasses import dataclass

import numpy as np
import scipy


def ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else math.nan


def auc(labels: np.ndarray, scores: np.ndarray) -> float:
    """The area under the ROC curve; ties count half.

    scikit-learn's `roc_auc_score` gives the same, but took 25 times as long for a patient's 4,443
    snippets, and a second to import into every worker.
    """
    if np.isnan(scores).any():
        return math.nan
    coughs, others = scores[labels == 1], np.sort(scores[labels != 1])
    twice_wins = sum(int(np.searchsorted(others, coughs, side).sum()) for side in ("left", "right"))
    return ratio(twice_wins, 2 * len(coughs) * len(others))


def auc_interval(
    labels: np.ndarray, scores: np.ndarray, resamples: int = 1000, seed: int = 0
) -> tuple[float, float]:
    """A 95% bootstrap interval of the AUC, resampling coughs and other sounds separately.

    This sorts once. `scipy.stats.bootstrap` ranks each resample anew, which took 11 times as long.
    """
    coughs, others = scores[labels == 1], np.sort(scores[labels == 0])
    if not len(coughs) or not len(others):
        return math.nan, math.nan
    below, up_to = (np.searchsorted(others, coughs, side) for side in ("left", "right"))
    rng = np.random.default_rng(seed)
    areas = np.empty(resamples)
    for draw in range(resamples):
        drawn = np.bincount(rng.integers(len(others), size=len(others)), minlength=len(others))
        beaten = np.concatenate([[0], drawn.cumsum()])
        picks = rng.integers(len(coughs), size=len(coughs))
        areas[draw] = (beaten[below[picks]] + beaten[up_to[picks]]).mean() / (2 * len(others))
    low, high = np.quantile(areas, [0.025, 0.975])
    return float(low), float(high)


def ranking_loss(labels: np.ndarray, scores: np.ndarray) -> float:
    """The pairwise logistic loss. Unlike the AUC, it tells models apart on a few snippets."""
    logits = scipy.special.logit(scores.clip(1e-12, 1 - 1e-12))
    coughs, others = (logits[labels == label] for label in (1, 0))
    return float(np.mean([np.logaddexp(0, others - cough).mean() for cough in coughs]))


def cohort_curve(aucs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each measured AUC in rising order, and the fraction of patients at or above it."""
    levels = np.sort(aucs[~np.isnan(aucs)])
    return levels, 1 - np.searchsorted(levels, levels) / max(len(levels), 1)


def cohort_metrics(aucs: np.ndarray) -> dict[str, float]:
    """The usual summary of per-patient AUCs, over the patients that have one."""
    measured = aucs[~np.isnan(aucs)]
    names = ("mean_auc", "median_auc", "worst_auc", "share_above_0.9")
    if not len(measured):
        return dict.fromkeys(names, math.nan)
    values = (measured.mean(), np.median(measured), measured.min(), (measured > 0.9).mean())
    return dict(zip(names, map(float, values), strict=True))


@dataclass(frozen=True)
class Confusion:
    """A confusion matrix, and the rates that follow from it."""

    tp: int
    fn: int
    fp: int
    tn: int

    @classmethod
    def of(cls, labels: np.ndarray, decisions: np.ndarray) -> "Confusion":
        truth, said = labels == 1, decisions.astype(bool)
        cells = (truth & said, truth & ~said, ~truth & said, ~truth & ~said)
        return cls(*(int(cell.sum()) for cell in cells))

    @property
    def accuracy(self) -> float:
        return ratio(self.tp + self.tn, self.tp + self.fn + self.fp + self.tn)

    @property
    def recall(self) -> float:
        """Also called sensitivity."""
        return ratio(self.tp, self.tp + self.fn)

    @property
    def specificity(self) -> float:
        return ratio(self.tn, self.tn + self.fp)

    @property
    def precision(self) -> float:
        return ratio(self.tp, self.tp + self.fp)

    @property
    def f1(self) -> float:
        return ratio(2 * self.tp, 2 * self.tp + self.fp + self.fn)

    def rates(self) -> dict[str, float]:
        names = ("accuracy", "recall", "specificity", "precision", "f1")
        return {name: getattr(self, name) for name in names}
