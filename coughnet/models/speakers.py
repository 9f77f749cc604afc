"""Tell a patient's coughs from a partner's by their timbre, whichever model found them."""

import functools
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy
import torch
from torch import Tensor

from coughnet.audio.onsets import envelope_db, sharpest_onset_s
from coughnet.audio.windows import padded
from coughnet.detection.attribution import PARTNER, PATIENT, RATE, UNSURE
from coughnet.features.logmel import LogMel

LEAD_S, SAMPLES = 0.03, 3640
"""A cough is heard from `LEAD_S` before its onset, for so many samples."""
ONSET_WITHIN_S = 0.09

_PHASE_FRAMES = (0, 6, 15, 41)  # About the explosion, the rush of air, and the voiced end.
_BANDS, _SMOOTH_BANDS, _SMOOTH_SHARE = 48, 6.0, 0.7
_SHRINKAGE = 8.0
_SURE_LOGIT = 0.4


@functools.cache
def _spectrogram() -> LogMel:
    return LogMel(60, sample_rate=RATE, bands=_BANDS, window_s=0.04)


def onset_between(samples: np.ndarray, first_s: float, last_s: float) -> float:
    """Labels and detectors place an onset a little differently, so all are placed again."""
    around = padded(samples, round((first_s - 0.2) * RATE), round((last_s - first_s + 0.6) * RATE))
    return first_s - 0.2 + sharpest_onset_s(envelope_db(around, RATE), 0.2, 0.2 + last_s - first_s)


def cough_at(samples: np.ndarray, onset_s: float) -> Tensor:
    return torch.tensor(padded(samples, round((onset_s - LEAD_S) * RATE), SAMPLES)[None])


def timbres(waveforms: Tensor) -> np.ndarray:
    """The spectrum of each phase of a cough, `(coughs, SAMPLES)` to `(coughs, 144)`.

    The level is taken out, and so is most of the spectrum's broad shape, which a pillow changes.
    Stored checkpoints depend on these very values.
    """
    amplitudes = (_spectrogram()(waveforms).double() / 2).exp().numpy()
    phases = [amplitudes[:, a:b].mean(1) for a, b in pairwise(_PHASE_FRAMES)]
    spectra = np.log(np.stack(phases, axis=1))
    spectra -= spectra.mean(2, keepdims=True)
    spectra -= _SMOOTH_SHARE * scipy.ndimage.gaussian_filter1d(
        spectra, _SMOOTH_BANDS, mode="nearest"
    )
    flat = spectra.reshape(len(spectra), -1)
    return flat / (np.linalg.norm(flat, axis=1, keepdims=True) + 1e-9)


@dataclass(frozen=True)
class Speakers:
    """A linear discriminant of timbres, as a card stores it. Above 0 is the partner.

    Attributes:
        patient: The hashed id of the one patient whose home it suits.
    """

    weights: list[float]
    offset: float
    patient: str = ""

    @classmethod
    def fitted(cls, timbres: np.ndarray, partner: np.ndarray) -> "Speakers":
        """With the two people's means at −1 and 1, however many coughs each has."""
        sides = [timbres[partner == side] for side in (False, True)]
        own, theirs = (side.mean(0) for side in sides)
        scatter = np.cov(sides[0].T) + np.cov(sides[1].T)
        scatter += (_SHRINKAGE * scatter.diagonal().mean() + 1e-9) * np.eye(len(scatter))
        weights = np.linalg.solve(scatter, theirs - own)
        weights *= 2 / (weights @ (theirs - own) + 1e-12)
        return cls(weights.tolist(), float(-weights @ (own + theirs) / 2))

    def scaled(self, factor: float) -> "Speakers":
        return Speakers([factor * weight for weight in self.weights], factor * self.offset)

    def scores(self, timbres: np.ndarray) -> np.ndarray:
        return timbres @ self.weights + self.offset

    def whose(self, samples: np.ndarray, start_s: float) -> str:
        """For the cough that begins about then. The scores must be scaled to log-odds."""
        onset_s = onset_between(samples, start_s - ONSET_WITHIN_S, start_s + ONSET_WITHIN_S)
        (logit,) = self.scores(timbres(cough_at(samples, onset_s)))
        return UNSURE if abs(logit) < _SURE_LOGIT else PARTNER if logit > 0 else PATIENT
