"""Find single coughs in a recording of any length with a trained model, in constant memory.

The audio is taken a minute at a time on a fixed grid, with margins wider than anything that a
decision depends on, so that no result depends on where the borders fall.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import soxr
import torch
from scipy.ndimage import maximum_filter1d
from scipy.special import expit, logit

from coughnet.audio.onsets import Sound, envelope_db, explosions, find_sounds
from coughnet.audio.stream import Segment, padded, segments
from coughnet.compute.threads import in_order
from coughnet.detection import gate
from coughnet.detection.detections import Detection, Findings
from coughnet.features.logmel import STEP_SAMPLES
from coughnet.metrics.events import runs
from coughnet.models.base import CoughModel
from coughnet.models.detector import Detector
from coughnet.models.peaks import STEP_S

SEGMENT_S = 60
_MARGIN_S = 6
_LEADS_S = (0.1, 0.2, 0.3, 0.45)
_RISE_DB = 6.0  # In a fit, the room still rings with the cough before.
_NEIGHBOUR_S, _WEAKER_DB = 1.5, 12.0
_STIR_STEPS = 15
_SIZES = 2 * gate.RATE  # torch keeps working memory for each length that it meets, so few are used.
_WINDOW_HOP_S, _FRAME_GAP_S = 0.5, 0.1


@dataclass(frozen=True)
class _Segment:
    """A minute with its margins. Times are seconds from the beginning of the first margin.

    Attributes:
        samples: At the model's rate; `narrow` is the same at the gate's 8 kHz.
        surprise_db: The gate's measure for every 20 ms.
        own: The stretch whose coughs this segment reports.
        recorded: The stretch that is audio, and not padding.
    """

    samples: np.ndarray
    narrow: np.ndarray
    surprise_db: np.ndarray
    own: tuple[float, float]
    recorded: tuple[float, float]

    def gated(self, start: float, seconds: float) -> bool:
        first = max(round(start / gate.FRAME_S), 0)
        frames = self.surprise_db[first : first + round(seconds / gate.FRAME_S)]
        return bool((frames > gate.EVENT_DB).any())


@dataclass(frozen=True)
class Scanner:
    """Finds the coughs of one recording.

    The detector marks them itself. For a model that scores snippets, energy rules propose onsets.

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
        for part in in_order(self._scan_segment, pieces, self.threads):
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
        if isinstance(self.model, Detector):
            return max(_MARGIN_S, 2 * math.ceil(self.model.reach_steps * STEP_S / 2))
        return _MARGIN_S + 2 * int(self.model.frontend.duration_s // 2)

    def _scan_segment(self, piece: Segment) -> Findings:
        rate, margin_s, samples = self.model.frontend.sample_rate, self._margin_s, piece.samples
        narrow = samples if rate == gate.RATE else soxr.resample(samples, rate, gate.RATE)
        own, zero = (margin_s, margin_s + piece.size / rate), piece.first / rate - margin_s
        recorded = (max(-zero, 0), own[1] + piece.after / rate)
        segment = _Segment(samples, narrow, gate.surprise_db(narrow, *recorded), own, recorded)
        found = Findings((piece.first + piece.size) / rate)
        found.gated_seconds = [round(zero + at) for at in np.arange(*own) if segment.gated(at, 1)]
        for start, end, score in self._candidates(segment):
            if own[0] <= round(start, 3) < own[1]:
                sound = narrow[round(start * gate.RATE) : round(end * gate.RATE)]
                one = Detection.measured(zero + start, zero + end, score, sound, gate.RATE)
                (found.coughs if score >= self.threshold else found.near_misses).append(one)
        return found

    def _candidates(self, segment: _Segment) -> Iterator[tuple[float, float, float]]:
        """The start, end and score of each sound that may be a cough."""
        if self.model.marks_onsets:
            return self._marked(segment)
        return self._frames(segment) if self.by_frames else self._onsets(segment)

    def _marked(self, segment: _Segment) -> Iterator[tuple[float, float, float]]:
        """The detector's own candidates. It skips only audio in which nothing at all stirs."""
        assert isinstance(self.model, Detector)
        reach = self.model.reach_steps  # A step of the detector is as long as a frame of the gate.
        stirring = maximum_filter1d(segment.surprise_db, 2 * _STIR_STEPS + 1) > gate.STIRRING_DB
        stirring[: round(segment.own[0] / STEP_S)] = False
        stirring[math.ceil(segment.own[1] / STEP_S) :] = False
        begin, end = (round(seconds * gate.RATE) for seconds in segment.recorded)
        for first, last in runs(stirring, 2 * reach):
            origin = max((first - reach) * STEP_SAMPLES, begin)
            size = math.ceil(((last + reach) * STEP_SAMPLES - origin) / _SIZES) * _SIZES
            audio = segment.samples[origin : min(origin + size, end)]
            for start, stop, score in self.model.candidates(audio).tolist():
                start, stop = start + origin / gate.RATE, stop + origin / gate.RATE
                if first <= (step := int(start / STEP_S)) < last and stirring[step]:
                    # Rounded, because the last bits of a convolution depend on its length.
                    yield start, stop, round(score, 5)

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
