"""Find single coughs in a recording of any length with a trained model, in constant memory.

The audio is taken two minutes at a time on a fixed grid, with margins wider than anything that a
decision depends on, so that no result depends on where the borders fall.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import soxr
import torch

from coughnet.audio.stream import Segment, segments
from coughnet.compute.threads import map_on_threads
from coughnet.detection import gate
from coughnet.detection.findings import Detection, Findings
from coughnet.metrics.events import runs
from coughnet.models.base import CoughModel
from coughnet.models.proposals import Candidate, GatedAudio

SEGMENT_S = 120
_MARGIN_S = 6
_ACTIVE_FRAMES = 15
_WINDOW_HOP_S, _FRAME_GAP_S = 0.5, 0.1


@dataclass(frozen=True)
class Scanner:
    """Finds the coughs of one recording.

    Attributes:
        by_frames: Use the frame decisions of a model that has them, instead of snippet scores.
        threads: How many segments to work on at once.
    """

    model: CoughModel
    threshold: float
    by_frames: bool = False
    threads: int = 1

    def scan(self, blocks: Iterable[np.ndarray], segment_s: int = SEGMENT_S) -> Findings:
        """`blocks` are at the model's sample rate."""
        model, found, gated = self.model.eval(), Findings(), list[int]()
        rate, margin_s = model.frontend.sample_rate, self._margin_s
        pieces = segments(blocks, segment_s * rate, margin_s * rate)
        for part in map_on_threads(self._scan_segment, pieces, threads=self.threads):
            found.coughs += part.coughs
            found.near_misses += part.near_misses
            found.seconds = part.seconds
            gated += part.gated_seconds or []
        ends = [cough.start for cough in found.coughs[1:]] + [found.seconds]
        found.coughs = [d.within(end) for d, end in zip(found.coughs, ends, strict=False)]
        found.gated_seconds = gated
        return found

    @property
    def _margin_s(self) -> int:
        """An even number, because the gate fits its predictor anew every two seconds."""
        return max(_MARGIN_S, 2 * math.ceil(self.model.context_s() / 2))

    def _scan_segment(self, piece: Segment) -> Findings:
        rate, margin_s, samples = self.model.frontend.sample_rate, self._margin_s, piece.samples
        narrow = samples if rate == gate.RATE else soxr.resample(samples, rate, gate.RATE)
        own, zero = (margin_s, margin_s + piece.size / rate), piece.first / rate - margin_s
        recorded = (max(-zero, 0), own[1] + piece.after / rate)
        rise_db = gate.rise_db(narrow, *recorded)
        segment = GatedAudio(
            samples,
            piece.first - margin_s * rate,
            narrow,
            gate.RATE,
            rise_db > gate.EVENT_DB,
            np.convolve(rise_db > gate.ACTIVE_DB, np.ones(2 * _ACTIVE_FRAMES + 1), "same") > 0,
            gate.FRAME_S,
            own,
            recorded,
        )
        found = Findings((piece.first + piece.size) / rate)
        per_second = round(1 / gate.FRAME_S)
        events = segment.events[margin_s * per_second :][
            : math.ceil(piece.size / rate) * per_second
        ]
        seconds = np.flatnonzero(events.reshape(-1, per_second).any(1))
        found.gated_seconds = (piece.first // rate + seconds).tolist()
        for start, end, score in self._candidates(segment):
            if own[0] <= round(start, 3) < own[1]:
                sound = narrow[round(start * gate.RATE) : round(end * gate.RATE)]
                one = Detection.measured(zero + start, zero + end, score, sound, gate.RATE)
                (found.coughs if score >= self.threshold else found.near_misses).append(one)
        return found

    def _candidates(self, segment: GatedAudio) -> Iterator[Candidate]:
        if self.by_frames:
            return self._frames(segment)
        return self.model.find_coughs(segment, self.threshold)

    def _frames(self, segment: GatedAudio) -> Iterator[Candidate]:
        """Join the middle halves of overlapping windows; each run of cough frames is a cough."""
        grid = np.arange(segment.own[0] - 2, segment.own[1] + 2, _WINDOW_HOP_S)
        starts = [start for start in grid if segment.has_event(start, 1)]
        if not starts:
            return
        with torch.no_grad():
            frontend = self.model.frontend
            features = frontend(segment.snippets(starts, frontend).to(self.model.device))
            decided, step_s = self.model.frame_probabilities(features)
        hop = round(_WINDOW_HOP_S / step_s)
        track = np.zeros(round((grid[-1] + 1) / step_s))
        for start, frames in zip(starts, decided.cpu().numpy(), strict=True):
            track[round(start / step_s) + hop // 2 :][:hop] = frames[hop // 2 :][:hop]
        for first, last in runs(track >= self.threshold, round(_FRAME_GAP_S / step_s)):
            yield first * step_s, last * step_s, float(track[first:last].max())
