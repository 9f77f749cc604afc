"""Say of each cough in a recording whether it is the patient's or the partner's."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.audio.stream import stream, windows
from coughnet.detection.findings import Findings
from coughnet.metrics.classification import ratio
from coughnet.metrics.events import match_onsets
from coughnet.models.speakers import PARTNER, PATIENT, RATE, UNSURE, Speakers

WHOSE_CODES = {PATIENT: 0.0, UNSURE: 0.5, PARTNER: 1.0}
"""As findings store them."""

_LEAD_S, _SAMPLES = 0.5, 2 * RATE


def attributed(found: Findings, file: Path, speakers: Speakers) -> Findings:
    """The file is read again, so that a cough sounds as in `finetune`, whatever model found it."""
    firsts = [max(round((cough.start - _LEAD_S) * RATE), 0) for cough in found.coughs]
    sounds = windows(stream(file, RATE), firsts, _SAMPLES)
    coughs = [
        replace(cough, whose=WHOSE_CODES[speakers.whose(sound, cough.start - first / RATE)])
        for cough, first, sound in zip(found.coughs, firsts, sounds, strict=True)
    ]
    return replace(found, coughs=coughs, attributed=True)


def whose_words(codes: np.ndarray) -> np.ndarray:
    """Empty for a sound that was not attributed."""
    return np.select([codes == code for code in WHOSE_CODES.values()], list(WHOSE_CODES), "")


def whose_pairs(
    patient: np.ndarray, partner: np.ndarray, found: pd.DataFrame, tolerance_s: float
) -> list[tuple[str, str]]:
    """For each labelled span that one of the events `found` matches: whose it is, and was said."""
    labelled = sorted([(s, PATIENT) for s in patient[:, 0]] + [(s, PARTNER) for s in partner[:, 0]])
    onsets = np.reshape([start for start, _ in labelled], (-1, 1))
    matches = match_onsets(onsets, found[["start"]].to_numpy(), tolerance_s)
    return [(labelled[true][1], found["whose"].iloc[at]) for true, at in matches]


def whose_figures(pairs: Sequence[tuple[str, str]]) -> dict[str, Any]:
    """To whom each person's coughs went, and the share that is right, where unsure is half."""
    counts, people = Counter(pairs), (PATIENT, PARTNER)
    right = sum(counts[who, who] + counts[who, UNSURE] / 2 for who in people)
    columns = {"to_patient": PATIENT, "unsure": UNSURE, "to_partner": PARTNER}
    rows = [{"labelled": who} | {k: counts[who, v] for k, v in columns.items()} for who in people]
    return {"whose": rows, "whose_accuracy": ratio(right, len(pairs))}
