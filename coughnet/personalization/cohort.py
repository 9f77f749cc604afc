"""`personalize`: try every option on every patient, and say which one each patient needs."""

import importlib.util
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.errors import InputError, listed
from coughnet.common.files import read_result_table, write_csv
from coughnet.common.hashing import file_sha256
from coughnet.common.progress import progress_bar
from coughnet.compute.plans import DeviceFacts, Plan, plan_jobs
from coughnet.data.cohort import Cohort, check_clip_length
from coughnet.data.extraction import extract
from coughnet.data.sources import Source
from coughnet.data.splits import fold_without
from coughnet.formats.ids import folded
from coughnet.metrics.classification import Confusion, auc, ratio
from coughnet.metrics.operating import (
    measurable,
    required_specificity,
    sensitivity_at,
    specificity_bound,
)
from coughnet.metrics.patients import wilcoxon_p
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import load_model
from coughnet.models.paths import checkpoint_path
from coughnet.models.registry import is_built_in
from coughnet.personalization.patient_data import CohortData
from coughnet.personalization.trials import OPTIONS, PatientJob, PatientTrials, try_patient

_BUSIEST_NIGHT = 27_000  # The most sound events in a night of den Brinker et al.'s study.

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Personalization:
    """The result of `personalize`: its three tables, and what the summary says besides.

    Attributes:
        events_assumed_for: The patients who had no count of their nights' events.
        lopo_summary: That of the run whose models were personalised.
    """

    patients: pd.DataFrame
    predictions: pd.DataFrame
    learning_curve: pd.DataFrame
    false_coughs: float
    least_sensitivity: float
    events_assumed_for: list[str]
    lopo_summary: dict[str, Any]
    device: DeviceFacts

    @property
    def summary(self) -> dict[str, Any]:
        inherited = (
            "model",
            "simulated",
            "skipped",
            "complete",
            "not_left_out",
            "training_data",
            "warnings",
        )
        return {
            **cohort_verdict(self.patients),
            "false_coughs": self.false_coughs,
            "least_sensitivity": self.least_sensitivity,
            "events_assumed_for": self.events_assumed_for,
            **{name: self.lopo_summary.get(name) for name in inherited},
            **asdict(self.device),
        }

    def write_tables(self, folder: Path) -> None:
        write_csv(folder / "patients.csv", self.patients)
        write_csv(folder / "predictions.csv", self.predictions)
        write_csv(folder / "learning_curve.csv", self.learning_curve)


@dataclass(frozen=True)
class CohortTrials:
    """One run of `personalize`.

    Attributes:
        checkpoints: For each patient to try, the model that never saw them.
        events: The sound events in a night, by the patient's id as `folded` gives it.
        false_coughs: This and the rest are the arguments of `coughnet.personalize`.
    """

    source: Source
    lopo_summary: dict[str, Any]
    checkpoints: dict[str, Path]
    config: Config
    events: dict[str, float]
    false_coughs: float
    least_sensitivity: float
    rounds: int
    curve: Sequence[int]

    @property
    def cohort(self) -> Cohort:
        return self.source.cohort

    def _night(self, patient: str) -> tuple[float, float]:
        """The sound events in the patient's night, and the specificity that they require."""
        events = self.events.get(folded(patient), _BUSIEST_NIGHT)
        return events, required_specificity(events, self.false_coughs)

    def _trees_can_run(self) -> bool:
        if importlib.util.find_spec("xgboost") is None:
            _log.warning('No personal boosted trees without XGBoost: pip install ".[xgboost]"')
            return False
        try:
            check_clip_length(self.cohort, 1.0)
        except InputError:
            _log.warning("The xgboost option is left out, because it needs snippets of one second.")
            return False
        return True

    def _jobs(self, model: CoughModel, plan: Plan) -> Iterator[PatientJob]:
        """A job for each patient. Augmenting and the trees' features are left to the workers."""
        config = plan.applied_to(self.config)
        cohort = CohortData(self.source, model, config)
        cores = plan.workers.cores_each(config.compute.threads)
        with_trees = self._trees_can_run()
        curve = sorted({count for count in self.curve if count > 0})
        for patient, checkpoint in self.checkpoints.items():
            path, data, required = checkpoint.resolve(), cohort.of(patient), self._night(patient)[1]
            yield PatientJob(path, config, data, with_trees, required, self.rounds, curve, cores)

    def run(self, workers: int | None, ray: str | None) -> Personalization:
        _require_same_scores(self.checkpoints, self.cohort)
        patients, trials = list(self.checkpoints), {}
        if assumed := [patient for patient in patients if folded(patient) not in self.events]:
            _log.warning(
                "No event count for %d patient(s); assuming a very busy night of %d sound "
                "events. Give --events the folder of a `coughnet count` run.",
                len(assumed),
                _BUSIEST_NIGHT,
            )
        model = load_model(self.checkpoints[patients[0]])
        with (
            plan_jobs(self.config.compute, model, len(patients), workers, ray) as plan,
            progress_bar("Personalising", len(patients)) as advance,
        ):
            plan.announce()
            for place, trial in plan.workers.map(try_patient, self._jobs(model, plan)):
                trials[patients[place]] = trial
                advance(len(trials))
        counts = self.cohort.overview().set_index("patient")[["coughs", "others"]]
        table = pd.DataFrame(
            {"patient": patient, **counts.loc[patient]}
            | patient_verdict(trials[patient], *self._night(patient), self.least_sensitivity)
            for patient in patients
        )
        points = [{"patient": p, **point} for p in patients for point in trials[p].curve]
        gains = learning_curve(pd.DataFrame(points))
        scores = [self._predictions(p, trials[p]) for p in patients if trials[p].rounds]
        return Personalization(
            table,
            pd.concat(scores or [self.cohort.table.head(0)]),
            gains,
            self.false_coughs,
            self.least_sensitivity,
            assumed,
            self.lopo_summary,
            plan.facts,
        )

    def _predictions(self, patient: str, trials: PatientTrials) -> pd.DataFrame:
        own = np.flatnonzero(self.cohort.rows["patient"] == patient)[trials.scores["position"]]
        scored = [option for option in OPTIONS if option in trials.scores and option != "threshold"]
        columns = {f"score_{option}": trials.scores[option].to_numpy() for option in scored}
        return self.cohort.table.iloc[own].assign(
            round=trials.scores["round"].to_numpy(), **columns
        )


def evaluated_checkpoints(folder: Path, summary: dict[str, Any]) -> dict[str, Path]:
    """The model of an `evaluate` run, for each of its patients that it was not trained on."""
    path, seen = checkpoint_path(summary["checkpoint"]), summary["seen_in_training"]
    if not path.is_file() or file_sha256(path) != summary["checkpoint_sha256"]:
        raise InputError(f"{path} has changed since {folder} was run. Run `evaluate` again.")
    patients = read_result_table(folder / "patients.csv")["patient"]
    if patients.isin(seen).all():
        raise InputError(f"{path} was trained on every patient of {folder}. Give a `lopo` run.")
    if seen:
        _log.warning(listed("The model was trained on these patients, who are left out:", seen))
    return dict.fromkeys(patients[~patients.isin(seen)], path)


def _require_same_scores(checkpoints: dict[str, Path], cohort: Cohort) -> None:
    """Refuse the folds of a user's model that its present code scores otherwise than `lopo` did."""
    for path in dict.fromkeys(checkpoints.values()):
        model, stored = load_model(path), path.with_name("scores.npy")
        if is_built_in(model) or not stored.exists():
            return
        patients, config = [p for p in checkpoints if checkpoints[p] == path], model.run_config
        fold = fold_without(cohort.rows, patients, config.protocol, config.seed)
        if not len(fold.test):
            continue
        snippets = extract(cohort.take(fold.test), model.frontend, threads=1)
        # Scoring twice shows how much a model that is random may differ from itself.
        scores, again = (model.probabilities(snippets.chunks()) for _ in range(2))
        if abs(scores - np.load(stored)).max() > 1e-3 + 3 * abs(scores - again).max():
            raise InputError(
                f"{path} was made with other code: the {model.name} model no longer gives the "
                "scores that it gave then. Undo the edit, or run `coughnet lopo` again."
            )


def _mean(values: list[float]) -> float:
    return float(pd.Series(values, dtype=float).mean())


def patient_verdict(
    trials: PatientTrials, events: float, specificity: float, least_sensitivity: float
) -> dict[str, Any]:
    """A row of patients.csv. AUCs are means over the rounds, since each has its own model."""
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
    scored, sufficient = trials.scores, []
    for option in (option for option in OPTIONS if option in trials.scores):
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
        "enough_negatives": measurable(specificity, others),
        "lightest_option": lightest if trials.scores["label"].nunique() == 2 else "unknown",
        "confirmed": row.get(f"specificity_bound_{lightest}", -1) >= specificity,
    }


def cohort_verdict(patients: pd.DataFrame) -> dict[str, Any]:
    """From patients.csv, each option's mean AUC and its gain over the unadapted model."""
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
            standard_error = gain.std() / np.sqrt(len(gain))
            rows.append([coughs, len(group), *group.mean(), gain.mean(), standard_error])
    return pd.DataFrame(rows, columns=columns)
