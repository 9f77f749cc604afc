"""The kernel runs only for the network that it was written for."""

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from coughnet.models.networks import kernel
from coughnet.models.registry import build_model

CHANGES = {
    "narrower": {"conv1": lambda: nn.Conv2d(1, 16, 3), "conv2": lambda: nn.Conv2d(16, 32, 3)},
    "wider": {"conv1": lambda: nn.Conv2d(1, 96, 3), "conv2": lambda: nn.Conv2d(96, 48, 3)},
    "larger window": {"conv1": lambda: nn.Conv2d(1, 64, 5)},
    "padded": {"conv2": lambda: nn.Conv2d(64, 32, 3, padding=1)},
    "strided": {"conv1": lambda: nn.Conv2d(1, 64, 3, stride=(2, 1))},
    "dilated": {"conv2": lambda: nn.Conv2d(64, 32, 3, dilation=2)},
    "grouped": {"conv2": lambda: nn.Conv2d(64, 32, 3, groups=2)},
    "no bias": {"conv2": lambda: nn.Conv2d(64, 32, 3, bias=False)},
    "wrapped": {"conv1": lambda: nn.Sequential(nn.Conv2d(1, 64, 3), nn.Tanh())},
    "pruned": {"conv2": lambda: prune.l1_unstructured(nn.Conv2d(64, 32, 3), "weight", 0.5)},
}


@pytest.mark.parametrize("change", CHANGES)
def test_other_layers_take_the_pytorch_route(change):
    torch.manual_seed(0)
    model, mels = build_model({"name": "cnn"}).eval(), torch.randn(3, 98, 20)
    assert kernel.usable(mels, model.conv1, model.conv2) == (kernel.lanes() > 0)
    for name, make in CHANGES[change].items():
        setattr(model, name, make())
    maps = model.plain_stages(mels).flatten(1)
    model.dense = nn.Linear(maps.shape[1], 1)
    assert not kernel.usable(mels, model.conv1, model.conv2)
    assert torch.allclose(model.logits(mels), model.dense(maps).squeeze(1), atol=1e-5)


def test_a_hook_on_a_layer_is_called():
    model, shapes = build_model({"name": "cnn"}), []
    model.conv2.register_forward_hook(lambda layer, inputs, maps: shapes.append(maps.shape))
    model(torch.randn(20, 98, 20))
    assert shapes == [(20, 32, 46, 7)]


def test_the_kernel_itself_refuses_other_weights():
    weights = kernel.weights_of(nn.Conv2d(1, 16, 3), nn.Conv2d(16, 32, 3))
    with pytest.raises(ValueError, match="paper's sizes"):
        kernel.FusedStages.apply(torch.randn(2, 98, 20), *weights, 4)
