"""Adapt a trained model to one patient, safely. Nothing here ever sees the patient's test data."""

import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import nn

from coughnet.common.config import Config, Training
from coughnet.common.seeds import generator
from coughnet.data.augment import Augmenter
from coughnet.data.examples import Examples
from coughnet.data.extraction import extract, extract_copies
from coughnet.data.module import SnippetModule
from coughnet.data.splits import belongs_to
from coughnet.features.base import FrontEnd
from coughnet.formats.cohort import Cohort
from coughnet.formats.ids import hashed
from coughnet.metrics.classification import ranking_loss
from coughnet.models.base import CoughModel
from coughnet.personalization.rounds import halves
from coughnet.training.callbacks import Anchor
from coughnet.training.engine import descend

_MOST_REPLAYED = 5000


@dataclass(frozen=True)
class PatientData:
    """A patient's snippets with their augmented copies, and other patients' snippets to replay.

    Attributes:
        rows: The cohort's rows for `plain`.
    """

    rows: pd.DataFrame
    plain: Examples
    copies: Examples | None
    replay: Examples
    duration_s: float

    def take(self, which: np.ndarray) -> "PatientData":
        plain, copies = self.plain.take(which), self.copies
        if copies is not None:
            copies = copies.take(np.isin(copies.rows["origin"], plain.rows["origin"]))
        return PatientData(self.rows.iloc[which], plain, copies, self.replay, self.duration_s)

    def own(self) -> Examples:
        return Examples.join([self.plain, *filter(None, [self.copies])])

    def mix(self, own_share: float) -> Examples:
        """The patient's data and the replay, weighted to their shares, with a mean weight of 1."""
        parts = [(self.own(), own_share), (self.replay, 1 - own_share)]
        mixed = Examples.join(
            [p.weighted(share / len(p)) for p, share in parts if len(p) and share]
        )
        return mixed.weighted(1 / mixed.weights.mean())


class PatientDataSource:
    """Makes each patient's material from a cohort's features."""

    def __init__(self, cohort: Cohort, frontend: FrontEnd, config: Config) -> None:
        self.cohort, self.frontend, self.seed = cohort, frontend, config.seed
        self.plain = extract(cohort, frontend)
        self.augmenter = Augmenter(config.finetune.augment, frontend.sample_rate, frontend.samples)

    def of(self, patient: str) -> PatientData:
        rows, count = self.cohort.rows, self.augmenter.settings.copies
        own = self.cohort.take(np.flatnonzero(rows["patient"] == patient))
        others = np.flatnonzero(~belongs_to(rows, [patient], self.frontend.duration_s))
        others = np.sort(generator(self.seed, "replay").permutation(others)[:_MOST_REPLAYED])
        copies = (
            extract_copies(own, self.frontend, self.augmenter, count, self.seed) if count else None
        )
        return PatientData(
            own.rows,
            extract(own, self.frontend),
            copies,
            self.plain.take(others),
            self.frontend.duration_s,
        )


@dataclass(frozen=True)
class Adapted:
    """A model after it was offered one patient's data.

    Attributes:
        outcome: `adapted`, or why the generic model was kept.
        scores: For the adaptation snippets, from models that did not train on them where the guard
            ran. Operating points come from these.
    """

    model: CoughModel
    outcome: str
    scores: np.ndarray


def adapt(generic: CoughModel, material: PatientData, config: Config, gpu: int = 0) -> Adapted:
    """Fine-tune a copy of `generic`, unless the adaptation data itself shows no gain."""
    settings, labels = config.finetune, material.plain.labels
    before = generic.probabilities(material.plain.chunks())
    if settings.layers == "none":
        return Adapted(generic, "kept: only the operating point was asked for", before)
    if len(set(labels)) < 2:
        missing = "other sounds" if labels.any() else "coughs"
        return Adapted(generic, f"kept: no {missing} to adapt on", before)
    if not settings.guard:
        model = _tune(generic, material, config, settings.steps, gpu)
        return Adapted(model, "adapted", model.probabilities(material.plain.chunks()))
    sides, after = halves(material.rows, material.duration_s), before.copy()
    for held in (sides, ~sides):
        rest = material.take(~held)
        if held.any() and len(rest.plain) and len(set(rest.mix(settings.own_share).labels)) == 2:
            # Half the data needs half the steps to be seen as often.
            trial = _tune(generic, rest, config, -(-settings.steps // 2), gpu)
            after[held] = trial.probabilities(material.plain.take(held).chunks())
    if not ranking_loss(labels, after) < ranking_loss(labels, before):
        return Adapted(generic, "kept: no gain on the adaptation data", before)
    return Adapted(_tune(generic, material, config, settings.steps, gpu), "adapted", after)


def _tune(
    generic: CoughModel, material: PatientData, config: Config, steps: int, gpu: int
) -> CoughModel:
    settings, model = config.finetune, copy.deepcopy(generic)
    mixed = material.mix(settings.own_share)
    model.card.trained_on = sorted({*model.card.trained_on, *map(hashed, set(mixed.patients))})
    model.adapt(mixed, config.seed)
    if not list(model.parameters()):
        return model
    if settings.layers == "last" and (last := model.last_layer()):
        model.requires_grad_(False)
        last.requires_grad_(True)
    for module in model.train().modules():
        if isinstance(module, nn.modules.batchnorm._BatchNorm):
            module.eval()  # A few snippets would give poor statistics.
    # Systematic sampling gives each example its weight's share of the steps, with no luck in it.
    reach = mixed.weights.cumsum(dtype=float)
    count = steps * settings.batch_size
    drawn = mixed.take(np.searchsorted(reach, (np.arange(count) + 0.5) / count * reach[-1]))
    data = SnippetModule(
        drawn.weighted(1 / drawn.weights),
        drawn.take(np.arange(0)),
        settings.batch_size,
        config.seed,
    )
    model.recipe = Training(epochs=1, learning_rate=settings.learning_rate, schedule="one-cycle")
    descend(model, data, config.compute, [Anchor(settings.pull)], gpu=gpu)
    return model.requires_grad_(True)
