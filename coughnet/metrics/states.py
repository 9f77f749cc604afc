"""Figures for a model with several classes, such as the phases of a cough."""

from itertools import combinations

import numpy as np

from coughnet.metrics.classification import auc


def one_against_one_auc(truth: np.ndarray, posteriors: np.ndarray) -> dict[tuple[int, int], float]:
    """Hand and Till's AUC for each pair of classes; their mean is the multi-class AUC."""
    areas = {}
    for pair in combinations(range(posteriors.shape[1]), 2):
        both = np.isin(truth, pair)
        areas[pair] = sum(auc(truth[both] == one, posteriors[both, one]) for one in pair) / 2
    return areas
