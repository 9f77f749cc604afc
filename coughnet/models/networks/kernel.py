"""Call `kernel.c` from autograd. Installing compiles it; without a compiler it is simply absent."""

import ctypes
import functools
import importlib.util
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

_INPUT, _OUTPUT = (98, 20), (32, 23, 4)
_WEIGHTS = ((64, 1, 3, 3), (64,), (32, 64, 3, 3), (32,))
# Gradients are summed piece by piece in a fixed order, so they do not depend on the threads.
_PIECE = 16
_cores = ContextVar("cores", default=1)


@functools.cache
def library() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec("coughnet.models.networks._kernel")
    try:
        return ctypes.CDLL(spec.origin) if spec else None
    except OSError:
        return None


def lanes() -> int:
    """The widest vector of this CPU, in floats; 0 without the kernel."""
    compiled = library()
    return compiled.coughnet_lanes() if compiled else 0


def is_plain(layer: nn.Module) -> bool:
    """Whether a layer is an unpadded convolution that its weight and bias describe in full.

    Hooks, pruning and parametrisations all need the layer itself to be called.
    """
    return (
        type(layer) is nn.Conv2d
        and layer.bias is not None
        and (layer.stride, layer.padding, layer.dilation) == ((1, 1), (0, 0), (1, 1))
        and layer.groups == 1
        and not (layer._forward_hooks or layer._forward_pre_hooks)
        and not (layer._backward_hooks or layer._backward_pre_hooks)
    )


def _fits(mels: Tensor, *weights: Tensor) -> bool:
    """The C code has the paper's sizes built in, and would read and write beyond any others."""
    return (
        all(x.device.type == "cpu" and x.dtype == torch.float32 for x in (mels, *weights))
        and mels.shape[1:] == _INPUT
        and tuple(x.shape for x in weights) == _WEIGHTS
    )


def weights_of(*layers: nn.Module) -> list[Tensor]:
    return [getattr(layer, name) for layer in layers for name in ("weight", "bias")]


def usable(mels: Tensor, first: nn.Module, second: nn.Module) -> bool:
    """Whether the kernel computes what these two layers would, each with ReLU and pooling.

    It gives no gradient for its input, and cannot be traced for export.
    """
    return (
        not (torch.compiler.is_compiling() or torch.jit.is_tracing() or mels.requires_grad)
        and is_plain(first)
        and is_plain(second)
        and _fits(mels, *weights_of(first, second))
        and lanes() > 0
    )


@contextmanager
def on_cores(cores: int) -> Iterator[None]:
    """Let the kernel use more threads than torch does. Unlike torch's, they change no result."""
    token = _cores.set(cores)
    try:
        yield
    finally:
        _cores.reset(token)


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


def _run(name: str, width: int, count: int, arguments: list[tuple[Tensor, int]]) -> None:
    """Call the kernel for each piece. An argument moves on by its number of rows per piece."""
    function = getattr(library(), name)
    places = [(x.data_ptr(), rows * x.stride(0) * x.element_size()) for x, rows in arguments]

    def piece(number: int) -> int:
        pointers = (ctypes.c_void_p(first + number * step) for first, step in places)
        return function(width, min(_PIECE, count - number * _PIECE), *pointers)

    threads, numbers = max(torch.get_num_threads(), _cores.get()), range(-(-count // _PIECE))
    if sum(_pool(threads).map(piece, numbers) if threads > 1 else map(piece, numbers)):
        raise MemoryError


class FusedStages(torch.autograd.Function):
    """`(batch, 98, 20)` through both convolution, pooling and ReLU stages: `(batch, 32, 23, 4)`."""

    @staticmethod
    def forward(
        ctx: Any, mels: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor, width: int
    ) -> Tensor:
        if not _fits(mels, w1, b1, w2, b2):
            raise ValueError("The kernel takes only the paper's sizes, in float32 on the CPU.")
        mels, w1 = mels.contiguous(), w1.permute(2, 3, 1, 0).contiguous()
        b1, b2 = b1.contiguous(), b2.contiguous()
        out = mels.new_empty((len(mels), *_OUTPUT))
        winners = torch.empty_like(out, dtype=torch.uint8)
        weights = [(x, 0) for x in (w1, b1, w2.permute(2, 3, 1, 0).contiguous(), b2)]
        arguments = [(mels, _PIECE), *weights, (out, _PIECE), (winners, _PIECE)]
        _run("coughnet_forward", width, len(mels), arguments)
        ctx.save_for_backward(mels, w1, b1, w2, winners)
        ctx.width = width
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        mels, w1, b1, w2, winners = ctx.saved_tensors
        w2 = w2.permute(0, 2, 3, 1).contiguous()
        pieces = -(-len(mels) // _PIECE)
        sums = [mels.new_zeros((pieces, *shape)) for shape in (w1.shape, (64,), w2.shape, (32,))]
        arguments = [(mels, _PIECE), (w1, 0), (b1, 0), (w2, 0), (grad.contiguous(), _PIECE)]
        arguments += [(winners, _PIECE), *((x, 1) for x in sums)]
        _run("coughnet_backward", ctx.width, len(mels), arguments)
        dw1, db1, dw2, db2 = (x.sum(0) for x in sums)
        dw1, dw2 = dw1.permute(3, 2, 0, 1), dw2.permute(0, 3, 1, 2)
        return None, dw1.contiguous(), db1, dw2.contiguous(), db2, None
