"""Train a model on a manifest: once for `train`, or once for each fold of `lopo`.

In `lopo`, the data module splits the manifest into folds. `run_fold` trains a model for one, scores
the left-out snippets and writes the fold's folder, perhaps in another process. `Experiment.gather`
reads those folders back into a `Validation`, which computes the metrics.
"""

import copy
import json
import logging
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.errors import InputError, listed
from coughnet.common.files import atomic, remove, write_json
from coughnet.common.progress import JobProgress, track_jobs
from coughnet.common.runs import RunFolder
from coughnet.common.settings import save_config
from coughnet.compute.devices import MEMORY_SHARE
from coughnet.compute.plans import DeviceFacts, Plan, plan_jobs, plan_training
from coughnet.compute.threads import thread_limit
from coughnet.compute.workers import Slot
from coughnet.data.augment import require_untested
from coughnet.data.cohort import Cohort, check_clip_length
from coughnet.data.leakage import under_two_patients, with_copies_linked
from coughnet.data.module import CoughDataModule
from coughnet.data.splits import Fold, belongs_to, fold_without
from coughnet.formats.ids import require_patients
from coughnet.formats.recordings import Recording
from coughnet.metrics.classification import auc
from coughnet.models.audit import audit
from coughnet.models.base import CoughModel
from coughnet.models.calibration import calibrate
from coughnet.models.checkpoint import save_model
from coughnet.models.factory import model_for
from coughnet.training.evaluation import ModelScores, Validation, score_model
from coughnet.training.events import EventCounts, count_excerpts
from coughnet.training.reuse import Fingerprint
from coughnet.training.trainer import CallbacksAndLogger, fit

_FOLDS = "folds/[!.]*"  # A fold that is still being written has a hidden name.

_log = logging.getLogger(__name__)


class Experiment:
    """A model and its data module, with every input checked before any training.

    Attributes:
        added: The user's own callbacks and logger.
        source: The manifest that is tested. `sources` has the training-only data too.
        identity: JSON-like values that stand for the settings and the data.
        facts: What `summary.json` says of the data.
    """

    def __init__(
        self, manifest: Path, config: Config, skip_bad: bool, added: CallbacksAndLogger
    ) -> None:
        self.model, self.added = model_for(config), added
        self.data = CoughDataModule(manifest, skip_bad=skip_bad, model=self.model)
        self.sources = sources = self.data.sources()
        self.config, self.source = self.model.run_config, sources.sources[0]
        self.cohort = self.source.cohort
        card = asdict(self.model.card) if config.training.start_from else None
        self.identity = [{**self.config.recipe(), "finetune": None}, sources.identity(), card]
        self.facts = {
            "manifest": str(manifest.resolve()),
            "data_fingerprint": self.source.identity(),
            "skipped": [line for source in sources.sources for line in source.cohort.skipped],
            "warnings": [
                warning
                for source in sources.sources
                if source.labelled != "clip"  # A corpus of clips has no labels of single sounds.
                for warning in audit(source.cohort, source.tracks)
            ],
        }

    def train(self, run: RunFolder) -> tuple[dict[str, Any], Validation | None]:
        """Fit one model and save it, going on from the last finished epoch of the same run.

        Returns:
            The run's summary, and the model's test on the hold-out if the protocol has one.
        """
        config, model, began = self.config, self.model, time.perf_counter()
        plan = plan_training(config.compute, model)
        fold = fold_without(self.cohort.rows, (), config.protocol, config.seed)
        data, seen = self.data.for_fold(fold).detached(MEMORY_SHARE), self.data.known_patients()
        last_epoch = run.path / "progress.ckpt"
        callbacks, loggers = self.added.for_single_run(fold.name)
        # Training changes the attributes of these very objects, so only their classes can count.
        classes = [type(callback) for callback in callbacks]
        fingerprint = Fingerprint(self.identity, model, plan.compute.precision, classes)
        fingerprint.start(run, last_epoch.name)
        if last_epoch.exists() and fingerprint.allows_reuse:
            fingerprint.announce_reuse("the finished epochs")
        else:
            remove(last_epoch)
        plan.announce()
        save_config(config, run.path)
        start = copy.deepcopy(model) if config.training.start_from else None
        with track_jobs("Training", 1) as (progress,), thread_limit(config.compute.threads):
            fit(model, data, callbacks, loggers, run.path / "logs", progress, last_epoch)
        compared = _compare_with_start(start, model, data) if start else {}
        remove(run.path / "rejected.ckpt")
        if start and compared.get("kept_starting_model"):
            save_model(model, run.path / "rejected.ckpt")
            model = start
        save_model(model, run.path / "model.ckpt")
        remove(last_epoch)
        facts = _training_facts(model, data, began) | compared | self.facts | asdict(plan.facts)
        holdout = None
        if len(fold.test):
            scored = score_model(model, data.split("test").test, device=plan.compute.accelerator)
            holdout = Validation.of(model.name, self.cohort, [(fold.test, scored)], facts=facts)
            holdout = replace(holdout, fold_by="snippet", seen_in_training=seen)
        return {"model": model.name, **facts}, holdout

    def require_apart_from(self, test: Cohort) -> None:
        """Refuse a test set that shares a patient or audio with the data that trains."""
        duration_s = self.model.frontend.duration_s
        for train in (source.cohort for source in self.sources.sources):
            rows = with_copies_linked(pd.concat([train.rows, test.rows], ignore_index=True))
            if np.any(shared := belongs_to(rows, test.patients, np.inf)[: len(train)]):
                raise InputError(
                    listed(
                        f"These patients of {train.path} have their id or their audio in "
                        f"{test.path} too:",
                        list(train.rows["patient"][shared].unique()),
                        "Keep each patient in only one of the two manifests. If two people share "
                        "an id, rename one of them.",
                    )
                )
            check_clip_length(train, duration_s)
        check_clip_length(test, duration_s)
        require_untested(self.sources.mixed_in, test.rows, "augment")

    def run_folds(
        self,
        run: RunFolder,
        patients: Sequence[str],
        workers: int | None,
        ray: str | None,
        started: Sequence[Slot],
    ) -> str:
        """Run the unfinished folds, all or these patients'. Returns the run's id, for `gather`.

        Args:
            started: The worker processes that `early_workers` has started already.
        """
        folds = self._folds_for(patients)
        with plan_jobs(self.config.compute, self.model, len(folds), workers, ray) as plan:
            dataset = self.data.dataset()
            for fold in folds:
                dataset.positions(fold)  # Refuses a fold with nothing to train on, before any runs.
            given = self.added.callbacks
            callbacks = given if isinstance(given, Sequence) else [given]
            fingerprint = Fingerprint(self.identity, self.model, plan.compute.precision, callbacks)
            run_id = fingerprint.start(run, _FOLDS)
            save_config(self.config, run.path)
            # The results will include the folds that earlier calls ran for other patients.
            finished = {each.name for each in run.path.glob(_FOLDS) if read_fold(each, run_id)}
            if finished:
                fingerprint.announce_reuse(f"{len(finished)} finished fold(s)")
            if todo := [fold for fold in folds if fold.name not in finished]:
                self._map_folds(run, todo, run_id, plan.for_jobs(len(todo)), started)
        return run_id

    def _folds_for(self, patients: Sequence[str]) -> list[Fold]:
        """The folds that leave out these patients, or all folds if none is named."""
        require_patients(patients, self.cohort.patients, self.cohort.path)
        every, seen = [each.fold for each in self.data.folds()], self.data.known_patients()
        heading = "The starting weights were trained on these patients, who cannot be left out:"
        if refused := [patient for patient in patients if patient in seen]:
            raise InputError(listed(heading, refused, "Drop them from --patients."))
        if seen and every[0].patients:
            _log.warning(listed(heading, seen, "They train, but get no metrics."))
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

    def _map_folds(
        self, run: RunFolder, todo: list[Fold], run_id: str, plan: Plan, started: Sequence[Slot]
    ) -> None:
        """Have the plan's workers call `run_fold` for each of these folds."""
        run.reopen()
        plan.announce()
        home, config = run.path.resolve() / "folds", plan.applied_to(self.config)
        job = partial(FoldJob, run_id, type(self.model), config, self.added, plan.facts)
        memory_share = MEMORY_SHARE / int(config.compute.workers_per_gpu)
        with track_jobs(f"{len(todo)} folds of {self.model.name}", len(todo), run.path) as progress:
            jobs = (
                job(
                    home / fold.name,
                    self.data.for_fold(fold).detached(memory_share),
                    self._recordings(fold),
                    each,
                )
                for fold, each in zip(todo, progress, strict=True)
            )
            for place, _ in plan.workers.map(run_fold, jobs, started):
                progress[place](1.0)
        if not all(read_fold(home / fold.name, run_id) for fold in todo):
            raise InputError(
                f"The workers' folds did not arrive in {home}. All machines must share that "
                "folder, and no other run may write to it."
            )

    def _recordings(self, fold: Fold) -> list[Recording]:
        own = (each for each in self.source.recordings if each.patient in fold.patients)
        return [replace(each, file=each.file.absolute()) for each in own]

    def gather(self, run: RunFolder, run_id: str) -> Validation:
        """Join the scores of all finished folds, whichever call ran them."""
        every = [each.fold for each in self.data.folds()]
        labels = self.cohort.rows["label"].to_numpy()
        fold_by, seen = self.config.protocol.fold_by, self.data.known_patients()
        found = ((fold, read_fold(run.path / "folds" / fold.name, run_id)) for fold in every)
        done = [(fold, *stored) for fold, stored in found if stored]
        aucs = pd.Series([auc(labels[fold.test], scored.scores) for fold, scored, _ in done])
        stored = pd.DataFrame(facts for _, _, facts in done)
        devices = stored[[field.name for field in fields(DeviceFacts)]].to_dict("records")
        facts = self.facts | {
            "folds": {fold.name: fold.patients for fold, _, _ in done},
            "complete": len(done) == len(every),
            "not_left_out": seen if fold_by == "patient" else [],
            "fold_auc_mean": aucs.mean(),
            "fold_auc_sd": aucs.std(),
            "parameters": int(stored["parameters"].median()),
            "checkpoint_bytes": int(stored["checkpoint_bytes"].median()),
            "fold_seconds": stored["seconds"].mean(),
            **asdict(DeviceFacts.joined([DeviceFacts(**each) for each in devices])),
        }
        parts = [(fold.test, scored) for fold, scored, _ in done]
        validation = Validation.of(
            self.model.name, self.cohort, parts, facts=facts, fold_by=fold_by
        )
        return replace(validation, seen_in_training=seen if fold_by == "snippet" else [])


@dataclass(frozen=True)
class FoldJob:
    """All that a worker needs to run one fold. The features travel as paths into the cache.

    Attributes:
        model_class: Sent itself, since a worker could not import that of a script or a notebook.
        recordings: The left-out patients' recordings, where the manifest has label tracks.
    """

    run_id: str
    model_class: type[CoughModel]
    config: Config
    added: CallbacksAndLogger
    device: DeviceFacts
    folder: Path
    data: CoughDataModule
    recordings: Sequence[Recording]
    progress: JobProgress


def run_fold(job: FoldJob) -> None:
    """Train a new model, score the left-out snippets, and write the fold's folder atomically.

    It takes one thread by default, so that the number of workers changes no result.
    """
    began = time.perf_counter()
    with thread_limit(job.config.compute.threads or 1), atomic(job.folder) as scratch:
        scratch.mkdir()
        model = model_for(job.config, job.model_class)
        callbacks, loggers = job.added.for_fold(job.folder.name)
        fit(model, job.data, callbacks, loggers, scratch / "logs", job.progress)
        save_model(model, scratch / "model.ckpt")
        test, device = job.data.split("test").test, job.config.compute.accelerator
        scored = score_model(model, test, job.recordings, device=device)
        np.save(scratch / "scores.npy", scored.scores)
        np.savez(scratch / "diagnostics.npz", allow_pickle=False, **scored.diagnostics)
        facts = _training_facts(model, job.data, began) | {
            "fingerprint": job.run_id,
            "operating_point": scored.operating_point,
            "threshold": scored.threshold,
            "checkpoint_bytes": (scratch / "model.ckpt").stat().st_size,
            **asdict(job.device),
            "events": {patient: asdict(counts) for patient, counts in scored.events.items()},
        }
        write_json(scratch / "fold.json", facts)
        remove(job.folder)  # An outdated fold makes way for `scratch`.


def read_fold(folder: Path, run_id: str) -> tuple[ModelScores, dict[str, Any]] | None:
    """A fold's scores and its fold.json; None if it is missing, damaged or of another run."""
    try:
        facts = json.loads((folder / "fold.json").read_text(encoding="utf-8"))
        size = (folder / "model.ckpt").stat().st_size
        if facts["fingerprint"] != run_id or size != facts["checkpoint_bytes"]:
            return None
        with np.load(folder / "diagnostics.npz") as diagnostics:
            arrays = np.load(folder / "scores.npy"), dict(diagnostics)
        events = {patient: EventCounts(**counts) for patient, counts in facts["events"].items()}
        return ModelScores(facts["operating_point"], facts["threshold"], *arrays, events), facts
    except (OSError, ValueError, KeyError, EOFError):
        return None


def _compare_with_start(
    start: CoughModel, trained: CoughModel, data: CoughDataModule
) -> dict[str, Any]:
    """How both models count the validation recordings, and whether to keep the starting one.

    It gets its threshold by the same rule as the trained one, so that only the weights differ.
    """
    split = data.split("fit")
    if not any(len(excerpt.coughs) for excerpt in split.validation_audio):
        if any(len(excerpt.coughs) for excerpt in split.train_audio):
            _log.warning(
                "No validation recording has a labelled cough, so nothing shows that training made "
                "the model better. Raise protocol.validation_fraction, or test with `evaluate`."
            )
        return {}
    calibration, card = calibrate(start, split.validation, split.validation_audio)
    start.calibration.copy_(calibration)
    start.card = card.including(trained.card.provenance)  # This data has helped to choose it.
    counts = (count_excerpts(model, split.validation_audio) for model in (start, trained))
    before, after = (asdict(each) | each.metrics() for each in counts)
    kept = trained.recipe.guard and after["event_f1"] < before["event_f1"]
    return {"counts_before": before, "counts_after": after, "kept_starting_model": kept}


def _training_facts(model: CoughModel, data: CoughDataModule, began: float) -> dict[str, Any]:
    """What a summary says of a training that began at the `perf_counter` time `began`."""
    train, validation = data.split("fit").train, data.split("fit").validation
    return {
        "trained_snippets": len(np.unique(train.rows["origin"])),
        "validation_snippets": len(validation),
        "validation_auc": auc(validation.labels, model.probabilities(validation.chunks())),
        "parameters": model.size(),
        "seconds": time.perf_counter() - began,
    }
