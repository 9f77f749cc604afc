"""How well two sets of counts agree."""

import math

import numpy as np

from coughnet.metrics.classification import ratio


def concordance(reference: np.ndarray, measured: np.ndarray) -> float:
    """Lin's coefficient: 1 only if the counts are equal, not merely proportional.

    It is NaN where the reference counts do not vary, since any count would then score 0.
    """
    if len(set(reference)) < 2:
        return math.nan
    covariance = np.mean((reference - reference.mean()) * (measured - measured.mean()))
    spread = reference.var() + measured.var() + (reference.mean() - measured.mean()) ** 2
    return ratio(2 * covariance, spread)


def bland_altman(reference: np.ndarray, measured: np.ndarray) -> tuple[float, float, float]:
    """The mean difference, and the limits within which 95% of differences are expected."""
    difference = measured - reference
    reach = 1.96 * difference.std(ddof=1) if len(difference) > 1 else math.nan
    return (
        float(difference.mean()),
        float(difference.mean() - reach),
        float(difference.mean() + reach),
    )
