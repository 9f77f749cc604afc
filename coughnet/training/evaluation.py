"""Score a trained model on labelled data. `train`, `lopo` and `evaluate` all do it here."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.config import Compute
from coughnet.compute.plans import DeviceFacts, plan_here
from coughnet.data.cohort import Cohort, Groups
from coughnet.data.examples import Examples
from coughnet.data.extraction import extract
from coughnet.data.leakage.provenance import KNOWN
from coughnet.data.sources import Source
from coughnet.formats.recordings import Recording
from coughnet.metrics.classification import Confusion, auc, auc_interval, cohort_metrics
from coughnet.metrics.operating import measurable, sensitivity_at
from coughnet.metrics.patients import Ratios, Subgroups, detection_ratios, group_table
from coughnet.models.base import CoughModel
from coughnet.training.events import EventCounts, count_events

# MERGED What training and validation give, as typed results.

Diagnostics = dict[str, np.ndarray]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DataFacts:
    """Which data a run read."""

    manifest: str
    data_fingerprint: str
    skipped: list[str]


@dataclass(frozen=True)
class FitFacts:
    """How one model's training went."""

    trained_snippets: int
    validation_snippets: int
    validation_auc: float
    parameters: int
    seconds: float


@dataclass(frozen=True)
class FoldFacts:
    """The folds of a `lopo` run. Sizes are medians over them, and the seconds a mean.

    Attributes:
        not_left_out: Patients who have no fold, because the starting weights know them.
    """

    folds: dict[str, tuple[str, ...]]
    complete: bool
    not_left_out: list[str]
    fold_auc_mean: float
    fold_auc_sd: float
    parameters: int
    checkpoint_bytes: int
    fold_seconds: float


@dataclass(frozen=True)
class CheckpointFacts:
    """The checkpoint that `evaluate` scored with."""

    threshold: float
    parameters: int
    checkpoint_bytes: int


Facts = DataFacts | FitFacts | FoldFacts | CheckpointFacts | DeviceFacts


@dataclass(frozen=True)
class Validation:
    """Snippets with their scores, and all the tables and figures that follow from them.

    Attributes:
        thresholds: For each snippet, the operating point of the model that scored it.
        diagnostics: What each model's `diagnose` returned.
        events: Counts of whole recordings by patient, where the manifest has label tracks.
        fold_by: Whether patients or snippets were set apart; None if nothing was trained.
        training_data: As the model's card has it.
    """

    model: str
    operating_point: str
    cohort: Cohort
    scores: np.ndarray
    thresholds: np.ndarray
    diagnostics: Sequence[Diagnostics]
    events: dict[str, EventCounts]
    facts: Sequence[Facts]
    fold_by: str | None = None
    seen_in_training: Sequence[str] = ()
    simulated: bool = False
    training_data: str = KNOWN

    @property
    def labels(self) -> np.ndarray:
        return self.cohort.rows["label"].to_numpy()

    @cached_property
    def predictions(self) -> pd.DataFrame:
        return self.cohort.table.assign(score=self.scores)

    @cached_property
    def patients(self) -> pd.DataFrame:
        """A row per patient."""
        table = self.cohort.overview()[["patient", "coughs", "others"]]
        places = self.cohort.rows.groupby("patient", observed=True).indices
        rows = (self._patient_figures(patient, places[patient]) for patient in table["patient"])
        table = table.join(pd.DataFrame(rows))
        if one_class := list(table["patient"][table["auc"].isna()]):
            _log.warning(
                "No AUC for %d patient(s) with only one class: %s.",
                *(len(one_class), ", ".join(one_class[:10]) + (", ..." if one_class[10:] else "")),
            )
        return table

    def _patient_figures(self, patient: str, at: np.ndarray) -> dict[str, float]:
        labels, scores = self.labels[at], self.scores[at]
        low, high = auc_interval(labels, scores)
        confusion = Confusion.of(labels, scores >= self.thresholds[at])
        return {
            "auc": auc(labels, scores),
            "auc_low": low,
            "auc_high": high,
            "sensitivity": confusion.recall,
            "specificity": confusion.specificity,
            **(self.events[patient].figures() if patient in self.events else {}),
        }

    def sensitivity_at(self, specificity: float) -> float:
        """The point of the pooled ROC curve; NaN with too few other sounds."""
        if not measurable(specificity, int((self.labels == 0).sum())):
            return np.nan
        return sensitivity_at(self.labels, self.scores, specificity)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The figures as `summary.json` has them."""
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
            **(EventCounts.total(self.events.values()).figures() if self.events else {}),
            "operating_point": self.operating_point,
            "one_class_patients": list(patients["patient"][patients["auc"].isna()]),
            "partner_coughs_left_out": self.cohort.partner_coughs,
            "skipped": self.cohort.skipped,
            "snippets_fingerprint": self.cohort.unordered_fingerprint(),
            "seen_in_training": list(self.seen_in_training),
            **({"training_data": self.training_data} if self.training_data != KNOWN else {}),
            **({"fold_by": self.fold_by} if self.fold_by else {}),
            **({"simulated": True} if self.simulated else {}),
            **{name: value for each in self.facts for name, value in asdict(each).items()},
        }


@dataclass(frozen=True)
class TrainingResult:
    """What `train` gives: its facts, and its scores on the hold-out if the protocol has one."""

    model: str
    fit: FitFacts
    data: DataFacts
    device: DeviceFacts
    holdout: Validation | None

    @property
    def summary(self) -> dict[str, Any]:
        return {"model": self.model, **asdict(self.fit), **asdict(self.data), **asdict(self.device)}


@dataclass(frozen=True)
class Evaluation:
    """One model's scores for snippets, and its counts of whole recordings by patient."""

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
) -> Evaluation:
    name, threshold = model.card.threshold(operating_point)
    scores = model.to(device).probabilities(snippets.chunks())
    events = count_events(model, threshold, recordings)
    diagnostics = {key: np.asarray(value) for key, value in model.cpu().diagnose(snippets).items()}
    return Evaluation(name, threshold, scores, diagnostics, events)


def gathered(
    model: str,
    cohort: Cohort,
    parts: Sequence[tuple[np.ndarray, Evaluation]],
    facts: Sequence[Facts],
) -> Validation:
    """Join what one or several models scored, each at its positions in the cohort."""
    positions = np.concatenate([at for at, _ in parts])
    order, evaluations = np.argsort(positions), [evaluation for _, evaluation in parts]
    return Validation(
        model,
        ", ".join(dict.fromkeys(evaluation.operating_point for evaluation in evaluations)),
        cohort.take(positions[order]),
        np.concatenate([evaluation.scores for evaluation in evaluations])[order],
        np.concatenate([np.full(len(each.scores), each.threshold) for each in evaluations])[order],
        [evaluation.diagnostics for evaluation in evaluations],
        {
            patient: counts
            for evaluation in evaluations
            for patient, counts in evaluation.events.items()
        },
        facts,
    )


def evaluate_checkpoint(
    model: CoughModel, size_bytes: int, source: Source, point: str | None, compute: Compute
) -> Validation:
    """Score all of a manifest."""
    cohort, plan = source.cohort, plan_here(compute, model, trains=False)
    plan.announce()
    seen = model.card.warn_if_seen(cohort.rows)
    snippets = extract(cohort, model.frontend)
    evaluation = score_model(model, snippets, source.recordings, point, plan.compute.accelerator)
    facts: list[Facts] = [
        CheckpointFacts(evaluation.threshold, model.size(), size_bytes),
        plan.facts,
    ]
    validation = gathered(model.name, cohort, [(np.arange(len(cohort)), evaluation)], facts)
    return replace(validation, seen_in_training=seen, training_data=model.card.training_data)


# MERGED A validation's figures for each subgroup of its patients.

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
