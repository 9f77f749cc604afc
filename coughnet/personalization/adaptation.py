"""Fine-tune a copy of a model on one patient, and keep it only if the guard sees a gain.

Fine-tuning is the usual `fit` with another recipe. The guard tunes on each half of the patient's
adaptation data in turn, and compares the scores of the other half with the unadapted model's.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MethodType
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import nn

from coughnet.common.config import Config, Finetune, Training
from coughnet.compute.devices import is_network, resolve_compute
from coughnet.compute.threads import map_on_threads
from coughnet.data.examples import Examples
from coughnet.data.loader import Loader, SnippetLoader
from coughnet.metrics.classification import ranking_loss
from coughnet.metrics.operating import operating_points
from coughnet.models.base import CoughModel
from coughnet.models.frames import FrameDetector
from coughnet.models.networks.kernel import on_cores
from coughnet.personalization.patient_data import ENOUGH_COPIES, PatientData
from coughnet.personalization.rounds import Round, halves
from coughnet.training.trainer import fit

_HARD_CROP_SHARE = 0.5
_CROP_EPOCHS = 4


@dataclass(frozen=True)
class Adapted:
    """What came of one adaptation: the fine-tuned model, or else the unadapted one itself.

    Attributes:
        outcome: `adapted`, or why the unadapted model was kept.
        own_scores: For the adaptation snippets. If the guard ran, each comes from a model that
            did not train on that snippet.
        operating_points: The thresholds that those scores give.
        test_scores: For the test snippets.
    """

    model: CoughModel
    outcome: str
    own_scores: np.ndarray
    operating_points: dict[str, float]
    test_scores: np.ndarray


class Adapter:
    """Adapts one unadapted model to parts of one patient's data, as often as it is asked to.

    Attributes:
        cores: How many threads may do work whose result does not depend on their number.
        unadapted_scores: For all the patient's snippets.
    """

    def __init__(
        self, unadapted: CoughModel, data: PatientData, config: Config, cores: int
    ) -> None:
        compute = resolve_compute(config.compute, unadapted).model_copy(update={"devices": 1})
        self.unadapted, self.data, self.cores = unadapted, data, cores
        self.config = config.model_copy(update={"compute": compute})
        self.unadapted_scores = self._scores(unadapted, data.plain)

    def with_copies(self, rounds: Sequence[Round]) -> PatientData:
        """The patient's data with augmented copies, no more of them than a fine-tune can draw.

        Beyond `ENOUGH_COPIES`, drawing each one twice gains as much as making more.
        """
        settings, device = self.config.finetune, self.config.compute.accelerator
        drawn = settings.steps * settings.batch_size * settings.own_share
        enough = min(drawn, max(ENOUGH_COPIES, drawn / 2))
        return self.data.with_copies(rounds, enough, self.config, device, self.cores)

    def adapt_and_test(
        self,
        adapting: PatientData,
        test: np.ndarray,
        settings: Finetune,
        specificities: Mapping[str, float] | None = None,
    ) -> Adapted:
        """Adapt, and only then score the patient's snippets at the positions `test`.

        Args:
            specificities: More thresholds to set: the specificity of each, by its name.
        """
        with on_cores(self.cores):
            model, outcome, scores = self._adapt(adapting, settings)
        points = operating_points(adapting.plain.labels, scores, specificities)
        if model is self.unadapted:
            return Adapted(model, outcome, scores, points, self.unadapted_scores[test])
        tested = self._scores(model, self.data.plain.take(test))
        return Adapted(model, outcome, scores, points, tested)

    def _scores(self, model: CoughModel, snippets: Examples) -> np.ndarray:
        device = self.config.compute.accelerator
        model.to(device).eval()
        batches = ([chunk] for chunk in snippets.chunks())
        threads = self.cores if device == "cpu" else 1
        parts = map_on_threads(model.probabilities, batches, threads=threads)
        scores = np.concatenate([np.empty(0), *parts])
        model.cpu()
        return scores

    def _adapt(self, data: PatientData, settings: Finetune) -> tuple[CoughModel, str, np.ndarray]:
        """The `model`, `outcome` and `own_scores` of `Adapted`."""
        unadapted, labels = self.unadapted, data.plain.labels
        config = self.config.model_copy(update={"finetune": settings})
        before = self.unadapted_scores[data.plain.rows["origin"]]
        if settings.layers == "none":
            return unadapted, "kept: only the operating point was asked for", before
        if len(set(labels)) < 2:
            missing = "other sounds" if labels.any() else "coughs"
            return unadapted, f"kept: no {missing} to adapt on", before
        if not settings.guard:
            model = _tune(unadapted, data, config, settings.steps)
            return model, "adapted", self._scores(model, data.plain)
        sides, after = halves(data.rows, data.duration_s), before.copy()
        for held in (sides, ~sides):
            rest = data.without(held)
            if held.any() and _can_tune_on(rest, settings.own_share):
                # Half the data needs half the steps to be seen as often.
                trial = _tune(unadapted, rest, config, math.ceil(settings.steps / 2))
                after[held] = self._scores(trial, data.plain.take(held))
        if not ranking_loss(labels, after) < ranking_loss(labels, before):
            return unadapted, "kept: no gain on the adaptation data", before
        return _tune(unadapted, data, config, settings.steps), "adapted", after


def _can_tune_on(data: PatientData, own_share: float) -> bool:
    """Whether it has snippets of the patient, and both classes once the replay is added."""
    replayed = data.replay.labels if own_share < 1 else data.plain.labels
    return len(data.plain) > 0 and len(np.union1d(data.plain.labels, replayed)) == 2


def _tune(unadapted: CoughModel, data: PatientData, config: Config, steps: int) -> CoughModel:
    """A copy of the model, trained for so many steps with the recipe in `config.finetune`."""
    settings, model = config.finetune, copy.deepcopy(unadapted)
    if settings.layers == "last" and (last := model.last_layer()):
        model.requires_grad_(False)
        last.requires_grad_(True)
    for module in model.train().modules():
        if isinstance(module, nn.modules.batchnorm._BatchNorm):
            module.eval()  # A few snippets would give poor statistics.
    recipe = Training(
        epochs=_CROP_EPOCHS if data.audio else 1,  # Mining takes effect from epoch to epoch.
        batch_size=settings.batch_size,
        learning_rate=settings.learning_rate,
        schedule="one-cycle",
        hard_negative_share=_HARD_CROP_SHARE if data.audio else 0.0,
    )
    per_epoch = math.ceil(steps / recipe.epochs) * recipe.batch_size
    crops = config.crops.model_copy(update={"per_epoch": per_epoch})
    model.run_config = config.model_copy(update={"augment": settings.augment, "crops": crops})
    model.recipe = recipe
    loader = _loader(model, data, steps)
    loader.mixed_in = data.mixed_in
    if isinstance(model, FrameDetector) and not data.audio:
        # A subclass's own step is written for crops, and these batches hold snippets.
        vars(model)["training_step"] = MethodType(CoughModel.training_step, model)
    fit(model, loader, [_PullBack(settings.pull)])
    vars(model).pop("training_step", None)
    model.card = unadapted.card.including(model.card.provenance)
    model.run_config = unadapted.run_config
    for own, theirs in zip(model.parameters(), unadapted.parameters(), strict=True):
        own.requires_grad_(theirs.requires_grad)
    return model


def _loader(model: CoughModel, data: PatientData, steps: int) -> Loader:
    """Batches in which the patient has their `own_share`, and other patients the rest."""
    config = model.run_config
    share, size = config.finetune.own_share, config.training.batch_size
    mixed = data.mix(share)
    if data.audio:
        # The loader gives each source the square root of its length, which this undoes.
        parts = [(list(data.audio.values()), share), (list(data.replay_audio), 1 - share)]
        weights = [part / np.sqrt(sum(e.seconds for e in audio) or 1) for audio, part in parts]
        return model.training_task().loader(mixed, [*parts[0][0], *parts[1][0]], weights, config)
    if is_network(model):
        # Systematic sampling gives each example exactly its weight's share of the steps.
        reach, count = mixed.weights.cumsum(dtype=float), steps * size
        mixed = mixed.take(np.searchsorted(reach, (np.arange(count) + 0.5) / count * reach[-1]))
        mixed = mixed.weighted(1 / mixed.weights)
    return SnippetLoader(mixed, size, config.seed)


class _PullBack(Callback):
    """After each step, moves the weights this share of the way back to where they began."""

    def __init__(self, pull: float) -> None:
        self.pull = pull

    def on_train_start(self, trainer: Trainer, model: LightningModule) -> None:
        self.pairs = [(p, p.detach().clone()) for p in model.parameters() if p.requires_grad]

    def on_train_batch_end(self, *_: Any) -> None:
        with torch.no_grad():
            for parameter, origin in self.pairs:
                parameter.lerp_(origin, self.pull)

    def on_train_end(self, *_: Any) -> None:
        self.pairs = []  # The Trainer lingers, and would keep these on the device.
