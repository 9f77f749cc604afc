"""Decide where a command's jobs run, by what they use, and say so."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from typing import Any

import joblib
from torch import nn

from coughnet.common.config import Compute, Config
from coughnet.common.errors import InputError
from coughnet.compute.devices import (
    device_name,
    is_network,
    resolve_compute,
    resolve_for_trainer,
    unusable_driver,
)
from coughnet.compute.workers import Workers, connected

_MOST_THREADED = 4

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeviceFacts:
    """What a run was computed on, as `summary.json` has it.

    Attributes:
        device: `cpu`, `cuda` or `mps`.
        compute_precision: That of training. A job that only scores has `32-true`.
    """

    device: str
    device_name: str
    compute_precision: str
    workers: int

    @classmethod
    def joined(cls, parts: Sequence["DeviceFacts"]) -> "DeviceFacts":
        """For folds that several calls ran, perhaps on different machines."""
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
        count = max(self.workers.count, int(self.compute.devices))
        return DeviceFacts(
            self.compute.accelerator, self.device_name, self.compute.precision, count
        )

    def for_jobs(self, jobs: int) -> "Plan":
        """With no more workers than jobs."""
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


def _plan(wanted: Compute, chosen: Compute, model: nn.Module | None) -> Plan:
    fell_back = wanted.accelerator == "auto" and chosen.accelerator == "cpu" and is_network(model)
    warning = unusable_driver() if fell_back else ""
    return Plan(Workers(), chosen, device_name(chosen.accelerator), warning)


def plan_training(compute: Compute, model: nn.Module) -> Plan:
    """For one Trainer, which may use several devices."""
    return _plan(compute, resolve_for_trainer(compute, model), model)


def plan_here(compute: Compute, model: nn.Module | None, trains: bool = True) -> Plan:
    """For work in this process, on one device."""
    chosen = resolve_compute(compute, model, trains)
    gpus = int(chosen.devices) if chosen.accelerator == "cuda" else 0
    plan = _plan(compute, chosen.model_copy(update={"devices": 1}), model)
    return replace(plan, workers=Workers(gpus=gpus, model_class=type(model) if model else None))


@contextmanager
def plan_jobs(
    compute: Compute,
    model: nn.Module | None,
    jobs: int,
    workers: int | None = None,
    ray: str | None = None,
    trains: bool = True,
) -> Iterator[Plan]:
    """By default a worker per core, or several per GPU, which one small network cannot fill.

    Args:
        model: What the jobs run, or None if they use no model.
    """
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}. Give 1 or more, or leave it out.")
    if ray is not None:
        with connected(ray) as cluster:
            yield _on_cluster(cluster, ray, compute, model, trains).for_jobs(jobs)
        return
    plan = plan_here(compute, model, trains)
    usual = max(joblib.cpu_count() // (compute.threads or 1), 1)
    if plan.compute.accelerator != "cpu":
        usual = min(usual, max(plan.workers.gpus, 1) * compute.workers_per_gpu)
    count = min(workers or usual, jobs)
    # A network scores outside the interpreter lock, but many threads would still queue for it.
    light = is_network(model) and plan.compute.accelerator == "cpu" and (compute.threads or 1) == 1
    threaded = not trains and light and count <= _MOST_THREADED
    chosen = replace(plan.workers, count=count, scoring=not trains, threaded=threaded)
    yield replace(plan, workers=chosen).for_jobs(jobs)


def _on_cluster(
    cluster: Any, address: str, compute: Compute, model: nn.Module | None, trains: bool
) -> Plan:
    """One of the cluster's workers decides, since this machine may be quite unlike them."""
    resources = cluster.cluster_resources()
    cores, gpus = (int(resources.get(name, 0)) for name in ("CPU", "GPU"))
    if compute.accelerator in ("gpu", "cuda") and not gpus:
        raise InputError(
            f"compute.accelerator is '{compute.accelerator}', but the Ray cluster has no GPU. "
            "Add a node with one, or set it to auto or cpu."
        )
    on_gpu = gpus and is_network(model) and compute.accelerator not in ("cpu", "mps")
    share = 1 / compute.workers_per_gpu if on_gpu else 0.0
    accelerator = compute.accelerator if on_gpu or compute.accelerator == "mps" else "cpu"
    wanted = compute.model_copy(update={"accelerator": accelerator, "devices": 1})
    asked = Workers(ray=address, gpu_share=share, model_class=type(model) if model else None)
    ((_, plan),) = asked.map(_plan_there, [(wanted, model, trains)])
    if plan.compute.accelerator != "cuda":
        return replace(plan, workers=replace(asked, count=cores, gpu_share=0.0))
    return replace(plan, workers=replace(asked, count=min(cores, gpus * compute.workers_per_gpu)))


def _plan_there(job: tuple[Compute, nn.Module | None, bool]) -> Plan:
    return plan_here(*job)


planned = plan_jobs  # OLD NAME, until its callers are converted.
