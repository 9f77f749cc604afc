"""Run a model's layers outside training, and look at what the last of them takes."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from coughnet.common.errors import InputError
from coughnet.compute.precision import full_precision


def is_trainable(model: nn.Module) -> bool:
    """Whether gradient descent has anything to change."""
    return any(parameter.requires_grad for parameter in model.parameters())


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put the model in evaluation mode for a while, and then each module back in its own mode."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


def to_model(features: Tensor, model: LightningModule) -> Tensor:
    """The features on the model's device, and in the number format of its weights."""
    return features.to(model.device, next(model.parameters(), features).dtype)


def logits_of(model: LightningModule, batches: Iterable[Tensor]) -> np.ndarray:
    """The model's logits for batches of features, in evaluation mode and before calibration."""
    values: list[float] = []  # A small tensor kept from each batch could fragment the heap.
    with evaluating(model), torch.no_grad(), full_precision(model.device):
        for batch in batches:
            values += model(to_model(batch, model)).float().tolist()
    return np.array(values, np.float64)


def last_inputs(
    model: LightningModule, layer: nn.Module | None, features: Tensor
) -> tuple[nn.Module, Tensor]:
    """The last layer, and what it takes for these features, as `(batch, places, width)`.

    Args:
        layer: By default the last one with weights that the model calls. Several that take the
            same input are given as a `ModuleList`.
    """
    taken: list[tuple[nn.Module, Tensor]] = []

    def note(called: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if inputs:  # A parametrisation takes none.
            taken[:] = *(each for each in taken if each[1] is inputs[0]), (called, inputs[0])

    given: Any = layer if isinstance(layer, nn.ModuleList) else [layer]
    weighted = (each for each in model.modules() if list(each.parameters(recurse=False)))
    with ExitStack() as hooks, evaluating(model), torch.no_grad(), full_precision(model.device):
        for each in weighted if layer is None else given:
            hooks.enter_context(each.register_forward_pre_hook(note))
        model(to_model(features, model))
    if not taken:
        raise InputError(
            f"The {model.name} model calls no layer with weights, so it has no embedding. Use a "
            "network, or this model's `frontend` for its features."
        )
    layer, inputs = taken[-1]
    first = next((each for each in layer.modules() if hasattr(each, "weight")), None)
    if isinstance(first, nn.modules.conv._ConvNd):
        inputs = inputs.movedim(1, -1)
    heads = nn.ModuleList(each for each, _ in taken) if taken[1:] else layer
    return heads, inputs.reshape(len(features), -1, inputs.shape[-1])
