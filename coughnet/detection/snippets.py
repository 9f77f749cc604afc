"""How a snippet model finds coughs: rules say where to listen, and the model scores it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from coughnet.audio import onsets
from coughnet.audio.windows import padded
from coughnet.common.errors import InputError
from coughnet.detection import gate
from coughnet.detection.findings import Candidate
from coughnet.metrics.events import runs

_CONTEXT_S = 4.2
_LEADS_S = (0.1, 0.2, 0.3, 0.45)
_RISE_DB = 6.0  # In a bout, the room still rings with the cough before.
_NEIGHBOUR_S, _WEAKER_DB = 1.5, 12.0
_HOP_S, _COUGH_S, _FRAME_GAP_S = 0.5, 0.35, 0.1


@dataclass(frozen=True)
class _SnippetFinder:
    """Cuts a model's snippets, which are `duration_s` long, out of long audio."""

    sample_rate: int
    duration_s: float

    @property
    def context_s(self) -> float:
        return _CONTEXT_S + 2 * (self.duration_s // 2)

    def _snippets(self, audio: gate.GatedAudio, starts_s: Iterable[float]) -> np.ndarray:
        firsts = (round(start * self.sample_rate) for start in starts_s)
        length = round(self.sample_rate * self.duration_s)
        return np.stack([padded(audio.samples, first, length) for first in firsts])


@dataclass(frozen=True)
class OnsetFinder(_SnippetFinder):
    """Scores each sharp rise in energy, on several snippets that have it in their first half.

    Attributes:
        score: From waveforms `(batch, samples)` to cough probabilities.
    """

    score: Callable[[np.ndarray], np.ndarray]

    def find(self, audio: gate.GatedAudio, threshold: float) -> Iterator[Candidate]:
        level = onsets.envelope_db(audio.narrow, gate.RATE)
        # The step from padding to audio is an onset only if the gate finds an event there.
        first, last = audio.own[0] - 2 * _NEIGHBOUR_S, audio.own[1] + 2 * _NEIGHBOUR_S
        sounds = [
            sound
            for sound in onsets.find_sounds(level, _RISE_DB)
            if first <= sound.start < last and audio.has_event(sound.start, 0.2)
        ]
        if not sounds:
            return
        starts = (sound.start - lead for sound in sounds for lead in _LEADS_S)
        scores = self.score(self._snippets(audio, starts)).reshape(len(sounds), -1)
        scores = scipy.special.expit(scipy.special.logit(scores.clip(1e-12, 1 - 1e-12)).mean(1))
        by_start = {sound.start: float(each) for sound, each in zip(sounds, scores, strict=True)}
        accepted = [sound for sound in sounds if by_start[sound.start] >= threshold]
        rejected = [sound for sound in sounds if by_start[sound.start] < threshold]
        for sound in onsets.explosions(_loud_enough(accepted)) + rejected:
            yield sound.start, sound.end, by_start[sound.start]


def _loud_enough(sounds: list[onsets.Sound]) -> list[onsets.Sound]:
    """Drop breaths and clicks that scored high only because a real cough shares their window."""
    starts, peaks = np.array([(s.start, s.peak_db) for s in sounds]).reshape(-1, 2).T
    near = np.abs(starts - starts[:, None]) < _NEIGHBOUR_S
    return [
        s for s, at in zip(sounds, near, strict=True) if s.peak_db >= peaks[at].max() - _WEAKER_DB
    ]


class SecondsFinder(OnsetFinder):
    """Counts as den Brinker et al. do: it scores the gated seconds, which overlap by half.

    A second asks whether a cough begins in its first half, and those halves tile the recording.
    So two coughs within one half count as one, and a cough near a border may count twice.
    """

    def find(self, audio: gate.GatedAudio, threshold: float) -> Iterator[Candidate]:
        starts = [at for at in np.arange(*audio.own, _HOP_S) if audio.has_event(at, _HOP_S)]
        if not starts:
            return
        level, step_s = onsets.envelope_db(audio.narrow, gate.RATE), onsets.STEP_S
        scores = self.score(self._snippets(audio, starts))
        for start, score in zip(starts, scores.tolist(), strict=True):
            # The paper gives a cough no time. The energy only places it, and never decides.
            around = level[round((start - _HOP_S) / step_s) : round((start + 1) / step_s)]
            last = _HOP_S + max(min(_HOP_S, audio.own[1] - start) - step_s, 0)
            onset = float(start) - _HOP_S + onsets.sharpest_onset_s(around, _HOP_S, last)
            yield onset, onset + _COUGH_S, score


def snippet_finder(
    method: str, sample_rate: int, duration_s: float, score: Callable[[np.ndarray], np.ndarray]
) -> OnsetFinder:
    """The finder for one of `count`'s methods, for a model that only scores whole snippets."""
    if method == "frames":
        raise InputError(
            "This model makes no frame decisions; only knn and hmm do. Use --method model."
        )
    if method == "seconds" and duration_s != 1:
        raise InputError("This model does not score single seconds. Use --method model.")
    return (SecondsFinder if method == "seconds" else OnsetFinder)(sample_rate, duration_s, score)


@dataclass(frozen=True)
class FrameFinder(_SnippetFinder):
    """Joins the middle halves of overlapping snippets. Each run of cough frames is a cough.

    Attributes:
        decide: From waveforms to each frame's cough probability, and the frames' step in seconds.
    """

    decide: Callable[[np.ndarray], tuple[np.ndarray, float]]

    def find(self, audio: gate.GatedAudio, threshold: float) -> Iterator[Candidate]:
        grid = np.arange(audio.own[0] - 2, audio.own[1] + 2, _HOP_S)
        starts = [start for start in grid if audio.has_event(start, 1)]
        if not starts:
            return
        decided, step_s = self.decide(self._snippets(audio, starts))
        hop = round(_HOP_S / step_s)
        track = np.zeros(round((grid[-1] + 1) / step_s))
        for start, frames in zip(starts, decided, strict=True):
            track[round(start / step_s) + hop // 2 :][:hop] = frames[hop // 2 :][:hop]
        for first, last in runs(track >= threshold, round(_FRAME_GAP_S / step_s)):
            yield first * step_s, last * step_s, float(track[first:last].max())
