"""From a trained model's scores to the metrics of each patient, each subgroup and the cohort.

`train`, `lopo` and `evaluate` all score with `score_model`, and put the scores in a `Validation`.
"""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.config import Compute
from coughnet.compute.plans import plan_here
from coughnet.data.cohort import Cohort, Groups
from coughnet.data.examples import Examples
from coughnet.data.extraction import extract
from coughnet.data.leakage.provenance import KNOWN
from coughnet.data.sources import Source
from coughnet.formats.recordings import Recording
from coughnet.metrics.classification import Confusion, auc, auc_interval, cohort_metrics
from coughnet.metrics.operating import measurable, sensitivity_at
from coughnet.metrics.patients import Ratios, Subgroups, detection_ratios, group_table
from coughnet.models.audit import audit
from coughnet.models.base import CoughModel, Diagnostics
from coughnet.training.events import EventCounts, count_events

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ModelScores:
    """What one model gave on its test data.

    Attributes:
        operating_point: The name of `threshold`.
        scores: A cough probability for each snippet.
        diagnostics: What the model's `diagnose` returned.
        events: By patient, its hits and errors in counting the recordings that have label tracks.
    """

    operating_point: str
    threshold: float
    scores: np.ndarray
    diagnostics: Diagnostics
    events: dict[str, EventCounts]


def score_model(
    model: CoughModel,
    snippets: Examples,
    recordings: Sequence[Recording] = (),
    operating_point: str | None = None,
    device: str = "cpu",
) -> ModelScores:
    """Score the snippets, and count the coughs in the recordings. The model ends on the CPU."""
    name, threshold = model.card.threshold(operating_point)
    scores = model.to(device).probabilities(snippets.chunks())
    events = count_events(model, threshold, recordings)
    diagnostics = {key: np.asarray(value) for key, value in model.cpu().diagnose(snippets).items()}
    return ModelScores(name, threshold, scores, diagnostics, events)


@dataclass(frozen=True)
class Validation:
    """The tested snippets with their scores, and the tables and metrics that follow from them.

    This is the result of a test. It is not the validation split, which sets a model's thresholds.

    Attributes:
        cohort: The tested snippets, in the manifest's order, as are `scores` and `thresholds`.
        thresholds: For each snippet, the threshold of the model that scored it.
        diagnostics: One for each model, so in `lopo` for each fold.
        facts: What `summary.json` says of the run besides its metrics, such as the device.
        fold_by: Whether patients or snippets were left out; None if nothing was trained.
        seen_in_training: The tested patients that a model had learnt from.
        training_data: "unknown" if the model may have learnt from more than its card says.
    """

    model: str
    operating_point: str
    cohort: Cohort
    scores: np.ndarray
    thresholds: np.ndarray
    diagnostics: Sequence[Diagnostics]
    events: dict[str, EventCounts]
    facts: dict[str, Any]
    fold_by: str | None = None
    seen_in_training: Sequence[str] = ()
    simulated: bool = False
    training_data: str = KNOWN

    @classmethod
    def of(
        cls,
        model: str,
        cohort: Cohort,
        parts: Sequence[tuple[np.ndarray, ModelScores]],
        **rest: Any,
    ) -> "Validation":
        """Join the scores of one or more models. Each comes with its snippets' rows in `cohort`."""
        rows, models = np.concatenate([at for at, _ in parts]), [each for _, each in parts]
        order = np.argsort(rows)
        return cls(
            model,
            ", ".join(dict.fromkeys(each.operating_point for each in models)),
            cohort.take(rows[order]),
            np.concatenate([each.scores for each in models])[order],
            np.concatenate([np.full(len(each.scores), each.threshold) for each in models])[order],
            [each.diagnostics for each in models],
            {patient: counts for each in models for patient, counts in each.events.items()},
            **rest,
        )

    @property
    def labels(self) -> np.ndarray:
        return self.cohort.rows["label"].to_numpy()

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """The table predictions.csv: the manifest's tested rows, with their scores."""
        return self.cohort.table.assign(score=self.scores)

    @cached_property
    def patients(self) -> pd.DataFrame:
        """The table patients.csv: each patient's AUC with its interval, and their rates."""
        table = self.cohort.overview()[["patient", "coughs", "others"]]
        places = self.cohort.rows.groupby("patient", observed=True).indices
        rows = (self._patient_metrics(patient, places[patient]) for patient in table["patient"])
        table = table.join(pd.DataFrame(rows))
        if one_class := list(table["patient"][table["auc"].isna()]):
            _log.warning(
                "No AUC for %d patient(s) with only one class: %s.",
                *(len(one_class), ", ".join(one_class[:10]) + (", ..." if one_class[10:] else "")),
            )
        return table

    def _patient_metrics(self, patient: str, at: np.ndarray) -> dict[str, float]:
        labels, scores = self.labels[at], self.scores[at]
        low, high = auc_interval(labels, scores)
        confusion = Confusion.of(labels, scores >= self.thresholds[at])
        return {
            "auc": auc(labels, scores),
            "auc_low": low,
            "auc_high": high,
            "sensitivity": confusion.recall,
            "specificity": confusion.specificity,
            **(self.events[patient].metrics() if patient in self.events else {}),
        }

    def sensitivity_at(self, specificity: float) -> float:
        """From the ROC curve of all patients together; NaN with too few other sounds."""
        if not measurable(specificity, int((self.labels == 0).sum())):
            return np.nan
        return sensitivity_at(self.labels, self.scores, specificity)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The cohort's metrics and the run's facts, as `summary.json` has them."""
        labels, patients = self.labels, self.patients
        return {
            "model": self.model,
            "patients": len(patients),
            "coughs": int(labels.sum()),
            "others": int((labels == 0).sum()),
            **cohort_metrics(patients["auc"].to_numpy()),
            "pooled_auc": auc(labels, self.scores),
            **{f"sensitivity_at_{level}": self.sensitivity_at(level) for level in (0.99, 0.999)},
            **Confusion.of(labels, self.scores >= self.thresholds).rates(),
            **(EventCounts.total(self.events.values()).metrics() if self.events else {}),
            "operating_point": self.operating_point,
            "one_class_patients": list(patients["patient"][patients["auc"].isna()]),
            "partner_coughs_left_out": self.cohort.partner_coughs,
            "skipped": self.cohort.skipped,
            "snippets_fingerprint": self.cohort.unordered_fingerprint(),
            "seen_in_training": list(self.seen_in_training),
            **({"training_data": self.training_data} if self.training_data != KNOWN else {}),
            **({"fold_by": self.fold_by} if self.fold_by else {}),
            **({"simulated": True} if self.simulated else {}),
            **self.facts,
        }


def evaluate_checkpoint(
    model: CoughModel, size_bytes: int, source: Source, point: str | None, compute: Compute
) -> Validation:
    """Test a trained model on all of a manifest, at the operating point `point`."""
    cohort, plan = source.cohort, plan_here(compute, model, trains=False)
    plan.announce()
    seen, warnings = model.card.warn_if_seen(cohort.rows), audit(cohort, source.tracks)
    snippets = extract(cohort, model.frontend)
    scored = score_model(model, snippets, source.recordings, point, plan.compute.accelerator)
    sizes = {"parameters": model.size(), "checkpoint_bytes": size_bytes}
    return Validation.of(
        model.name,
        cohort,
        [(np.arange(len(cohort)), scored)],
        facts={"threshold": scored.threshold, "warnings": warnings, **sizes, **asdict(plan.facts)},
        seen_in_training=seen,
        training_data=model.card.training_data,
    )


def subgroups(validation: Validation, groups: Groups) -> Subgroups:
    """The metrics of each group of `--by`. A patient in several groups has an AUC in each."""
    cells = _patients_by_group(validation, groups)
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


def _patients_by_group(validation: Validation, groups: Groups) -> pd.DataFrame:
    """The AUC and the confusion counts of each patient within each group."""
    cohort, all_labels, rows = validation.cohort, validation.labels, []
    snippets = cohort.rows[["patient"]].assign(group=groups.of_snippets(cohort))
    positions = snippets.groupby(["group", "patient"], observed=True).indices
    for (group, patient), at in positions.items():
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
            "Some patients are in several groups, so the groups get no metrics for counting. "
            "`coughnet count` and then `coughnet score --by` give them."
        )
        return {}
    own = pd.DataFrame(asdict(events.get(patient, EventCounts())) for patient in patients)
    hits = own["hits"]
    return {
        **detection_ratios("event_", hits, hits + own["missed"], hits + own["false"]),
        "false_coughs_per_hour": (own["false"], own["hours"]),
    }
