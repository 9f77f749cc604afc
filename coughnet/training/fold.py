"""One fold: a pure function of its job, which writes its own folder atomically."""

import json
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from coughnet.common.config import Config
from coughnet.common.files import atomic, remove, write_json
from coughnet.common.progress import JobProgress
from coughnet.compute.plans import DeviceFacts
from coughnet.compute.threads import thread_limit
from coughnet.data.module import CoughDataModule
from coughnet.formats.recordings import Recording
from coughnet.metrics.classification import auc
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import save_model
from coughnet.models.factory import model_for
from coughnet.training.evaluation import Evaluation, FitFacts, score_model
from coughnet.training.events import EventCounts
from coughnet.training.trainer import Hooks, fit


@dataclass(frozen=True)
class FoldJob:
    """All that a fold needs. Features travel as paths into the cache.

    Attributes:
        kind: The model's class, which reaches workers even if a script or notebook defined it.
        fingerprint: The id of the run. A fold that was stored with another is never reused.
        recordings: The left-out patients' recordings, where the manifest has label tracks.
    """

    fingerprint: str
    kind: type[CoughModel]
    config: Config
    hooks: Hooks
    folder: Path
    data: CoughDataModule
    recordings: Sequence[Recording]
    progress: JobProgress
    device: DeviceFacts


@dataclass(frozen=True)
class FoldResult:
    fit: FitFacts
    evaluation: Evaluation
    checkpoint_bytes: int
    device: DeviceFacts


def fit_facts(model: CoughModel, data: CoughDataModule, began: float) -> FitFacts:
    """The figures of a model that has been trained since `began`."""
    train, validation = data._ready("fit").train, data._ready("fit").validation
    return FitFacts(
        trained_snippets=len(np.unique(train.rows["origin"])),
        validation_snippets=len(validation),
        validation_auc=auc(validation.labels, model.probabilities(validation.chunks())),
        parameters=model.size(),
        seconds=time.perf_counter() - began,
    )


def run_fold(job: FoldJob) -> None:
    """Train and score. On one thread by default, so that the number of workers changes nothing."""
    began = time.perf_counter()
    with thread_limit(job.config.compute.threads or 1), atomic(job.folder) as scratch:
        scratch.mkdir()
        model = model_for(job.config, job.kind)
        callbacks, loggers = job.hooks.copied(job.folder.name)
        fit(model, job.data, callbacks, loggers, scratch / "logs", job.progress)
        save_model(model, scratch / "model.ckpt")
        test, device = job.data._ready("test").test, job.config.compute.accelerator
        evaluation = score_model(model, test, job.recordings, device=device)
        np.save(scratch / "scores.npy", evaluation.scores)
        np.savez(scratch / "diagnostics.npz", allow_pickle=False, **evaluation.diagnostics)
        described = {
            "fingerprint": job.fingerprint,
            "operating_point": evaluation.operating_point,
            "threshold": evaluation.threshold,
            "checkpoint_bytes": (scratch / "model.ckpt").stat().st_size,
            **asdict(job.device),
            "events": {patient: asdict(counts) for patient, counts in evaluation.events.items()},
        }
        write_json(scratch / "fold.json", asdict(fit_facts(model, job.data, began)) | described)
        remove(job.folder)


def finished_fold(folder: Path, fingerprint: str) -> FoldResult | None:
    """What a fold wrote, if it is whole and has this fingerprint."""
    try:
        stored = json.loads((folder / "fold.json").read_text(encoding="utf-8"))
        size = (folder / "model.ckpt").stat().st_size
        if stored["fingerprint"] != fingerprint or size != stored["checkpoint_bytes"]:
            return None
        with np.load(folder / "diagnostics.npz") as diagnostics:
            evaluation = Evaluation(
                stored["operating_point"],
                stored["threshold"],
                np.load(folder / "scores.npy"),
                dict(diagnostics),
                {patient: EventCounts(**counts) for patient, counts in stored["events"].items()},
            )
        facts = FitFacts(*(stored[field.name] for field in fields(FitFacts)))
        device = DeviceFacts(*(stored[field.name] for field in fields(DeviceFacts)))
        return FoldResult(facts, evaluation, size, device)
    except (OSError, ValueError, KeyError, EOFError):
        return None
