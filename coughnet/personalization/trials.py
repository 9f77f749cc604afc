"""Try every way of personalising on one patient."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.seeds import generator
from coughnet.compute.threads import thread_limit
from coughnet.metrics.classification import auc
from coughnet.metrics.operating import budget_threshold
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import load_model, threshold
from coughnet.models.registry import build_model
from coughnet.personalization.adaptation import PatientData, adapt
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
    material: PatientData
    for_trees: PatientData | None
    specificity: float
    most_rounds: int
    curve: Sequence[int]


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
    rounds: list[dict[str, Any]]
    curve: list[dict[str, Any]]


def try_patient(job: PatientJob, gpu: int = 0) -> PatientTrials:
    generic = load_model(job.checkpoint)
    apart_s = job.material.duration_s + job.config.finetune.gap_s
    scores, rounds, curve = [], [], []
    with thread_limit(job.config.compute.threads or 1):
        for number, split in enumerate(
            swapped_rounds(job.material.rows, apart_s, job.most_rounds), 1
        ):
            table, facts = _try_round(job, generic, split, gpu)
            scores.append(table.assign(round=number))
            rounds.append(facts)
            curve += _learning_curve(job, generic, split, gpu)
    return PatientTrials(pd.concat(scores) if scores else pd.DataFrame(), rounds, curve)


def _try_round(
    job: PatientJob, generic: CoughModel, split: Round, gpu: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    adapting, test = job.material.take(split.adapt), job.material.plain.take(split.test)
    labels, shipped = adapting.plain.labels, threshold(generic, None)[1]
    table = pd.DataFrame({"position": split.test, "label": test.labels})

    def record(option: str, scores: np.ndarray, own_scores: np.ndarray | None) -> None:
        limit = math.nan
        if own_scores is not None:
            limit = budget_threshold(labels, own_scores, job.specificity)
        table[option] = scores
        table[f"cough_{option}"] = scores >= (shipped if math.isnan(limit) else limit)

    record("generic", generic.probabilities(test.chunks()), None)
    outcomes = {}
    for option, layers in (("threshold", "none"), ("last_layer", "last"), ("finetuned", "all")):
        if option == "last_layer" and generic.last_layer() is None:
            continue
        settings = job.config.finetune.model_copy(update={"layers": layers})
        adapted = adapt(
            generic, adapting, job.config.model_copy(update={"finetune": settings}), gpu
        )
        record(option, adapted.model.probabilities(test.chunks()), adapted.scores)
        outcomes[option] = adapted.outcome
    if job.for_trees is not None and len(set(labels)) == 2:
        record("xgboost", *_personal_trees(job.for_trees, split, job.config.seed))
    facts = {"split_by": split.split_by, "coughs": int(labels.sum())}
    return table, facts | {"outcome": outcomes["finetuned"]}


def _personal_trees(
    material: PatientData, split: Round, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Test scores of trees that know only this patient, and held-out scores for their threshold."""

    def scores(train: PatientData, test: PatientData) -> np.ndarray:
        model = build_model({"name": "xgboost", "trees": 100, "depth": 3})
        model.learn(train.own(), seed)
        return model.probabilities(test.plain.chunks())

    adapting = material.take(split.adapt)
    own, sides = np.zeros(len(split.adapt)), halves(adapting.rows, material.duration_s)
    for held in (sides, ~sides):
        rest = adapting.take(~held)
        own[held] = scores(
            rest if len(set(rest.plain.labels)) == 2 else adapting, adapting.take(held)
        )
    return scores(adapting, material.take(split.test)), own


def _learning_curve(
    job: PatientJob, generic: CoughModel, split: Round, gpu: int
) -> list[dict[str, Any]]:
    """Fine-tune on a few of the coughs, with all the other sounds of the adaptation side."""
    labels, test = job.material.plain.labels[split.adapt], job.material.plain.take(split.test)
    coughs = generator(job.config.seed, "curve").permutation(split.adapt[labels == 1])
    before = auc(test.labels, generic.probabilities(test.chunks()))
    points = []
    for count in job.curve:
        if count <= len(coughs) and not math.isnan(before):
            chosen = np.sort(np.concatenate([coughs[:count], split.adapt[labels == 0]]))
            model = adapt(generic, job.material.take(chosen), job.config, gpu).model
            after = auc(test.labels, model.probabilities(test.chunks()))
            points.append({"coughs": count, "auc_generic": before, "auc_finetuned": after})
    return points
