"""Map a pure function over jobs: in this process, in worker processes, or on a Ray cluster."""

import ctypes
import logging
import os
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, TypeVar

import joblib
from joblib.externals import loky

from coughnet.common.errors import InputError, import_extra
from coughnet.compute.threads import map_on_threads, thread_limit

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

Slot = Callable[[Callable[[], Any]], Future[Any]]
"""Room for one job at a time. It starts a function there, and returns the function's future."""

_RAY_RETRIES = 3
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From glibc's malloc.h.

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Workers:
    """Where jobs run. A worker sees one GPU only, so a job need not know which it has.

    Attributes:
        count: How many jobs run at once. Without Ray, 1 means in this process.
        ray: The address of a Ray cluster to use instead of local processes.
        gpus: How many local CUDA devices the workers are spread over.
        gpu_share: How much of a GPU a job on Ray takes.
        threaded: Whether the workers are threads of this process, which start at once.
        model_class: Sent with each job, so that workers know a class that a script defined.
    """

    count: int = 1
    ray: str | None = None
    gpus: int = 0
    gpu_share: float = 0.0
    threaded: bool = False
    model_class: type | None = field(default=None, compare=False)

    def cores_each(self, threads: int | None) -> int:
        """How many tasks of so many threads a worker can run without sharing a core; 1 on Ray."""
        return 1 if self.ray else max(joblib.cpu_count() // (self.count * (threads or 1)), 1)

    def map(
        self, task: Callable[[Job], Outcome], jobs: Iterable[Job]
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield each job's position in `jobs` with `task(job)`, in any order."""
        if self.ray is None and self.count == 1:
            yield from enumerate(map(task, jobs))
            return
        if self.threaded:
            with thread_limit(1):
                yield from enumerate(map_on_threads(task, list(jobs), threads=self.count))
            return
        todo, running = enumerate(jobs), dict[Future[Any], tuple[int, Slot]]()
        with self._process_slots() if self.ray is None else self._ray_slots(self.ray) as idle:
            while True:
                while idle and (numbered := next(todo, None)):
                    (number, job), slot = numbered, idle.pop(0)
                    running[slot(partial(_run_job, task, job, self.model_class))] = number, slot
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    (number, slot), (outcome, warnings) = running.pop(future), future.result()
                    idle.append(slot)
                    for warning in warnings:
                        _log.warning(warning)
                    yield number, outcome

    @contextmanager
    def _process_slots(self) -> Iterator[list[Slot]]:
        # Unlike multiprocessing, loky needs no `__main__` guard in users' scripts. Each process is
        # a pool of its own, since each has its own environment.
        pools = [
            loky.ProcessPoolExecutor(
                1, initializer=_start_worker, initargs=(os.getpid(),), env=self._environment(number)
            )
            for number in range(self.count)
        ]
        try:
            yield [pool.submit for pool in pools]
        except loky.BrokenProcessPool as error:
            raise InputError(
                "A worker process died, most often for lack of memory. Run the command again "
                "with fewer --workers; finished folds are kept."
            ) from error
        finally:
            for pool in pools:
                pool.shutdown(kill_workers=True)

    def _environment(self, worker: int) -> dict[str, str]:
        environment = dict.fromkeys(_THREAD_VARIABLES, "1")
        if self.gpus:
            name = ("HIP" if "HIP_VISIBLE_DEVICES" in os.environ else "CUDA") + "_VISIBLE_DEVICES"
            given = os.environ.get(name)  # A scheduler may have handed out any of the GPUs.
            visible = given.split(",") if given else list(map(str, range(self.gpus)))
            environment[name] = visible[worker % self.gpus].strip()
        return environment

    @contextmanager
    def _ray_slots(self, address: str) -> Iterator[list[Slot]]:
        """Ray shows a job its own GPU only, and gives each job that has one a new process."""
        with ray_connection(address) as ray:
            needs = {"num_cpus": 1, "num_gpus": self.gpu_share, "max_retries": _RAY_RETRIES}
            call = ray.remote(**needs)(lambda function: function())
            queued = 2 * max(int(ray.cluster_resources().get("CPU", 1)), 1)  # So no core waits.
            try:
                yield [lambda function: call.remote(function).future()] * queued
            except ray.exceptions.RayTaskError as error:
                raise error.cause from None
            except ray.exceptions.RayError as error:
                raise InputError(
                    f"Ray lost a job even after {_RAY_RETRIES} retries ({type(error).__name__}). "
                    "Check the cluster and run the command again; finished folds are kept."
                ) from error


@contextmanager
def ray_connection(address: str) -> Iterator[Any]:
    """Yield the `ray` module, connected to this cluster. An earlier connection stays open."""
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


def has_nvidia_driver() -> bool:
    """Whether there is one, with a GPU that is not hidden. This does not ask torch."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")
    present = Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi")
    return bool(present) and not hidden


def _run_job(task: Callable[[Job], Outcome], job: Job, _: type | None) -> tuple[Outcome, list[str]]:
    """A job's outcome with its logged warnings, since a worker's log does not reach the user."""
    collector = BufferingHandler(sys.maxsize)
    collector.setLevel(logging.WARNING)
    logging.getLogger("coughnet").addHandler(collector)
    try:
        return task(job), [record.getMessage() for record in collector.buffer]
    finally:
        logging.getLogger("coughnet").removeHandler(collector)


def _start_worker(parent: int) -> None:
    """A worker leaves Ctrl-C to the process that started it, and ends if that one is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)  # `sys.exit` would end only this thread.

    threading.Thread(target=end_with_parent, daemon=True).start()
    keep_freed_memory()


def keep_freed_memory() -> None:
    """Stop glibc from handing each batch's memory back to the system, only to fault it in again.

    This cannot be undone, so it is only for workers and the command line.
    """
    if sys.platform == "linux":
        with suppress(AttributeError):  # Another C library.
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 256 << 20)
