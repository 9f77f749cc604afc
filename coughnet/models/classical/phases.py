"""Label the 25 ms bins of training snippets with the phases of a cough.

The states are Teyhouee and Osgood's: A explosive, B intermediate, C voiced, D the pause after a
cough within a bout, and E everything else.
"""

import math
from pathlib import Path

import numpy as np
import pandas as pd

from coughnet.audio.onsets import STEP_S, find_coughs, sharpest_onset_s
from coughnet.common.text import key
from coughnet.features.classical import BIN_S
from coughnet.formats.labels.vocabulary import PHASES, Track, Vocabulary, read_track
from coughnet.metrics.events import BOUT_PAUSE_S, spans_of

A, B, C, D, E = range(5)
_FALL_DB, _RISE_DB = 6.0, 1.0
_EXPLOSION_S, _USUAL_COUGH_S = 0.05, 0.3

Span = tuple[float, float]


class Labeller:
    """Takes coughs and phases from a row's `phases` file, or else finds them in its envelope."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.rows = list(rows[["label", "start", "phases", "file"]].itertuples(index=False))
        pairs = {(row.phases, row.file) for row in self.rows if row.phases}
        lenient = Vocabulary(strict=False)  # The rows' own labels have settled what is a cough.
        self.tracks = {pair: read_track(Path(pair[0]), Path(pair[1]), lenient) for pair in pairs}
        self.spans = {pair: spans_of(track.coughs) for pair, track in self.tracks.items()}

    def _track(self, number: int) -> Track:
        return self.tracks.get((self.rows[number].phases, self.rows[number].file), Track())

    def _labelled(self, number: int, first_s: float, last_s: float) -> list[Span]:
        """The label file's coughs that touch a stretch. All times are seconds into the snippet."""
        row = self.rows[number]
        spans = self.spans.get((row.phases, row.file), np.empty((0, 2))) - row.start
        return list(map(tuple, spans[(spans[:, 1] > first_s) & (spans[:, 0] < last_s)].tolist()))

    def bounded_coughs(self) -> np.ndarray:
        """How many cough snippets have boundaries from a label file, and how many there are."""
        known = [bool(self._labelled(at, 0, 1)) for at, row in enumerate(self.rows) if row.label]
        return np.array([sum(known), len(known)])

    def coughs(self, number: int, level_db: np.ndarray) -> list[Span]:
        """Each cough's start and end. Labelled ones include their neighbours in a bout."""
        length = len(level_db) * BIN_S
        if not self.rows[number].label or self._labelled(number, 0, length):
            return self._labelled(number, -BOUT_PAUSE_S, length + BOUT_PAUSE_S)
        centres = (np.arange(len(level_db)) + 0.5) * BIN_S
        level = np.interp(np.arange(0, length, STEP_S), centres, level_db)
        spans = [(sound.start, sound.end) for sound in find_coughs(level)]
        if not spans or spans[0][0] > length / 2:  # The label says that one begins before that.
            onset = sharpest_onset_s(level, 0.0, length / 2)
            spans.insert(0, (onset, min([onset + _USUAL_COUGH_S, *(start for start, _ in spans)])))
        return spans

    def _phases(self, number: int, cough: Span) -> list[tuple[float, float, int]]:
        start = self.rows[number].start
        return [
            (phase.start - start, phase.end - start, PHASES[key(phase.label)])
            for phase in self._track(number).phases
            if cough[0] - 0.05 <= phase.start - start < cough[1]
        ]

    def explosions(self, number: int, level_db: np.ndarray) -> list[Span]:
        """The labelled explosive phases, or the first 50 ms of each cough."""
        spans = []
        for cough in self.coughs(number, level_db):
            given = [
                (start, end) for start, end, state in self._phases(number, cough) if state == A
            ]
            spans += given or [(cough[0], cough[0] + _EXPLOSION_S)]
        return spans

    def states(self, number: int, level_db: np.ndarray) -> np.ndarray:
        """A state for each bin."""
        states, coughs = np.full(len(level_db), E), self.coughs(number, level_db)
        for place, cough in enumerate(coughs):
            first, last = _bins(*cough)
            # The model has no step from C to E, so even a bout's last cough passes through D.
            following = coughs[place + 1][0] if coughs[place + 1 :] else math.inf
            in_bout = following - cough[1] < BOUT_PAUSE_S
            states[slice(*_bins(cough[1], following if in_bout else cough[1] + BIN_S))] = D
            cut_off = cough[0] < -_EXPLOSION_S, last > len(level_db)
            states[first:last] = split_by_amplitude(level_db[first:last], *cut_off)
            for start, end, state in self._phases(number, cough):
                states[slice(*_bins(start, end))] = state
        return states


def _bins(start: float, end: float) -> tuple[int, int]:
    first, last = (max(math.ceil(time / BIN_S - 0.5), 0) for time in (start, end))
    return first, last


def split_by_amplitude(
    level_db: np.ndarray, begun: bool = False, unfinished: bool = False
) -> np.ndarray:
    """A until the fall after the first peak, B until the next rise, C to the end.

    Args:
        begun: The explosion lies before these bins, so that none of them is A.
        unfinished: The cough goes on after these bins, so that B and C may be yet to come.
    """
    count = len(level_db)
    if count < 3 and not (begun or unfinished):
        return np.arange(count)
    fallen = np.flatnonzero(level_db < np.maximum.accumulate(level_db) - _FALL_DB)
    if begun:
        b = 0
    elif unfinished:
        b = fallen[0] if len(fallen) else count
    else:
        b = min(fallen[0] if len(fallen) else count // 3, count - 2)
    risen = np.flatnonzero(np.diff(level_db[b:]) > _RISE_DB)
    without_rise = count if unfinished else 0 if begun else max((b + count) // 2, b + 1)
    c = b + 1 + risen[0] if len(risen) else without_rise
    return np.repeat([A, B, C], [b, c - b, count - c])
