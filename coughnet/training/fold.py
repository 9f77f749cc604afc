"""One fold: a pure function of its job, which writes its own folder atomically."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.common.config import Config
from coughnet.common.files import atomic, remove, write_json
from coughnet.common.progress import Tally
from coughnet.compute.threads import thread_limit
from coughnet.data.examples import Examples
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import save_model, threshold
from coughnet.models.registry import build_model
from coughnet.training.fit import fit


@dataclass(frozen=True)
class FoldJob:
    """All that a fold needs. Features travel as paths into the cache.

    Attributes:
        kind: The model's class, which reaches workers even if a script or notebook defined it.
        fingerprint: Of data and config; a folder with another one is never reused.
    """

    fingerprint: str
    kind: type[CoughModel]
    config: Config
    folder: Path
    train: Examples
    validation: Examples
    test: Examples
    tally: Tally


@dataclass(frozen=True)
class FoldResult:
    scores: np.ndarray
    figures: dict[str, Any]
    diagnostics: dict[str, np.ndarray]


def run_fold(job: FoldJob, gpu: int = 0) -> None:
    """Train and score. On one thread by default, so that the number of workers changes nothing."""
    began = time.perf_counter()
    with thread_limit(job.config.compute.threads or 1), atomic(job.folder) as scratch:
        scratch.mkdir()
        model = build_model(job.config.model, job.config.seed, job.kind)
        logs = scratch / "logs"
        figures = fit(model, job.train, job.validation, job.config, logs, job.tally, gpu=gpu)
        save_model(model, scratch / "model.ckpt")
        np.save(scratch / "scores.npy", model.probabilities(job.test.chunks()))
        np.savez(scratch / "diagnostics.npz", allow_pickle=False, **model.diagnose(job.test))
        point, value = threshold(model, None)
        described = {
            "fingerprint": job.fingerprint,
            "operating_point": point,
            "threshold": value,
            "parameters": model.size(),
            "checkpoint_bytes": (scratch / "model.ckpt").stat().st_size,
            "seconds": time.perf_counter() - began,
        }
        write_json(scratch / "fold.json", figures | described)
        remove(job.folder)


def finished_fold(folder: Path, fingerprint: str) -> FoldResult | None:
    """What a fold wrote, if it is whole and stems from the same data and config."""
    try:
        figures = json.loads((folder / "fold.json").read_text())
        whole = (folder / "model.ckpt").stat().st_size == figures["checkpoint_bytes"]
        if figures["fingerprint"] != fingerprint or not whole:
            return None
        with np.load(folder / "diagnostics.npz") as diagnostics:
            return FoldResult(np.load(folder / "scores.npy"), figures, dict(diagnostics))
    except (OSError, ValueError, KeyError, EOFError):
        return None
