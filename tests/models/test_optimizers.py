import copy

import pytest
import torch
from torch import nn

from coughnet.models.optimizers import Muon

RATE, DECAY = 0.004, 0.05
SHAPES = [(4, 1, 3, 3), (4,), (6, 4, 3, 3), (6, 6, 1, 3), (6, 4, 3, 3), (6, 6, 1, 3), (9, 2, 1)]


class OneByOne(torch.optim.AdamW):
    """Muon, one matrix at a time. Its saved state is that of checkpoints of format 1."""

    def __init__(self, weights):
        groups = [{"params": weights[:2], "weight_decay": 0}, {"params": weights[2:], "lr": 0.02}]
        super().__init__(groups, RATE, weight_decay=DECAY)

    @torch.no_grad()
    def step(self):
        for weight in self.param_groups[1]["params"]:
            state = self.state[weight]
            state["step"] = torch.zeros(())
            state["momentum"] = 0.9 * state.get("momentum", 0) + 0.1 * weight.grad
            x = (0.1 * weight.grad + 0.9 * state["momentum"]).flatten(1)
            x = x / x.norm()
            for _ in range(5):
                x = 3.4445 * x - 4.775 * x @ x.T @ x + 2.0315 * x @ x.T @ x @ x.T @ x
            weight -= 0.02 * (DECAY * weight + x.view(weight.shape))
            weight.grad = None
        super().step()


def first_weights():
    torch.manual_seed(0)
    values = [torch.randn(shape) for shape in SHAPES]
    return [
        nn.Parameter(x.to(memory_format=torch.channels_last) if x.ndim == 4 else x) for x in values
    ]


def loss_of(weights):
    return sum((weight * 3).sin().sum() for weight in weights)


def train(optimizer, weights):
    for _ in range(3):
        optimizer.zero_grad()
        loss_of(weights).backward()
        optimizer.step()


@pytest.mark.parametrize("resumed", [False, True])
def test_stacked_matrices_get_the_updates_that_each_would_alone(resumed):
    expected = first_weights()
    reference = OneByOne(expected)
    if resumed:
        train(reference, expected)
    weights = copy.deepcopy(expected)
    muon = Muon(weights, RATE, DECAY, fused=True)
    if resumed:
        muon.load_state_dict(copy.deepcopy(reference.state_dict()))
    train(reference, expected), train(muon, weights)
    torch.testing.assert_close(weights, expected, atol=1e-5, rtol=0)


def test_a_step_whose_gradients_overflow_in_fp16_changes_nothing():
    weights, scaler = first_weights(), torch.amp.GradScaler("cpu")
    scaler.scale(loss_of(weights)).backward()
    weights[2].grad[0] = torch.inf
    scaler.step(Muon(weights, RATE, DECAY, fused=True))
    assert all(map(torch.equal, weights, first_weights()))
