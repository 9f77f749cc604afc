"""Make one patient's own checkpoint, and measure it on the part of their data that it never saw."""

import copy
import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coughnet.common.config import Config
from coughnet.common.files import write_csv
from coughnet.common.runs import RunFolder
from coughnet.common.settings import save_config
from coughnet.compute.threads import thread_limit
from coughnet.formats.cohort import Cohort
from coughnet.formats.ids import hashed, require_patients
from coughnet.metrics.classification import Confusion, auc
from coughnet.metrics.operating import (
    budget_threshold,
    measurable,
    specificity_bound,
    specificity_threshold,
)
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import save_model, threshold, warn_if_seen
from coughnet.personalization.adaptation import Adapted, PatientDataSource, adapt
from coughnet.personalization.rounds import single_round
from coughnet.training.calibration import operating_points

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Finetuning:
    """One run of `finetune`.

    Attributes:
        sessions: Those to adapt on; by default all but the last.
        targets: Specificities to store operating points for, by name. The last becomes the default.
    """

    cohort: Cohort
    patient: str
    generic: CoughModel
    config: Config
    sessions: Sequence[str] = ()
    targets: Sequence[tuple[str, float]] = ()

    def run(self, run: RunFolder) -> dict[str, Any]:
        cohort, generic, config = self.cohort, self.generic, self.config
        require_patients([self.patient], cohort.patients, cohort.path)
        seen = warn_if_seen(generic, [self.patient])
        own = cohort.take(np.flatnonzero(cohort.rows["patient"] == self.patient))
        apart_s = generic.frontend.duration_s + config.finetune.gap_s
        split = single_round(own.rows, apart_s, self.sessions)
        material = PatientDataSource(cohort, generic.frontend, config).of(self.patient)
        if not len(material.replay) and not list(generic.parameters()):
            _log.warning(
                "%s has no other patient, so the refit knows this one alone. Give the manifest "
                "that the model was trained on, with the patient's rows added.",
                cohort.path,
            )
        adapting, test = material.take(split.adapt), material.plain.take(split.test)
        began = time.perf_counter()
        with thread_limit(config.compute.threads or 1):
            adapted = adapt(generic, adapting, config)
        seconds = time.perf_counter() - began
        model = self._with_own_points(adapted, adapting.plain.labels)
        run.start()
        save_config(config, run.path, "seed", "model", "finetune", "compute")
        save_model(model, run.path / "model.ckpt")
        summary: dict[str, Any] = {
            "patient": self.patient,
            "model": model.name,
            "outcome": adapted.outcome,
            "split_by": split.split_by,
            "test_sessions": sorted(set(own.rows["session"].iloc[split.test]) - {""}),
            "adapt_coughs": int(adapting.plain.labels.sum()),
            "adapt_others": int((adapting.plain.labels == 0).sum()),
            "test_coughs": int(test.labels.sum()),
            "test_others": int((test.labels == 0).sum()),
        }
        table = own.table.iloc[split.test]
        for when, each, column in (("before", generic, "score_before"), ("after", model, "score")):
            scores = each.probabilities(test.chunks())
            confusion = Confusion.of(test.labels, scores >= threshold(each, None)[1])
            table = table.assign(**{column: scores})
            summary[f"auc_{when}"] = auc(test.labels, scores)
            summary[f"sensitivity_{when}"] = confusion.recall
            summary[f"specificity_{when}"] = confusion.specificity
        write_csv(run.path / "predictions.csv", table)
        return summary | {
            "operating_point": model.card.operating_point,
            "operating_points": model.card.operating_points,
            "seen_in_training": seen,
            "skipped": cohort.skipped,
            "seconds": seconds,
        }

    def _with_own_points(self, adapted: Adapted, labels: np.ndarray) -> CoughModel:
        model, others = copy.deepcopy(adapted.model), int((labels == 0).sum())
        card = model.card
        card.trained_on = sorted({*card.trained_on, hashed(self.patient)})
        inherited = {"generic": threshold(self.generic, None)[1]}
        card.operating_points = operating_points(labels, adapted.scores) | inherited
        card.operating_point = "generic"
        for name, specificity in self.targets:
            choose = budget_threshold if name == "budget" else specificity_threshold
            value = choose(labels, adapted.scores, specificity)
            if not math.isnan(value):
                card.operating_points[name], card.operating_point = value, name
            if not measurable(specificity, others):
                _log.warning(
                    "%d other sounds are too few to set a specificity of %.4f. The threshold lies "
                    "above them all, which shows only %.3f or more (95%% confidence).",
                    *(others, specificity, specificity_bound(0, others)),
                )
        return model
