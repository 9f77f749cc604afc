"""The two ways in which a model learns from labelled audio. A model names its own."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from coughnet.common.config import Augment, Config, Crops
from coughnet.common.errors import InputError
from coughnet.data.crops import CropLoader
from coughnet.data.examples import Examples
from coughnet.data.excerpts import Excerpt, excerpts_of
from coughnet.data.loader import Loader, SnippetLoader
from coughnet.data.sources import Source
from coughnet.features.base import FrontEnd
from coughnet.features.grid import StepGrid

_NEEDS = {"rooms": "reverb", "backgrounds": "noise", "snr_db": "noise"}

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task:
    """Learning a label for each snippet, from the snippets and augmented copies of them.

    Attributes:
        frontend: On the CPU, wherever the model is.
        context_s: The audio on either side of a snippet that fine-tuning should let the model hear.
    """

    frontend: FrontEnd
    context_s: ClassVar[float] = 0.0

    def takes_whole(self, source: Source) -> bool:
        """Whether all of a file trains as soon as one of its snippets does."""
        return False

    def copies(self, config: Config) -> list[int]:
        """How many to make of each snippet: for the manifest, and then for each extra source."""
        own = [None, *(extra.copies for extra in config.data.extra)]
        return [config.augment.copies if count is None else count for count in own]

    def augments(self, config: Config) -> bool:
        return any(self.copies(config))

    def excerpts(self, source: Source, number: int = 0) -> tuple[list[Excerpt], np.ndarray]:
        """The audio that the loader needs besides features, and each row's place in it."""
        return [], np.zeros(len(source.cohort), np.int8)

    def loader(
        self, train: Examples, audio: Sequence[Excerpt], weights: Sequence[float], config: Config
    ) -> Loader:
        """`weights` are those of the excerpts' sources."""
        recipe = config.training
        return SnippetLoader(train, recipe.batch_size, config.seed, recipe.hard_negative_share)

    def check(self, config: Config, main: Source) -> None:
        """Refuse the settings that would give a wrong result, and name those that do nothing."""
        if str(config.training.operating_point).startswith("false_per_hour"):
            raise InputError(
                f"The {config.model['name']} model trains on snippets, so it cannot set a "
                "threshold for false coughs an hour. Use a frame detector, or set "
                "training.operating_point to a specificity."
            )
        warn_of_idle_keys(config.augment, Augment(), "augment", self.augments(config))
        crops = [f"crops.{key}" for key in config.crops.differences(Crops())]
        weights = ["data.extra's weight" for extra in config.data.extra if extra.weight != 1]
        warn_of_no_effect(crops + weights[:1], "this model trains on snippets, and not on crops")


@dataclass(frozen=True)
class FrameTask(Task):
    """Learning labels for each step, from crops that are cut and mixed anew for every batch."""

    grid: StepGrid
    context_s: ClassVar[float] = 0.4

    def takes_whole(self, source: Source) -> bool:
        return source.labelled != "snippet"

    def copies(self, config: Config) -> list[int]:
        return [0] * (1 + len(config.data.extra))

    def augments(self, config: Config) -> bool:
        return True

    def excerpts(self, source: Source, number: int = 0) -> tuple[list[Excerpt], np.ndarray]:
        return excerpts_of(source, self.frontend, number)

    def loader(
        self, train: Examples, audio: Sequence[Excerpt], weights: Sequence[float], config: Config
    ) -> Loader:
        return CropLoader(train, audio, weights, config, self.frontend, self.grid)

    def check(self, config: Config, main: Source) -> None:
        by_snippet = config.protocol.holdout_per_class or config.protocol.fold_by == "snippet"
        if by_snippet and main.labelled == "recording":
            raise InputError(
                "A frame detector trains on whole recordings, so single snippets of them cannot be "
                "held out. Drop protocol.holdout_per_class and protocol.fold_by: snippet."
            )
        warn_of_idle_keys(config.augment, Augment(), "augment")
        if any(super().copies(config)):
            warn_of_no_effect(["augment.copies"], "a frame detector augments every crop anew")
        if config.training.label_smoothing:
            warn_of_no_effect(["training.label_smoothing"], "a frame detector's targets are soft")


def warn_of_idle_keys(settings: Augment, usual: Augment, section: str, acts: bool = True) -> None:
    """Name the changed keys that another key switches off. `acts` is false with no copies."""
    changed = [
        key for key in settings.differences(usual) if key != "copies" and getattr(settings, key)
    ]
    if not acts:
        return warn_of_no_effect((f"{section}.{key}" for key in changed), f"{section}.copies is 0")
    for key in changed:
        if key in _NEEDS and not getattr(settings, _NEEDS[key]):
            warn_of_no_effect([f"{section}.{key}"], f"{section}.{_NEEDS[key]} is 0")


def warn_of_no_effect(keys: Iterable[str], reason: str) -> None:
    if names := ", ".join(keys):
        _log.warning("Setting %s has no effect, because %s.", names, reason)
