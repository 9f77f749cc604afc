"""Boosted trees on spectral and MFCC statistics: den Brinker's personalised comparison."""

import json
import sys
from typing import Any

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

from coughnet.common.config import Positive, SampleRate
from coughnet.common.errors import import_extra
from coughnet.data.examples import Examples
from coughnet.features.classical import DescriptorStatistics
from coughnet.models.classical.base import ClassicalModel

_ARRAYS = {
    "left": "left_children",
    "right": "right_children",
    "tested": "split_indices",
    "value": "split_conditions",
}


class BoostedTrees(ClassicalModel):
    """Boosted trees, which are kept as arrays, so that a checkpoint opens without XGBoost.

    Args:
        trees: The number of trees.
        depth: Their depth.
        learning_rate: How much each one adds.

    Notes:
        Its features are six statistics over the snippet of each of `knn`'s 79 descriptors.
    """

    name = "xgboost"
    exportable = False
    left: Tensor
    right: Tensor
    tested: Tensor
    value: Tensor  # A node's threshold, or at a leaf its contribution to the logit.

    def __init__(
        self,
        trees: PositiveInt = 200,
        depth: PositiveInt = 4,
        learning_rate: Positive = 0.1,
        sample_rate: SampleRate = 8000,
    ) -> None:
        super().__init__(DescriptorStatistics(sample_rate))
        self.save_hyperparameters()
        self.reserve(*_ARRAYS)

    def grow(self, examples: Examples, seed: int) -> Any:
        xgboost = import_extra("xgboost", "xgboost")
        settings = {"max_depth": self.hparams["depth"], "eta": self.hparams["learning_rate"]}
        settings |= {"objective": "binary:logistic", "base_score": 0.5, "min_child_weight": 0.5}
        settings |= {"subsample": 0.8, "colsample_bytree": 0.3, "max_bin": 64}
        # On macOS, XGBoost and torch each bring an OpenMP, and the two crash when both use threads.
        threads = 1 if sys.platform == "darwin" else torch.get_num_threads()
        settings |= {"seed": seed, "nthread": threads, "verbosity": 0}
        features = examples.features().numpy()
        data = xgboost.DMatrix(features, examples.labels, weight=examples.weights, nthread=threads)
        return xgboost.train(settings, data, self.hparams["trees"])

    def fit_arrays(self, examples: Examples, seed: int) -> None:
        dump = json.loads(self.grow(examples, seed).save_raw("json"))
        trees = dump["learner"]["gradient_booster"]["model"]["trees"]
        nodes = max(len(tree["left_children"]) for tree in trees)
        for name, field in _ARRAYS.items():
            self.keep(
                **{name: [np.pad(tree[field], (0, nodes - len(tree[field]))) for tree in trees]}
            )

    def forward(self, features: Tensor) -> Tensor:
        trees = torch.arange(len(self.left), device=features.device)
        node = self.left.new_zeros((len(features), len(trees)))
        for _ in range(self.hparams["depth"]):
            below = features.gather(1, self.tested[trees, node]) < self.value[trees, node]
            child = torch.where(below, self.left[trees, node], self.right[trees, node])
            node = torch.where(child < 0, node, child)
        return self.value[trees, node].sum(1)
