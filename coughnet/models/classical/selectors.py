"""Chen et al.'s three feature selectors, as scikit-learn transformers on partial least squares.

The selectors fit thousands of models on subsets of rows and columns. Working from X'X and X'y
makes each fit independent of the number of rows; the tests check it against scikit-learn.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import validate_data

from coughnet.common.hashing import generator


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


class PlsSelector(SelectorMixin, BaseEstimator):
    """Keeps the `n_features` best features, or with None those above the method's cut-off.

    Attributes:
        importances_: Larger is better.
        cutoff_: The importance above which the method itself would keep a feature.
    """

    def __init__(
        self, n_features: int | None = 20, n_components: int = 5, random_state: int = 0
    ) -> None:
        self.n_features = n_features
        self.n_components = n_components
        self.random_state = random_state

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        root = np.sqrt(np.ones(len(y)) if sample_weight is None else sample_weight)
        X = (X - np.average(X, axis=0, weights=sample_weight)) * root[:, None]
        y = (y - np.average(y, weights=sample_weight)) * root
        rng = generator(self.random_state, "selector")
        self.importances_, self.cutoff_ = self._rate(X, y, rng)
        ranking = np.argsort(-self.importances_, kind="stable")
        passing = int((self.importances_ > self.cutoff_).sum())
        self.kept_ = ranking[: self.n_features or max(passing, 1)]
        return self

    def _get_support_mask(self) -> np.ndarray:
        return np.isin(np.arange(len(self.importances_)), self.kept_)

    def _rate(
        self, X: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        raise NotImplementedError


def _parts(
    X: np.ndarray, y: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """X'X and X'y of each of `count` random groups of rows."""
    groups = np.array_split(rng.permutation(len(y)), min(count, len(y)))
    return np.stack([X[at].T @ X[at] for at in groups]), np.stack([y[at] @ X[at] for at in groups])


class VIP(PlsSelector):
    """Variable influence on projection. The mean of its square is 1, which is the cut-off."""

    def _rate(
        self, X: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        pls = fit_pls(X.T @ X, y @ X, self.n_components)
        share = pls.explained / max(pls.explained.sum(), np.finfo(float).tiny)
        return np.sqrt(X.shape[1] * share @ pls.weights**2), 1.0


class UVE(PlsSelector):
    """Uninformative variable elimination: a coefficient's mean over its jackknife deviation.

    As many noise variables are added, too small to bend the model; the best of them is the cut-off.
    """

    _GROUPS = 40

    def _rate(
        self, X: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        noise = rng.normal(size=X.shape) * 1e-6 * X.std()
        xx, xy = _parts(np.hstack([X, noise - noise.mean(0)]), y, self._GROUPS, rng)
        rests = zip(xx.sum(0) - xx, xy.sum(0) - xy, strict=True)
        fits = np.stack([fit_pls(*rest, self.n_components).coefficients for rest in rests])
        deviation = np.maximum(fits.std(0) * np.sqrt(len(fits) - 1), np.finfo(float).tiny)
        real, added = np.split(np.abs(fits.mean(0)) / deviation, 2)
        return real, float(added.max())


class RandomFrog(PlsSelector):
    """How often a feature is in a subset that jumps between sizes (Li, Xu and Liang 2012)."""

    _ITERATIONS, _FIRST_SIZE, _FOLDS = 1000, 10, 5
    _SPREAD, _CANDIDATES, _LENIENCE = 0.3, 3, 0.1  # The method's theta, omega and eta.

    def _rate(
        self, X: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        xx, xy = _parts(X, y, self._FOLDS, rng)
        total, scale = X.shape[1], X.std(0)

        def strongest(subset: np.ndarray, size: int) -> np.ndarray:
            products = xx[:, subset[:, None], subset].sum(0), xy[:, subset].sum(0)
            effect = np.abs(fit_pls(*products, self.n_components).coefficients) * scale[subset]
            return subset[np.argsort(-effect)[:size]]

        def error(subset: np.ndarray) -> float:
            own_xx, own_xy, squares = xx[:, subset[:, None], subset], xy[:, subset], y @ y
            for held_xx, held_xy in zip(own_xx, own_xy, strict=True):
                rest = own_xx.sum(0) - held_xx, own_xy.sum(0) - held_xy
                b = fit_pls(*rest, self.n_components).coefficients
                squares += b @ held_xx @ b - 2 * b @ held_xy
            return float(np.sqrt(max(squares, 1e-12)))

        subset = rng.choice(total, min(self._FIRST_SIZE, total), replace=False)
        loss, chosen = error(subset), np.zeros(total)
        for _ in range(self._ITERATIONS):
            drawn = rng.normal(len(subset), max(self._SPREAD * len(subset), 1))
            size = int(np.clip(round(drawn), 1, total))
            if size != len(subset):
                outside = rng.permutation(np.setdiff1d(np.arange(total), subset))
                added = outside[: self._CANDIDATES * max(size - len(subset), 0)]
                candidate = strongest(np.concatenate([subset, added]), size)
                tried = error(candidate)
                if tried <= loss or rng.random() < self._LENIENCE * loss / tried:
                    subset, loss = candidate, tried
            chosen[subset] += 1
        return chosen / self._ITERATIONS, 0.5
