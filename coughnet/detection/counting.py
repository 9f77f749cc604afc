"""Count one recording: the job that workers map over a batch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soundfile

from coughnet.audio.decode import AudioError, open_audio
from coughnet.audio.stream import stream, windows
from coughnet.common.config import Compute
from coughnet.common.files import atomic
from coughnet.common.progress import Tally
from coughnet.compute.threads import thread_limit
from coughnet.detection.detections import Findings
from coughnet.detection.isa import SUMMARY_CLIP_S, Isa
from coughnet.detection.scan import Scanner
from coughnet.detection.seconds import SecondsScanner
from coughnet.models.checkpoint import load_model

CLIP_RATE = 16000
_CLIP_LEAD_S = 0.3


@dataclass(frozen=True)
class Trained:
    """A model, and the `method` by which it counts: model, frames or seconds.

    Attributes:
        code: Fingerprints of a user's own model code, on which the count depends as well.
    """

    checkpoint: Path
    threshold: float
    method: str
    code: tuple[str, ...] = ()


@dataclass(frozen=True)
class CountJob:
    """One recording to count.

    Attributes:
        cores: How many of its segments may be worked on at once.
    """

    file: Path
    detector: Trained | Isa
    compute: Compute
    tally: Tally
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


def _scan(job: CountJob, trained: Trained) -> Findings:
    model = load_model(trained.checkpoint).to(job.compute.accelerator)
    kind = SecondsScanner if trained.method == "seconds" else Scanner
    scanner = kind(model, trained.threshold, trained.method == "frames", job.cores)
    faults: list[str] = []
    return replace(scanner.scan(_followed(job, model.frontend.sample_rate, faults)), faults=faults)


def _followed(job: CountJob, rate: int, faults: list[str]) -> Iterator[np.ndarray]:
    with open_audio(job.file) as decoder:
        total = (decoder.seconds or np.inf) * rate
    done = 0
    for number, block in enumerate(stream(job.file, rate, faults)):
        done += len(block)
        if number % 64 == 63:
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
