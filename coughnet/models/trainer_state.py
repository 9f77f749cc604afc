"""All that coughnet needs of Lightning's private parts, so that an upgrade breaks one file."""

import math
from collections.abc import Mapping
from typing import Any

from pytorch_lightning import LightningModule
from torch import Tensor


def trainer_of(model: LightningModule) -> Any:
    """The model's Trainer, or None."""
    return model._trainer


def listed_loaders(loaders: Any) -> list[Any]:
    """A flat list, from a loader or from any nest of lists and dictionaries of them."""
    loaders = getattr(loaders, "flattened", loaders)
    loaders = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    if type(loaders) not in (list, tuple) or any(map(_is_batch, loaders[:1])):
        return [] if loaders is None else [loaders]
    return [loader for nested in loaders for loader in listed_loaders(nested)]


def _is_batch(value: Any) -> bool:
    return isinstance(value[0] if isinstance(value, list | tuple) and value else value, Tensor)


def new_training_loader(trainer: Any) -> Any:
    """The training loader, before the Trainer has asked for it."""
    return trainer.fit_loop._data_source.dataloader()


def current_training_loader(trainer: Any) -> Any:
    """The loader of the coming epoch. A resumed run that is due to reload it does so now."""
    trainer.fit_loop.setup_data()
    return trainer.train_dataloader


def transferred(model: LightningModule, batch: Any) -> Any:
    """A batch as the model's steps get it, after its transfer hooks."""
    return model.trainer.strategy.batch_to_device(model._on_before_batch_transfer(batch))


def steps_into_epoch(trainer: Any) -> int:
    """How many batches of an unfinished epoch are done; 0 between two epochs."""
    done = trainer.fit_loop.epoch_loop.batch_progress.current.processed
    return done if done < trainer.num_training_batches < math.inf else 0


def resumes_at_batch(trainer: Any) -> int:
    """The batch with which a run goes on that was saved within an epoch; otherwise 0."""
    return steps_into_epoch(trainer) if trainer.fit_loop.restarting else 0


def resumes_before_epoch_end(trainer: Any) -> bool:
    """Whether the run was saved after an epoch's last batch, but before that epoch's hooks."""
    loop = trainer.fit_loop
    return loop.restarted_mid_epoch and loop.epoch_loop.restarted_on_train_batch_end


def keep_epoch_unfinished(checkpoint: dict[str, Any]) -> None:
    """Lightning counts an epoch that `max_steps` cut short as done, and would skip its rest."""
    for epochs in checkpoint["loops"]["fit_loop"]["epoch_progress"].values():
        epochs["processed"] = epochs["completed"] = epochs["started"] - 1


def saved_loader_state(checkpoint: dict[str, Any]) -> dict[str, Any] | None:
    """The training loader's state. Lightning restores none that it made early, to count steps."""
    loop = checkpoint.get("loops", {}).get("fit_loop", {}).get("state_dict", {})
    return next(iter(loop.get("combined_loader", [])), None)
