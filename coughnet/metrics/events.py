"""Compare detected coughs with labelled ones, event by event and as counts.

Spans are `(events, 2)` arrays of start and end in seconds, sorted by start.
"""

import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from coughnet.metrics.classification import ratio

BOUT_PAUSE_S = 2.0
_FRAME_S = 0.05
_UNKNOWN_SLACK_S = 0.25
# Leamy: two 500 ms windows must overlap by more than 30%, so their starts differ by under 350 ms.
OVERLAP_TOLERANCE_S = 0.5 * (1 - 0.3) - 1e-6
_ROUNDING_S = 1e-9


class _Timed(Protocol):
    @property
    def start(self) -> float: ...

    @property
    def end(self) -> float: ...


def spans_of(sounds: Iterable[_Timed]) -> np.ndarray:
    """The start and end of each label or detection, `(events, 2)` even if there is none."""
    return np.array([(sound.start, sound.end) for sound in sounds]).reshape(-1, 2)


def match_onsets(truth: np.ndarray, found: np.ndarray, tolerance_s: float) -> np.ndarray:
    """Match one to one the spans whose starts lie within the tolerance: `(pairs, 2)` positions."""
    reach = tolerance_s + _ROUNDING_S
    return match_overlaps(truth[:, :1] + [0, reach], found[:, :1] + [0, reach])


def match_overlaps(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """One-to-one pairs of spans that overlap. On a line, taking the earliest pair is optimal."""
    pairs, i, j = [], 0, 0
    while i < len(truth) and j < len(found):
        if found[j, 1] <= truth[i, 0]:
            j += 1
        elif truth[i, 1] <= found[j, 0]:
            i += 1
        else:
            pairs.append((i, j))
            i, j = i + 1, j + 1
    return np.array(pairs, int).reshape(-1, 2)


def without_partner(
    truth: np.ndarray, found: np.ndarray, partner: np.ndarray, tolerance_s: float
) -> np.ndarray:
    """Drop detections of a partner's coughs, which are neither right nor wrong."""
    spare = np.setdiff1d(np.arange(len(found)), match_onsets(truth, found, tolerance_s)[:, 1])
    return np.delete(found, spare[match_onsets(partner, found[spare], tolerance_s)[:, 1]], axis=0)


def begin_within(onsets_s: np.ndarray, spans: np.ndarray, slack_s: float = 0.0) -> np.ndarray:
    """Which onsets lie in one of the spans, or within the slack of one. The spans may overlap."""
    begun = np.sort(spans[:, 0] - slack_s).searchsorted(onsets_s, "right")
    return begun > np.sort(spans[:, 1] + slack_s).searchsorted(onsets_s)


def in_known_time(onsets_s: np.ndarray, truth: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Which detections can be judged: those clear of unknown time, or at a labelled cough."""
    at_cough = begin_within(onsets_s, truth[:, [0, 0]], _UNKNOWN_SLACK_S)
    return at_cough | ~begin_within(onsets_s, unknown - [_UNKNOWN_SLACK_S, 0])


def taken_for_coughs(
    others: np.ndarray, truth: np.ndarray, found: np.ndarray, tolerance_s: float
) -> np.ndarray:
    """Which other sounds have a false cough that begins in them, or within the tolerance before."""
    false = np.delete(found[:, 0], match_onsets(truth, found, tolerance_s)[:, 1])
    # A point label has no length, so it gets the tolerance after it too.
    ends = np.maximum(others[:, 1], others[:, 0] + tolerance_s)
    return false.searchsorted(ends, "right") > false.searchsorted(others[:, 0] - tolerance_s)


def false_scores(
    truth: np.ndarray, partner: np.ndarray, candidates: np.ndarray, tolerance_s: float = 0.25
) -> np.ndarray:
    """The scores of those candidates (start, end, score) that match no labelled cough."""
    false = np.ones(len(candidates), bool)
    for onset in np.concatenate([truth[:, 0], partner[:, 0]]):
        near = np.flatnonzero(false & (np.abs(candidates[:, 0] - onset) <= tolerance_s))
        if len(near):
            false[near[candidates[near, 2].argmax()]] = False
    return candidates[false, 2]


def bout_numbers(spans: np.ndarray) -> np.ndarray:
    """Each cough's bout, numbered from 0. A pause of 2 s ends one, as with Lúcio's epochs."""
    pauses = spans[1:, 0] - np.maximum.accumulate(spans[:, 1])[:-1]
    return np.concatenate([[0], np.cumsum(pauses >= BOUT_PAUSE_S - _ROUNDING_S)])[: len(spans)]


def bouts(spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each bout's span and number of coughs."""
    _, firsts, sizes = np.unique(bout_numbers(spans), return_index=True, return_counts=True)
    return np.column_stack([spans[firsts, 0], np.maximum.reduceat(spans[:, 1], firsts)]), sizes


def bout_peak_energies(spans: np.ndarray, peaks_db: np.ndarray) -> np.ndarray:
    """For each bout, the mean square of its loudest 10 ms, from each cough's peak in dB."""
    firsts = np.unique(bout_numbers(spans), return_index=True)[1]
    return 10 ** (np.maximum.reduceat(peaks_db, firsts) / 10)


def frames_inside(spans: np.ndarray, count: int, hop_s: float = _FRAME_S) -> np.ndarray:
    """Lúcio's rule: a 50 ms frame belongs to an event if more than half of it lies inside."""
    inside = np.zeros(count, bool)
    for start, end in spans:
        near = np.arange(max(int((start - _FRAME_S) / hop_s), 0), min(int(end / hop_s) + 1, count))
        covered = np.minimum(near * hop_s + _FRAME_S, end) - np.maximum(near * hop_s, start)
        inside[near] |= covered > _FRAME_S / 2 + _ROUNDING_S
    return inside


def runs(mask: np.ndarray, gap: int = 0) -> list[tuple[int, int]]:
    """Where each stretch of true values begins and ends, bridging up to `gap` false ones."""
    true = np.flatnonzero(mask)
    groups = np.split(true, np.flatnonzero(np.diff(true) > gap + 1) + 1)
    return [(int(group[0]), int(group[-1]) + 1) for group in groups if len(group)]


def match_counts(
    truth: np.ndarray, found: np.ndarray, tolerance_s: float
) -> tuple[dict[str, int], np.ndarray]:
    """A recording's hits, labels and detections by level, and the matched bouts' timing errors.

    The levels are onset, frame, bout and fit, with keys such as `bout_hits`. A fit is a bout of
    several coughs, and that level counts the single labels and detections within fits.
    """
    onsets = match_onsets(truth, found, tolerance_s)
    count = int(np.concatenate([truth, found]).max(initial=0) / _FRAME_S) + 1
    frames = frames_inside(truth, count), frames_inside(found, count)
    (true_bouts, sizes), (found_bouts, _) = bouts(truth), bouts(found)
    paired = match_overlaps(true_bouts, found_bouts)
    in_fit = np.repeat(sizes > 1, sizes)
    fits = true_bouts[sizes > 1] + [-tolerance_s, tolerance_s]
    begun = np.searchsorted(fits[:, 0], found[:, 0], "right")
    ended = np.searchsorted(fits[:, 1], found[:, 0], "left")
    levels = {
        "onset": (len(onsets), len(truth), len(found)),
        "frame": ((frames[0] & frames[1]).sum(), frames[0].sum(), frames[1].sum()),
        "bout": (len(paired), len(true_bouts), len(found_bouts)),
        "fit": (in_fit[onsets[:, 0]].sum(), in_fit.sum(), (begun > ended).sum()),
    }
    counts = {
        f"{level}_{part}": int(value)
        for level, values in levels.items()
        for part, value in zip(("hits", "true", "found"), values, strict=True)
    }
    counts["overlap_hits"] = len(match_onsets(truth, found, OVERLAP_TOLERANCE_S))
    return counts, found_bouts[paired[:, 1]] - true_bouts[paired[:, 0]]


def concordance(reference: np.ndarray, measured: np.ndarray) -> float:
    """Lin's concordance coefficient: 1 only if the counts are equal, not merely proportional.

    It is NaN where the reference counts do not vary, since any count would then score 0.
    """
    if len(set(reference)) < 2:
        return math.nan
    covariance = np.mean((reference - reference.mean()) * (measured - measured.mean()))
    spread = reference.var() + measured.var() + (reference.mean() - measured.mean()) ** 2
    return ratio(2 * covariance, spread)
