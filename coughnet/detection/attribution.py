"""Say of each cough in a recording whether it is the patient's or the partner's."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from coughnet.audio.windows import windows
from coughnet.detection.findings import Findings

PATIENT, PARTNER, UNSURE = "patient", "partner", "unsure"
WHOSE_CODES = {PATIENT: 0.0, UNSURE: 0.5, PARTNER: 1.0}
"""As findings store them."""

RATE = 8000

Attribute = Callable[[np.ndarray, float], str]
"""From samples at `RATE`, and the time at which a cough begins in them, to whose it is."""

_LEAD_S, _SAMPLES = 0.5, 2 * RATE


def attributed(found: Findings, blocks: Iterable[np.ndarray], whose: Attribute) -> Findings:
    """The findings, with each cough's `whose`. `blocks` are the same recording again, at `RATE`."""
    firsts = [max(round((cough.start - _LEAD_S) * RATE), 0) for cough in found.coughs]
    sounds = windows(blocks, firsts, _SAMPLES)
    coughs = [
        replace(cough, whose=WHOSE_CODES[whose(sound, cough.start - first / RATE)])
        for cough, first, sound in zip(found.coughs, firsts, sounds, strict=True)
    ]
    return replace(found, coughs=coughs, attributed=True)


def whose_words(codes: np.ndarray) -> np.ndarray:
    """Empty for a sound that was not attributed."""
    return np.select([codes == code for code in WHOSE_CODES.values()], list(WHOSE_CODES), "")
