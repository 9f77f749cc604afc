"""Whole runs: train one model, or validate over folds."""

import logging
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.errors import InputError, listed
from coughnet.common.files import remove
from coughnet.common.progress import track_jobs
from coughnet.common.runs import RunFolder
from coughnet.common.settings import save_config
from coughnet.compute.plans import DeviceFacts, Plan, plan_jobs, plan_training
from coughnet.compute.threads import thread_limit
from coughnet.data.leakage import under_two_patients
from coughnet.data.module import CoughDataModule
from coughnet.data.splits import Fold, fold_without
from coughnet.formats.ids import require_patients
from coughnet.formats.recordings import Recording
from coughnet.metrics.classification import auc
from coughnet.models.checkpoint import save_model
from coughnet.models.factory import model_for
from coughnet.training.evaluation import (
    DataFacts,
    Facts,
    FoldFacts,
    TrainingResult,
    Validation,
    gathered,
    score_model,
)
from coughnet.training.fold import FoldJob, finished_fold, fit_facts, run_fold
from coughnet.training.reuse import Fingerprint
from coughnet.training.trainer import Hooks, fit

_log = logging.getLogger(__name__)


class Experiment:
    """A model and its data module, with every input checked before any training."""

    def __init__(self, manifest: Path, config: Config, skip_bad: bool, hooks: Hooks) -> None:
        self.model, self.hooks = model_for(config), hooks
        self.data = CoughDataModule(manifest, skip_bad=skip_bad, model=self.model)
        sources = self.data._sources()
        self.config, self.source = self.model.run_config, sources.sources[0]
        self.cohort = self.source.cohort
        recipe = {**self.config.recipe(), "finetune": None}
        card = asdict(self.model.card) if config.training.start_from else None
        self.identity = [recipe, sources.identity(), card]
        skipped = [line for source in sources.sources for line in source.cohort.skipped]
        self.facts = DataFacts(str(manifest.resolve()), self.source.identity(), skipped)

    def train(self, run: RunFolder) -> TrainingResult:
        """Fit on all but the hold-out, going on from the last finished epoch of the same run."""
        config, model, began = self.config, self.model, time.perf_counter()
        plan = plan_training(config.compute, model)
        fold = fold_without(self.cohort.rows, (), config.protocol, config.seed)
        data, seen = self.data._sealed(fold, 0.25), self.data._seen()
        last_epoch = run.path / "progress.ckpt"
        callbacks, loggers = self.hooks.made(fold.name)
        # Training changes the attributes of these very objects, so only their classes can count.
        fingerprint = self.fingerprint(plan, [type(callback) for callback in callbacks])
        fingerprint.start(run, last_epoch.name)
        if last_epoch.exists() and fingerprint.allows_reuse:
            fingerprint.announce_reuse("the finished epochs")
        else:
            remove(last_epoch)
        plan.announce()
        save_config(config, run.path)
        with track_jobs("Training", 1) as (progress,), thread_limit(config.compute.threads):
            fit(model, data, callbacks, loggers, run.path / "logs", progress, last_epoch)
        save_model(model, run.path / "model.ckpt")
        remove(last_epoch)
        facts, holdout = fit_facts(model, data, began), None
        if len(fold.test):
            scored = score_model(model, data._ready("test").test, device=plan.compute.accelerator)
            every: list[Facts] = [facts, self.facts, plan.facts]
            holdout = gathered(model.name, self.cohort, [(fold.test, scored)], every)
            holdout = replace(holdout, fold_by="snippet", seen_in_training=seen)
        return TrainingResult(model.name, facts, self.facts, plan.facts, holdout)

    def fingerprint(self, plan: Plan, callbacks: Sequence[object]) -> Fingerprint:
        return Fingerprint(self.identity, self.model, plan.compute.precision, callbacks)

    def _recordings(self, fold: Fold) -> list[Recording]:
        own = (each for each in self.source.recordings if each.patient in fold.patients)
        return [replace(each, file=each.file.absolute()) for each in own]

    def run_folds(
        self, run: RunFolder, patients: Sequence[str], workers: int | None, ray: str | None
    ) -> str:
        """Run the unfinished folds, all or these patients'. Returns the id that they store."""
        folds = self._chosen(self.data._all_folds(), patients)
        with plan_jobs(self.config.compute, self.model, len(folds), workers, ray) as plan:
            dataset = self.data._dataset()
            for fold in folds:
                dataset.positions(fold)  # Refuses a fold with nothing to train on, before any runs.
            fingerprint = self.fingerprint(plan, self.hooks.as_given())
            run_id = fingerprint.start(run, "folds/[!.]*")
            save_config(self.config, run.path)
            # The results include the folds that earlier calls ran for other patients.
            finished = {x.name for x in run.path.glob("folds/[!.]*") if finished_fold(x, run_id)}
            if finished:
                fingerprint.announce_reuse(f"{len(finished)} finished fold(s)")
            if todo := [fold for fold in folds if fold.name not in finished]:
                self._run_missing(run, todo, run_id, plan)
        return run_id

    def _run_missing(self, run: RunFolder, todo: list[Fold], fingerprint: str, plan: Plan) -> None:
        home = run.path.resolve() / "folds"
        run.reopen()
        plan = plan.for_jobs(len(todo))
        plan.announce()
        config = plan.applied_to(self.config)
        shared = fingerprint, type(self.model), config, self.hooks
        job = partial(FoldJob, *shared, device=plan.facts)
        share = 0.25 / config.compute.workers_per_gpu
        with track_jobs(f"{len(todo)} folds of {self.model.name}", len(todo), run.path) as followed:
            jobs = (
                job(home / fold.name, self.data._sealed(fold, share), self._recordings(fold), each)
                for fold, each in zip(todo, followed, strict=True)
            )
            for place, _ in plan.workers.map(run_fold, jobs):
                followed[place](1.0)
        if not all(finished_fold(home / fold.name, fingerprint) for fold in todo):
            raise InputError(
                f"The workers' folds did not arrive in {home}. All machines must share that "
                "folder, and no other run may write to it."
            )

    def _chosen(self, every: list[Fold], patients: Sequence[str]) -> list[Fold]:
        require_patients(patients, self.cohort.patients, self.cohort.path)
        seen = self.data._seen()
        heading = "The starting weights were trained on these patients, who cannot be left out:"
        if refused := [patient for patient in patients if patient in seen]:
            raise InputError(listed(heading, refused, "Drop them from --patients."))
        if seen and every[0].patients:
            _log.warning(listed(heading, seen, "They train, but get no figures."))
        folds = [fold for fold in every if not patients or set(fold.patients) & set(patients)]
        if not folds:
            raise InputError("--patients needs folds by patient. Drop protocol.fold_by: snippet.")
        if doubles := under_two_patients(self.cohort.rows):
            _log.warning(
                "%d snippet(s) have audio that also stands under another patient. It is kept out "
                "of training wherever it is tested; `coughnet check` lists the rows.",
                len(doubles),
            )
        return folds

    def gather(self, run: RunFolder, fingerprint: str) -> Validation:
        """The results of all finished folds, whichever call ran them."""
        every, labels = self.data._all_folds(), self.cohort.rows["label"].to_numpy()
        fold_by = self.config.protocol.fold_by
        found = ((f, finished_fold(run.path / "folds" / f.name, fingerprint)) for f in every)
        done = [(fold, result) for fold, result in found if result]
        aucs = pd.Series([auc(labels[fold.test], each.evaluation.scores) for fold, each in done])
        seen = self.data._seen()
        facts = FoldFacts(
            folds={fold.name: fold.patients for fold, _ in done},
            complete=len(done) == len(every),
            not_left_out=seen if fold_by == "patient" else [],
            fold_auc_mean=aucs.mean(),
            fold_auc_sd=aucs.std(),
            parameters=int(np.median([result.fit.parameters for _, result in done])),
            checkpoint_bytes=int(np.median([result.checkpoint_bytes for _, result in done])),
            fold_seconds=float(np.mean([result.fit.seconds for _, result in done])),
        )
        parts = [(fold.test, result.evaluation) for fold, result in done]
        device = DeviceFacts.joined([result.device for _, result in done])
        validation = gathered(self.model.name, self.cohort, parts, [self.facts, facts, device])
        return replace(
            validation, fold_by=fold_by, seen_in_training=seen if fold_by == "snippet" else []
        )
