"""Find digital silence: the time in which the microphone delivered no sound at all."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

LEAST_MUTED_S = 10

_NOTHING = 1e-8  # Below the last bit of 24, but above what the removal of an offset leaves.


def noting_muted(
    blocks: Iterable[np.ndarray], rate: int, spans: list[tuple[float, float]]
) -> Iterator[np.ndarray]:
    """Pass blocks on, and add each silence of `LEAST_MUTED_S` or more, in whole seconds of it."""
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
