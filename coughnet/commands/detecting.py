"""`detect` and `Monitor`, which find coughs from Python and write nothing."""

import logging
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from coughnet.audio.arrays import as_frames, checked_rate
from coughnet.common.errors import InputError
from coughnet.common.files import StrPath
from coughnet.detection.attribution import WHOSE_CODES
from coughnet.detection.live import LiveScanner
from coughnet.detection.scan import Scanner
from coughnet.models.counting import open_for_counting, with_whose
from coughnet.models.exported import ExportedModel
from coughnet.models.paths import checkpoint_path

if TYPE_CHECKING:
    import pandas as pd

_log = logging.getLogger(__name__)


def detect(
    audio: Any,
    sample_rate: int | None = None,
    *,
    checkpoint: StrPath | None = None,
    operating_point: str | float | None = None,
) -> "pd.DataFrame":
    """The coughs that `count` finds in one recording, as a table of `start`, `end` and `score`.

    Times are in seconds. If the checkpoint tells the patient's coughs from a partner's, a column
    says `whose` each is. It runs on the CPU.

    Args:
        audio: A file's path, or a NumPy array or a tensor. That may be mono, or have its channels
            on either axis. Integers are scaled by their type.
        sample_rate: That of an array, in Hz.
        checkpoint: A model.ckpt or an exported file; by default the shipped detector.
        operating_point: The threshold for a cough: a number from 0 to 1, or a name that the
            checkpoint stores.
    """
    import pandas as pd

    from coughnet.audio.stream import stream, stream_array
    from coughnet.compute.threads import map_on_threads

    faults: list[str] = []
    if isinstance(audio, str | os.PathLike):
        blocks_at = partial(stream, Path(audio))
    else:
        blocks_at = partial(stream_array, as_frames(audio), checked_rate(sample_rate))
    model = open_for_counting(checkpoint_path(checkpoint))
    _, threshold = model.card.threshold(operating_point)
    finder = model.finder("model")
    blocks = blocks_at(finder.sample_rate, faults=faults)
    found = Scanner(finder, threshold).scan(blocks, mapper=map_on_threads)
    found = with_whose(found, model, blocks_at)
    for fault in faults:
        _log.warning("The audio %s.", fault)
    rows = [(cough.start, cough.end, cough.score) for cough in found.coughs]
    table = pd.DataFrame(rows, columns=["start", "end", "score"], dtype=float)
    if found.attributed:
        words = {code: word for word, code in WHOSE_CODES.items()}
        table["whose"] = [words[cough.whose] for cough in found.coughs]
    return table


class Cough(NamedTuple):
    """Its start and end in seconds since the stream began, and its score from 0 to 1."""

    start: float
    end: float
    score: float


class Monitor:
    """Finds the coughs in a live stream, in constant memory.

    They are those that `count` finds in the same audio, and each is returned within 8 s of its
    start. Each has the attributes `start`, `end` and `score`.

    Args:
        model: A model.ckpt or an exported file; by default the shipped detector.
        sample_rate: That of the stream, in Hz.
        operating_point: The threshold for a cough, as for `detect`.
    """

    def __init__(
        self,
        model: StrPath | None = None,
        sample_rate: int | None = None,
        *,
        operating_point: str | float | None = None,
    ) -> None:
        rate = checked_rate(sample_rate)
        opened = open_for_counting(checkpoint_path(model))
        if isinstance(opened, ExportedModel):  # Its card would need pandas.
            _, threshold = opened.threshold(operating_point)
        else:
            _, threshold = opened.card.threshold(operating_point)
            if opened.card.speakers:
                _log.warning("A Monitor does not say whose a cough is, so a partner's count too.")
        scanner = Scanner(opened.finder(), threshold)
        self._live: LiveScanner | None = LiveScanner(scanner, rate)
        self._channels = 0

    def feed(self, block: Any) -> list[Cough]:
        """Take the next samples, `(frames,)` or `(frames, channels)`, and return the new coughs."""
        frames = as_frames(block, live=True)
        if self._channels not in (0, frames.shape[1]):
            raise InputError(
                f"This block has {frames.shape[1]} channel(s), but the stream had "
                f"{self._channels}. Give every block as (frames, channels)."
            )
        self._channels = frames.shape[1]
        return self._coughs(frames.mean(axis=1, dtype=np.float32), last=False)

    def finish(self) -> list[Cough]:
        """End the stream, and return the coughs of its last seconds."""
        coughs, self._live = self._coughs(np.empty(0, np.float32), last=True), None
        return coughs

    def _coughs(self, samples: np.ndarray, last: bool) -> list[Cough]:
        if self._live is None:
            raise InputError("This stream has been finished. Make a new Monitor for the next one.")
        return [Cough(each.start, each.end, each.score) for each in self._live.feed(samples, last)]
