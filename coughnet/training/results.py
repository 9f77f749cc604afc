"""From scores to the result tables."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.files import write_csv
from coughnet.formats.cohort import Cohort
from coughnet.metrics.classification import Confusion, auc, auc_interval, cohort_figures
from coughnet.metrics.operating import measurable, sensitivity_at

_log = logging.getLogger(__name__)


def write_results(
    folder: Path, scored: Cohort, scores: np.ndarray, thresholds: np.ndarray
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Write `predictions.csv` and `patients.csv`; return the latter and the summary's figures.

    Args:
        thresholds: For each snippet, the operating point of the model that scored it.
    """
    labels, decisions = scored.rows["label"].to_numpy(), scores >= thresholds
    patients = scored.overview()[["patient", "coughs", "others"]]
    places = scored.rows.groupby("patient", observed=True).indices
    figures = [
        _patient_figures(labels[at], scores[at], decisions[at])
        for at in (places[patient] for patient in patients["patient"])
    ]
    patients = patients.join(pd.DataFrame(figures))
    one_class = list(patients["patient"][patients["auc"].isna()])
    if one_class:
        _log.warning(
            "No AUC for %d patient(s) with only one class: %s.",
            *(len(one_class), ", ".join(one_class[:10]) + (", ..." if one_class[10:] else "")),
        )
    write_csv(folder / "predictions.csv", scored.table.assign(score=scores))
    write_csv(folder / "patients.csv", patients)
    others = int((labels == 0).sum())
    pooled = {
        f"sensitivity_at_{level}": sensitivity_at(labels, scores, level)
        if measurable(level, others)
        else np.nan
        for level in (0.99, 0.999)
    }
    return patients, {
        "patients": len(patients),
        "coughs": len(labels) - others,
        "others": others,
        **cohort_figures(patients["auc"].to_numpy()),
        "pooled_auc": auc(labels, scores),
        **pooled,
        **Confusion.of(labels, decisions).rates(),
        "one_class_patients": one_class,
        "partner_coughs_left_out": scored.partner_coughs,
        "skipped": scored.skipped,
        "snippets_fingerprint": scored.unordered_fingerprint(),
    }


def _patient_figures(
    labels: np.ndarray, scores: np.ndarray, decisions: np.ndarray
) -> dict[str, float]:
    low, high = auc_interval(labels, scores)
    confusion = Confusion.of(labels, decisions)
    return {
        "auc": auc(labels, scores),
        "auc_low": low,
        "auc_high": high,
        "sensitivity": confusion.recall,
        "specificity": confusion.specificity,
    }
