"""Decide on which device and in how many workers a command's jobs run.

`devices` needs torch, so it is imported only once a plan is made.
"""

import logging
import math
import platform
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from coughnet.common.config import ON_CPU, Compute, Config
from coughnet.common.errors import InputError, naming_full_gpu
from coughnet.compute.workers import Workers, has_nvidia_driver, ray_connection

if TYPE_CHECKING:
    from torch.nn import Module

_MOST_THREADED = 4
_MOST_EARLY = 8  # A few patients should not cost an import on each of a server's cores.

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeviceFacts:
    """What a run was computed on, under the keys of `summary.json`."""

    device: str
    device_name: str
    compute_precision: str
    workers: int

    @classmethod
    def joined(cls, parts: Sequence["DeviceFacts"]) -> "DeviceFacts":
        """One description of folds that several calls ran, perhaps on different machines."""
        *texts, workers = zip(*map(astuple, parts), strict=True)
        device, name, precision = (", ".join(dict.fromkeys(column)) for column in texts)
        return cls(device, name, precision, max(workers))


@dataclass(frozen=True)
class Plan:
    """Where and how a command's jobs run.

    Attributes:
        compute: The settings for each job, with no `auto` left.
        warning: Why a GPU that seems to be there is not used.
    """

    workers: Workers
    compute: Compute
    device_name: str
    warning: str = ""

    @property
    def facts(self) -> DeviceFacts:
        compute, count = self.compute, max(self.workers.count, int(self.compute.devices))
        return DeviceFacts(compute.accelerator, self.device_name, compute.precision, count)

    def for_jobs(self, jobs: int) -> "Plan":
        """This plan with no more workers than there are jobs."""
        count = max(min(self.workers.count, jobs), 1)
        return replace(self, workers=replace(self.workers, count=count))

    def applied_to(self, config: Config) -> Config:
        return config.model_copy(update={"compute": self.compute})

    def announce(self) -> None:
        if self.warning:
            _log.warning("%s Until then this runs on the CPU.", self.warning)
        facts, gpus = self.facts, min(self.workers.gpus, self.workers.count)
        where = " on Ray" if self.workers.ray else f" on {gpus} GPUs" if gpus > 1 else ""
        _log.info("Device %s (%s), precision %s, %d worker(s)%s.", *astuple(facts), where)


def plan_here(compute: Compute, model: "Module | None", trains: bool = True) -> Plan:
    """The plan for work in this process, on one device.

    Args:
        model: What will run, or None for work that uses no model.
        trains: False for work that only scores, which is always done in float32.
    """
    from coughnet.compute import devices

    chosen = devices.resolve_compute(compute, model, trains)
    on_cuda = chosen.accelerator == "cuda"
    gpus = int(chosen.devices) if on_cuda else 0
    wants_gpu = compute.accelerator == "auto" and devices.is_network(model)
    return Plan(
        Workers(gpus=gpus, model_class=type(model) if model else None),
        chosen.model_copy(update={"devices": 1}),
        devices.cuda_name() if on_cuda else _processor_name(),
        devices.unusable_gpu() if wants_gpu else "",
    )


def plan_training(compute: Compute, model: "Module") -> Plan:
    """The plan for one Trainer, which may use several devices."""
    from coughnet.compute.devices import resolve_for_trainer

    return replace(plan_here(compute, model), compute=resolve_for_trainer(compute, model))


@contextmanager
def plan_jobs(
    compute: Compute,
    model: "Module | None",
    jobs: int,
    workers: int | None = None,
    ray: str | None = None,
    trains: bool = True,
) -> Iterator[Plan]:
    """Yield the plan for so many independent jobs. A connection to Ray lasts as long as the block.

    By default there is a worker per core, or `compute.workers_per_gpu` on each GPU.
    """
    _require_workers(workers)
    with naming_full_gpu():
        if ray is None:
            yield _plan_local(compute, model, jobs, workers, trains)
            return
        with ray_connection(ray) as cluster:
            resources = cluster.cluster_resources()
            yield _plan_ray(ray, resources, compute, model, workers, trains).for_jobs(jobs)


def _plan_local(
    compute: Compute, model: "Module | None", jobs: int, workers: int | None, trains: bool
) -> Plan:
    from coughnet.compute.devices import is_network

    plan, usual = plan_here(compute, model, trains), Workers().cores_each(compute.threads)
    on_cpu = plan.compute.accelerator == "cpu"
    if not on_cpu:
        usual = min(usual, max(plan.workers.gpus, 1) * int(plan.compute.workers_per_gpu))
    count = max(min(workers or usual, jobs), 1)
    # A network scores without the GIL, so a few threads will do. Many would still queue for it.
    releases_gil = not trains and on_cpu and is_network(model)
    threaded = releases_gil and (compute.threads or 1) == 1 and count <= _MOST_THREADED
    return replace(plan, workers=replace(plan.workers, count=count, threaded=threaded))


def plan_on_cpu(compute: Compute, jobs: int, workers: int | None) -> Plan:
    """The plan for jobs that score without torch, and without holding the GIL."""
    _require_workers(workers)
    count = max(min(workers or Workers().cores_each(compute.threads), jobs), 1)
    on_cpu = compute.model_copy(update=ON_CPU)
    return Plan(Workers(count, threaded=count <= _MOST_THREADED), on_cpu, _processor_name())


def likely_workers(compute: Compute, jobs: int | None, workers: int | None) -> int:
    """How many worker processes are worth starting before torch and the data can tell."""
    count = min(workers or Workers().cores_each(compute.threads), jobs or _MOST_EARLY)
    return count if count > 1 else 0


def may_use_gpu(compute: Compute) -> bool:
    """Whether it is worth importing torch, which takes seconds, to ask for a GPU."""
    if compute.accelerator != "auto":
        return compute.accelerator != "cpu"
    if torch := sys.modules.get("torch"):
        return torch.cuda.is_available() or torch.backends.mps.is_available() or has_nvidia_driver()
    apple = sys.platform == "darwin" and platform.machine() == "arm64"
    return apple or has_nvidia_driver() or Path("/dev/kfd").exists()  # The last is AMD's driver.


def _require_workers(workers: int | None) -> None:
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}. Give 1 or more, or leave it out.")


def _plan_ray(
    address: str,
    resources: dict[str, float],
    compute: Compute,
    model: "Module | None",
    workers: int | None,
    trains: bool,
) -> Plan:
    """One of the cluster's workers makes the plan, since this machine may be quite unlike them."""
    from coughnet.compute.devices import is_network, workers_per_gpu

    cores, gpus = (int(resources.get(name, 0)) for name in ("CPU", "GPU"))
    if compute.accelerator in ("gpu", "cuda") and not gpus:
        raise InputError(
            f"compute.accelerator is '{compute.accelerator}', but the Ray cluster has no GPU. "
            "Add a node with one, or set it to auto or cpu."
        )
    on_gpu = gpus and is_network(model) and compute.accelerator not in ("cpu", "mps")
    each = math.ceil(workers / gpus) if workers and gpus else workers_per_gpu(compute, model)
    share = 1 / each if on_gpu else 0.0
    accelerator = compute.accelerator if on_gpu or compute.accelerator == "mps" else "cpu"
    wanted = compute.model_copy(update={"accelerator": accelerator, "devices": 1})
    asked = Workers(ray=address, gpu_share=share, model_class=type(model) if model else None)
    ((_, plan),) = asked.map(lambda job: plan_here(*job), [(wanted, model, trains)])
    if plan.compute.accelerator != "cuda":
        return replace(plan, workers=replace(asked, count=workers or cores, gpu_share=0.0))
    return replace(plan, workers=replace(asked, count=workers or min(cores, gpus * each)))


def _processor_name() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
