"""One entry of `sweep --test`: train on one manifest, and score another."""

from pathlib import Path

import numpy as np
import pandas as pd

from coughnet.commands.training import OUTPUTS, write_validation
from coughnet.common.config import Config
from coughnet.common.errors import InputError, listed
from coughnet.common.runs import RunFolder
from coughnet.common.settings import save_config
from coughnet.compute.plans import plan_training
from coughnet.data.augment import require_untested
from coughnet.data.cohort import Cohort, check_clip_length
from coughnet.data.sources import Source
from coughnet.data.splits import belongs_to
from coughnet.models.checkpoint import load_model
from coughnet.training.evaluation import evaluate_checkpoint
from coughnet.training.experiment import Experiment
from coughnet.training.reuse import Fingerprint
from coughnet.training.trainer import Hooks


def train_and_test(
    manifest: Path, test: Source, config: Config, folder: Path, skip_bad: bool, overwrite: bool
) -> None:
    """Write a run of `evaluate`, with that of `train` in `model/`. A finished one is kept."""
    run = RunFolder(folder, "evaluate", ["model", *OUTPUTS], overwrite, resumable=True)
    experiment = Experiment(manifest, config, skip_bad, Hooks())
    duration_s = experiment.model.frontend.duration_s
    for source in experiment.data._sources().sources:
        _refuse_shared_patients(source.cohort, test.cohort)
        check_clip_length(source.cohort, duration_s)
    check_clip_length(test.cohort, duration_s)
    require_untested(experiment.data._sources().mixed_in, test.cohort.rows, "augment")
    precision = plan_training(config.compute, experiment.model).compute.precision
    fingerprint = Fingerprint([experiment.identity, test.identity()], experiment.model, precision)
    fingerprint.start(run, "model")
    if run.finished and fingerprint.allows_reuse:
        fingerprint.announce_reuse(f"the run {folder.name}")
        return
    names, anew = (
        ["model.ckpt", "progress.ckpt", "logs", "config.yaml"],
        not fingerprint.allows_reuse,
    )
    training = RunFolder(folder / "model", "train", names, anew, resumable=True)
    if anew or not training.finished:
        training.finish(experiment.train(training).summary)
    checkpoint = training.path / "model.ckpt"
    model, size = load_model(checkpoint), checkpoint.stat().st_size
    validation = evaluate_checkpoint(model, size, test, None, config.compute)
    save_config(experiment.config, folder)
    run.finish(write_validation(folder, f"{folder.name} on {test.cohort.path.name}", validation))


def _refuse_shared_patients(train: Cohort, test: Cohort) -> None:
    rows = pd.concat([train.rows, test.rows], ignore_index=True)
    shared = belongs_to(rows, test.patients, np.inf)[: len(train)]
    if np.any(shared):
        heading = f"These patients of {train.path} have their id or their audio in {test.path} too:"
        cure = (
            "Keep each patient in only one of the two manifests. If two people share an id, "
            "rename one of them."
        )
        raise InputError(listed(heading, list(train.rows["patient"][shared].unique()), cure))
