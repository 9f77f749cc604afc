"""Read audio as blocks at a chosen sample rate, in bounded memory."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import soxr

from coughnet.audio.decode import BLOCK_FRAMES, open_audio
from coughnet.audio.repair.samples import to_mono, without_offset

LEAST_MUTED_S = 10

_NOTHING = 1e-8  # Below the last bit of 24, but above what the removal of an offset leaves.


def stream(
    path: Path,
    sample_rate: int,
    faults: list[str] | None = None,
    muted: list[tuple[float, float]] | None = None,
) -> Iterator[np.ndarray]:
    """Mono float32 blocks at `sample_rate`. Joined, they do not depend on the block borders.

    Args:
        faults: A list to add the file's mended faults to, once all of it has been read.
        muted: A list to add the start and end of each stretch of digital silence to.
    """
    with open_audio(path) as decoder:
        blocks = decoder.blocks()
        if muted is not None:
            blocks = noting_muted(blocks, decoder.sample_rate, muted)
        yield from _resampled(blocks, decoder.sample_rate, sample_rate)
        if faults is not None:
            faults += decoder.notes


def stream_array(
    frames: np.ndarray, own_rate: float, sample_rate: int, faults: list[str] | None = None
) -> Iterator[np.ndarray]:
    """What `stream` gives for a file that holds these `(frames, channels)` at `own_rate`."""
    faults = [] if faults is None else faults
    blocks = (frames[first : first + BLOCK_FRAMES] for first in range(0, len(frames), BLOCK_FRAMES))
    mono = without_offset(to_mono(blocks, round(own_rate), faults), round(own_rate), faults)
    return _resampled(mono, own_rate, sample_rate)


def _resampled(blocks: Iterable[np.ndarray], old: float, new: int) -> Iterator[np.ndarray]:
    if old == new:
        yield from blocks
        return
    resampler = soxr.ResampleStream(old, new, 1)
    for block in blocks:
        yield resampler.resample_chunk(np.ascontiguousarray(block))
    yield resampler.resample_chunk(np.empty(0, np.float32), last=True)


def read(path: Path, sample_rate: int) -> np.ndarray:
    """All of a file's samples at once. That suits clips; use `stream` for nights."""
    return np.concatenate(list(stream(path, sample_rate)))


def noting_muted(
    blocks: Iterable[np.ndarray], rate: int, spans: list[tuple[float, float]]
) -> Iterator[np.ndarray]:
    """Pass the blocks on, and add each digital silence of 10 s or more to `spans`, in seconds."""
    since = done = 0

    def note(end_s: float) -> None:
        if end_s - (start_s := math.ceil(since / rate)) >= LEAST_MUTED_S:
            spans.append((float(start_s), float(end_s)))

    for block in blocks:
        # No such silence fits inside a part, so only the ends of each need a look.
        for first in range(0, len(block), size := (LEAST_MUTED_S - 1) * rate):
            part = block[first : first + size]
            if min(abs(part[0]), abs(part[-1])) >= _NOTHING:
                note(done // rate)
                since = done + len(part)
            elif (heard := np.abs(part) >= _NOTHING).any():
                note((done + int(heard.argmax())) // rate)
                since = done + len(part) - int(heard[::-1].argmax())
            done += len(part)
        yield block
    note(done / rate)
