"""Try every way of personalising on one patient."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.hashing import generator
from coughnet.compute.threads import thread_limit, thread_pool
from coughnet.data.examples import Examples
from coughnet.data.extraction import cutting_once, extract
from coughnet.metrics.classification import auc
from coughnet.metrics.operating import BUDGET, budget_threshold
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import load_model
from coughnet.models.registry import build_model
from coughnet.personalization.adaptation import Adapter
from coughnet.personalization.patient_data import ENOUGH_COPIES, PatientData
from coughnet.personalization.rounds import Round, halves, swapped_rounds

UNADAPTED = "generic"
"""What the tables call the unadapted model. It has nothing to do with the config of that name."""
OPTIONS = (UNADAPTED, "threshold", "last_layer", "finetuned", "xgboost")
"""The ways to personalise, from the lightest to the heaviest."""

_TREES = {"name": "xgboost", "trees": 100, "depth": 3}
# The curve takes most of the time. Later rounds skip a point that rests on so many test snippets.
_ENOUGH_FOR_A_CURVE = 200


@dataclass(frozen=True)
class PatientJob:
    """All that a worker needs to try one patient.

    Attributes:
        checkpoint: The fold model that never saw the patient.
        with_trees: Whether to try boosted trees too.
        specificity: What the patient's home requires.
        curve: The numbers of labelled coughs to try.
        cores: How many threads it may use for work whose result does not depend on them.
    """

    checkpoint: Path
    config: Config
    data: PatientData
    with_trees: bool
    specificity: float
    most_rounds: int
    curve: Sequence[int]
    cores: int = 1


@dataclass(frozen=True)
class RoundFacts:
    """A round's `split_by`, and the `outcome` of fine-tuning all layers in it."""

    split_by: str
    outcome: str


@dataclass(frozen=True)
class PatientTrials:
    """What each way of personalising achieved for one patient.

    Attributes:
        scores: A row per round and test snippet (`position` among the patient's rows), with each
            option's score and `cough_<option>`, its decision at a threshold from the adaptation
            data.
        curve: The AUC before and after fine-tuning, for each round and number of coughs.
    """

    scores: pd.DataFrame
    rounds: list[RoundFacts]
    curve: list[dict[str, Any]]


def try_patient(job: PatientJob) -> PatientTrials:
    """Try each of the `OPTIONS` in each round, and measure the learning curve."""
    if job.with_trees:
        job = replace(job, data=replace(job.data, cut=cutting_once(job.data.cohort)))
    apart_s = np.inf if job.data.audio else job.data.duration_s + job.config.finetune.gap_s
    splits = swapped_rounds(job.data.rows, apart_s, job.most_rounds)
    with thread_limit(job.config.compute.threads or 1):
        adapter = Adapter(load_model(job.checkpoint), job.data, job.config, job.cores)
        data = adapter.with_copies(splits)
        if not (job.with_trees and splits):
            return _try_model(job, adapter, data, splits)
        grow = partial(_try_trees, job, build_model(_TREES), splits)
        # A network's small steps leave spare cores idle, so the trees grow on them meanwhile.
        beside = job.cores > 1 and not job.config.compute.threads
        with thread_pool(1) as pool:
            grown = pool.submit(grow).result if beside else grow
            trials = _try_model(job, adapter, data, splits)
            trees = grown()
    return replace(trials, scores=trials.scores.merge(trees, "left", ["round", "position"]))


def _decisions(option: str, scores: np.ndarray, threshold: float) -> dict[str, np.ndarray]:
    return {option: scores, f"cough_{option}": scores >= threshold}


def _try_model(
    job: PatientJob, adapter: Adapter, data: PatientData, splits: Sequence[Round]
) -> PatientTrials:
    scores, rounds, curve, tested = [], [], [], Counter[int]()
    for number, split in enumerate(splits, 1):
        adapting = data.take(split.adapt)
        table, facts = _try_round(job, adapter, adapting, split)
        scores.append(table.assign(round=number))
        rounds.append(facts)
        counts = [count for count in job.curve if tested[count] < _ENOUGH_FOR_A_CURVE]
        for point in _learning_curve(job, adapter, adapting, split.test, counts):
            tested[point["coughs"]] += len(split.test)
            curve.append(point)
    return PatientTrials(pd.concat(scores) if scores else pd.DataFrame(), rounds, curve)


def _try_round(
    job: PatientJob, adapter: Adapter, adapting: PatientData, split: Round
) -> tuple[pd.DataFrame, RoundFacts]:
    unadapted_threshold, outcomes = adapter.unadapted.card.threshold()[1], {}
    columns = {"position": split.test, "label": job.data.plain.labels[split.test]}
    columns |= _decisions(UNADAPTED, adapter.unadapted_scores[split.test], unadapted_threshold)
    for option, layers in (("threshold", "none"), ("last_layer", "last"), ("finetuned", "all")):
        if option == "last_layer" and adapter.unadapted.last_layer() is None:
            continue
        settings = job.config.finetune.model_copy(update={"layers": layers})
        adapted = adapter.adapt_and_test(adapting, split.test, settings, {BUDGET: job.specificity})
        threshold = adapted.operating_points.get(BUDGET, unadapted_threshold)
        columns |= _decisions(option, adapted.test_scores, threshold)
        outcomes[option] = adapted.outcome
    return pd.DataFrame(columns), RoundFacts(split.split_by, outcomes["finetuned"])


def _try_trees(job: PatientJob, trees: CoughModel, splits: Sequence[Round]) -> pd.DataFrame:
    """The scores and decisions of boosted trees that are trained on this patient alone.

    This may run beside a fine-tune, so it must draw no random number from torch.
    """

    def scores(train: PatientData, test: Examples) -> np.ndarray:
        trees.learn(train.own(), job.config.seed)
        return trees.probabilities(test.chunks())

    frontend, threads = trees.frontend, max(job.cores - 1, 1)
    plain = extract(job.data.cohort, frontend, threads=threads, cut=job.data.cut)
    data = replace(job.data, plain=plain, learnt=plain, frontend=frontend, surround=0, audio={})
    data, tables = data.with_copies(splits, ENOUGH_COPIES, job.config, "cpu", threads), []
    for number, split in enumerate(splits, 1):
        adapting, columns = data.take(split.adapt), {"position": split.test}
        if len(set(labels := adapting.plain.labels)) == 2:
            own, sides = np.zeros(len(labels)), halves(adapting.rows, data.duration_s)
            for held in (sides, ~sides):
                rest = adapting.without(held)
                train = rest if len(set(rest.plain.labels)) == 2 else adapting
                own[held] = scores(train, adapting.plain.take(held))
            threshold = budget_threshold(labels, own, job.specificity)
            columns |= _decisions("xgboost", scores(adapting, plain.take(split.test)), threshold)
        tables.append(pd.DataFrame(columns).assign(round=number))
    return pd.concat(tables)


def _learning_curve(
    job: PatientJob, adapter: Adapter, adapting: PatientData, test: np.ndarray, counts: list[int]
) -> list[dict[str, Any]]:
    """Fine-tune on a few of the coughs, with all the other sounds of the adaptation side.

    The guard takes half the time. Once it has accepted some coughs, more of them go without it.
    """
    labels, test_labels = adapting.plain.labels, job.data.plain.labels[test]
    coughs = generator(job.config.seed, "curve").permutation(np.flatnonzero(labels == 1))
    before = auc(test_labels, adapter.unadapted_scores[test])
    points, settings = [], job.config.finetune
    for count in counts:
        if count <= len(coughs) and not math.isnan(before):
            chosen = np.sort(np.concatenate([coughs[:count], np.flatnonzero(labels == 0)]))
            adapted = adapter.adapt_and_test(adapting.take(chosen), test, settings)
            if adapted.model is not adapter.unadapted:
                settings = settings.model_copy(update={"guard": False})
            after = auc(test_labels, adapted.test_scores)
            points.append({"coughs": count, "auc_generic": before, "auc_finetuned": after})
    return points
