"""The optimiser and the learning-rate schedule that a config's `training` section names."""

import math
from collections import defaultdict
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

    def __init__(
        self, parameters: list[nn.Parameter], rate: float, weight_decay: float, fused: bool
    ) -> None:
        inner = [p for p in parameters if p.ndim > 2 and p.shape[1] > 1]
        rest = [p for p in parameters if not (p.ndim > 2 and p.shape[1] > 1)]
        groups = [
            # If the whole optimiser were fused, fp16's loss scaler would leave unscaling to it.
            {"params": rest, "weight_decay": 0.0, "fused": fused},
            {"params": inner, "lr": rate * _MUON_OVER_ADAM},
        ]
        super().__init__(groups, rate, weight_decay=weight_decay)

    def step(self, closure: Any = None) -> Any:
        loss, group = closure() if closure else None, self.param_groups[1]
        by_shape = defaultdict(list)
        for weight in group["params"]:
            if weight.grad is not None:
                by_shape[weight.shape].append(weight)
        for weights in by_shape.values():
            self._step_together(weights, group["lr"], group["weight_decay"])
        super().step()
        return loss

    @torch.no_grad()
    def _step_together(self, weights: list[Any], rate: float, decay: float) -> None:
        """Weights of one shape share each operation, since a GPU mostly waits for launches."""
        for weight in weights:
            if not self.state[weight]:  # Adam expects a step in every state that it restores.
                self.state[weight].update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
        gradients = [weight.grad for weight in weights]
        momenta = [self.state[weight]["momentum"] for weight in weights]
        torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
        ahead = torch.stack(torch._foreach_lerp(gradients, momenta, _MOMENTUM))
        directions = _orthogonalised(ahead.flatten(2)).view(ahead.shape)
        torch._foreach_mul_(weights, 1 - rate * decay)
        for weight, direction in zip(weights, directions, strict=True):
            weight.add_(direction, alpha=-rate)
            weight.grad = None  # So that Adam passes it over.


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Each matrix of `(count, rows, columns)`."""
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-7)
    for _ in range(_ITERATIONS):
        gram = matrices.bmm(matrices.mT)
        polynomial = gram.baddbmm(gram, gram, beta=_CUBIC, alpha=_QUINTIC)
        matrices = matrices.baddbmm(polynomial, matrices, beta=_LINEAR)
    return matrices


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
        Muon(parameters, rate, decay, fused)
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
