"""Partial least squares for one response, from cross-products.

The selectors fit thousands of models on subsets of rows and columns. Working from X'X and X'y
makes each fit independent of the number of rows; the tests check it against scikit-learn.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Pls:
    """A fitted partial least squares regression.

    Attributes:
        weights: `(components, features)`, each of unit length.
        explained: The sum of squares of the response that each component explains.
    """

    coefficients: np.ndarray
    weights: np.ndarray
    explained: np.ndarray


def fit_pls(xx: np.ndarray, xy: np.ndarray, components: int) -> Pls:
    """Dayal and MacGregor's kernel algorithm, on centred data."""
    components = min(components, len(xy))
    weights, rotations, loadings = np.zeros((3, components, len(xy)))
    coefficients, explained = np.zeros(len(xy)), np.zeros(components)
    rest, least = xy, 1e-10 * np.sqrt(xy @ xy)
    for k in range(components):
        if (length := np.sqrt(rest @ rest)) <= least:
            break
        weights[k] = rest / length
        rotations[k] = weights[k] - (loadings[:k] @ weights[k]) @ rotations[:k]
        projected = xx @ rotations[k]
        variance = rotations[k] @ projected
        slope = rotations[k] @ rest / variance
        loadings[k], explained[k] = projected / variance, slope**2 * variance
        coefficients += slope * rotations[k]
        rest = rest - slope * projected
    return Pls(coefficients, weights, explained)
