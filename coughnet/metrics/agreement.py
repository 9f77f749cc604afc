"""How well two sets of counts agree."""

import math

import numpy as np

from coughnet.metrics.classification import ratio


def concordance(first: np.ndarray, second: np.ndarray) -> float:
    """Lin's coefficient: 1 only if the counts are equal, not merely proportional."""
    if len(first) < 2:
        return math.nan
    covariance = np.mean((first - first.mean()) * (second - second.mean()))
    return ratio(2 * covariance, first.var() + second.var() + (first.mean() - second.mean()) ** 2)


def bland_altman(reference: np.ndarray, measured: np.ndarray) -> tuple[float, float, float]:
    """The mean difference, and the limits within which 95% of differences are expected."""
    difference = measured - reference
    reach = 1.96 * difference.std(ddof=1) if len(difference) > 1 else math.nan
    return (
        float(difference.mean()),
        float(difference.mean() - reach),
        float(difference.mean() + reach),
    )
