"""Resample decoded audio, cut it into windows and find its digital silence, in bounded memory."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr

from coughnet.audio.decode import open_audio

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
        if decoder.sample_rate == sample_rate:
            yield from blocks
        else:
            resampler = soxr.ResampleStream(decoder.sample_rate, sample_rate, 1)
            for block in blocks:
                yield resampler.resample_chunk(np.ascontiguousarray(block))
            yield resampler.resample_chunk(np.empty(0, np.float32), last=True)
        if faults is not None:
            faults += decoder.notes


def read(path: Path, sample_rate: int) -> np.ndarray:
    """All of a file's samples at once. That suits clips; use `stream` for nights."""
    return np.concatenate(list(stream(path, sample_rate)))


def windows(
    blocks: Iterable[np.ndarray], firsts: Iterable[int], length: int
) -> Iterator[np.ndarray]:
    """The `length` samples from each of the rising positions, with zeros outside the audio."""
    source = iter(blocks)
    held, held_from = np.empty(0, np.float32), 0
    for first in firsts:
        parts, end = [held], held_from + len(held)
        while end < first + length and (block := next(source, None)) is not None:
            if end <= first:
                parts, held_from = [], end
            parts.append(block)
            end += len(block)
        if len(parts) > 1 or parts[0] is not held:
            passed = min(max(first - held_from, 0), len(parts[0]))
            held, held_from = np.concatenate([parts[0][passed:], *parts[1:]]), held_from + passed
        yield padded(held, first - held_from, length)


def padded(samples: np.ndarray, first: int, length: int) -> np.ndarray:
    """`samples[first : first + length]`, with zeros where that lies outside."""
    if first >= 0 and first + length <= len(samples):
        return samples[first : first + length]
    window = np.zeros(length, np.float32)
    part = samples[max(first, 0) : max(first + length, 0)]
    window[max(-first, 0) : max(-first, 0) + len(part)] = part
    return window


class Segment(NamedTuple):
    """One piece of a stream, with a margin on either side.

    Attributes:
        first: Its first sample's place in the stream.
        size: How many samples are its own. Only the last segment has fewer than `length`.
        samples: `length` samples with a margin on either side, and zeros outside the audio.
        after: How much of the margin after it is audio.
    """

    first: int
    size: int
    samples: np.ndarray
    after: int


def segments(blocks: Iterable[np.ndarray], length: int, margin: int) -> Iterator[Segment]:
    """Cut a stream on a fixed grid, whatever its blocks are."""
    total = 0

    def counted() -> Iterator[np.ndarray]:
        nonlocal total
        for block in blocks:
            total += len(block)
            yield block

    firsts = range(-margin, 1 << 62, length)
    for number, window in enumerate(windows(counted(), firsts, length + 2 * margin)):
        first = number * length
        if first >= total:
            return
        size = min(length, total - first)
        yield Segment(first, size, window, min(margin, total - first - size))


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
