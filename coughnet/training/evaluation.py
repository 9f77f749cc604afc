"""Score a trained model on labelled data. `train`, `lopo` and `evaluate` all do it here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coughnet.common.config import Compute
from coughnet.compute.plans import plan_here
from coughnet.data.cohort import Cohort
from coughnet.data.examples import Examples
from coughnet.data.extraction import extract
from coughnet.data.sources import Source
from coughnet.formats.recordings import Recording
from coughnet.models.base import CoughModel
from coughnet.training.events import EventCounts, count_events
from coughnet.training.results import CheckpointFacts, Diagnostics, Facts, Validation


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
