"""How a frame detector finds coughs: from a function that gives step logits, to single coughs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from coughnet.audio.windows import padded
from coughnet.detection import gate
from coughnet.detection.findings import Candidate
from coughnet.features.grid import StepGrid
from coughnet.metrics.events import runs

FOLLOWING_S = 0.16
"""A candidate's score takes in whether a cough goes on for this long after its onset."""
APART_S = 0.18  # Hand-labelled onsets lie at least 0.26 s apart.
SHORTEST_S, LONGEST_S = 0.08, 1.2
LEAST_LOGIT = -4.0

_PIECE_S, _WINDOWS_AT_ONCE = 150, 16
_SIZES_S = 2  # A runtime keeps working memory for each length that it meets, so few are used.
_NO_COUGH = -20.0


def to_probabilities(logits: np.ndarray, calibration: Sequence[float] = (1.0, 0.0)) -> np.ndarray:
    """Logits scaled by a slope and an offset, in float64: in float32, sure scores would all tie."""
    slope, offset = calibration
    return 1 / (1 + np.exp(np.minimum(-(logits.astype(np.float64) * slope + offset), 700)))


def find_peaks(logits: np.ndarray, grid: StepGrid) -> np.ndarray:
    """Each onset peak of `(steps, 2)` logits, as a row of start, end and uncalibrated logit.

    A peak's probability is the geometric mean of two: that its step is an onset, and that the
    steps after it lie inside a cough. It ends where the inside probability falls. Every decision
    looks only a fixed distance around it, so it does not matter where long audio is cut.
    """
    following, apart, shortest, longest = map(
        grid.steps, (FOLLOWING_S, APART_S, SHORTEST_S, LONGEST_S)
    )
    onsets, inside = logits[:, 0], to_probabilities(logits[:, 1])
    around = sliding_window_view(np.pad(onsets, apart, constant_values=-np.inf), 2 * apart + 1)
    rising = np.diff(onsets, prepend=-np.inf) > 0
    steps = np.flatnonzero(rising & (np.diff(onsets, append=-np.inf) <= 0))
    steps = steps[onsets[steps] == around[steps].max(1)]
    ahead = sliding_window_view(np.pad(inside, (0, following), "edge"), following + 1)[steps]
    probability = np.sqrt(to_probabilities(onsets[steps]) * ahead[:, 1:].mean(1) + 1e-20)
    probability = np.minimum(probability, 1 - 1e-6)
    scores = np.log(probability / (1 - probability))
    rows = []
    for at in np.flatnonzero(scores > LEAST_LOGIT):
        step, level = steps[at], min(0.5, 0.6 * ahead[at].max())
        going_on = inside[step + shortest : step + longest] >= level
        last = min(step + shortest + np.append(going_on, False).argmin(), len(inside))
        rows.append(((step + 0.5) * grid.step_s, last * grid.step_s, scores[at]))
    return np.array(rows).reshape(-1, 3)


@dataclass(frozen=True)
class StepFinder:
    """Finds coughs in audio of any length with a frame detector, whichever runtime holds it.

    Attributes:
        logits: From waveforms `(batch, samples)` to onset and inside logits `(batch, steps, 2)`.
        reach_s: No audio further away changes a step's logits. If that is not known, the audio is
            scored in windows that overlap by half.
        window_s: The length of those windows.
        shortest_s: Shorter audio is padded to this length.
        calibration: The slope and the offset of a candidate's logit.
    """

    logits: Callable[[np.ndarray], np.ndarray]
    grid: StepGrid
    reach_s: float | None
    window_s: float
    shortest_s: float
    calibration: Sequence[float]

    @property
    def sample_rate(self) -> int:
        return self.grid.sample_rate

    @property
    def context_s(self) -> float:
        own, margin = self._piece_and_margin()
        return (margin + (own if self.reach_s is None else 0)) / self.sample_rate + LONGEST_S

    def find(self, audio: gate.GatedAudio, threshold: float) -> Iterator[Candidate]:
        """The detector's candidates. It skips only audio in which nothing at all is heard."""
        rate, frame_s = self.sample_rate, gate.FRAME_S
        context, active = math.ceil(round(self.context_s / frame_s, 6)), audio.active.copy()
        active[: round(audio.own[0] / frame_s)] = False
        active[math.ceil(audio.own[1] / frame_s) :] = False
        begin, end = (round(seconds * rate) for seconds in audio.recorded)
        for first, last in runs(active, 2 * context):
            origin = max(round((first - context) * frame_s * rate), begin)
            seconds = round((last + context) * frame_s - origin / rate, 6)
            size = math.ceil(seconds / _SIZES_S) * _SIZES_S * rate
            samples = audio.samples[origin : min(origin + size, end)]
            for start, stop, score in self.candidates(samples, audio.first + origin).tolist():
                start, stop = start + origin / rate, stop + origin / rate
                if first <= (frame := int(round(start / frame_s, 6))) < last and active[frame]:
                    # Rounded, because the last bits of a convolution depend on its length.
                    yield start, stop, round(score, 5)

    def candidates(self, samples: np.ndarray, first: int = 0) -> np.ndarray:
        """Every sound that may be a cough, as a row of start, end and probability.

        Args:
            samples: At the detector's sample rate. Times count from their beginning.
            first: Their place in the recording, so that it does not matter where that was cut.
        """
        skip = -first % self.grid.period
        peaks = find_peaks(self._step_logits(samples[skip:], first + skip), self.grid)
        times = peaks[:, :2] + skip / self.sample_rate
        return np.column_stack([times, to_probabilities(peaks[:, 2], self.calibration)])

    def _piece_and_margin(self) -> tuple[int, int]:
        """In samples: how much is scored at a time, and how much more is heard on either side."""
        grid, own_s, margin_s = self.grid, self.window_s / 2, self.window_s / 4
        if self.reach_s is not None:
            own_s, margin_s = _PIECE_S, self.reach_s
        margin_s = max(margin_s, (grid.skipped + 2 * grid.per_period) * grid.step_s)
        own, margin = (round(s * grid.sample_rate / grid.period) for s in (own_s, margin_s))
        return own * grid.period, margin * grid.period

    def _step_logits(self, samples: np.ndarray, first: int) -> np.ndarray:
        """The logits of all steps, `(steps, 2)`. Windows lie on a grid fixed to the recording."""
        grid, (own, margin) = self.grid, self._piece_and_margin()
        shortest = round(self.shortest_s * grid.sample_rate)
        starts = range(-(first % own) if self.reach_s is None else 0, len(samples), own)
        spans = [(max(at - margin, 0), min(at + own + margin, len(samples))) for at in starts]
        # One more sample completes the last frame.
        pieces = [padded(samples[a:b], 0, max(b - a, shortest) + 1) for a, b in spans]
        outputs: list[np.ndarray] = []
        for _, group in groupby(pieces, len):
            alike = list(group)
            for at in range(0, len(alike), _WINDOWS_AT_ONCE):
                outputs += list(self.logits(np.stack(alike[at : at + _WINDOWS_AT_ONCE])))
        parts = [np.full((grid.skipped, 2), _NO_COUGH, np.float32)]
        for at, (begin, _), output in zip(starts, spans, outputs, strict=True):
            steps = ((x - begin) // grid.period * grid.per_period for x in (at, at + own))
            parts.append(output[slice(*(max(step - grid.skipped, 0) for step in steps))])
        count = max(math.ceil(len(samples) * grid.per_period / grid.period), 1)
        return np.concatenate(parts)[:count]
