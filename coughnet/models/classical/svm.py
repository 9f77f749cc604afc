"""Chen, Hu and Zhai: MFCCs, PCA, feature selection and a linear SVM."""

from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field, PositiveInt
from sklearn.decomposition import PCA
from sklearn.svm import LinearSVC
from torch import Tensor

from coughnet.common.config import Positive, SampleRate
from coughnet.data.examples import Examples
from coughnet.features.classical import Mfcc
from coughnet.models.classical.base import ClassicalModel
from coughnet.models.classical.selectors import UVE, VIP, RandomFrog

_SELECTORS = {"uve": UVE, "vip": VIP, "frog": RandomFrog}
_FOR_REPORT = ("importances", "selected", "typical", "cutoff")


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
