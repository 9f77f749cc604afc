"""Teyhouee and Osgood's figures for the states of an `hmm`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import confusion_matrix

from coughnet.metrics.classification import Confusion, auc
from coughnet.metrics.states import one_against_one_auc
from coughnet.training.results import Diagnostics

STATES = "ABCDE"
GROUPINGS = {"cough": 3, "coughing": 4}
"""Each holds so many of the first states."""

_RATES = ("auc", "accuracy", "sensitivity", "specificity")


class StateScores:
    """How well the state of each 25 ms bin is recognised, over all folds.

    Attributes:
        questions: For each state and grouping: which bins are in it, their scores, the decisions.
        rates: Likewise its confusion counts and rates.
        matrix: Predicted states down, and true states across.
        pair_aucs: By the places of the two states.
    """

    def __init__(self, folds: Sequence[Diagnostics]) -> None:
        self.truth = truth = np.concatenate([fold["states"] for fold in folds]).astype(int)
        self.posteriors = posteriors = np.concatenate([fold["posteriors"] for fold in folds])
        self.edges_hz, likeliest = folds[0]["edges_hz"], posteriors.argmax(1)
        limits = np.concatenate([np.tile(f["youden"], (len(f["states"]), 1)) for f in folds])
        self.questions = {
            name: (truth == state, posteriors[:, state], likeliest == state)
            for state, name in enumerate(STATES)
        }
        for (name, count), limit in zip(GROUPINGS.items(), limits.T, strict=True):
            score = posteriors[:, :count].sum(1)
            self.questions[name] = truth < count, score, score >= limit
        self.rates = {name: _rates(*question) for name, question in self.questions.items()}
        self.table = pd.DataFrame({"state": name, **row} for name, row in self.rates.items())
        self.tables = {"states.csv": self.table}
        self.matrix = confusion_matrix(truth, likeliest, labels=range(len(STATES))).T
        self.pair_aucs = one_against_one_auc(truth, posteriors)
        self.figures = {
            "state_auc": float(pd.Series(self.pair_aucs.values()).mean()),
            "state_accuracy": float((likeliest == truth).mean()),
            **{f"{name}_{rate}": self.rates[name][rate] for name in GROUPINGS for rate in _RATES},
        }


def _rates(inside: np.ndarray, score: np.ndarray, decided: np.ndarray) -> dict[str, Any]:
    counts = Confusion.of(inside, decided)
    values = auc(inside, score), counts.accuracy, counts.recall, counts.specificity
    return vars(counts) | dict(zip(_RATES, values, strict=True))
