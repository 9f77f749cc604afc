"""Chen, Hu and Zhai: MFCCs, PCA, feature selection and a linear SVM, and what was selected."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import torch
from pydantic import Field, PositiveInt
from sklearn.decomposition import PCA
from sklearn.svm import LinearSVC
from torch import Tensor

from coughnet.common.config import Positive, SampleRate
from coughnet.common.files import read_result_table
from coughnet.data.examples import Examples
from coughnet.features.classical import Mfcc
from coughnet.models.base import Diagnostics
from coughnet.models.classical.base import ClassicalModel
from coughnet.models.classical.selectors import UVE, VIP, RandomFrog

_SELECTORS = {"uve": UVE, "vip": VIP, "frog": RandomFrog}
_FOR_REPORT = ("importances", "selected", "typical", "cutoff")
_FILE = "selection.csv"


class SelectedComponents:
    """The principal components that each fold's selector chose.

    Attributes:
        folds: For each, a row per component.
        metrics: Medians over the folds.
    """

    def __init__(self, folds: Sequence[Diagnostics]) -> None:
        self.folds = [_components(fold).assign(fold=place) for place, fold in enumerate(folds, 1)]
        table = pd.concat(self.folds, ignore_index=True)
        counts = {"components": table["component"] > 0, "selected": table["selected"]}
        if table["cutoff"].notna().all():
            above = table["importance"] > table["cutoff"]
            counts |= {"above_cutoff": above, "selected_under_cutoff": table["selected"] & ~above}
        self.tables = {_FILE: table}
        self.metrics = pd.DataFrame(counts).groupby(table["fold"]).sum().median().to_dict()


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


class SelectedSVM(ClassicalModel):
    """A linear SVM on selected principal components of MFCCs.

    Every step after the MFCCs is linear, so the fit folds into one weight per coefficient.

    Args:
        selector: `uve` (uninformative variable elimination), `vip` (variable importance in
            projection), `frog` (Random Frog) or `none`.
        features: How many principal components the selector keeps; null for its own cut-off.
        pls_components: The components of the partial least squares model that the selectors use.
        variance: The share of the variance that PCA keeps.
        cost: The SVM's C.
        duration_s: The length of a clip; the paper's are 5 s.

    Notes:
        The 36 MFCCs are taken every 20 ms, relative to the clip's peak. PCA is fitted to the
        flattened MFCCs, the components are standardised, and the classes are balanced. Random Frog
        tries 1,000 subsets, and judges each by the 5-fold error of a partial least squares model.
        UVE's jackknife leaves out 40 groups of clips, not single clips. As in the paper's Table 2,
        `features` components are kept even if some lie under the selector's cut-off. That is the
        best noise variable's importance for UVE, 1 for VIP, and being in half of the subsets for
        Random Frog. The report's picture shows each class's mean, not one clip.
    """

    name = "svm"
    fold_summary = SelectedComponents
    weight: Tensor
    bias: Tensor

    def __init__(
        self,
        selector: Literal["uve", "vip", "frog", "none"] | None = "uve",
        features: PositiveInt | None = 20,
        variance: Annotated[float, Field(gt=0, lt=1)] = 0.95,
        pls_components: PositiveInt = 5,
        cost: Positive = 1.0,
        duration_s: Annotated[float, Field(ge=0.2, le=30)] = 1.0,
        sample_rate: SampleRate = 8000,
    ) -> None:
        super().__init__(Mfcc(sample_rate, duration_s))
        self.save_hyperparameters()
        self.reserve("weight", "bias", *_FOR_REPORT)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        state.setdefault(f"{prefix}cutoff", torch.tensor(np.nan))  # Not every checkpoint has it.
        super()._load_from_state_dict(state, prefix, *rest)

    def fit_arrays(self, examples: Examples, seed: int) -> None:
        settings, labels = self.hparams, examples.labels
        pca = PCA(settings["variance"], svd_solver="full")
        scores = pca.fit_transform(examples.features().flatten(1).numpy()).astype(np.float64)
        kept, importances = np.arange(scores.shape[1]), pca.explained_variance_ratio_
        cutoff = np.nan
        if kind := _SELECTORS.get(settings["selector"]):
            selector = kind(settings["features"], settings["pls_components"], seed)
            selector.fit(scores, labels, examples.weights)
            kept, importances = selector.get_support(indices=True), selector.importances_
            cutoff = selector.cutoff_
        scale = np.maximum(scores[:, kept].std(0), 1e-9)
        svm = LinearSVC(C=settings["cost"], class_weight="balanced", dual=False)
        svm.fit(scores[:, kept] / scale, labels, examples.weights)
        weight = (svm.coef_[0] / scale) @ pca.components_[kept]
        typical = [scores[labels == label].mean(0) for label in (0, 1)]
        self.keep(weight=weight, bias=svm.intercept_[0] - weight @ pca.mean_)
        self.keep(importances=importances, selected=kept, typical=typical, cutoff=cutoff)

    def forward(self, features: Tensor) -> Tensor:
        return (features.flatten(1) * self.weight).sum(1) + self.bias

    def diagnose(self, test: Examples) -> dict[str, np.ndarray]:
        kept = {name: self.get_buffer(name).numpy() for name in _FOR_REPORT}
        selector = np.array(self.hparams["selector"] or "none")
        return super().diagnose(test) | kept | {"selector": selector}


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
