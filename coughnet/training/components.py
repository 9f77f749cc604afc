"""Chen et al.'s feature selection: what one `svm` run chose, and what several runs share."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.runs import read_result_table
from coughnet.training.results import Diagnostics

_FILE = "selection.csv"
_SELECTORS = ("uve", "vip", "frog")


class SelectedComponents:
    """The principal components that each fold's selector chose.

    Attributes:
        folds: For each, a row per component.
        figures: Medians over the folds.
    """

    def __init__(self, folds: Sequence[Diagnostics]) -> None:
        self.folds = [_components(fold).assign(fold=place) for place, fold in enumerate(folds, 1)]
        table = pd.concat(self.folds, ignore_index=True)
        counts = {"components": table["component"] > 0, "selected": table["selected"]}
        if table["cutoff"].notna().all():
            above = table["importance"] > table["cutoff"]
            counts |= {"above_cutoff": above, "selected_under_cutoff": table["selected"] & ~above}
        self.tables = {_FILE: table}
        self.figures = pd.DataFrame(counts).groupby(table["fold"]).sum().median().to_dict()


def _components(fold: Diagnostics) -> pd.DataFrame:
    places = np.arange(len(fold["importances"]))
    return pd.DataFrame(
        {
            "component": places + 1,
            "selector": str(fold.get("selector", "")),
            "importance": fold["importances"],
            "cutoff": float(fold.get("cutoff", np.nan)),
            "selected": np.isin(places, fold["selected"]),
            "mean_cough": fold["typical"][1],
            "mean_other": fold["typical"][0],
        }
    )


def overlaps(
    folders: Mapping[str, Path], accuracies: Mapping[str, float]
) -> tuple[pd.DataFrame, list[dict[str, Any]]]:
    """How many components are shared by runs that selected among the same ones.

    Returns:
        A row for each pair of runs, and one for each set of the selectors' most accurate runs.
    """
    runs = {name: _read(path / _FILE) for name, path in folders.items() if (path / _FILE).exists()}
    runs = {name: table for name, table in runs.items() if table["selector"][0] in _SELECTORS}
    pairs = [pair for pair in combinations(runs, 2) if _same_components(*map(runs.get, pair))]
    rows = ({"first": a, "second": b, **_shared([runs[a], runs[b]])} for a, b in pairs)
    best: dict[str, str] = {}
    for name in sorted(runs, key=lambda name: -accuracies[name]):
        if all((name, other) in pairs or (other, name) in pairs for other in best.values()):
            best.setdefault(runs[name]["selector"][0], name)
    sets = [*combinations(best.values(), 2), *([tuple(best.values())] if len(best) > 2 else [])]
    shown = [{"runs": ", ".join(names), **_shared([runs[n] for n in names])} for names in sets]
    return pd.DataFrame(rows), shown


def _read(path: Path) -> pd.DataFrame:
    return read_result_table(path, ["fold", "mean_cough"], ["selected"])


def _same_components(first: Any, second: Any) -> bool:
    """Another training set or front end gives other components, and so other class means."""
    means = first["mean_cough"], second["mean_cough"]
    return len(first) == len(second) and np.allclose(*means, atol=1e-3 * means[0].abs().max())


def _shared(tables: Sequence[pd.DataFrame]) -> dict[str, float]:
    chosen, folds = pd.concat([table["selected"] for table in tables], axis=1), tables[0]["fold"]
    by_fold = chosen.groupby(folds)
    return {
        "shared": float(chosen.all(axis=1).groupby(folds).sum().mean()),
        "by_chance": float((by_fold.mean().prod(axis=1) * by_fold.size()).mean()),
    }
