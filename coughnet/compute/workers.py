"""Map a pure function over jobs: in this process, in local workers, or on Ray."""

import functools
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from logging.handlers import BufferingHandler
from typing import Any, TypeVar

from coughnet.common.errors import InputError, import_extra
from coughnet.compute.startup import import_for_scoring, keep_freed_memory
from coughnet.compute.threads import map_on_threads, thread_limit

# MERGED Run jobs on a Ray cluster.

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


Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Workers:
    """Where jobs run. A worker sees one GPU only, so a job need not know which it has.

    Attributes:
        count: How many jobs run at once. Without Ray, 1 means in this process.
        ray: The address of a Ray cluster to use instead of local processes.
        gpus: How many local CUDA devices the workers are spread over.
        gpu_share: How much of a GPU a job on Ray takes.
        scoring: Whether the jobs run no Trainer, so that a worker can start with fewer imports.
        threaded: Whether the workers are threads of this process, which need no start at all.
        model_class: Sent with each job, so that workers know a class that a script defined.
    """

    count: int = 1
    ray: str | None = None
    gpus: int = 0
    gpu_share: float = 0.0
    scoring: bool = False
    threaded: bool = False
    model_class: type | None = field(default=None, compare=False)

    def cores_each(self, threads: int | None) -> int:
        """How many threads of work each worker can run with no core shared; one on Ray."""
        import joblib

        return 1 if self.ray else max(joblib.cpu_count() // (self.count * (threads or 1)), 1)

    def map(
        self, task: Callable[[Job], Outcome], jobs: Iterable[Job]
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield each job's number and `task(job)` as they finish. Jobs are made as needed."""
        remote = functools.partial(_with_warnings, task, self.model_class)
        if self.ray is not None:
            return _relayed(map_on_cluster(self.ray, remote, enumerate(jobs), self.gpu_share))
        if self.count > 1 and self.threaded:
            return self._on_threads(task, jobs)
        if self.count > 1:
            return _relayed(self._on_processes(remote, enumerate(jobs)))
        return enumerate(map(task, jobs))

    def _on_threads(
        self, task: Callable[[Job], Outcome], jobs: Iterable[Job]
    ) -> Iterator[tuple[int, Outcome]]:
        with thread_limit(1):
            yield from enumerate(map_on_threads(task, list(jobs), threads=self.count))

    def _environment(self, slot: int) -> dict[str, str]:
        environment = dict.fromkeys(_THREAD_VARIABLES, "1")
        if self.gpus:
            name = ("HIP" if "HIP_VISIBLE_DEVICES" in os.environ else "CUDA") + "_VISIBLE_DEVICES"
            given = os.environ.get(name)  # A scheduler may have handed out any of the GPUs.
            visible = given.split(",") if given else list(map(str, range(self.gpus)))
            environment[name] = visible[slot % self.gpus].strip()
        return environment

    def _on_processes(
        self, task: Callable[[Job], Outcome], jobs: Iterator[tuple[int, Job]]
    ) -> Generator[tuple[int, Outcome]]:
        # Unlike multiprocessing, loky needs no `__main__` guard in users' scripts.
        from joblib.externals import loky

        pools = [  # One process each, since a shared pool could hand a job to any of them.
            loky.ProcessPoolExecutor(
                1,
                initializer=_start,
                initargs=(os.getpid(), self.scoring),
                env=self._environment(slot),
            )
            for slot in range(self.count)
        ]
        idle = pools[::-1]
        running: dict[Future[Outcome], tuple[int, Any]] = {}
        try:
            while True:
                while idle and (job := next(jobs, None)):
                    pool = idle.pop()
                    running[pool.submit(task, job[1])] = (job[0], pool)
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    number, pool = running.pop(future)
                    idle.append(pool)
                    yield number, future.result()
        except loky.BrokenProcessPool as error:
            raise InputError(
                "A worker process died, most often for lack of memory. Run the command again "
                "with fewer --workers; finished folds are kept."
            ) from error
        finally:
            for pool in pools:
                pool.shutdown(kill_workers=True)


def _with_warnings(
    task: Callable[[Job], Outcome], _: type | None, job: Job
) -> tuple[Outcome, list[str]]:
    """A worker's own log does not reach the user, so its warnings travel with the outcome."""
    collector = BufferingHandler(sys.maxsize)
    collector.setLevel(logging.WARNING)
    logging.getLogger("coughnet").addHandler(collector)
    try:
        return task(job), [record.getMessage() for record in collector.buffer]
    finally:
        logging.getLogger("coughnet").removeHandler(collector)


def _relayed(
    finished: Generator[tuple[int, tuple[Outcome, list[str]]]],
) -> Iterator[tuple[int, Outcome]]:
    with closing(finished):
        for number, (outcome, warnings) in finished:
            for warning in warnings:
                _log.warning(warning)
            yield number, outcome


def _start(parent: int, scoring: bool) -> None:
    """End this worker when the command is killed; Ctrl-C is the command's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    keep_freed_memory()
    if scoring:
        import_for_scoring()
