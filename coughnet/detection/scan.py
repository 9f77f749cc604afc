"""Find single coughs in a recording of any length with a trained model, in constant memory.

The audio is taken a minute at a time on a fixed grid, with margins wider than anything that a
decision depends on, so that no result depends on where the borders fall.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import soxr
import torch
from scipy.special import expit, logit

from coughnet.audio.onsets import Sound, envelope_db, explosions, find_sounds
from coughnet.audio.stream import padded, segments
from coughnet.detection import gate
from coughnet.detection.detections import Detection, Findings
from coughnet.metrics.events import runs
from coughnet.models.base import CoughModel

SEGMENT_S = 60
_MARGIN_S = 6
_LEADS_S = (0.1, 0.2, 0.3, 0.45)
_RISE_DB = 6.0  # In a fit, the room still rings with the cough before.
_NEIGHBOUR_S, _WEAKER_DB = 1.5, 12.0
_NEAR_MISSES = 20
_WINDOW_HOP_S, _FRAME_GAP_S = 0.5, 0.1


@dataclass(frozen=True)
class _Segment:
    """A minute with its margins. Times are seconds from the beginning of the first margin.

    Attributes:
        samples: At the model's rate; `narrow` is the same at the gate's 8 kHz.
        own: The stretch whose coughs this segment reports.
    """

    samples: np.ndarray
    narrow: np.ndarray
    active: np.ndarray
    own: tuple[float, float]

    def gated(self, start: float, seconds: float) -> bool:
        first = max(round(start / gate.FRAME_S), 0)
        return bool(self.active[first : first + round(seconds / gate.FRAME_S)].any())


@dataclass(frozen=True)
class Scanner:
    """Finds coughs with a model that scores snippets.

    Attributes:
        by_frames: Use the frame decisions of a model that has them, instead of snippet scores.
    """

    model: CoughModel
    threshold: float
    by_frames: bool = False

    def scan(self, blocks: Iterable[np.ndarray], segment_s: int = SEGMENT_S) -> Findings:
        """`blocks` are at the model's sample rate."""
        rate, found, events = self.model.frontend.sample_rate, Findings(), 0
        margin_s = _MARGIN_S + 2 * int(self.model.frontend.duration_s // 2)
        for first, size, samples, after in segments(blocks, segment_s * rate, margin_s * rate):
            narrow = samples if rate == gate.RATE else soxr.resample(samples, rate, gate.RATE)
            own = (margin_s, margin_s + size / rate)
            zero = first / rate - margin_s
            active = gate.active_frames(narrow, -zero, own[1] + after / rate)
            segment = _Segment(samples, narrow, active, own)
            events += sum(segment.gated(second, 1) for second in np.arange(*own))
            for start, end, score in (self._frames if self.by_frames else self._onsets)(segment):
                if own[0] <= round(start, 3) < own[1]:
                    sound = narrow[round(start * gate.RATE) : round(end * gate.RATE)]
                    one = Detection.measured(zero + start, zero + end, score, sound, gate.RATE)
                    (found.coughs if score >= self.threshold else found.near_misses).append(one)
            found.near_misses = sorted(found.near_misses, key=lambda d: -d.score)[:_NEAR_MISSES]
            found.seconds = (first + size) / rate
        found.coughs = [d.within(found.seconds) for d in found.coughs]
        found.gate_events = events
        return found

    def _windows(self, segment: _Segment, starts: Iterable[float]) -> torch.Tensor:
        frontend = self.model.frontend
        firsts = (round(start * frontend.sample_rate) for start in starts)
        return torch.from_numpy(
            np.stack([padded(segment.samples, f, frontend.samples) for f in firsts])
        )

    def _onsets(self, segment: _Segment) -> Iterator[tuple[float, float, float]]:
        """Score each sharp onset on overlapping windows that have it in their first half."""
        level = envelope_db(segment.narrow, gate.RATE)
        # The step from padding to audio is an onset only if the gate finds an event there.
        first, last = segment.own[0] - 2 * _NEIGHBOUR_S, segment.own[1] + 2 * _NEIGHBOUR_S
        sounds = [
            s
            for s in find_sounds(level, _RISE_DB)
            if first <= s.start < last and segment.gated(s.start, 0.2)
        ]
        if not sounds:
            return
        starts = (sound.start - lead for sound in sounds for lead in _LEADS_S)
        scores = self.model.score(self._windows(segment, starts)).reshape(len(sounds), -1)
        scores = expit(logit(scores.clip(1e-12, 1 - 1e-12)).mean(1))
        by_start = {sound.start: float(score) for sound, score in zip(sounds, scores, strict=True)}
        accepted = [sound for sound in sounds if by_start[sound.start] >= self.threshold]
        rejected = [sound for sound in sounds if by_start[sound.start] < self.threshold]
        for sound in explosions(_loud_enough(accepted)) + rejected:
            yield sound.start, sound.end, by_start[sound.start]

    def _frames(self, segment: _Segment) -> Iterator[tuple[float, float, float]]:
        """Join the middle halves of overlapping windows; each run of cough frames is a cough."""
        grid = np.arange(segment.own[0] - 2, segment.own[1] + 2, _WINDOW_HOP_S)
        starts = [start for start in grid if segment.gated(start, 1)]
        if not starts:
            return
        with torch.no_grad():
            features = self.model.frontend(self._windows(segment, starts).to(self.model.device))
            decided, step_s = self.model.frame_probabilities(features)
        hop = round(_WINDOW_HOP_S / step_s)
        track = np.zeros(round((grid[-1] + 1) / step_s))
        for start, frames in zip(starts, decided.cpu().numpy(), strict=True):
            track[round(start / step_s) + hop // 2 :][:hop] = frames[hop // 2 :][:hop]
        for first, last in runs(track >= self.threshold, round(_FRAME_GAP_S / step_s)):
            yield first * step_s, last * step_s, float(track[first:last].max())


def _loud_enough(sounds: list[Sound]) -> list[Sound]:
    """Drop breaths and clicks that scored high only because a real cough shares their window."""
    starts, peaks = np.array([(s.start, s.peak_db) for s in sounds]).reshape(-1, 2).T
    near = np.abs(starts - starts[:, None]) < _NEIGHBOUR_S
    return [
        s for s, at in zip(sounds, near, strict=True) if s.peak_db >= peaks[at].max() - _WEAKER_DB
    ]
