"""Each patient's precision and corrected count, from the random part of a review."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.errors import examples
from coughnet.common.files import read_result_table
from coughnet.formats.manifest import UNSURE
from coughnet.formats.paths import COUNT_FOLDER, audio_id_of
from coughnet.metrics.survey import Stratum, estimate_total
from coughnet.reviewing.answers import COUGH, EARLIER_ANSWERS, PARTNERS, read_answers
from coughnet.study.snippets import (
    COUNTED,
    LEFT_OUT,
    NEAR_MISS,
    REJECTED,
    STRATA,
    UNSCORED,
    WHOSE_UNSURE,
)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Estimate:
    """What the answers to a review show.

    Attributes:
        table: A row per patient, as `estimates.csv` has it.
        notices: Warnings about these answers.
        summary: How many items were answered, the table's rows, and the `limits` of the method.
    """

    table: pd.DataFrame
    notices: list[str]
    summary: dict[str, Any]


def estimate_counts(folder: Path, review: dict[str, Any], answers: Path) -> Estimate:
    """Estimate from the review in `folder`, whose summary is `review`, and its saved answers."""
    items = read_result_table(folder / "items.csv", later=["stands_for"])
    items["stands_for"] = items["stands_for"].replace(0, 1)
    items["answer"] = read_answers(answers, items)
    asked, answered, notices = len(items), int((items["answer"] != "").sum()), []
    if answered < asked:
        notices.append(
            f"{asked - answered} of the {asked} items have no answer in {answers}. If you have "
            "answered more since, save again, and give the newest file."
        )
    if review.get("events_id") and COUNT_FOLDER in items:
        count = items[COUNT_FOLDER].iloc[0]
        if audio_id_of(Path(count, "events.csv")) not in (None, review["events_id"]):
            notices.append(
                f"{count} has changed since this review, whose estimates are for the count as it "
                "was. For the present one, review it again with --answers."
            )
    if (folder / EARLIER_ANSWERS).exists():
        # Only as far as the listener came, so that the sample stays random.
        earlier = read_result_table(folder / EARLIER_ANSWERS, ["stands_for", "place"])
        items = pd.concat([items, earlier[earlier["place"] <= answered]])
    strata = read_result_table(folder / "strata.csv", ["sounds"])
    table = estimates(items, strata, review["known_coughs"])
    if "poorly_heard" in table and len(poorly := table["patient"][table["poorly_heard"]]):
        notices.append(
            f"By these answers, the model may miss many coughs of {examples(list(poorly))}. "
            "So the corrected count also covers the sounds that it gave no score, which widens "
            "the interval. To narrow it, review more sounds of each, with --patients."
        )
    for notice in notices:
        _log.warning(notice)
    summary = {
        "answers": answered,
        "unanswered": asked - answered,
        "random_answers": int(table.filter(like="heard_").to_numpy().sum()),
        "patients": table.to_dict("records"),
        "limits": _limits(review["has_rejected"], "unscored" in table, review.get("unheard", [])),
    }
    return Estimate(table, notices, summary)


def estimates(
    items: pd.DataFrame, strata: pd.DataFrame, known_coughs: Mapping[str, int]
) -> pd.DataFrame:
    """A row per patient, from the random items alone. The uncertain ones would bias it.

    Args:
        items: With `patient`, `picked`, `stands_for` and `answer`, which may be empty.
        strata: How many `sounds` each `patient` has in each `stratum`.
    """
    heard = items[items["answer"] != ""]
    rows = []
    for patient, own in strata.groupby("patient", sort=False):
        theirs = heard[heard["patient"] == patient]
        answers = {name: theirs[theirs["picked"] == name] for name in STRATA}
        sizes = dict(zip(own["stratum"], own["sounds"].astype(int), strict=True))
        rows.append(
            {"patient": patient, **_patient_estimates(sizes, answers, known_coughs.get(patient, 0))}
        )
    return pd.DataFrame(rows)


def _stratum(size: int, items: pd.DataFrame, hit: str = COUGH) -> Stratum:
    """The counts of one stratum's answers. Unequal weights give Kish's effective sample size."""
    weights, kinds = items["stands_for"].to_numpy(), [items["answer"] == w for w in (hit, UNSURE)]
    if not len(items) or not np.ptp(weights):
        return Stratum(size, len(items), *(kind.sum() for kind in kinds))
    heard = min(int(weights.sum() ** 2 / np.square(weights).sum()), size)
    return Stratum(size, heard, *(heard * np.average(kind, weights=weights) for kind in kinds))


def _with_interval(name: str, values: Any) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


def _precision(samples: Sequence[tuple[int, pd.DataFrame]]) -> np.ndarray:
    """The precision with its interval. A partner's coughs are left out on both sides."""
    strata = []
    for size, items in samples:
        if size and not len(items):
            return np.full(3, np.nan)
        judged = items[items["answer"] != PARTNERS]
        share = judged["stands_for"].sum() / (items["stands_for"].sum() or 1)
        strata.append(_stratum(round(size * share), judged))
    return np.array(estimate_total(strata)) / (sum(each.size for each in strata) or np.nan)


def _patient_estimates(
    sizes: dict[str, int], answers: dict[str, pd.DataFrame], known: int
) -> dict[str, Any]:
    counted, left_out, rejected, unscored = (
        [(sizes[name], answers[name]) for name in names if name in sizes]
        for names in ([COUNTED, WHOSE_UNSURE], [LEFT_OUT], [NEAR_MISS, REJECTED], [UNSCORED])
    )
    every, scored = pd.concat(answers.values())["answer"], counted + left_out + rejected

    def total(samples: Sequence[tuple[int, pd.DataFrame]], hit: str = COUGH) -> Sequence[float]:
        strata = [_stratum(*each, hit) for each in samples]
        return estimate_total(strata) if len(every) else [np.nan] * 3

    # A small sample of the many unscored sounds leaves room for thousands of coughs among them.
    # That is worth saying only of a patient whom the model is not shown to hear.
    found = int((answers[UNSCORED]["answer"] == COUGH).sum())
    poorly_heard = found > 0 or total(rejected)[2] >= np.nan_to_num(total(counted + left_out)[0])
    corrected = among_scored = total(scored)
    if poorly_heard and unscored:
        value, low, high = total(scored + unscored)
        # With one cough in a small sample, Jeffreys's lower end is too often above the truth.
        low = low if found > 1 else among_scored[1] + found
        corrected = value if len(answers[UNSCORED]) else among_scored[0], low, high
    row = {
        "counted": sum(size for size, _ in counted) + known,
        **_with_interval("precision", _precision(counted)),
        **_with_interval("corrected", [known + n for n in corrected]),
        **_with_interval("missed", total(rejected)),
        "rejected": sum(size for size, _ in rejected),
        "heard_counted": sum(len(items) for _, items in counted),
        "heard_rejected": sum(len(items) for _, items in rejected),
        "partner": (every == PARTNERS).sum(),
        "unsure": (every == UNSURE).sum(),
    }
    if left_out:
        row |= {
            "left_out": sizes[LEFT_OUT],
            "heard_left_out": len(answers[LEFT_OUT]),
            **_with_interval("wrongly_left_out", total(left_out)),
            **_with_interval("partner_counted", total(counted, PARTNERS)),
        }
    if unscored:
        row |= {
            "unscored": sizes[UNSCORED],
            "heard_unscored": len(answers[UNSCORED]),
            **_with_interval("never_scored", total(unscored)),
            "poorly_heard": bool(poorly_heard and sizes[UNSCORED]),
        }
    return row


def _limits(has_rejected: bool, has_unscored: bool, unheard: Sequence[str]) -> list[str]:
    """Sentences on what such a sample cannot show."""
    if not has_rejected:
        unseen = (
            "This count kept no rejected sounds, so the corrected count includes no missed cough."
        )
    elif has_unscored:
        unseen = (
            "If the model counts most of a patient's scored coughs, and you heard none among the "
            "sounds that it gave no score, the corrected count assumes that there are none."
        )
    else:
        unseen = (
            "A cough that the model gave no score at all is in no sample, so the true count may be "
            "higher still. Only listening to whole recordings finds those."
        )
    assumed = (
        f"The audio of {examples(unheard)} was not at hand, so its sounds are taken to be like "
        "the patient's others."
    )
    return [
        *([assumed] if unheard else []),
        unseen,
        "The estimates are for all of a patient's recordings together, and not for any one night.",
        "The intervals allow for chance in the sampling, but not for a listener's mistakes.",
        "The estimates describe the model that made this count. A model tuned on these answers "
        "needs a new count and a new sample.",
    ]
