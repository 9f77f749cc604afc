"""A validation's figures for each subgroup of its patients."""

import logging
from dataclasses import asdict

import pandas as pd

from coughnet.data.cohort import Groups
from coughnet.metrics.classification import Confusion, auc, cohort_metrics
from coughnet.metrics.patients import Ratios, Subgroups, detection_ratios, group_table
from coughnet.training.events import EventCounts
from coughnet.training.results import Validation

_log = logging.getLogger(__name__)


def subgroups(validation: Validation, groups: Groups) -> Subgroups:
    """A patient whose snippets lie in several groups has an AUC in each, from those snippets."""
    cells = _cells(validation, groups)
    ratios: Ratios = {
        "mean_auc": (cells["auc"], cells["auc"].notna()),
        "sensitivity": (cells["tp"], cells["coughs"]),
        "specificity": (cells["tn"], cells["others"]),
        "precision": (cells["tp"], cells["tp"] + cells["fp"]),
        **_event_ratios(validation.events, cells["patient"]),
    }
    table = group_table(cells, ["coughs", "others"], ratios)
    aucs = {group: own["auc"] for group, own in cells.groupby("group")}
    spread = pd.DataFrame(cohort_metrics(each.to_numpy()) for each in aucs.values())
    return Subgroups(groups.column, table.join(spread.drop(columns="mean_auc")), "AUC", aucs)


def _cells(validation: Validation, groups: Groups) -> pd.DataFrame:
    """A row for each patient in each group."""
    snippets = validation.cohort.rows[["patient"]].assign(
        group=groups.of_snippets(validation.cohort)
    )
    rows, all_labels = [], validation.labels
    for (group, patient), at in snippets.groupby(
        ["group", "patient"], observed=True
    ).indices.items():
        labels, scores = all_labels[at], validation.scores[at]
        counts = Confusion.of(labels, scores >= validation.thresholds[at])
        rows.append(
            {"group": group, "patient": patient, "auc": auc(labels, scores), **asdict(counts)}
            | {"coughs": counts.tp + counts.fn, "others": counts.tn + counts.fp}
        )
    return pd.DataFrame(rows)


def _event_ratios(events: dict[str, EventCounts], patients: pd.Series) -> Ratios:
    if not events:
        return {}
    if not patients.is_unique:
        _log.warning(
            "Some patients are in several groups, so the groups get no figures for counting. "
            "`coughnet count` and then `coughnet score --by` give them."
        )
        return {}
    own = pd.DataFrame(asdict(events.get(patient, EventCounts())) for patient in patients)
    hits = own["hits"]
    return {
        **detection_ratios("event_", hits, hits + own["missed"], hits + own["false"]),
        "false_coughs_per_hour": (own["false"], own["hours"]),
    }
