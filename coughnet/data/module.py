"""The Lightning data module: from a manifest to the batches of one fold."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from pytorch_lightning import LightningDataModule, LightningModule

from coughnet.common.config import Config, default_config
from coughnet.common.errors import InputError
from coughnet.common.files import StrPath, as_texts
from coughnet.common.settings import Settings, with_settings
from coughnet.compute.devices import MEMORY_SHARE, resolve_compute
from coughnet.data.dataset import RunDataset, Sources, Split
from coughnet.data.extraction import frontend_state
from coughnet.data.leakage import weights
from coughnet.data.leakage.provenance import Provenance
from coughnet.data.loader import Loader, SnippetLoader, provenance_of_loaders
from coughnet.data.sources import Source, open_manifest
from coughnet.data.splits import Fold, fold_without, make_folds
from coughnet.data.tasks import Task
from coughnet.features.logmel import LogMel
from coughnet.formats.ids import require_patients

AnyLoader = TypeVar("AnyLoader", bound=Loader)

_SCORING_BATCH = 256
_HIGHEST_NATIVE_RATE = 44100


@dataclass
class _Opened:
    """What the folds of one manifest share, so that it is read and checked only once."""

    source: Source | None = None
    key: Any = None
    sources: Sources | None = None
    dataset: RunDataset | None = field(default=None, repr=False)


class CoughDataModule(LightningDataModule):
    """Splits a manifest into training, validation and test batches, with no leak between them.

    It takes the front end and the config of the model that it is paired with, which a Trainer
    does by itself. With no model, or one that is not coughnet's, it yields the 98×20 log-mels.

    Args:
        manifest: A snippet manifest, or a recordings manifest with label tracks.
        leave_out: The patients to test on. Neither their ids nor their audio train or validate.
        batch_size: Snippets per training batch, over all devices together.
        settings: Changes to the model's config by dotted key, such as `augment.copies`.
        extra: More manifests, for training only.
        seed: The seed of the split, the shuffling and the augmentation; by default the model's.
        skip_bad: Go on without audio that cannot be read.
        model: The model to pair with where there is no Trainer.
    """

    def __init__(
        self,
        manifest: StrPath,
        leave_out: Sequence[str] = (),
        batch_size: int | None = None,
        *,
        settings: Settings | None = None,
        extra: Sequence[StrPath] = (),
        seed: int | None = None,
        skip_bad: bool = False,
        model: LightningModule | None = None,
    ) -> None:
        super().__init__()
        for dotted in settings or {}:
            if not dotted.startswith(("protocol.", "augment.", "crops.", "data.", "seed")):
                raise InputError(
                    f"'{dotted}' has no effect on a data module, which takes protocol.*, "
                    "augment.*, crops.* and data.*. Give it to new_model."
                )
        self.manifest, self.skip_bad = manifest, skip_bad
        self.leave_out = tuple(as_texts(leave_out))
        self._changes = settings, extra, {"seed": seed, "batch_size": batch_size}
        self._model, self._opened = model, _Opened()
        self.fold: Any = None  # The `Fold` that `folds` made it for, if any.
        self._split: Split | None = None
        self._config = self._config_for(model)
        self._memory_share = MEMORY_SHARE
        self._task = Task(LogMel())

    @property
    def batch_size(self) -> int:
        """Examples per training batch. Lightning's tuner sets it too."""
        return self._config_for(self._paired).training.batch_size

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        settings, extra, flags = self._changes
        self._changes = settings, extra, flags | {"batch_size": size}
        self._config = self._config_for(self._paired)

    def folds(self) -> Iterator["CoughDataModule"]:
        """A data module for each fold of `lopo`: one per patient, or `protocol.folds` of them."""
        if self.leave_out:
            raise InputError(
                "folds() tests every patient in turn, so it cannot keep those in leave_out apart. "
                "Drop leave_out, and remove any patients for a final test from the manifest."
            )
        config, rows = self._config_for(self._paired), self._source().cohort.rows
        return map(
            self.for_fold, make_folds(rows, config.protocol, config.seed, self.known_patients())
        )

    def prepare_data(self) -> None:
        """Check the manifest and its audio, and fill the feature cache."""
        if not self._is_detached:
            self.dataset()

    def setup(self, stage: str) -> None:
        if self._is_detached:
            return
        dataset, cohort = self.dataset(), self._source().cohort
        require_patients(self.leave_out, cohort.patients, cohort.path)
        if stage == "fit":
            self._require_unseen()
        config, fold = self._config, self.fold
        if fold is None or fold.patients:  # The paired model may have another seed or protocol.
            fold = fold_without(cohort.rows, self.leave_out, config.protocol, config.seed)
        self._split = (
            dataset.split(fold) if stage in ("fit", "validate") else dataset.test_only(fold)
        )

    def train_dataloader(self) -> Loader:
        split, config = self.split("fit"), self._config
        shares = [1.0, *(extra.weight for extra in config.data.extra)]
        loader = self._task.loader(split.train, split.train_audio, shares, config)
        loader.mixed_in, loader.left_out = split.mixed_in, split.left_out
        if self.trainer is not None and not self.trainer.state.stopped and not self._is_detached:
            self._require_unseen()  # Only now has the Trainer restored its `ckpt_path`.
            if not hasattr(self._paired, "card"):  # A user's module, with no `Fitting` callback.
                weights.note_training(
                    self._paired, provenance_of_loaders([loader, self.val_dataloader()])
                )
        return self._placed(loader)

    def val_dataloader(self) -> Loader:
        split = self.split("fit")
        loader = SnippetLoader(split.validation, _SCORING_BATCH, excerpts=split.validation_audio)
        return self._placed(loader)

    def test_dataloader(self) -> Loader:
        return self._placed(self.predict_dataloader())

    def predict_dataloader(self) -> Loader:
        """The test snippets in the manifest's order, all of them in every process."""
        test = self.split("test").test
        if not len(test):
            raise InputError("There is nothing to test on. Give the data module leave_out=[...].")
        loader = SnippetLoader(test, _SCORING_BATCH)
        loader.frontend = self._task.frontend.identity
        return loader

    # What the loaders are made of.

    def sources(self) -> Sources:
        """The checked data for the paired model, opened anew if that model needs other data."""
        model, opened = self._paired, self._opened
        if self._config_for(model).model.get("sample_rate") == "native":
            lowest = int(self._source().cohort.rows["sample_rate"].min())
            model.use_sample_rate(min(lowest, _HIGHEST_NATIVE_RATE))
        self._config = self._config_for(model)
        self._task = task = _task_of(model)
        classes = [type(part) for part in task.frontend.modules()]  # A notebook redefines them.
        key = (self._config, frontend_state(task.frontend), classes, type(task))
        if opened.sources is None or opened.key != key:
            sources = Sources(self._source(), self._config, task, self.skip_bad)
            opened.key, opened.sources, opened.dataset = key, sources, None
        return opened.sources

    def dataset(self) -> RunDataset:
        """The features of all snippets, which every fold of the manifest shares."""
        sources = self.sources()
        if self._opened.dataset is None:
            self._opened.dataset = sources.dataset(self._training_device())
        return self._opened.dataset

    def split(self, stage: str) -> Split:
        """The examples behind the loaders, for the stage "fit" or "test"."""
        if self._split is None or (stage == "fit" and not len(self._split.train)):
            self.setup(stage)
        assert self._split is not None
        return self._split

    @property
    def opened_source(self) -> Source | None:
        """The manifest's data, once it has been opened. A detached module has none."""
        return self._opened.source

    def known_patients(self) -> list[str]:
        """The manifest's patients whose id or audio the model has been trained on."""
        return _provenance_of(self._model).knows(self._source().cohort.rows)

    def for_fold(self, fold: Fold) -> "CoughDataModule":
        """A data module for this fold, which shares the checked data with this one."""
        module = copy.copy(self)
        module.leave_out, module.fold = fold.patients, fold
        module.trainer = module._split = None
        return module

    def detached(self, memory_share: float) -> "CoughDataModule":
        """A copy that is set up and holds only its split, so that it is cheap to send to a worker.

        Args:
            memory_share: How much of a GPU's free memory its features may take.
        """
        module = copy.copy(self)
        module.setup("fit")
        module._model, module._opened, module._memory_share = None, _Opened(), memory_share
        return module

    def _placed(self, loader: AnyLoader) -> AnyLoader:
        """Tell the loader its front end, and the Trainer's device and rank."""
        loader.frontend = self._task.frontend.identity
        if self.trainer is not None:
            loader.rank, loader.processes = self.trainer.global_rank, self.trainer.world_size
            loader.use_device(self.trainer.strategy.root_device, self._memory_share)
        return loader

    @property
    def _paired(self) -> Any:
        """The Trainer's model, or else the one that was given, if any."""
        return self._model if self.trainer is None else self.trainer.lightning_module

    def _config_for(self, model: Any) -> Config:
        """The model's config, or else that of `cnn`, with this module's changes."""
        base = getattr(model, "run_config", None) or default_config("cnn")
        settings, extra, flags = self._changes
        return with_settings(
            base.model_dump(mode="json"), settings, extra, "the data module", **flags
        )

    def _source(self) -> Source:
        if self._opened.source is None:
            self._opened.source = open_manifest(self.manifest, self.skip_bad)
        return self._opened.source

    def _training_device(self) -> torch.device:
        if self.trainer is not None:
            return self.trainer.strategy.root_device
        with suppress(InputError):  # The GPU that the config names may be a cluster's.
            return torch.device(
                resolve_compute(self._config.compute, self._model, False).accelerator
            )
        return torch.device("cpu")

    def _require_unseen(self) -> None:
        rows = self._source().cohort.rows
        _provenance_of(self._paired).require_unseen(rows[rows["patient"].isin(self.leave_out)])

    @property
    def _is_detached(self) -> bool:
        return self._split is not None and self._opened.source is None


def _provenance_of(model: LightningModule | None) -> Provenance:
    return Provenance() if model is None else weights.provenance_of(model)


def _task_of(model: Any) -> Task:
    """A model that is not coughnet's gets snippets, through its front end if it has one."""
    if hasattr(model, "training_task"):
        return model.training_task()
    return Task(copy.deepcopy(getattr(model, "frontend", None) or LogMel()).cpu())
