"""Whole runs: train one model, or validate over folds."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.errors import InputError
from coughnet.common.files import digest, remove
from coughnet.common.progress import watch
from coughnet.common.runs import RunFolder
from coughnet.common.settings import save_config
from coughnet.compute.devices import gpu_count, plan_workers
from coughnet.compute.threads import thread_limit
from coughnet.data.overlap import under_two_patients
from coughnet.data.pool import Sources
from coughnet.data.splits import Fold, holdout, make_folds
from coughnet.formats.cohort import open_cohort
from coughnet.formats.ids import require_patients
from coughnet.metrics.classification import auc
from coughnet.models.checkpoint import save_model, threshold
from coughnet.models.registry import build_model, specification
from coughnet.training.fit import check_recipe, fit
from coughnet.training.fold import FoldJob, finished_fold, run_fold
from coughnet.training.results import write_results

_TRAINING_REVISION = 1

_log = logging.getLogger(__name__)


class Study:
    """A manifest and a config, with every input checked before any training."""

    def __init__(self, manifest: Path, config: Config, skip_bad: bool) -> None:
        check_recipe(config)
        gpu_count(config.compute)  # Refuses an absent device while the old run still stands.
        spec = config.model
        native = spec.get("sample_rate") == "native"
        build_model({**spec, "sample_rate": 8000} if native else spec)
        self.cohort = open_cohort(manifest, skip_bad)
        if native:  # The widest band that every recording has.
            lowest = int(self.cohort.rows["sample_rate"].min())
            spec = {**spec, "sample_rate": min(lowest, 44100)}
        self.model = build_model(spec, config.seed)
        self.config = config.model_copy(update={"model": specification(self.model)})
        self.sources = Sources(self.cohort, self.config, self.model.frontend, skip_bad)
        recipe = {**self.config.recipe(), "finetune": None, "precision": config.compute.precision}
        self.fingerprint = digest(_TRAINING_REVISION, recipe, self.sources.identity())
        self.facts = {
            "model": self.model.name,
            "manifest": str(manifest.resolve()),
            "data_fingerprint": self.cohort.identity(),
            "skipped": [line for cohort in self.sources.cohorts for line in cohort.skipped],
        }

    def train(self, run: RunFolder) -> dict[str, Any]:
        """Fit on all but the hold-out, going on from the last finished epoch of the same run."""
        config, began = self.config, time.perf_counter()
        held = np.flatnonzero(holdout(self.cohort.rows, config.protocol, config.seed))
        pool = self.sources.pool()
        train, validation = pool.split(Fold("all", (), held))
        progress_file = run.path / "progress.ckpt"
        run.start(self.fingerprint, progress_file.name)
        save_config(config, run.path)
        with watch("Training", 1) as (tally,), thread_limit(config.compute.threads):
            logs = run.path / "logs"
            figures = fit(self.model, train, validation, config, logs, tally, progress_file)
        save_model(self.model, run.path / "model.ckpt")
        remove(progress_file)
        if len(held):
            scores = self.model.probabilities(pool.plain.take(held).chunks())
            figures["fold_by"] = "snippet"
            figures["operating_point"], limit = threshold(self.model, None)
            limits = np.full(len(held), limit)
            figures |= write_results(run.path, self.cohort.take(held), scores, limits)[1]
        timing = {"parameters": self.model.size(), "seconds": time.perf_counter() - began}
        return figures | self.facts | timing

    def run_folds(
        self, run: RunFolder, patients: Sequence[str], workers: int | None, ray: str | None
    ) -> None:
        """Run the folds that are not finished yet: all, or those of the given patients."""
        config, rows = self.config, self.cohort.rows
        every = make_folds(rows, config.protocol, config.seed)
        require_patients(patients, self.cohort.patients, self.cohort.path)
        folds = [fold for fold in every if not patients or set(fold.patients) & set(patients)]
        if not folds:
            raise InputError("--patients needs folds by patient. Drop protocol.fold_by: snippet.")
        if doubles := under_two_patients(rows):
            _log.warning(
                "%d snippet(s) have audio that also stands under another patient. It is kept out "
                "of training wherever it is tested; `coughnet check` lists the rows.",
                len(doubles),
            )
        spread = plan_workers(config.compute, len(folds), workers, ray)
        pool = self.sources.pool()
        for fold in folds:
            pool.positions(fold)  # Refuses a fold with nothing to train on, before any has run.
        run.start(self.fingerprint, "folds/[!.]*")
        save_config(config, run.path)
        home = run.path.resolve() / "folds"
        todo = [fold for fold in folds if not finished_fold(home / fold.name, self.fingerprint)]
        if done := len(folds) - len(todo):
            _log.info("Reusing %d finished fold(s).", done)
        if todo:
            run.reopen()
        with watch(f"{len(todo)} folds of {self.model.name}", len(todo), run.path) as tallies:
            job = partial(FoldJob, self.fingerprint, type(self.model), config)
            jobs = (
                job(home / fold.name, *pool.split(fold), pool.plain.take(fold.test), tally)
                for fold, tally in zip(todo, tallies, strict=True)
            )
            spread = replace(spread, count=min(spread.count, len(todo)))
            for place, _ in spread.map(run_fold, jobs):
                tallies[place](1.0)
        if not all(finished_fold(home / fold.name, self.fingerprint) for fold in todo):
            raise InputError(
                f"The workers' folds did not arrive in {home}. All machines must share that "
                "folder, and no other run may write to it."
            )

    def gather(
        self, run: RunFolder
    ) -> tuple[pd.DataFrame, dict[str, Any], list[dict[str, np.ndarray]]]:
        """Write the result tables for all finished folds, whichever call ran them.

        Returns:
            The patients' table, the summary, and each fold's diagnostics.
        """
        every = make_folds(self.cohort.rows, self.config.protocol, self.config.seed)
        found = [finished_fold(run.path / "folds" / fold.name, self.fingerprint) for fold in every]
        folds = [fold for fold, result in zip(every, found, strict=True) if result]
        results = list(filter(None, found))
        tested = np.concatenate([fold.test for fold in folds])
        order = np.argsort(tested)
        scores = np.concatenate([result.scores for result in results])
        figures = pd.DataFrame([result.figures for result in results])
        limits = np.repeat(figures["threshold"].to_numpy(), [len(fold.test) for fold in folds])
        scored = self.cohort.take(tested[order])
        patients, summary = write_results(run.path, scored, scores[order], limits[order])
        labels = self.cohort.rows["label"].to_numpy()
        fold_aucs = pd.Series(
            [auc(labels[f.test], r.scores) for f, r in zip(folds, results, strict=True)]
        )
        summary |= self.facts | {
            "fold_by": self.config.protocol.fold_by,
            "folds": {fold.name: fold.patients for fold in folds},
            "complete": len(folds) == len(every),
            "fold_auc_mean": fold_aucs.mean(),
            "fold_auc_sd": fold_aucs.std(),
            "operating_point": ", ".join(figures["operating_point"].unique()),
            "parameters": int(figures["parameters"].median()),
            "checkpoint_bytes": int(figures["checkpoint_bytes"].median()),
            "fold_seconds": figures["seconds"].mean(),
        }
        return patients, summary, [result.diagnostics for result in results]
