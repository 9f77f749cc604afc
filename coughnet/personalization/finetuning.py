"""Make one patient's own checkpoint, and measure it on the part of their data that it never saw."""

import copy
import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.errors import InputError
from coughnet.compute.devices import is_network
from coughnet.compute.threads import thread_limit
from coughnet.data.sources import Source
from coughnet.formats.ids import hashed, require_patients
from coughnet.formats.recordings import Recording
from coughnet.metrics.classification import Confusion, auc
from coughnet.metrics.operating import (
    BUDGET,
    false_rate_threshold,
    measurable,
    specificity_bound,
)
from coughnet.models.base import CoughModel
from coughnet.personalization.adaptation import Adapted, adapt_and_test
from coughnet.personalization.partner import (
    KEPT,
    Attribution,
    attribute,
    labelled_coughs,
    on_test_side,
)
from coughnet.personalization.patient_data import CohortData
from coughnet.personalization.rounds import Round, single_round
from coughnet.training.events import EventCounts, count_events, threshold_for_rate

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FinetuneFacts:
    """What a fine-tune used, and what came of it."""

    patient: str
    outcome: str
    split_by: str
    test_sessions: list[str]
    adapt_coughs: int
    adapt_others: int
    test_coughs: int
    test_others: int
    seen_in_training: list[str]
    skipped: list[str]
    seconds: float


@dataclass(frozen=True)
class Finetuned:
    """A patient's own model, and how it and the unadapted one did on the test side.

    Attributes:
        before: The unadapted model's figures by name; `after` has the same names.
        whose: None where no cough is labelled as a partner's, and none was before.
    """

    model: CoughModel
    predictions: pd.DataFrame
    before: dict[str, float]
    after: dict[str, float]
    facts: FinetuneFacts
    whose: Attribution | None

    @property
    def summary(self) -> dict[str, Any]:
        whose = asdict(self.whose) if self.whose else {}
        return {
            **asdict(self.facts),
            **{f"whose_{name}": value for name, value in whose.items() if name != "speakers"},
            **{f"{name}_before": value for name, value in self.before.items()},
            **{f"{name}_after": value for name, value in self.after.items()},
            "model": self.model.name,
            "operating_point": self.model.card.operating_point,
            "operating_points": self.model.card.operating_points,
        }


@dataclass(frozen=True)
class Finetuning:
    """One run of `finetune`.

    Attributes:
        sessions: Those to adapt on; by default all but the last.
        specificities: Operating points to store, by name. The last becomes the default.
        false_per_hour: A budget of false coughs, which then gives the default instead.
    """

    source: Source
    patient: str
    unadapted: CoughModel
    config: Config
    sessions: Sequence[str] = ()
    specificities: Mapping[str, float] = field(default_factory=dict)
    false_per_hour: float | None = None

    def run(self) -> Finetuned:
        cohort, unadapted, config = self.source.cohort, self.unadapted, self.config
        require_patients([self.patient], cohort.patients, cohort.path)
        whole = self.source.labelled == "recording"
        if self.false_per_hour is not None and not whole:
            raise InputError(
                f"{cohort.path} lists snippets, which say nothing about false coughs an hour. "
                "Give a recordings manifest with label tracks, or use --events-per-night."
            )
        own = cohort.take(np.flatnonzero(cohort.rows["patient"] == self.patient))
        seen = unadapted.card.warn_if_seen(own.rows)
        data = CohortData(self.source, unadapted, config).of(self.patient)
        apart_s = np.inf if whole else data.duration_s + config.finetune.gap_s
        split = single_round(own.rows, apart_s, self.sessions)
        if not len(data.replay) and not is_network(unadapted):
            _log.warning(
                "%s has no other patient, so the model is trained again on this one alone. Give "
                "the manifest that the model was trained on, with the patient's rows added.",
                cohort.path,
            )
        began = time.perf_counter()
        with thread_limit(config.compute.threads or 1):
            adapted = adapt_and_test(unadapted, data, split, config, self.specificities)
        seconds = time.perf_counter() - began
        model = self._with_own_points(adapted, own.rows.iloc[split.adapt])
        whose, home = self._attribution(own.rows, split), hashed(self.patient)
        if unadapted.card.speakers.get("patient") == home and not (whose and whose.split_by):
            counts = (whose.patient_coughs, whose.partner_coughs) if whose else (0, 0)
            whose = Attribution(KEPT, *counts, speakers=unadapted.card.speakers)
        card = model.card.having_seen(own.rows) if whose and whose.uses_test_side else model.card
        speakers = whose.speakers | {"patient": home} if whose and whose.speakers else {}
        model.card = replace(card, speakers=speakers)
        labels, test = data.plain.labels, own.rows.iloc[split.test]
        before = unadapted.probabilities(data.plain.take(split.test).chunks())
        facts = FinetuneFacts(
            self.patient,
            adapted.outcome,
            split.split_by,
            sorted(set(test["session"]) - {""}),
            *_class_counts(labels, split),
            seen,
            cohort.skipped,
            seconds,
        )
        return Finetuned(
            model,
            own.table.iloc[split.test].assign(score_before=before, score=adapted.test_scores),
            self._figures(unadapted, test, before),
            self._figures(model, test, adapted.test_scores),
            facts,
            whose,
        )

    def _attribution(self, rows: pd.DataFrame, split: Round) -> Attribution | None:
        """It changes no test figure, so it may use the test side if nobody has set that apart."""
        coughs = labelled_coughs(self.source, self.patient)
        if not coughs["partner"].any():
            return None
        adapting = coughs[~on_test_side(coughs, rows, split.test)]
        first = attribute(adapting, self.config.seed)
        if first.split_by or self.sessions or len(adapting) == len(coughs):
            return first
        every = attribute(coughs, self.config.seed)
        return replace(every, uses_test_side=bool(every.speakers))

    def _recordings(self, rows: pd.DataFrame) -> list[Recording]:
        files = {Path(file).resolve() for file in rows["file"].unique()}
        return [each for each in self.source.recordings if each.file.resolve() in files]

    def _figures(
        self, model: CoughModel, test: pd.DataFrame, scores: np.ndarray
    ) -> dict[str, float]:
        labels, threshold = test["label"].to_numpy(), model.card.threshold()[1]
        confusion = Confusion.of(labels, scores >= threshold)
        counts = count_events(model, threshold, self._recordings(test))
        return {
            "auc": auc(labels, scores),
            "sensitivity": confusion.recall,
            "specificity": confusion.specificity,
            **(EventCounts.total(counts.values()).figures() if counts else {}),
        }

    def _with_own_points(self, adapted: Adapted, rows: pd.DataFrame) -> CoughModel:
        points = adapted.operating_points | {"generic": self.unadapted.card.threshold()[1]}
        default = ["generic", *(name for name in self.specificities if name in points)][-1]
        other_scores = adapted.own_scores[rows["label"] == 0]
        for specificity in self.specificities.values():
            if not measurable(specificity, len(other_scores)):
                _log.warning(
                    "%d other sounds are too few to set a specificity of %.4f. The threshold is "
                    "put above them all, which shows only that the specificity is at least %.3f "
                    "(95%% confidence).",
                    *(len(other_scores), specificity, specificity_bound(0, len(other_scores))),
                )
        if self.false_per_hour is not None:
            default = BUDGET
            points[BUDGET] = self._budget(adapted.model, rows, other_scores, self.false_per_hour)
        model = copy.deepcopy(adapted.model)
        card = model.card.having_seen(rows)
        model.card = replace(card, operating_points=points, operating_point=default)
        return model

    def _budget(
        self, model: CoughModel, rows: pd.DataFrame, other_scores: np.ndarray, per_hour: float
    ) -> float:
        """The model has learnt these recordings, so the guard's held-out scores must agree too."""
        counted, hours = threshold_for_rate(model, self._recordings(rows), per_hour)
        if hours * per_hour < 1:
            _log.warning(
                "%.2f hours of audio are too few to set %g false coughs an hour. The threshold "
                "allows none in that audio, which shows only that the rate is at most %.1f an "
                "hour (95%% confidence).",
                *(hours, per_hour, -np.log(0.05) / hours),
            )
        return max(counted, false_rate_threshold(other_scores, hours, per_hour))


def _class_counts(labels: np.ndarray, split: Round) -> tuple[int, int, int, int]:
    """Coughs and other sounds to adapt on, then those to test on."""
    adapt, test = (
        np.bincount(labels[at], minlength=2).tolist() for at in (split.adapt, split.test)
    )
    return adapt[1], adapt[0], test[1], test[0]
