"""The optimiser and the learning-rate schedule that a config's `training` section names."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, OneCycleLR

from coughnet.common.config import Training

_WARM_UP, _DECAY = 0.03, 0.7
_MOMENTUM, _MUON_OVER_ADAM = 0.9, 5.0
# The quintic iteration of Jordan et al. (2024), which drives all singular values close to 1.
_ITERATIONS, _LINEAR, _CUBIC, _QUINTIC = 5, 3.4445, -4.775, 2.0315


class Muon(torch.optim.AdamW):
    """Steps along the orthogonalised momentum for inner convolutions, and Adam for the rest.

    torch's own Muon takes no convolutions. Only their weights decay.
    """

    def __init__(self, parameters: list[nn.Parameter], rate: float, weight_decay: float) -> None:
        inner = [p for p in parameters if p.ndim > 2 and p.shape[1] > 1]
        rest = [p for p in parameters if not (p.ndim > 2 and p.shape[1] > 1)]
        groups = [
            {"params": rest, "weight_decay": 0.0},
            {"params": inner, "lr": rate * _MUON_OVER_ADAM},
        ]
        super().__init__(groups, rate, weight_decay=weight_decay)

    def step(self, closure: Any = None) -> Any:
        loss, group = closure() if closure else None, self.param_groups[1]
        with torch.no_grad():
            for weight in (p for p in group["params"] if p.grad is not None):
                state = self.state[weight]
                if not state:  # Adam expects a step in every state that it restores.
                    state.update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
                momentum = state["momentum"].lerp_(weight.grad, 1 - _MOMENTUM)
                direction = _orthogonalised(weight.grad.lerp(momentum, _MOMENTUM).flatten(1))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.add_(direction.view(weight.shape), alpha=-group["lr"])
                weight.grad = None  # So that Adam passes it over.
        super().step()
        return loss


def _orthogonalised(matrix: Tensor) -> Tensor:
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = _LINEAR * matrix + (_CUBIC * gram + _QUINTIC * gram @ gram) @ matrix
    return matrix


class _OneCycle(OneCycleLR):
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Keep the length of this run, which may be longer than the one that it goes on from."""
        own = ("total_steps", "_schedule_phases")
        super().load_state_dict({k: value for k, value in state_dict.items() if k not in own})


def optimizer_for(model: nn.Module, recipe: Training, steps: float, may_fuse: bool = True) -> Any:
    """The optimiser and its schedule, in the form that Lightning takes. Decay is decoupled.

    Args:
        may_fuse: In mixed precision, Lightning cannot clip a fused optimiser's gradients.
    """
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not parameters:  # Lightning counts steps, and saves checkpoints, only with an optimiser.
        return torch.optim.SGD([torch.zeros(1, requires_grad=True)])
    rate, decay = recipe.learning_rate, recipe.weight_decay
    fused = may_fuse and parameters[0].device.type in ("cpu", "cuda")
    optimizer = (
        Muon(parameters, rate, decay)
        if recipe.optimizer == "muon"
        else torch.optim.AdamW(parameters, rate, weight_decay=decay, fused=fused)
    )
    if recipe.schedule == "constant" or not 10 <= steps < math.inf:
        return optimizer
    optimizer.register_load_state_dict_pre_hook(_keep_schedule)
    peaks = [group["lr"] for group in optimizer.param_groups]
    schedule: LRScheduler = (
        _OneCycle(optimizer, peaks, int(steps), pct_start=0.15)
        if recipe.schedule == "one-cycle"
        else LambdaLR(optimizer, lambda step: _trapezoid((step + 0.5) / steps))
    )
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _keep_schedule(optimizer: torch.optim.Optimizer, state: dict[str, Any]) -> None:
    """The run that this one goes on from may have been too short to have a schedule."""
    for own, stored in zip(optimizer.param_groups, state["param_groups"], strict=False):
        stored.update(own | stored)


def _trapezoid(done: float) -> float:
    return max(min(done / _WARM_UP, 1, (1 - done) / _DECAY), 0)
