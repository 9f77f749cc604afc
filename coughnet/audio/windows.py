"""Cut windows out of samples, or out of a stream of blocks in bounded memory."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np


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
