"""The forward-backward algorithm on batches, in log space."""

import torch
from torch import Tensor


def forward_pass(initial: Tensor, transitions: Tensor, emissions: Tensor) -> Tensor:
    """log P(observations up to t, state at t): `(batch, steps, states)`, like `emissions`."""
    alphas = [initial + emissions[:, 0]]
    for step in emissions[:, 1:].unbind(1):
        alphas.append((alphas[-1].unsqueeze(2) + transitions).logsumexp(1) + step)
    return torch.stack(alphas, 1)


def posteriors(initial: Tensor, transitions: Tensor, emissions: Tensor) -> Tensor:
    """P(state at t | all observations). The arguments are logarithms."""
    betas = [torch.zeros_like(emissions[:, 0])]
    for step in reversed(emissions[:, 1:].unbind(1)):
        betas.append((transitions + (step + betas[-1]).unsqueeze(1)).logsumexp(2))
    return (forward_pass(initial, transitions, emissions) + torch.stack(betas[::-1], 1)).softmax(2)


def visit_log_odds(
    initial: Tensor, transitions: Tensor, emissions: Tensor, state: int, steps: int
) -> Tensor:
    """The log odds that the path is in `state` at some time within the first `steps`."""
    barred = emissions.clone()
    barred[:, :steps, state] = -torch.inf
    every, avoiding = (
        forward_pass(initial, transitions, each)[:, -1].logsumexp(1) for each in (emissions, barred)
    )
    gap = (every - avoiding).clamp(1e-12, 600)
    return gap.expm1().log()
