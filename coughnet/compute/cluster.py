"""Run jobs on a Ray cluster."""

import logging
import os
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from coughnet.common.errors import InputError, import_extra

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_RETRIES = 3


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Yield Ray, connected to this cluster. A connection that was already open stays open."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = import_extra("ray", "ray")
    if ray.is_initialized():
        yield ray
        return
    try:
        ray.init(address, log_to_driver=False, logging_level=logging.CRITICAL)
    except (ConnectionError, ValueError) as error:
        raise InputError(
            f"No Ray cluster answers at '{address}'. Start one with `ray start --head`."
        ) from error
    try:
        yield ray
    finally:
        ray.shutdown()


def map_on_cluster(
    address: str, task: Callable[[Job], Outcome], jobs: Iterator[tuple[int, Job]], gpu_share: float
) -> Generator[tuple[int, Outcome]]:
    """Ray shows a job its own GPU only, and gives each job that has one a new process."""
    with connected(address) as ray:
        try:
            remote = ray.remote(num_cpus=1, num_gpus=gpu_share, max_retries=_RETRIES)(_call)
            most, running = 2 * max(ray.cluster_resources().get("CPU", 1), 1), dict[Any, int]()
            while True:
                while len(running) < most and (job := next(jobs, None)):
                    running[remote.remote(task, job[1])] = job[0]
                if not running:
                    return
                (done,), _ = ray.wait(list(running))
                yield running.pop(done), ray.get(done)
        except ray.exceptions.RayTaskError as error:
            raise error.cause from None
        except ray.exceptions.RayError as error:
            raise InputError(
                f"Ray lost a job even after {_RETRIES} retries ({type(error).__name__}). "
                "Check the cluster and run the command again; finished folds are kept."
            ) from error


def _call(task: Callable[[Job], Outcome], job: Job) -> Outcome:
    return task(job)
