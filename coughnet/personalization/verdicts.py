"""From personalisation trials to an answer per patient and for the cohort."""

import math
from typing import Any

import numpy as np
import pandas as pd

from coughnet.metrics.classification import Confusion, auc, ratio
from coughnet.metrics.operating import measurable, sensitivity_at, specificity_bound
from coughnet.metrics.patients import wilcoxon_p
from coughnet.personalization.trials import OPTIONS, PatientTrials


def _mean(values: list[float]) -> float:
    return float(pd.Series(values, dtype=float).mean())


def patient_verdict(
    trials: PatientTrials, events: float, specificity: float, least_sensitivity: float
) -> dict[str, Any]:
    """A patient's row. AUCs are means over rounds, since each round has its own model."""
    row: dict[str, Any] = {f"auc_{option}": math.nan for option in OPTIONS if option != "threshold"}
    row |= {"events_per_night": events, "required_specificity": specificity}
    if not trials.rounds:
        return row | {
            "outcome": "too few snippets to split",
            "enough_negatives": False,
            "lightest_option": "unknown",
            "confirmed": False,
        }
    others = int((trials.scores.drop_duplicates("position")["label"] == 0).sum())
    enough = measurable(specificity, others)
    sufficient = []
    for option in (option for option in OPTIONS if option in trials.scores):
        scored = trials.scores
        if scored[option].isna().any():  # It missed a round, and would be judged on other snippets.
            continue
        rounds = [(r["label"].to_numpy(), r[option].to_numpy()) for _, r in scored.groupby("round")]
        confusion = Confusion.of(scored["label"].to_numpy(), scored[f"cough_{option}"].to_numpy())
        # Rounds may test a snippet more than once, which must not narrow the bound.
        false = math.ceil(confusion.fp * others / max(confusion.fp + confusion.tn, 1))
        if option != "threshold":
            row[f"auc_{option}"] = _mean([auc(*each) for each in rounds])
            at_required = [
                sensitivity_at(*each, specificity)
                for each in rounds
                if measurable(specificity, int((each[0] == 0).sum()))
            ]
            row[f"sensitivity_at_required_{option}"] = _mean(at_required)
        row[f"sensitivity_{option}"] = confusion.recall
        row[f"specificity_{option}"] = confusion.specificity
        row[f"specificity_bound_{option}"] = specificity_bound(false, others)
        row[f"false_coughs_{option}"] = events * (1 - confusion.specificity)
        if confusion.recall >= least_sensitivity and confusion.specificity >= specificity:
            sufficient.append(option)
    outcomes = [each.outcome for each in trials.rounds]
    adapted = outcomes.count("adapted")
    lightest = next(iter(sufficient), "none")
    return row | {
        "split_by": trials.rounds[0].split_by,
        "outcome": f"adapted in {adapted} of {len(outcomes)} rounds" if adapted else outcomes[0],
        "enough_negatives": enough,
        "lightest_option": lightest if trials.scores["label"].nunique() == 2 else "unknown",
        "confirmed": row.get(f"specificity_bound_{lightest}", -1) >= specificity,
    }


def cohort_verdict(patients: pd.DataFrame) -> dict[str, Any]:
    summary: dict[str, Any] = {"patients": len(patients)}
    summary["mean_auc_generic"] = patients["auc_generic"].mean()
    for option in OPTIONS[2:]:
        pairs = patients[["auc_generic", f"auc_{option}"]].dropna().to_numpy(float)
        before, after = (1 - pairs).sum(0)
        summary[f"mean_auc_{option}"] = patients[f"auc_{option}"].mean()
        summary[f"error_removed_{option}"] = ratio(before - after, before)
        summary[f"wilcoxon_p_{option}"] = wilcoxon_p(*pairs.T)
    worse = patients["auc_finetuned"] < patients["auc_generic"] - 1e-12
    summary["worse_after_finetuning"] = list(patients["patient"][worse])
    summary["lightest_options"] = patients["lightest_option"].value_counts().to_dict()
    return summary


def learning_curve(points: pd.DataFrame) -> pd.DataFrame:
    """The gain in AUC by number of labelled coughs, over the patients who have that many."""
    columns = ["coughs", "patients", "auc_generic", "auc_finetuned", "gain", "gain_error"]
    rows = []
    if len(points):
        means = points.groupby(["coughs", "patient"])[["auc_generic", "auc_finetuned"]].mean()
        for coughs, group in means.groupby("coughs"):
            gain = group["auc_finetuned"] - group["auc_generic"]
            rows.append(
                [coughs, len(group), *group.mean(), gain.mean(), gain.std() / np.sqrt(len(gain))]
            )
    return pd.DataFrame(rows, columns=columns)
