"""Count as den Brinker et al. describe it: classify each second that the gate lets through."""

from collections.abc import Iterator

import numpy as np

from coughnet.audio.onsets import STEP_S, envelope_db, sharpest_onset_s
from coughnet.detection import gate
from coughnet.detection.scan import Scanner
from coughnet.models.proposals import Candidate, GatedAudio

_HOP_S = 0.5
_COUGH_S = 0.35


class SecondsScanner(Scanner):
    """Scores one-second windows that overlap by half, and counts each accepted window once.

    A window asks whether a cough begins in its first half, and those halves tile the recording.
    So two coughs within one half count as one, and a cough near a border may count twice.
    """

    def _candidates(self, segment: GatedAudio) -> Iterator[Candidate]:
        starts = [at for at in np.arange(*segment.own, _HOP_S) if segment.has_event(at, _HOP_S)]
        if not starts:
            return
        level = envelope_db(segment.narrow, gate.RATE)
        scores = self.model.score(segment.snippets(starts, self.model.frontend))
        for start, score in zip(starts, scores.tolist(), strict=True):
            # The paper gives a cough no time. The energy only places it, and never decides.
            around = level[round((start - _HOP_S) / STEP_S) : round((start + 1) / STEP_S)]
            last = _HOP_S + max(min(_HOP_S, segment.own[1] - start) - STEP_S, 0)
            onset = float(start) - _HOP_S + sharpest_onset_s(around, _HOP_S, last)
            yield onset, onset + _COUGH_S, score
