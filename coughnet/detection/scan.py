"""Find single coughs in a recording of any length, in constant memory.

The audio is taken a segment at a time on a fixed grid, with margins wider than anything that a
decision depends on, so that no result depends on where the borders fall.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from coughnet.audio.windows import Segment, segments
from coughnet.detection.findings import Candidate, Detection, Findings
from coughnet.detection.gate import RATE, GatedAudio

SEGMENT_S = 120

Mapper = Callable[[Callable[[Segment], Findings], Iterable[Segment]], Iterable[Findings]]
"""Like `map`. It may work on several segments at once, but must keep their order."""

_MARGIN_S = 6


class Finder(Protocol):
    """One model's way of finding coughs. `steps.py` and `snippets.py` have the kinds."""

    @property
    def sample_rate(self) -> int: ...

    @property
    def context_s(self) -> float:
        """No audio further than this from an onset changes what `find` says of it."""

    def find(self, audio: GatedAudio, threshold: float) -> Iterator[Candidate]:
        """Every sound that may be a cough, those under the threshold too."""


@dataclass(frozen=True)
class Scanner:
    """Runs a finder over a recording, after the gate has marked where anything is heard."""

    finder: Finder
    threshold: float

    @property
    def margin_s(self) -> int:
        """The audio on either side of a segment. It is even, as the gate refits every 2 s."""
        return max(_MARGIN_S, 2 * math.ceil(self.finder.context_s / 2))

    def scan(
        self, blocks: Iterable[np.ndarray], segment_s: int = SEGMENT_S, mapper: Mapper = map
    ) -> Findings:
        """The findings in a recording, given as mono blocks at the finder's sample rate."""
        rate, found, gated = self.finder.sample_rate, Findings(), list[int]()
        pieces = segments(blocks, segment_s * rate, self.margin_s * rate)
        for part in mapper(self.scan_segment, pieces):
            found.coughs += part.coughs
            found.near_misses += part.near_misses
            found.seconds = part.seconds
            gated += part.gated_seconds or []
        found.coughs, found.gated_seconds = without_overlap(found.coughs, found.seconds), gated
        return found

    def scan_segment(self, piece: Segment) -> Findings:
        """What begins in the segment's own part. Times count from the recording's start."""
        rate = self.finder.sample_rate
        audio = GatedAudio.of(piece, rate, self.margin_s)
        zero = piece.first / rate - self.margin_s
        found = Findings((piece.first + piece.size) / rate)
        found.gated_seconds = (piece.first // rate + audio.event_seconds()).tolist()
        for start, end, score in self.finder.find(audio, self.threshold):
            if audio.own[0] <= round(start, 3) < audio.own[1]:
                sound = audio.narrow[round(start * RATE) : round(end * RATE)]
                one = Detection.measured(zero + start, zero + end, score, sound, RATE)
                (found.coughs if score >= self.threshold else found.near_misses).append(one)
        return found


def without_overlap(coughs: list[Detection], seconds: float) -> list[Detection]:
    """End each cough no later than the next begins, or than the recording of this length ends."""
    limits = [cough.start for cough in coughs[1:]] + [seconds]
    return [cough.within(limit) for cough, limit in zip(coughs, limits, strict=False)]
