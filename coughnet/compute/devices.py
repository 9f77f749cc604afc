"""Choose devices, precision and the number of workers."""

from contextlib import AbstractContextManager, nullcontext

import joblib
import torch

from coughnet.common.config import Compute
from coughnet.common.errors import InputError
from coughnet.compute.workers import Workers


def device_type(compute: Compute) -> str:
    """`cuda`, `mps` or `cpu`: the one asked for, or the best present."""
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    wanted = {"auto": ["cuda", "mps", "cpu"], "gpu": ["cuda", "mps"]}
    for kind in wanted.get(compute.accelerator, [compute.accelerator]):
        if present.get(kind, True):
            return kind
    raise InputError(
        f"compute.accelerator is '{compute.accelerator}', but torch finds no such device. "
        "Set it to auto or cpu, or install a torch build for your GPU."
    )


def gpu_count(compute: Compute) -> int:
    """How many CUDA devices a run may use; 0 on any other device."""
    if device_type(compute) != "cuda":
        return 0
    present = torch.cuda.device_count()
    if compute.devices != "auto" and compute.devices > present:
        raise InputError(f"compute.devices is {compute.devices}, but there are {present} GPU(s).")
    return present if compute.devices == "auto" else compute.devices


def precision(compute: Compute) -> str:
    """bf16 where the hardware multiplies it; elsewhere emulating it would only be slower."""
    if compute.precision != "auto":
        return compute.precision
    kind = device_type(compute)
    if kind == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = kind == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return "bf16-mixed" if native else "32-true"


def plan_workers(compute: Compute, jobs: int, workers: int | None, ray: str | None) -> Workers:
    """By default a process per core, or several per GPU, which one small network cannot fill."""
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}. Give 1 or more, or leave it out.")
    if ray is not None:
        share = 0.0 if compute.accelerator == "cpu" else 1 / compute.workers_per_gpu
        return Workers(ray=ray, gpu_share=share)
    gpus, cores = gpu_count(compute), max(joblib.cpu_count() // (compute.threads or 1), 1)
    usual = (
        1 if device_type(compute) == "mps" else min(gpus * compute.workers_per_gpu or cores, cores)
    )
    return Workers(min(workers or usual, jobs), gpus=gpus)


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Score in float32, whatever precision a Trainer around it uses."""
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
