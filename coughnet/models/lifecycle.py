"""What happens around a model's steps under any Trainer, whichever hooks a subclass overrides.

A callback would not do: Lightning's tuner drops all callbacks, a checkpoint of the weights alone
passes them over, and a subclass can override `configure_callbacks` too.
"""

import functools
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelPruning
from torch import Tensor, nn

from coughnet.common.errors import InputError
from coughnet.common.hashing import derived_seed
from coughnet.compute.devices import is_network, random_states, restore_random_states, seed_device
from coughnet.data.loader import Loader, examples_of, record_of
from coughnet.models import contents, lineage
from coughnet.models.epochs import EpochScores
from coughnet.models.layers import descends
from coughnet.models.thresholds import validated

if TYPE_CHECKING:
    from coughnet.models.base import CoughModel

Kind = TypeVar("Kind", bound=type)

_log = logging.getLogger(__name__)


class Lifecycle:
    """Each method whose name begins with `on_` runs with the model's hook of that name.

    Attributes:
        scores: The present epoch's, by stage and the number of their loader.
    """

    def __init__(self) -> None:
        self.scores: dict[tuple[str, int], EpochScores] = defaultdict(EpochScores)
        self.fitting, self.pending = False, set[str]()
        self._loader: Any = None
        self._loader_states: list[dict[str, Any]] = []
        self._sums: dict[nn.Module, list[float]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of a model, such as a callback's average of its weights, is not being fitted."""
        return Lifecycle, ()

    def on_fit_start(self, model: "CoughModel") -> None:
        _require_exact_arrays(model)
        if not any(module.training for module in model.modules()):  # As `load_model` leaves it.
            for module in model.train().modules():
                weights = list(module.parameters(recurse=False))
                module.training = not weights or any(each.requires_grad for each in weights)
        if any(isinstance(each, ModelPruning) for each in vars(model.trainer)["callbacks"]):
            for weight in model.parameters():  # torch cannot prune channels-last weights.
                weight.data = weight.data.contiguous()

    def on_train_start(self, model: "CoughModel") -> None:
        model.trainer.fit_loop.setup_data()  # If a resumed run is due to reload, it does so now.
        loader = model.trainer.train_dataloader
        if len(_each(loader)) > 1:
            raise InputError(
                "A coughnet model trains on one loader. Join the data sets with ConcatDataset, or "
                "give the data module extra=[...]."
            )
        _require_own_features(model, loader)
        if (left_out := getattr(_first(loader), "left_out", None)) is not None:
            model.card._record.require_unseen(left_out)
        model.card = model.card  # It takes in any doubt, before the weights change again.
        self._sums = lineage.before_learning(model)
        self.fitting, self._loader, self._trained = True, loader, bool(model.card.config)
        self._callers_random_states = random_states(model.device)
        self.scores.clear()
        if not (model.global_step and self._trained):  # A fit that goes on has learnt this already.
            _learn_without_gradients(model, loader)
        elif isinstance(loader, Loader):
            _warn_of_other_settings(model)
            self._resume(model, loader)
        self._note_patients(model)

    def _resume(self, model: "CoughModel", loader: Loader) -> None:
        """Do what Lightning leaves undone when it goes on from within an epoch."""
        loop = model.trainer.fit_loop
        if self._loader_states:  # It restores no loader that was made early, to count its steps.
            loader.load_state_dict(self._loader_states.pop())
        if loop.restarting and (done := _steps_into_epoch(model.trainer)):
            loader.resume_at = done
        elif loop.restarted_mid_epoch and loop.epoch_loop.restarted_on_train_batch_end:
            self._end_epoch(model)
            self.on_train_epoch_start(model)

    def on_train_epoch_start(self, model: "CoughModel") -> None:
        loader, earlier = model.trainer.train_dataloader, self._loader
        if loader is not earlier:  # As with `reload_dataloaders_every_n_epochs`.
            _require_own_features(model, loader)
            if isinstance(loader, Loader) and loader.examples is getattr(earlier, "examples", None):
                loader.load_state_dict(earlier.state_dict())
            self._loader = loader
            self._note_patients(model)
        if isinstance(loader, Loader) and vars(model.trainer)["overfit_batches"]:
            loader.set_epoch(0)  # The same batches every time.
        if isinstance(loader, Loader) and (self._trained or model.global_step):
            loader.label(model.current_epoch, model._marked_coughs)

    def _note_patients(self, model: "CoughModel") -> None:
        loaders = [*_each(self._loader), *_each(model.trainer.val_dataloaders)]
        model.card = model.card._including(record_of(loaders))

    def on_train_batch_start(self, model: "CoughModel", batch: Any, batch_idx: int) -> None:
        # Seeding each step anew lets a run that is resumed anywhere go on as an unbroken one.
        moment = model.current_epoch, batch_idx, model.global_rank
        seed_device(derived_seed(model.run_config.seed, *moment), model.device)

    def observe(self, batch: Any, logits: Tensor) -> None:
        """Tell the loader how a training batch scored."""
        if isinstance(self._loader, Loader):
            self._loader.observe(batch, logits.detach())

    def on_train_epoch_end(self, model: "CoughModel") -> None:
        self._log(model, "train")
        if not _steps_into_epoch(model.trainer):
            self._end_epoch(model)

    def _end_epoch(self, model: "CoughModel") -> None:
        if isinstance(self._loader, Loader):
            self._loader.end_epoch(lambda x: model.trainer.strategy.reduce(x, reduce_op="sum"))

    def on_validation_start(self, model: "CoughModel") -> None:
        _require_own_features(model, model.trainer.val_dataloaders)

    def on_validation_epoch_end(self, model: "CoughModel") -> None:
        self._log(model, "val")

    def on_train_end(self, model: "CoughModel") -> None:
        calibration, model.card = validated(model, _first(model.trainer.val_dataloaders), warn=True)
        model.calibration.copy_(calibration)
        lineage.note_learning(model, self._sums, model.card)
        self.fitting, self._loader, self._sums = False, None, {}
        restore_random_states(self._callers_random_states)

    def on_predict_start(self, model: "CoughModel") -> None:
        _require_exact_arrays(model)
        _require_own_features(model, model.trainer.predict_dataloaders)

    def on_test_start(self, model: "CoughModel") -> None:
        _require_exact_arrays(model)
        _require_own_features(model, model.trainer.test_dataloaders)
        loaders = [x for x in _each(model.trainer.test_dataloaders) if isinstance(x, Loader)]
        card = contents.vouched_for(model.card, any(True for _ in model.parameters()))
        for rows in [loader.examples.rows for loader in loaders] or [[]]:
            card.warn_if_seen(rows)

    def on_test_epoch_end(self, model: "CoughModel") -> None:
        self._log(model, "test")

    def _log(self, model: "CoughModel", stage: str) -> None:
        """The plain names are those of the first loader."""
        numbers = sorted(number for each, number in self.scores if each == stage)
        for number in numbers:
            suffixes = [""] * (not number) + [f"/dataloader_idx_{number}"] * (len(numbers) > 1)
            for name, value in self.scores.pop((stage, number)).figures().items():
                figures = {f"{stage}_{name}{suffix}": float(value) for suffix in suffixes}
                model.log_dict(figures, prog_bar=True, sync_dist=True, add_dataloader_idx=False)

    def on_save_checkpoint(self, model: "CoughModel", checkpoint: dict[str, Any]) -> None:
        """Make Lightning's checkpoint one of coughnet's, as if training ended here."""
        calibration, card = model.calibration, model.card
        if self.fitting and model._trainer:
            with _with_weights(model, checkpoint["state_dict"]):
                calibration, card = validated(model, _first(model.trainer.val_dataloaders))
        described = model.description(card)
        described["hyper_parameters"] |= checkpoint.get("hyper_parameters", {})
        checkpoint.update(described)
        lineage.label(checkpoint["state_dict"], card)  # An average comes from an earlier copy.
        checkpoint.update(calibration=calibration.float().cpu())
        if model._trainer and "loops" in checkpoint and _steps_into_epoch(model.trainer):
            # Lightning counts an epoch that `max_steps` cut short as done, and would skip its rest.
            for epochs in checkpoint["loops"]["fit_loop"]["epoch_progress"].values():
                epochs["processed"] = epochs["completed"] = epochs["started"] - 1

    def on_load_checkpoint(self, model: "CoughModel", checkpoint: dict[str, Any]) -> None:
        """Take on that finished state, unless the training is to go on."""
        if model._trainer and model.trainer.state.fn == "fit":
            loop = checkpoint.get("loops", {}).get("fit_loop", {}).get("state_dict", {})
            self._loader_states = list(loop.get("combined_loader", []))
            if "card" in checkpoint and not hasattr(checkpoint["state_dict"], "_metadata"):
                contents.take_on(model, dict(checkpoint), False)  # Older averages carry no card.
        elif "card" in checkpoint:
            contents.take_on(model, checkpoint, with_config=not model._trainer)


def keep_hooks(kind: Kind) -> Kind:
    """Run the lifecycle's part of each hook where the class calls `super()`, or else after it."""
    for name in vars(Lifecycle):
        if name.startswith("on_") and not hasattr(getattr(kind, name), "keeps_lifecycle"):
            setattr(kind, name, _kept(name, getattr(kind, name)))
    return kind


def _kept(name: str, hook: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(hook)
    def run(model: "CoughModel", *arguments: Any, **options: Any) -> Any:
        pending = model._lifecycle.pending
        if getattr(type(model), name) is run:
            pending.add(name)
        outcome = hook(model, *arguments, **options)
        if name in pending:
            pending.remove(name)
            getattr(model._lifecycle, name)(model, *arguments, **options)
        return outcome

    run.keeps_lifecycle = True  # type: ignore[attr-defined]
    return run


def _steps_into_epoch(trainer: Trainer) -> int:
    """The batches done of an unfinished epoch; 0 between two epochs."""
    done = vars(trainer.fit_loop.epoch_loop.batch_progress.current)["processed"]
    return done if done < trainer.num_training_batches < math.inf else 0


def _each(loaders: Any) -> list[Any]:
    """Lightning takes a loader, or any nest of lists and dictionaries of them."""
    loaders = getattr(loaders, "flattened", loaders)
    loaders = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    if type(loaders) not in (list, tuple) or any(map(_is_batch, loaders[:1])):
        return [] if loaders is None else [loaders]
    return [loader for nested in loaders for loader in _each(nested)]


def _is_batch(value: Any) -> bool:
    return isinstance(value[0] if isinstance(value, list | tuple) and value else value, Tensor)


def _first(loaders: Any) -> Any:
    return next(iter(_each(loaders)), None)


def _learn_without_gradients(model: "CoughModel", loader: Any) -> None:
    fit, device = model.adapt if model.card.config else model.learn, model.device
    examples = examples_of(_first(loader), model)
    model.to(device if descends(model) else "cpu")  # The other fits use numpy.
    fit(examples, model.run_config.seed)
    model.to(device)
    config = model.run_config.recipe() | {"model": model.specification()}
    if isinstance(model.lr, float) and model.lr > 0:
        config["training"]["learning_rate"] = float(model.lr)
    model.card = replace(model.card, config=config, speakers={})  # They rest on the old weights.


def _warn_of_other_settings(model: "CoughModel") -> None:
    """The data is split before Lightning opens `ckpt_path`, too early to take its settings."""
    then, now = model.card.config, model.run_config.recipe()
    changed = [key for key in ("seed", "protocol") if then.get(key, now[key]) != now[key]]
    if changed:
        _log.warning(
            "This run goes on with another %s than its checkpoint had, so it may validate on "
            "snippets that it has trained on. Make the model with load_from_checkpoint.",
            " and ".join(changed),
        )


def _require_own_features(model: "CoughModel", loaders: Any) -> None:
    for loader in _each(loaders):
        if isinstance(loader, Loader) and loader.frontend not in (None, model.frontend.identity):
            raise InputError(
                f"These batches were not made by the {model.name} model's front end. Give the "
                "Trainer datamodule=data, or give the data module model=model."
            )


def _require_exact_arrays(model: "CoughModel") -> None:
    if not is_network(model) and model.calibration.dtype != torch.float32:
        raise InputError(
            f"The {model.name} model is not a network, and computes in float32 alone. Make it "
            "anew, and give the Trainer precision='32-true'."
        )


@contextmanager
def _with_weights(model: "CoughModel", weights: Mapping[str, Tensor]) -> Iterator[None]:
    """A callback may have put other weights into a checkpoint, such as an average."""
    own = model.state_dict()
    pairs = [(own[name], new) for name, new in weights.items() if name in own]
    swapped = [
        (x, x.clone(), new) for x, new in pairs if torch.is_tensor(x) and not x.is_set_to(new)
    ]
    for tensor, _, new in swapped:
        tensor.copy_(new)
    try:
        yield
    finally:
        for tensor, kept, _ in swapped:
            tensor.copy_(kept)
