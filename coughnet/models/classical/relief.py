"""ReliefF: a feature is good if it differs more between classes than within, among neighbours."""

import numpy as np
from scipy.spatial.distance import cdist


def relief_f(
    X: np.ndarray, y: np.ndarray, rng: np.random.Generator, neighbours: int = 10, probes: int = 200
) -> np.ndarray:
    """A weight per feature, from up to `probes` examples of each of the two classes."""
    scaled = (X - X.min(0)) / np.maximum(np.ptp(X, axis=0), 1e-12)
    weights = np.zeros(X.shape[1])
    for label in (0, 1):
        same, other = scaled[y == label], scaled[y != label]
        chosen = same[rng.permutation(len(same))[:probes]]
        for group, sign, itself in ((other, 1, 0), (same, -1, 1)):
            nearest = np.argsort(cdist(chosen, group, "cityblock"))[:, itself : itself + neighbours]
            if nearest.size:
                weights += sign * np.abs(group[nearest] - chosen[:, None]).mean(axis=(0, 1)) / 2
    return weights
