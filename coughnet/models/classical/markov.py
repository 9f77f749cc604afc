"""The forward-backward algorithm on batches, in log space."""

import torch
from torch import Tensor


def _forward_pass(initial: Tensor, transitions: Tensor, emissions: Tensor) -> Tensor:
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
    return (_forward_pass(initial, transitions, emissions) + torch.stack(betas[::-1], 1)).softmax(2)
