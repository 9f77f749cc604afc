"""Choose the device and the precision, and refuse those that cannot work."""

import os
import platform
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from coughnet.common.config import Compute
from coughnet.common.errors import InputError

ON_CPU = {"accelerator": "cpu", "devices": 1, "precision": "32-true"}


def is_network(model: nn.Module | None) -> bool:
    """Only a model with parameters uses a GPU. The classical ones and ISA work in numpy."""
    return model is not None and next(model.parameters(), None) is not None


def device_type(compute: Compute) -> str:
    """`cuda`, `mps` or `cpu`: the one asked for, or the best present."""
    present = {"cuda": torch.cuda, "mps": torch.backends.mps}
    wanted = {"auto": ["cuda", "mps", "cpu"], "gpu": ["cuda", "mps"]}
    for kind in wanted.get(compute.accelerator, [compute.accelerator]):
        if kind == "cpu" or present[kind].is_available():
            return kind
    cure = unusable_driver() or "Install a torch build for your GPU."
    raise InputError(
        f"compute.accelerator is '{compute.accelerator}', but torch finds no such device. "
        f"{cure} To go on without, set it to auto or cpu."
    )


def unusable_driver() -> str:
    """Where there is an NVIDIA driver that torch cannot use, the cause and the cure."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")
    if hidden or not _has_nvidia_driver() or torch.cuda.is_available():
        return ""
    if torch.version.cuda is None:
        return (
            f"There is an NVIDIA driver, but torch {torch.__version__} is built without CUDA. "
            "Install a CUDA build of torch."
        )
    return (
        f"There is an NVIDIA driver, but torch {torch.__version__} cannot use it. If `nvidia-smi` "
        f"shows a CUDA version below {torch.version.cuda}, update the driver or install a torch "
        "that is built for that version."
    )


def _has_nvidia_driver() -> bool:
    return Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi") is not None


def resolve_compute(compute: Compute, model: nn.Module | None, trains: bool = True) -> Compute:
    """The settings with every `auto` decided for this machine. `devices` is all that may be used.

    Args:
        model: What will run; None for a job without a model.
        trains: False for a job that only scores, which is always done in float32.
    """
    kind = device_type(compute)
    if not is_network(model):
        return compute.model_copy(update=ON_CPU)
    present = torch.cuda.device_count() if kind == "cuda" else int(kind == "mps")
    if present and compute.devices != "auto" and compute.devices > present:
        raise InputError(
            f"compute.devices is {compute.devices}, but torch finds {present} GPU(s) ({kind}). "
            "Lower it, or set compute.accelerator to cpu."
        )
    assert model is not None
    return compute.model_copy(
        update={
            "accelerator": kind,
            "devices": (present or 1) if compute.devices == "auto" else compute.devices,
            "precision": _precision(compute.precision, kind, model) if trains else "32-true",
        }
    )


def _precision(wanted: str, kind: str, model: nn.Module) -> str:
    """bf16 where the hardware multiplies it; elsewhere emulating it would only be slower."""
    if wanted == "16-mixed" and kind == "cpu":
        return "bf16-mixed"  # Lightning's own substitute.
    if wanted == "bf16-mixed" and kind == "cuda" and not torch.cuda.is_bf16_supported():
        raise InputError("This GPU has no bf16. Set compute.precision to auto or 16-mixed.")
    if wanted != "auto":
        return wanted
    if kind == "cuda":
        # Under autocast, cuDNN runs recurrent layers in fp16, and bf16 comes with no loss scaler.
        recurrent = any(isinstance(layer, nn.RNNBase) for layer in model.modules())
        native = not recurrent and torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = kind == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return "bf16-mixed" if native else "32-true"


def resolve_for_trainer(compute: Compute, model: nn.Module) -> Compute:
    """Settled for a single Trainer: one device, unless a number above 1 asks for DDP."""
    chosen = resolve_compute(compute, model)
    if compute.devices == "auto" or chosen.devices == 1:
        return chosen.model_copy(update={"devices": 1})
    if hasattr(sys, "ps1") or sys.flags.interactive:
        problem = "a notebook or an interactive session cannot start them. Use a script"
    elif not torch.distributed.is_available():
        problem = "this build of torch cannot link them. Install another"
    elif chosen.accelerator == "cuda" and not torch.distributed.is_nccl_available():
        problem = "this build of torch lacks NCCL to link GPUs, as on Windows. Use Linux or WSL"
    else:
        return chosen
    raise InputError(
        f"compute.devices is {compute.devices}, which needs a process for each, but {problem}, "
        "or set compute.devices to 1."
    )


def device_name(kind: str) -> str:
    """The make of the first device of this type."""
    if kind == "cuda":
        return torch.cuda.get_device_name(0)
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def free_bytes(device: torch.device) -> int:
    """How much of a GPU's memory is unused; 0 for a CPU."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory()
    return 0


def to_device(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Copy to a device without waiting for the work that is queued there."""
    pinned = tensor.pin_memory() if device.type == "cuda" else tensor
    return pinned.to(device, non_blocking=device.type == "cuda")


# MERGED Keep channels-last tensors away from Apple's GPUs.
#
# On MPS they give wrong gradients in batch normalisation and LSTMs, and abort in pooling (PyTorch
# issues 175189 and 175190). Everywhere else they are the faster layout.

_SENSITIVE = (
    nn.Conv2d,
    nn.modules.batchnorm._BatchNorm,
    nn.MaxPool2d,
    nn.AvgPool2d,
    nn.AdaptiveAvgPool2d,
    nn.LSTM,
)


def set_memory_layout(model: nn.Module, device: torch.device) -> None:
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


# MERGED Seed torch for one device. `torch.manual_seed` would reseed all of the caller's GPUs too.

CPU = torch.device("cpu")

RandomStates = dict[torch.device, Tensor]


def seed_device(seed: int, device: torch.device = CPU) -> None:
    """Seed the CPU's generator, and that of this device."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)
    elif device.type == "mps":
        torch.mps.manual_seed(seed)


def random_states(device: torch.device = CPU) -> RandomStates:
    """The states of the generators that `seed_device` changes."""
    states = {CPU: torch.get_rng_state()}
    if device.type in ("cuda", "mps"):
        states[device] = getattr(torch, device.type).get_rng_state(device)
    return states


def restore_random_states(states: RandomStates) -> None:
    for device, state in states.items():
        if device == CPU:
            torch.set_rng_state(state)
        else:
            getattr(torch, device.type).set_rng_state(state, device)
