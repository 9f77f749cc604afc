"""Count one recording: the job that workers map over a batch."""

import wave
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.audio.decode import AudioError, container_facts
from coughnet.audio.stream import stream
from coughnet.audio.windows import windows
from coughnet.common.config import Compute
from coughnet.common.files import atomic
from coughnet.common.progress import JobProgress
from coughnet.compute.plans import Plan, may_use_gpu, plan_jobs, plan_on_cpu
from coughnet.compute.threads import map_on_threads, thread_limit
from coughnet.data.leakage.signatures import Signer
from coughnet.detection.findings import Findings
from coughnet.detection.isa import SUMMARY_CLIP_S, Isa
from coughnet.detection.scan import Scanner
from coughnet.models.counting import CountingModel, open_for_counting, with_whose
from coughnet.models.exported import ExportedModel

CLIP_RATE = 16000
_CLIP_LEAD_S = 0.3


@dataclass(frozen=True)
class ModelMethod:
    """A model, and the `method` by which it counts: model, frames or seconds.

    Attributes:
        output: For a user's own class, its output for a fixed sound. It only serves as a key, so
            that `shared_model` opens an edited class anew.
    """

    checkpoint: Path
    threshold: float
    method: str
    output: tuple[float, ...] = ()


@dataclass(frozen=True)
class CountJob:
    """One recording to count.

    Attributes:
        cores: How many of its segments may be worked on at once.
        sign: Whether to make its signature too, by which a copy of it is recognised.
    """

    file: Path
    detector: ModelMethod | Isa
    compute: Compute
    progress: JobProgress
    cores: int = 1
    sign: bool = False


def plan_count(
    how: ModelMethod | Isa, jobs: int, compute: Compute, workers: int | None, ray: str | None
) -> AbstractContextManager[Plan]:
    """Where so many recordings are counted. torch is imported only if it may do the work."""
    if not jobs:
        return nullcontext(plan_on_cpu(compute, jobs, workers))
    model: Any = shared_model(how) if isinstance(how, ModelMethod) else None
    if isinstance(how, ModelMethod) and isinstance(model, ExportedModel):
        if not ray and not may_use_gpu(compute):
            return nullcontext(plan_on_cpu(compute, jobs, workers))

        from coughnet.models.checkpoint import load_model

        model = None if how.checkpoint.suffix == ".onnx" else load_model(how.checkpoint)
    return plan_jobs(compute, model, jobs, workers, ray, trains=False)


def count_recording(job: CountJob) -> Findings | AudioError:
    """Find one recording's coughs. A broken file's error is returned, so the batch goes on."""
    try:
        with thread_limit(job.compute.threads or 1):
            if isinstance(job.detector, Isa):
                found = job.detector.scan(job.file)
            else:
                found = _scan(job, job.detector)
    except AudioError as error:
        return error
    return found if found.seconds else AudioError(job.file, "is empty")


def _scan(job: CountJob, how: ModelMethod) -> Findings:
    device, notes = job.compute.accelerator, Findings()
    # A GPU's memory is given back after each file.
    model = shared_model(how) if device == "cpu" else open_for_counting(how.checkpoint, device)
    finder, mapper = model.finder(how.method), partial(map_on_threads, threads=job.cores)
    blocks = _read_blocks(job, notes, finder.sample_rate)
    found = Scanner(finder, how.threshold).scan(blocks, mapper=mapper)
    found = with_whose(found, model, partial(stream, job.file))
    return replace(found, faults=notes.faults, muted=notes.muted, signature=notes.signature)


def shared_model(how: ModelMethod) -> CountingModel:
    """The model on the CPU. Opening is slower than counting a minute, so the last one is kept."""
    status = how.checkpoint.stat()
    return _last_model(how, status.st_mtime_ns, status.st_ino)


@lru_cache(maxsize=1)
def _last_model(how: ModelMethod, *_version: int) -> CountingModel:
    return open_for_counting(how.checkpoint)


def _read_blocks(job: CountJob, notes: Findings, rate: int) -> Iterator[np.ndarray]:
    """Stream the audio, move the progress bar, and put what reading shows into `notes`."""
    facts = container_facts(job.file)
    total, done, signer = (facts.seconds or np.inf) * rate, 0, Signer(rate)
    if facts.sample_rate and facts.sample_rate < rate:
        notes.faults.append(
            f"has less bandwidth than the model, which hears up to {rate // 2} Hz and may miss "
            f"coughs; use a model whose sample rate is at most {facts.sample_rate} Hz"
        )
    for number, block in enumerate(stream(job.file, rate, notes.faults, notes.muted)):
        done += len(block)
        if job.sign:
            signer.add(block)
        if number % 256 == 255:
            job.progress(min(done / total, 0.99))
        yield block
    notes.signature = signer.finish() if job.sign else b""


def clips(file: Path, onsets: list[float]) -> Iterator[np.ndarray]:
    """The second around each of the rising onsets."""
    firsts = [round((onset - _CLIP_LEAD_S) * CLIP_RATE) for onset in onsets]
    cut = windows(stream(file, CLIP_RATE), firsts, round(SUMMARY_CLIP_S * CLIP_RATE))
    return (clip.clip(-1, 1) for clip in cut)


def write_summary_audio(file: Path, onsets: list[float], path: Path) -> None:
    """Leamy's summary: all the clips, one after the other."""
    # Unlike soundfile, `wave` reports a full disk as an OSError.
    with atomic(path) as scratch, wave.open(str(scratch), "wb") as out:
        out.setparams((1, 2, CLIP_RATE, 0, "NONE", ""))
        for clip in clips(file, onsets):
            out.writeframes((clip * 32767).round().astype(np.int16).tobytes())
