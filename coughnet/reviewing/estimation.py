"""Each patient's precision and corrected count, from the random part of a review."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from coughnet.formats.manifest import UNSURE
from coughnet.metrics.survey import Stratum, estimate_total
from coughnet.reviewing.answers import COUGH, PARTNERS
from coughnet.reviewing.selection import COUNTED, STRATA


def estimates(
    items: pd.DataFrame, strata: pd.DataFrame, known_coughs: Mapping[str, int]
) -> pd.DataFrame:
    """A row per patient. Items that were picked for their doubt would bias it, and are not used.

    Args:
        items: With `patient`, `picked` and `answer`, which is empty where there is none.
        strata: As in `Selection`.
    """
    heard = items[items["answer"] != ""]
    rows = []
    for patient, own in strata.groupby("patient", sort=False):
        theirs = heard[heard["patient"] == patient]
        answers = {name: theirs["answer"][theirs["picked"] == name].to_numpy() for name in STRATA}
        sizes = dict(zip(own["stratum"], own["sounds"].astype(int), strict=True))
        rows.append({"patient": patient, **_figures(sizes, answers, known_coughs.get(patient, 0))})
    return pd.DataFrame(rows)


def _stratum(size: int, answers: np.ndarray) -> Stratum:
    return Stratum(size, len(answers), (answers == COUGH).sum(), (answers == UNSURE).sum())


def _with_ends(name: str, values: Any) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


def _figures(sizes: dict[str, int], answers: dict[str, np.ndarray], known: int) -> dict[str, Any]:
    counted, *rejected = (_stratum(sizes[name], answers[name]) for name in STRATA)
    # A partner's cough is neither right nor wrong for the model, but it is not the patient's.
    judged = answers[COUNTED][answers[COUNTED] != PARTNERS]
    size = round(counted.size * len(judged) / max(counted.heard, 1))
    precision = np.array(estimate_total([_stratum(size, judged)])) / (size or np.nan)
    every = np.concatenate(list(answers.values()))
    return {
        "counted": counted.size + known,
        **_with_ends("precision", precision),
        **_with_ends("corrected", [known + n for n in estimate_total([counted, *rejected])]),
        **_with_ends("missed", estimate_total(rejected)),
        "rejected": sum(each.size for each in rejected),
        "heard_counted": counted.heard,
        "heard_rejected": sum(each.heard for each in rejected),
        "partner": (every == PARTNERS).sum(),
        "unsure": (every == UNSURE).sum(),
    }


def limits(has_rejected: bool) -> list[str]:
    """What such a sample cannot show."""
    unseen = (
        "A cough that the model gave no score at all is in no sample, so the true count may be "
        "higher still. Only listening to whole recordings finds those."
        if has_rejected
        else "This count kept no rejected sounds, so the corrected count includes no missed cough."
    )
    return [
        unseen,
        "The figures are for all of a patient's recordings together, and not for any one night.",
        "The intervals allow for chance in the sampling, but not for a listener's mistakes.",
        "The figures describe the model that made this count. A model tuned on these answers "
        "needs a new count and a new sample.",
    ]
