"""Paired tests over patients."""

import math

import numpy as np
from scipy.stats import wilcoxon


def wilcoxon_p(first: np.ndarray, second: np.ndarray) -> float:
    """The two-sided signed-rank test, on the patients that have both values."""
    differences = np.round(second - first, 12)
    differences = differences[~np.isnan(differences)]
    if not differences.any():
        return 1.0 if len(differences) else math.nan
    return float(wilcoxon(differences[differences != 0]).pvalue)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's correction for making all these tests at once."""
    order = np.argsort(p_values)[: int((~np.isnan(p_values)).sum())]
    adjusted = np.full(len(p_values), np.nan)
    scaled = p_values[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted
