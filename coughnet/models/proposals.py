"""Long audio as a model gets it, and the rules by which a snippet model finds its coughs."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from coughnet.audio.onsets import Sound, envelope_db, explosions, find_sounds
from coughnet.audio.stream import padded
from coughnet.features.base import FrontEnd

Candidate = tuple[float, float, float]
"""The start, end and score of a sound that may be a cough."""

CONTEXT_S = 6
_LEADS_S = (0.1, 0.2, 0.3, 0.45)
_RISE_DB = 6.0  # In a bout, the room still rings with the cough before.
_NEIGHBOUR_S, _WEAKER_DB = 1.5, 12.0


@dataclass(frozen=True)
class GatedAudio:
    """A stretch of a recording with its margins. Times are seconds from the first margin's start.

    Attributes:
        samples: At the model's rate. The first of them is number `first` of the recording.
        narrow: The same at the gate's rate, `narrow_rate`.
        events: For each of the gate's frames, `frame_s` apart, whether it holds a sound event.
        active: Likewise, whether anything at all rises above the background near it.
        own: The stretch whose coughs are wanted.
        recorded: The stretch that is audio, and not padding.
    """

    samples: np.ndarray
    first: int
    narrow: np.ndarray
    narrow_rate: int
    events: np.ndarray
    active: np.ndarray
    frame_s: float
    own: tuple[float, float]
    recorded: tuple[float, float]

    def has_event(self, start: float, seconds: float) -> bool:
        first = max(round(start / self.frame_s), 0)
        return bool(self.events[first : first + round(seconds / self.frame_s)].any())

    def snippets(self, starts: Iterable[float], frontend: FrontEnd) -> Tensor:
        firsts = (round(start * frontend.sample_rate) for start in starts)
        return torch.from_numpy(
            np.stack([padded(self.samples, f, frontend.samples) for f in firsts])
        )


def by_onsets(
    audio: GatedAudio, frontend: FrontEnd, score: Callable[[Tensor], np.ndarray], threshold: float
) -> Iterator[Candidate]:
    """Score each sharp onset on overlapping windows that have it in their first half."""
    level = envelope_db(audio.narrow, audio.narrow_rate)
    # The step from padding to audio is an onset only if the gate finds an event there.
    first, last = audio.own[0] - 2 * _NEIGHBOUR_S, audio.own[1] + 2 * _NEIGHBOUR_S
    sounds = [
        s
        for s in find_sounds(level, _RISE_DB)
        if first <= s.start < last and audio.has_event(s.start, 0.2)
    ]
    if not sounds:
        return
    starts = (sound.start - lead for sound in sounds for lead in _LEADS_S)
    scores = score(audio.snippets(starts, frontend)).reshape(len(sounds), -1)
    scores = scipy.special.expit(scipy.special.logit(scores.clip(1e-12, 1 - 1e-12)).mean(1))
    by_start = {sound.start: float(each) for sound, each in zip(sounds, scores, strict=True)}
    accepted = [sound for sound in sounds if by_start[sound.start] >= threshold]
    rejected = [sound for sound in sounds if by_start[sound.start] < threshold]
    for sound in explosions(_loud_enough(accepted)) + rejected:
        yield sound.start, sound.end, by_start[sound.start]


def _loud_enough(sounds: list[Sound]) -> list[Sound]:
    """Drop breaths and clicks that scored high only because a real cough shares their window."""
    starts, peaks = np.array([(s.start, s.peak_db) for s in sounds]).reshape(-1, 2).T
    near = np.abs(starts - starts[:, None]) < _NEIGHBOUR_S
    return [
        s for s, at in zip(sounds, near, strict=True) if s.peak_db >= peaks[at].max() - _WEAKER_DB
    ]
