"""Each model's own figures and tables, from what its `diagnose` returned in every fold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from coughnet.features.classical import NAMES
from coughnet.metrics.classification import Confusion
from coughnet.training.components import SelectedComponents
from coughnet.training.results import Diagnostics
from coughnet.training.states import StateScores

_SHARES = ("fitted_snippets", "diagnosed_snippets", "bounded_coughs")


class FrameScores:
    """Lúcio et al.'s figures for the frames of a `knn`, with a `ranking` of its descriptors."""

    def __init__(self, folds: Sequence[Diagnostics]) -> None:
        frames = Confusion(*np.sum([fold["frame_counts"] for fold in folds], axis=0).tolist())
        self.figures = {
            "frame_recall": frames.recall,
            "frame_precision": frames.precision,
            "median_k": float(np.median([fold["k"] for fold in folds])),
            "median_descriptors": float(np.median([len(fold["chosen"]) for fold in folds])),
        }
        chosen = np.concatenate([fold["chosen"] for fold in folds])
        self.ranking = pd.DataFrame({"descriptor": NAMES})
        self.ranking["ReliefF weight"] = np.mean([fold["relevance"] for fold in folds], axis=0)
        self.ranking["folds that chose it"] = np.bincount(chosen, minlength=len(NAMES))


class ArraySummaries:
    """For a model of a user's own. Its single numbers become `figures`, as means over the folds.

    Attributes:
        first: Each array as the first fold that has it gave it.
        ranges: For each numeric one, its mean, least and most over all folds.
    """

    def __init__(self, folds: Sequence[Diagnostics]) -> None:
        self.folds, self.first = len(folds), dict[str, np.ndarray]()
        self.figures, self.ranges = dict[str, float](), dict[str, dict[str, float]]()
        for name in dict.fromkeys(name for fold in folds for name in fold):
            arrays = [fold[name] for fold in folds if name in fold]
            self.first[name], values = arrays[0], np.concatenate([a.ravel() for a in arrays])
            if values.dtype.kind in "biuf" and len(values):
                values = values.astype(float)
                mean = float(values.mean())
                self.ranges[name] = {"mean": mean, "least": values.min(), "most": values.max()}
                if len(values) == len(arrays):
                    self.figures[name] = mean


_KINDS: dict[str, Any] = {"svm": SelectedComponents, "knn": FrameScores, "hmm": StateScores}


class ModelAnalysis:
    """All that one kind of model adds to a validation.

    Attributes:
        own: One of the classes above or in `_KINDS`; None if the model has no diagnostics.
        shares: Where only a part of the data was used: that part and the whole, over all folds.
        tables: By the name of their file.
    """

    def __init__(self, model: str, folds: Sequence[Diagnostics]) -> None:
        pairs = {name: [fold[name] for fold in folds if name in fold] for name in _SHARES}
        totals = {name: np.sum(each, axis=0).tolist() for name, each in pairs.items() if each}
        self.shares = {name: (part, whole) for name, (part, whole) in totals.items() if whole}
        rest = [{name: fold[name] for name in fold if name not in _SHARES} for fold in folds]
        rest = [fold for fold in rest if fold]
        self.own = _KINDS.get(model, ArraySummaries)(rest) if rest else None
        self.tables: dict[str, pd.DataFrame] = getattr(self.own, "tables", {})
        self.figures = (self.own.figures if self.own else {}) | {
            f"{name}_share": part / whole for name, (part, whole) in self.shares.items()
        }
