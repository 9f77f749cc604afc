"""Count one recording: the job that workers map over a batch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import soundfile

from coughnet.audio.decode import AudioError, container_facts
from coughnet.audio.stream import stream
from coughnet.audio.windows import windows
from coughnet.common.config import Compute
from coughnet.common.files import atomic
from coughnet.common.progress import JobProgress
from coughnet.compute.threads import thread_limit
from coughnet.detection.attribution import RATE, attributed
from coughnet.detection.findings import Findings
from coughnet.detection.isa import SUMMARY_CLIP_S, Isa
from coughnet.detection.scan import Scanner
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import load_model
from coughnet.models.speakers import Speakers

CLIP_RATE = 16000
_CLIP_LEAD_S = 0.3


@dataclass(frozen=True)
class ModelMethod:
    """A model, and the `method` by which it counts: model, frames or seconds.

    Attributes:
        output: That of a user's own class for a fixed sound, so that an edited one is opened anew.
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
    """

    file: Path
    detector: ModelMethod | Isa
    compute: Compute
    tally: JobProgress
    cores: int = 1


def count_recording(job: CountJob) -> Findings | AudioError:
    """A broken file's error is returned, so that the batch goes on."""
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
    if job.compute.accelerator == "cpu":
        model = shared_model(how)
    else:  # A GPU's memory is given back after each file.
        model = _for_counting(how).to(job.compute.accelerator)
    scanner = Scanner(model.finder(how.method), how.threshold, job.cores)
    notes = Findings()
    found = scanner.scan(_followed(job, model.frontend.sample_rate, notes))
    if model.card.speakers:
        found = attributed(found, stream(job.file, RATE), Speakers(**model.card.speakers).whose)
    return replace(found, faults=notes.faults, muted=notes.muted)


def _for_counting(how: ModelMethod) -> CoughModel:
    model = load_model(how.checkpoint)
    for layer in list(model.modules()):
        if fold := getattr(layer, "fold_batch_norm", None):
            fold()
    return model


def shared_model(how: ModelMethod) -> CoughModel:
    """Opening a model takes longer than counting a file of a minute, so the last one is kept."""
    status = how.checkpoint.stat()
    return _last_model(how, status.st_mtime_ns, status.st_ino)


@lru_cache(maxsize=1)
def _last_model(how: ModelMethod, *_version: int) -> CoughModel:
    return _for_counting(how)


def _followed(job: CountJob, rate: int, notes: Findings) -> Iterator[np.ndarray]:
    facts = container_facts(job.file)
    total, done = (facts.seconds or np.inf) * rate, 0
    if facts.sample_rate and facts.sample_rate < rate:
        notes.faults.append(
            f"has less bandwidth than the model, which hears up to {rate // 2} Hz and may miss "
            f"coughs; use a model whose sample rate is at most {facts.sample_rate} Hz"
        )
    for number, block in enumerate(stream(job.file, rate, notes.faults, notes.muted)):
        done += len(block)
        if number % 256 == 255:
            job.tally(min(done / total, 0.99))
        yield block


def clips(file: Path, onsets: list[float]) -> Iterator[np.ndarray]:
    """The second around each of the rising onsets."""
    firsts = [round((onset - _CLIP_LEAD_S) * CLIP_RATE) for onset in onsets]
    cut = windows(stream(file, CLIP_RATE), firsts, round(SUMMARY_CLIP_S * CLIP_RATE))
    return (clip.clip(-1, 1) for clip in cut)


def write_summary_audio(file: Path, onsets: list[float], path: Path) -> None:
    """Leamy's summary: all the clips, one after the other."""
    with atomic(path) as scratch, soundfile.SoundFile(scratch, "w", CLIP_RATE, 1, "PCM_16") as out:
        for clip in clips(file, onsets):
            out.write(clip)
