"""Fit one model: the same steps for every kind."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.common.config import Config
from coughnet.common.errors import InputError
from coughnet.data.examples import Examples
from coughnet.data.module import SnippetModule
from coughnet.formats.ids import hashed
from coughnet.metrics.classification import auc
from coughnet.metrics.operating import measurable, specificity_threshold
from coughnet.models.base import Card, CoughModel
from coughnet.training.calibration import calibrate, operating_points
from coughnet.training.callbacks import Advance, Epochs
from coughnet.training.engine import descend

_log = logging.getLogger(__name__)


def check_recipe(config: Config) -> None:
    """Refuse settings that could only fail after training."""
    if config.training.patience and not config.protocol.validation_fraction:
        raise InputError(
            "training.patience needs a validation split. Set protocol.validation_fraction above 0."
        )


def fit(
    model: CoughModel,
    train: Examples,
    validation: Examples,
    config: Config,
    logs: Path,
    report: Callable[[float], None],
    progress_file: Path | None = None,
    gpu: int | None = None,
) -> dict[str, Any]:
    """Train `model` in place, fill in its card, and return its figures on the validation split."""
    recipe = model.recipe = config.training
    model.learn(train, config.seed)
    if any(parameter.requires_grad for parameter in model.parameters()):
        share = 0.5 if gpu is None else 0.5 / config.compute.workers_per_gpu
        data = SnippetModule(train, validation, recipe.batch_size, config.seed, share)
        callbacks = [
            Epochs(data, recipe.patience, recipe.hard_negative_share),
            Advance(report),
        ]
        descend(model.train(), data, config.compute, callbacks, logs, progress_file, gpu)
    if recipe.calibrate:
        calibrate(model, validation)
    labels, scores = validation.labels, model.probabilities(validation.chunks())
    points = operating_points(labels, scores)
    wanted = recipe.operating_point
    if not isinstance(wanted, str):
        points["fixed"], wanted = wanted, "fixed"
    elif wanted.startswith("specificity"):
        specificity = float(wanted.split("_")[1])
        if measurable(specificity, (labels == 0).sum()):
            points[wanted] = specificity_threshold(labels, scores, specificity)
    if wanted not in points:
        _log.warning("The validation split is too small to set '%s'; using 0.5 instead.", wanted)
        wanted = "even"
    patients = {name for part in (train, validation) for name in part.rows["patient"].unique()}
    model.card = Card(
        points,
        wanted,
        sorted(map(hashed, patients)),
        config.recipe(),
    )
    return {
        "trained_snippets": len(np.unique(train.rows["origin"])),
        "validation_snippets": len(validation),
        "validation_auc": auc(labels, scores),
    }
