"""All the tables and figures of `lopo`, `evaluate` and a hold-out of `train`."""

from pathlib import Path
from typing import Any

import pandas as pd

from coughnet.common.files import remove, write_csv
from coughnet.formats.groups import Groups
from coughnet.metrics.operating import specificity_threshold
from coughnet.training.diagnostics import ModelAnalysis
from coughnet.training.results import Validation
from coughnet.training.subgroups import subgroups


class Analysis:
    """A validation with its figures by group, by kind of sound, and for its kind of model."""

    def __init__(self, validation: Validation, groups: Groups | None = None) -> None:
        self.validation = validation
        self.model = ModelAnalysis(validation.model, validation.diagnostics)
        self.groups = subgroups(validation, groups) if groups else None
        self.errors_by_sound = _errors_by_sound(validation.predictions)

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` is to hold."""
        summary = self.validation.summary | (self.groups.summary if self.groups else {})
        return summary | ({"model_figures": self.model.figures} if self.model.figures else {})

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
    ).groupby("sound")
    table = errors[["errors at 0.99", "errors at 0.95"]].sum()
    table.insert(0, "snippets", errors.size())
    table = table.assign(**{"highest score": errors["score"].max()})
    return table.sort_values(list(table.columns[1:]), ascending=False).reset_index()
