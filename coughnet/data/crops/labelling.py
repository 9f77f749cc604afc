"""Let the model mark the onsets in audio that is only known to hold coughs."""

from dataclasses import replace

import numpy as np

from coughnet.audio.onsets import envelope_db, find_coughs
from coughnet.data.crops.timeline import LEVEL_S, Excerpt
from coughnet.metrics.events import runs

_SURE, _POSSIBLE = 0.6, 0.1
_DOUBT_S = (-0.1, 0.15)
_LOUD_DB = 12.0


def energy_guess(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Candidates by their rise in energy, for a first epoch in which no onset at all is marked."""
    sounds = find_coughs(envelope_db(samples.astype(np.float32), sample_rate))
    return np.array([(sound.start, sound.end, 1.0) for sound in sounds]).reshape(-1, 3)


def labelled(excerpt: Excerpt, candidates: np.ndarray) -> Excerpt:
    """The excerpt with its sure candidates as coughs, and its doubtful ones left out of the loss.

    Args:
        candidates: Rows of start, end and score.
    """
    assert excerpt.holds_cough_s is not None
    scores, early = candidates[:, 2], candidates[:, 0] < excerpt.holds_cough_s
    sure = scores >= _SURE
    if excerpt.holds_cough_s < excerpt.seconds and early.any():  # A person vouches for this one.
        sure[np.argmax(scores * early)] = True
    coughs, unknown = candidates[sure, :2], candidates[~sure & (scores >= _POSSIBLE), :2] + _DOUBT_S
    # A loud sound that the model rejects may be an unusual cough, which must not be unlearnt.
    level = excerpt.level_db()
    loud = np.array(runs(level > level.max() - _LOUD_DB)) * LEVEL_S
    unknown = np.concatenate([unknown, loud + _DOUBT_S])
    coughs[:-1, 1] = np.minimum(coughs[:-1, 1], coughs[1:, 0])
    if not (sure & early).any():
        unknown = np.array([[0, excerpt.seconds]])
    return replace(excerpt, coughs=coughs, unknown=unknown)
