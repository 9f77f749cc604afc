"""Do the same work on the CPU and on a GPU, and compare."""

import copy
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from coughnet.common.settings import Settings
from coughnet.compute.devices import has_bf16
from coughnet.compute.precision import full_precision
from coughnet.data.examples import Examples
from coughnet.data.module import CoughDataModule
from coughnet.metrics.classification import auc
from coughnet.models.base import CoughModel
from coughnet.models.factory import new_model
from coughnet.training.trainer import fit

NETWORKS: dict[str, Settings] = {
    "cnn": {},
    "rnn": {},
    "generic-solo": {"augment.copies": 2},
    "detector": {"crops.per_epoch": 256},
}
AUC_TOLERANCE = 0.1
_SCORE_TOLERANCE, _GRADIENT_TOLERANCE = 1e-3, 0.02


@dataclass(frozen=True)
class Check:
    """One comparison. The seconds are NaN where the work is too short to time."""

    check: str
    model: str
    difference: float
    allowed: float
    cpu_seconds: float = math.nan
    gpu_seconds: float = math.nan

    @property
    def agrees(self) -> bool:
        return bool(self.difference <= self.allowed)


def network_checks(
    name: str, manifest: Path, patient: str, gpu: str, settings: Settings
) -> Iterator[Check]:
    """Gradients and scores of the very same weights, and a whole training on each device.

    Unless the settings name a precision, a GPU that has bf16 trains both in that and in float32.
    """
    # Without dropout, both devices start alike and see the same batches.
    given = {**NETWORKS[name], **settings, "model.dropout": 0, "compute.accelerator": "cpu"}
    model = new_model(name, settings=given)
    test = CoughDataModule(manifest, [patient], model=model).split("test").test
    expected, found = (_gradient(model, test, device) for device in ("cpu", gpu))
    error = float((found - expected).norm() / expected.norm())
    yield Check("gradients (relative)", name, error, _GRADIENT_TOLERANCE)
    cpu_seconds, scores = _timed_fit(model, manifest, patient), model.probabilities(test.chunks())
    precisions: list[str] = [model.run_config.compute.precision]
    if precisions == ["auto"]:
        precisions = ["32-true", "bf16-mixed"] if has_bf16(gpu) else ["32-true"]
    for precision in precisions:
        on_gpu = given | {"compute.accelerator": gpu, "compute.precision": precision}
        # A first epoch loads the GPU's kernels, which is no part of the timing.
        _timed_fit(new_model(name, settings=on_gpu | {"training.epochs": 1}), manifest, patient)
        other = new_model(name, settings=on_gpu)
        seconds = cpu_seconds, _timed_fit(other, manifest, patient)
        gap = abs(auc(test.labels, scores) - auc(test.labels, other.probabilities(test.chunks())))
        yield Check(f"training in {precision} (test AUC)", name, gap, AUC_TOLERANCE, *seconds)
    there = model.to(gpu).probabilities(test.chunks())
    yield Check("scores", name, float(np.abs(there - scores).max()), _SCORE_TOLERANCE)


def _timed_fit(model: CoughModel, manifest: Path, patient: str) -> float:
    data = CoughDataModule(manifest, [patient], model=model)
    data.setup("fit")
    began = time.perf_counter()
    fit(model, data)
    return time.perf_counter() - began


def _gradient(model: CoughModel, examples: Examples, device: str) -> Tensor:
    model, batch = copy.deepcopy(model), examples.take(np.arange(min(len(examples), 32)))
    model.learn(examples, 0)
    model.to(device).train()
    features, labels = batch.features().to(device), torch.tensor(batch.labels).float().to(device)
    with full_precision(model.device):
        torch.nn.functional.binary_cross_entropy_with_logits(model(features), labels).backward()
    return torch.cat([p.grad.cpu().flatten() for p in model.parameters() if p.grad is not None])
