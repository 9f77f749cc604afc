"""Deflation FastICA with the cubic nonlinearity, from moments.

With that nonlinearity the algorithm sees its data only through moments up to the fourth. Summing
those block by block gives the exact result for a day of audio without holding it in memory.
"""

import numpy as np

_ITERATIONS, _TOLERANCE = 1000, 1e-9


class Moments:
    """Sums of all products of four out of a constant 1 and the signals."""

    def __init__(self, signals: int) -> None:
        self.size = signals + 1
        self.sums = np.zeros((self.size**2, self.size**2))

    def add(self, block: np.ndarray) -> None:
        """`(time, signals)`."""
        extended = np.column_stack([np.ones(len(block)), block])
        pairs = (extended[:, :, None] * extended[:, None]).reshape(len(block), -1)
        self.sums += pairs.T @ pairs

    def unmix(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The independent components, highest kurtosis first, with that kurtosis.

        A component is `offset + block @ weights` for a row `(offset, *weights)`; its variance is 1.
        """
        moments = self.sums.reshape((self.size,) * 4) / self.sums[0, 0]
        mean = moments[0, 0, 0, 1:]
        variances, directions = np.linalg.eigh(moments[0, 0, 1:, 1:] - np.outer(mean, mean))
        present = variances > max(1e-10 * variances.max(), 1e-20)
        whiten = (directions[:, present] / np.sqrt(variances[present])).T
        whiten = np.column_stack([-whiten @ mean, whiten])
        fourth = np.einsum("abcd,ia,jb,kc,ld->ijkl", moments, *[whiten] * 4, optimize=True)
        found = np.zeros((0, len(whiten)))
        for _ in range(len(whiten)):
            w = _orthonormal(rng.normal(size=len(whiten)), found)
            for _ in range(_ITERATIONS):
                before, w = w, _orthonormal(fourth @ w @ w @ w - 3 * w, found)
                if abs(w @ before) > 1 - _TOLERANCE:
                    break
            found = np.vstack([found, w])
        kurtosis = np.array([fourth @ w @ w @ w @ w for w in found])
        order = np.argsort(-kurtosis)
        return (found @ whiten)[order], kurtosis[order]


def _orthonormal(vector: np.ndarray, others: np.ndarray) -> np.ndarray:
    rest = vector - others.T @ (others @ vector)
    return rest / np.linalg.norm(rest)
