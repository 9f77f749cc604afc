"""All the tables and metrics of `lopo`, `evaluate` and a hold-out of `train`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.files import remove, write_csv
from coughnet.data.cohort import Groups
from coughnet.metrics.operating import specificity_threshold
from coughnet.models.base import Diagnostics
from coughnet.models.registry import model_class
from coughnet.training.evaluation import Validation, subgroups

_SHARES = ("fitted_snippets", "diagnosed_snippets", "bounded_coughs")


class ArraySummaries:
    """For a model of a user's own. Its single numbers become `metrics`, as means over the folds.

    Attributes:
        first: Each array as the first fold that has it gave it.
        ranges: For each numeric one, its mean, least and most over all folds.
    """

    def __init__(self, folds: Sequence[Diagnostics]) -> None:
        self.folds, self.first = len(folds), dict[str, np.ndarray]()
        self.metrics, self.ranges = dict[str, float](), dict[str, dict[str, float]]()
        for name in dict.fromkeys(name for fold in folds for name in fold):
            arrays = [fold[name] for fold in folds if name in fold]
            self.first[name], values = arrays[0], np.concatenate([a.ravel() for a in arrays])
            if values.dtype.kind in "biuf" and len(values):
                values = values.astype(float)
                mean = float(values.mean())
                self.ranges[name] = {"mean": mean, "least": values.min(), "most": values.max()}
                if len(values) == len(arrays):
                    self.metrics[name] = mean


class ModelAnalysis:
    """All that one kind of model adds to a validation.

    Attributes:
        own: The model's own summary of its folds; None if it has no diagnostics.
        shares: Where only a part of the data was used: that part and the whole, over all folds.
        tables: By the name of their file.
    """

    def __init__(self, model: str, folds: Sequence[Diagnostics]) -> None:
        pairs = {name: [fold[name] for fold in folds if name in fold] for name in _SHARES}
        totals = {name: np.sum(each, axis=0).tolist() for name, each in pairs.items() if each}
        self.shares = {name: (part, whole) for name, (part, whole) in totals.items() if whole}
        rest = [{name: fold[name] for name in fold if name not in _SHARES} for fold in folds]
        rest = [fold for fold in rest if fold]
        self.own = (model_class(model).fold_summary or ArraySummaries)(rest) if rest else None
        self.tables: dict[str, pd.DataFrame] = getattr(self.own, "tables", {})
        self.metrics = (self.own.metrics if self.own else {}) | {
            f"{name}_share": part / whole for name, (part, whole) in self.shares.items()
        }


class Analysis:
    """A validation with its metrics by group, by kind of sound, and for its kind of model."""

    def __init__(self, validation: Validation, groups: Groups | None = None) -> None:
        self.validation = validation
        self.model = ModelAnalysis(validation.model, validation.diagnostics)
        self.groups = subgroups(validation, groups) if groups else None
        self.errors_by_sound = _errors_by_sound(validation.predictions)

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` is to hold."""
        summary = self.validation.summary | (self.groups.summary if self.groups else {})
        return summary | ({"model_figures": self.model.metrics} if self.model.metrics else {})

    def write_tables(self, folder: Path) -> None:
        write_csv(folder / "predictions.csv", self.validation.predictions)
        write_csv(folder / "patients.csv", self.validation.patients)
        for name, table in self.model.tables.items():
            write_csv(folder / name, table)
        if self.groups:
            write_csv(folder / "groups.csv", self.groups.table)
        else:  # An earlier run in this folder may have had groups.
            remove(folder / "groups.csv")


def _errors_by_sound(predictions: pd.DataFrame) -> pd.DataFrame | None:
    """The kinds with the most errors come first."""
    if "sound" not in predictions or predictions["label"].nunique() < 2:
        return None
    labels, scores = predictions["label"].to_numpy(), predictions["score"].to_numpy()
    errors = predictions.assign(
        **{
            f"errors at {level}": (scores >= specificity_threshold(labels, scores, level)) != labels
            for level in (0.99, 0.95)
        }
    ).groupby(["label", "sound"])
    table = errors[["errors at 0.99", "errors at 0.95"]].sum()
    table.insert(0, "snippets", errors.size())
    table = table.assign(**{"highest score": errors["score"].max()})
    return table.sort_values(list(table.columns[1:]), ascending=False).reset_index()
