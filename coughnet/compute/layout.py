"""Keep channels-last tensors away from Apple's GPUs.

On MPS they give wrong gradients in batch normalisation and LSTMs, and abort in pooling (PyTorch
issues 175189 and 175190). Everywhere else they are the faster layout.
"""

from typing import Any

import torch
from torch import Tensor, nn

_SENSITIVE = (
    nn.Conv2d,
    nn.modules.batchnorm._BatchNorm,
    nn.MaxPool2d,
    nn.AvgPool2d,
    nn.AdaptiveAvgPool2d,
    nn.LSTM,
)


def suit_layout(model: nn.Module, device: torch.device) -> None:
    """On MPS, give these layers contiguous weights and input. Elsewhere, stop doing so."""
    for layer in (each for each in model.modules() if isinstance(each, _SENSITIVE)):
        hooks = layer._forward_pre_hooks
        for key in [key for key, hook in hooks.items() if hook is _contiguous_input]:
            del hooks[key]
        if device.type == "mps":
            layer.register_forward_pre_hook(_contiguous_input)
            for weight in layer.parameters():
                weight.data = _contiguous(weight.data)


def _contiguous(tensor: Tensor) -> Tensor:
    # `contiguous` alone would keep the channels-last strides of a tensor with one channel.
    return tensor.to(memory_format=torch.contiguous_format).contiguous()


def _contiguous_input(_: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(_contiguous(each) if type(each) is Tensor else each for each in inputs)
