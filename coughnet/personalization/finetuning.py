"""Make one patient's own checkpoint, and measure it on the part of their data that it never saw."""

import copy
import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.errors import InputError
from coughnet.compute.devices import is_network
from coughnet.compute.threads import thread_limit
from coughnet.compute.workers import Workers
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
from coughnet.models.audit import audit
from coughnet.models.base import CoughModel
from coughnet.personalization.adaptation import Adapted, Adapter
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

_INHERITED = "generic"  # The name under which a checkpoint keeps the unadapted model's threshold.

_log = logging.getLogger(__name__)


class Finetuned(NamedTuple):
    """A patient's own model, the test snippets' scores before and after, and the run's summary."""

    model: CoughModel
    predictions: pd.DataFrame
    summary: dict[str, Any]


@dataclass(frozen=True)
class Finetuning:
    """One run of `finetune`.

    Attributes:
        sessions: Those to adapt on; by default all but the last.
        specificities: Thresholds to store: each one's specificity by name. The last is the default.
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
        seen, warnings = unadapted.card.warn_if_seen(own.rows), audit(cohort, self.source.tracks)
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
            adapter = Adapter(unadapted, data, config, Workers().cores_each(config.compute.threads))
            adapting = adapter.with_copies([split]).take(split.adapt)
            adapted = adapter.adapt_and_test(
                adapting, split.test, config.finetune, self.specificities
            )
        seconds = time.perf_counter() - began
        adapt, test = own.rows.iloc[split.adapt], own.rows.iloc[split.test]
        model = self._with_own_thresholds(adapted, adapt)
        whose = self._add_attribution(model, own.rows, split)
        before = unadapted.probabilities(data.plain.take(split.test).chunks())
        summary = {
            "patient": self.patient,
            "outcome": adapted.outcome,
            "split_by": split.split_by,
            "adapt_sessions": sorted(set(adapt["session"]) - {""}),
            "test_sessions": sorted(set(test["session"]) - {""}),
            "adapt_coughs": int((adapt["label"] == 1).sum()),
            "adapt_others": int((adapt["label"] == 0).sum()),
            "test_coughs": int((test["label"] == 1).sum()),
            "test_others": int((test["label"] == 0).sum()),
            "seen_in_training": seen,
            "skipped": cohort.skipped,
            "warnings": warnings,
            "seconds": seconds,
            **whose,
            **self._metrics(unadapted, test, before, "before"),
            **self._metrics(model, test, adapted.test_scores, "after"),
            "model": model.name,
            "operating_point": model.card.operating_point,
            "operating_points": model.card.operating_points,
        }
        table = own.table.iloc[split.test].assign(score_before=before, score=adapted.test_scores)
        return Finetuned(model, table, summary)

    def _add_attribution(
        self, model: CoughModel, rows: pd.DataFrame, split: Round
    ) -> dict[str, Any]:
        """Put on the card how to tell whose cough it is. Returns the summary's `whose_` keys."""
        whose, home = self._attribution(rows, split), hashed(self.patient)
        earlier = self.unadapted.card.speakers
        if earlier.get("patient") == home and not (whose and whose.split_by):
            counts = (whose.patient_coughs, whose.partner_coughs) if whose else (0, 0)
            whose = Attribution(KEPT, *counts, speakers=earlier)
        card = model.card.having_seen(rows) if whose and whose.uses_test_side else model.card
        speakers = whose.speakers | {"patient": home} if whose and whose.speakers else {}
        model.card = replace(card, speakers=speakers)
        facts = asdict(whose) if whose else {}
        return {f"whose_{name}": value for name, value in facts.items() if name != "speakers"}

    def _attribution(self, rows: pd.DataFrame, split: Round) -> Attribution | None:
        """Learn whose coughs are whose; None if no cough is labelled as a partner's.

        This changes no test metric, so with too few coughs it uses the test side as well, unless
        the user has named the sessions.
        """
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

    def _metrics(
        self, model: CoughModel, test: pd.DataFrame, scores: np.ndarray, suffix: str
    ) -> dict[str, float]:
        labels, threshold = test["label"].to_numpy(), model.card.threshold()[1]
        confusion = Confusion.of(labels, scores >= threshold)
        counts = count_events(model, threshold, self._recordings(test))
        metrics = {
            "auc": auc(labels, scores),
            "sensitivity": confusion.recall,
            "specificity": confusion.specificity,
            **(EventCounts.total(counts.values()).metrics() if counts else {}),
        }
        return {f"{name}_{suffix}": value for name, value in metrics.items()}

    def _with_own_thresholds(self, adapted: Adapted, rows: pd.DataFrame) -> CoughModel:
        """A copy of the model whose card has the thresholds and patient of the adaptation rows."""
        points = adapted.operating_points | {_INHERITED: self.unadapted.card.threshold()[1]}
        default = [_INHERITED, *(name for name in self.specificities if name in points)][-1]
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
        """The threshold for so many false coughs an hour in the adaptation recordings.

        The model has learnt those recordings, so the guard's held-out scores must keep to it too.
        """
        counted, hours = threshold_for_rate(model, self._recordings(rows), per_hour)
        if hours * per_hour < 1:
            _log.warning(
                "%.2f hours of audio are too few to set %g false coughs an hour. The threshold "
                "allows none in that audio, which shows only that the rate is at most %.1f an "
                "hour (95%% confidence).",
                *(hours, per_hour, -np.log(0.05) / hours),
            )
        return max(counted, false_rate_threshold(other_scores, hours, per_hour))
