"""Each patient's precision and corrected count, from the random part of a review."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.errors import examples
from coughnet.formats.manifest import UNSURE
from coughnet.metrics.survey import Stratum, estimate_total
from coughnet.reviewing.answers import COUGH, PARTNERS
from coughnet.study.snippets import COUNTED, LEFT_OUT, NEAR_MISS, REJECTED, STRATA, WHOSE_UNSURE


def estimates(
    items: pd.DataFrame, strata: pd.DataFrame, known_coughs: Mapping[str, int]
) -> pd.DataFrame:
    """A row per patient. Items that were picked for their doubt would bias it, and are not used.

    Args:
        items: With `patient`, `picked`, `stands_for` and `answer`, which may be empty.
        strata: As in `Selection`.
    """
    heard = items[items["answer"] != ""]
    rows = []
    for patient, own in strata.groupby("patient", sort=False):
        theirs = heard[heard["patient"] == patient]
        answers = {name: theirs[theirs["picked"] == name] for name in STRATA}
        sizes = dict(zip(own["stratum"], own["sounds"].astype(int), strict=True))
        rows.append({"patient": patient, **_figures(sizes, answers, known_coughs.get(patient, 0))})
    return pd.DataFrame(rows)


def _stratum(size: int, items: pd.DataFrame, hit: str = COUGH) -> Stratum:
    """A sample with unequal weights counts as the smaller one that is as precise, after Kish."""
    weights, kinds = items["stands_for"].to_numpy(), [items["answer"] == w for w in (hit, UNSURE)]
    if not len(items) or not np.ptp(weights):
        return Stratum(size, len(items), *(kind.sum() for kind in kinds))
    heard = min(int(weights.sum() ** 2 / np.square(weights).sum()), size)
    return Stratum(size, heard, *(heard * np.average(kind, weights=weights) for kind in kinds))


def _with_ends(name: str, values: Any) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


def _precision(samples: Sequence[tuple[int, pd.DataFrame]]) -> np.ndarray:
    """A partner's cough is neither right nor wrong for the model, but it is not the patient's."""
    strata = []
    for size, items in samples:
        if size and not len(items):
            return np.full(3, np.nan)
        judged = items[items["answer"] != PARTNERS]
        share = judged["stands_for"].sum() / (items["stands_for"].sum() or 1)
        strata.append(_stratum(round(size * share), judged))
    return np.array(estimate_total(strata)) / (sum(each.size for each in strata) or np.nan)


def _figures(sizes: dict[str, int], answers: dict[str, pd.DataFrame], known: int) -> dict[str, Any]:
    counted, left_out, rejected = (
        [(sizes[name], answers[name]) for name in names if name in sizes]
        for names in ([COUNTED, WHOSE_UNSURE], [LEFT_OUT], [NEAR_MISS, REJECTED])
    )

    def total(samples: Sequence[tuple[int, pd.DataFrame]], hit: str = COUGH) -> Sequence[float]:
        return estimate_total([_stratum(*each, hit) for each in samples])

    every = pd.concat(answers.values())["answer"]
    figures = {
        "counted": sum(size for size, _ in counted) + known,
        **_with_ends("precision", _precision(counted)),
        **_with_ends("corrected", [known + n for n in total(counted + left_out + rejected)]),
        **_with_ends("missed", total(rejected)),
        "rejected": sum(size for size, _ in rejected),
        "heard_counted": sum(len(items) for _, items in counted),
        "heard_rejected": sum(len(items) for _, items in rejected),
        "partner": (every == PARTNERS).sum(),
        "unsure": (every == UNSURE).sum(),
    }
    if left_out:
        figures |= {
            "left_out": sizes[LEFT_OUT],
            "heard_left_out": len(answers[LEFT_OUT]),
            **_with_ends("wrongly_left_out", total(left_out)),
            **_with_ends("partner_counted", total(counted, PARTNERS)),
        }
    return figures


def limits(has_rejected: bool, unheard: Sequence[str]) -> list[str]:
    """What such a sample cannot show."""
    unseen = (
        "A cough that the model gave no score at all is in no sample, so the true count may be "
        "higher still. Only listening to whole recordings finds those."
        if has_rejected
        else "This count kept no rejected sounds, so the corrected count includes no missed cough."
    )
    assumed = (
        f"The audio of {examples(unheard)} was not at hand, so its sounds are taken to be like "
        "the patient's others."
    )
    return [
        *([assumed] if unheard else []),
        unseen,
        "The figures are for all of a patient's recordings together, and not for any one night.",
        "The intervals allow for chance in the sampling, but not for a listener's mistakes.",
        "The figures describe the model that made this count. A model tuned on these answers "
        "needs a new count and a new sample.",
    ]
