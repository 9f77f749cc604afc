"""Choose the device and the precision, and deal with what differs between CPU, CUDA and MPS."""

import re
import sys
from typing import Any

import torch
from torch import Tensor, nn

from coughnet.common.config import ON_CPU, Compute
from coughnet.common.errors import InputError
from coughnet.compute.workers import has_nvidia_driver

CPU = torch.device("cpu")
MEMORY_SHARE = 0.25
"""How much of a GPU's free memory may hold audio or features, for all its workers together."""

RandomStates = dict[torch.device, Tensor]

_LARGE_PARAMETERS = 1_000_000
_SMALL_PER_GPU = 4
_LAYOUT_SENSITIVE = (
    *(nn.Conv2d, nn.modules.batchnorm._BatchNorm, nn.LSTM),
    *(nn.MaxPool2d, nn.AvgPool2d, nn.AdaptiveAvgPool2d),
)


def is_network(model: nn.Module | None) -> bool:
    """Only a model with parameters uses a GPU. The classical ones and ISA work in numpy."""
    return model is not None and next(model.parameters(), None) is not None


def _is_large(model: nn.Module | None) -> bool:
    """A network like the encoders keeps a GPU busy. With a small one, it waits for launches."""
    return model is not None and sum(x.numel() for x in model.parameters()) > _LARGE_PARAMETERS


def workers_per_gpu(compute: Compute, model: nn.Module | None) -> int:
    """The setting of that name, with `auto` decided."""
    if compute.workers_per_gpu != "auto":
        return compute.workers_per_gpu
    return 1 if _is_large(model) else _SMALL_PER_GPU


def _gpu_count(kind: str) -> int:
    """How many GPUs of a kind can be used: those before the first that torch has no code for."""
    if kind != "cuda":
        return int(kind == "mps" and torch.backends.mps.is_available())
    cards = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return next((card for card in range(cards) if not _has_code_for(card)), cards)


def _has_code_for(card: int) -> bool:
    """Code for `sm_80` runs on later cards of that generation, and `compute_80` on all later."""
    built = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    capability = torch.cuda.get_device_capability(card)
    return not built or any(  # A build for AMD's cards has other names.
        (int(major), int(minor)) <= capability
        and (form == "compute" or int(major) == capability[0])
        for form, major, minor in built
    )


def _device_type(compute: Compute) -> str:
    """`cuda`, `mps` or `cpu`: the one asked for, or the best present."""
    wanted = {"auto": ["cuda", "mps", "cpu"], "gpu": ["cuda", "mps"]}
    for kind in wanted.get(compute.accelerator, [compute.accelerator]):
        if kind == "cpu" or _gpu_count(kind):
            return kind
    cure = unusable_gpu() or "Install a torch build for your GPU."
    raise InputError(
        f"compute.accelerator is '{compute.accelerator}', but torch finds no such device. "
        f"{cure} To go on without, set it to auto or cpu."
    )


def unusable_gpu() -> str:
    """If there is an NVIDIA GPU that torch cannot use, a message with the cause and the cure."""
    if _gpu_count("cuda"):
        return ""
    if torch.cuda.is_available():
        major, minor = torch.cuda.get_device_capability(0)
        build = "a torch that is built for CUDA 12.6" if major < 8 else "a newer torch"
        return (
            f"torch {torch.__version__} has no code for the {cuda_name()} (sm_{major}{minor}). "
            f"Install {build}, or choose another card with CUDA_VISIBLE_DEVICES."
        )
    if not has_nvidia_driver():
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


def resolve_compute(compute: Compute, model: nn.Module | None, trains: bool = True) -> Compute:
    """The settings with every `auto` decided for this machine.

    `devices` becomes the number that may be used. Work that only scores is done in float32.
    """
    kind = _device_type(compute)
    compute = compute.model_copy(update={"workers_per_gpu": workers_per_gpu(compute, model)})
    if model is None or not is_network(model):
        return compute.model_copy(update=ON_CPU)
    present = _gpu_count(kind)
    if present and compute.devices != "auto" and compute.devices > present:
        raise InputError(
            f"compute.devices is {compute.devices}, but torch finds {present} GPU(s) ({kind}). "
            "Lower it, or set compute.accelerator to cpu."
        )
    return compute.model_copy(
        update={
            "accelerator": kind,
            "devices": (present or 1) if compute.devices == "auto" else compute.devices,
            "precision": _precision(compute.precision, kind, model) if trains else "32-true",
        }
    )


def has_bf16(kind: str) -> bool:
    """Whether the hardware multiplies bf16. Emulating it would only be slower."""
    if kind == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return kind == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def _precision(wanted: str, kind: str, model: nn.Module) -> str:
    if wanted == "16-mixed" and kind == "cpu":
        return "bf16-mixed"  # Lightning's own substitute.
    if wanted == "bf16-mixed" and kind == "cuda" and not has_bf16(kind):
        raise InputError("This GPU has no bf16. Set compute.precision to auto or 16-mixed.")
    if wanted != "auto":
        return wanted
    # Under autocast, cuDNN runs recurrent layers in fp16, and bf16 comes with no loss scaler.
    recurrent = any(isinstance(layer, nn.RNNBase) for layer in model.modules())
    # The casts of bf16 add launches, which are what a small network on a GPU waits for.
    suits = kind != "cuda" or (_is_large(model) and not recurrent)
    return "bf16-mixed" if suits and has_bf16(kind) else "32-true"


def resolve_for_trainer(compute: Compute, model: nn.Module) -> Compute:
    """`resolve_compute` for one Trainer: one device, unless a number above 1 asks for DDP."""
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


def cuda_name() -> str:
    return torch.cuda.get_device_name(0)


def free_bytes(device: torch.device) -> int:
    """How much of a GPU's memory is unused; 0 for a CPU."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory()
    return 0


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to a device without waiting for the work that is queued there."""
    pinned = tensor.pin_memory() if device.type == "cuda" else tensor
    return pinned.to(device, non_blocking=device.type == "cuda")


def set_memory_layout(model: nn.Module, device: torch.device) -> None:
    """On MPS, give layers contiguous weights and input. On any other device, stop doing so.

    Channels-last tensors are faster elsewhere, but on MPS they give wrong gradients in batch
    normalisation and LSTMs, and abort in pooling (PyTorch issues 175189 and 175190).
    """
    for layer in (each for each in model.modules() if isinstance(each, _LAYOUT_SENSITIVE)):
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


def seed_device(seed: int, device: torch.device = CPU) -> None:
    """Seed the CPU and this device. `torch.manual_seed` would reseed all the caller's GPUs."""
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
