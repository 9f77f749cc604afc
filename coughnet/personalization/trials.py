"""Try every way of personalising on one patient."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.seeds import generator
from coughnet.compute.threads import thread_limit
from coughnet.metrics.classification import auc
from coughnet.metrics.operating import BUDGET, operating_points
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import load_model
from coughnet.models.registry import build_model
from coughnet.personalization.adaptation import adapt_and_test
from coughnet.personalization.patient_data import PatientData
from coughnet.personalization.rounds import Round, halves, swapped_rounds

OPTIONS = ("generic", "threshold", "last_layer", "finetuned", "xgboost")
"""From the lightest to the heaviest."""


@dataclass(frozen=True)
class PatientJob:
    """All that a worker needs to try one patient.

    Attributes:
        checkpoint: The fold model that never saw the patient.
        for_trees: The same snippets as the boosted trees see them, if XGBoost is installed.
        specificity: What the patient's home requires.
        curve: The numbers of labelled coughs to try.
    """

    checkpoint: Path
    config: Config
    data: PatientData
    for_trees: PatientData | None
    specificity: float
    most_rounds: int
    curve: Sequence[int]


@dataclass(frozen=True)
class RoundFacts:
    """What kept a round's two sides apart, and whether fine-tuning was kept."""

    split_by: str
    outcome: str


@dataclass(frozen=True)
class PatientTrials:
    """What each way of personalising achieved for one patient.

    Attributes:
        scores: A row per round and test snippet (`position` among the patient's rows), with each
            option's score and `cough_<option>`, its decision at a threshold from the adaptation
            data.
        rounds: A row per round.
        curve: A row per round and number of coughs.
    """

    scores: pd.DataFrame
    rounds: list[RoundFacts]
    curve: list[dict[str, Any]]


def try_patient(job: PatientJob, gpu: int = 0) -> PatientTrials:
    generic = load_model(job.checkpoint)
    apart_s = np.inf if job.data.audio else job.data.duration_s + job.config.finetune.gap_s
    scores, rounds, curve = [], [], []
    with thread_limit(job.config.compute.threads or 1):
        for number, split in enumerate(swapped_rounds(job.data.rows, apart_s, job.most_rounds), 1):
            table, facts = _try_round(job, generic, split, gpu)
            scores.append(table.assign(round=number))
            rounds.append(facts)
            curve += _learning_curve(job, generic, split, gpu)
    return PatientTrials(pd.concat(scores) if scores else pd.DataFrame(), rounds, curve)


def _try_round(
    job: PatientJob, generic: CoughModel, split: Round, gpu: int
) -> tuple[pd.DataFrame, RoundFacts]:
    adapting, test = job.data.take(split.adapt), job.data.plain.take(split.test)
    labels, usual = adapting.plain.labels, generic.card.threshold()[1]
    table = pd.DataFrame({"position": split.test, "label": test.labels})
    needed = {BUDGET: job.specificity}

    def record(option: str, scores: np.ndarray, points: dict[str, float]) -> None:
        table[option], table[f"cough_{option}"] = scores, scores >= points.get(BUDGET, usual)

    record("generic", generic.probabilities(test.chunks()), {})
    outcomes = {}
    for option, layers in (("threshold", "none"), ("last_layer", "last"), ("finetuned", "all")):
        if option == "last_layer" and generic.last_layer() is None:
            continue
        settings = job.config.finetune.model_copy(update={"layers": layers})
        config = job.config.model_copy(update={"finetune": settings})
        adapted = adapt_and_test(generic, job.data, split, config, needed, gpu)
        record(option, adapted.test_scores, adapted.operating_points)
        outcomes[option] = adapted.outcome
    if job.for_trees is not None and len(set(labels)) == 2:
        scores, own_scores = _personal_trees(job.for_trees, split, job.config.seed)
        record("xgboost", scores, operating_points(labels, own_scores, needed))
    return table, RoundFacts(split.split_by, outcomes["finetuned"])


def _personal_trees(data: PatientData, split: Round, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Test scores of trees that know only this patient, and held-out scores for their threshold."""

    def scores(train: PatientData, test: PatientData) -> np.ndarray:
        model = build_model({"name": "xgboost", "trees": 100, "depth": 3})
        model.learn(train.own(), seed)
        return model.probabilities(test.plain.chunks())

    adapting = data.take(split.adapt)
    own, sides = np.zeros(len(split.adapt)), halves(adapting.rows, data.duration_s)
    for held in (sides, ~sides):
        rest = adapting.take(~held)
        own[held] = scores(
            rest if len(set(rest.plain.labels)) == 2 else adapting, adapting.take(held)
        )
    return scores(adapting, data.take(split.test)), own


def _learning_curve(
    job: PatientJob, generic: CoughModel, split: Round, gpu: int
) -> list[dict[str, Any]]:
    """Fine-tune on a few of the coughs, with all the other sounds of the adaptation side."""
    labels, test = job.data.plain.labels[split.adapt], job.data.plain.take(split.test)
    coughs = generator(job.config.seed, "curve").permutation(split.adapt[labels == 1])
    before = auc(test.labels, generic.probabilities(test.chunks()))
    points = []
    for count in job.curve:
        if count <= len(coughs) and not math.isnan(before):
            chosen = np.sort(np.concatenate([coughs[:count], split.adapt[labels == 0]]))
            fewer = replace(split, adapt=chosen)
            adapted = adapt_and_test(generic, job.data, fewer, job.config, gpu=gpu)
            after = auc(test.labels, adapted.test_scores)
            points.append({"coughs": count, "auc_generic": before, "auc_finetuned": after})
    return points
