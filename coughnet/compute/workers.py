"""Map a pure function over jobs: in this process, in local workers, or on Ray."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any, TypeVar

from coughnet.common.errors import InputError, import_extra

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")
Task = Callable[[Job, int], Outcome]

_RETRIES = 3
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# Without these, glibc hands each batch's activations back to the system and faults them in anew.
_MALLOC = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(256 << 20)}


@dataclass(frozen=True)
class Workers:
    """Where jobs run.

    Attributes:
        count: Local processes; 1 means this one.
        ray: The address of a Ray cluster to use instead.
        gpus: How many local GPUs the workers are spread over.
        gpu_share: How much of a GPU a job on Ray takes, if the cluster has any.
    """

    count: int = 1
    ray: str | None = None
    gpus: int = 0
    gpu_share: float = 0.0

    def cores_each(self, threads: int | None) -> int:
        """How many threads of work each worker can run with no core shared; one on Ray."""
        import joblib

        return 1 if self.ray else max(joblib.cpu_count() // (self.count * (threads or 1)), 1)

    def map(self, task: Task[Job, Outcome], jobs: Iterable[Job]) -> Iterator[tuple[int, Outcome]]:
        """Yield each job's number and `task(job, gpu)` as they finish. Jobs are made as needed."""
        if self.ray is not None:
            return self._on_ray(task, enumerate(jobs))
        if self.count > 1:
            return self._on_processes(task, enumerate(jobs))
        return ((number, task(job, 0)) for number, job in enumerate(jobs))

    def _on_processes(
        self, task: Task[Job, Outcome], jobs: Iterator[tuple[int, Job]]
    ) -> Iterator[tuple[int, Outcome]]:
        # Unlike multiprocessing, loky needs no `__main__` guard in users' scripts.
        from joblib.externals import loky

        environment = _MALLOC | dict.fromkeys(_THREAD_VARIABLES, "1")
        pool = loky.ProcessPoolExecutor(
            self.count, initializer=_follow_parent, initargs=(os.getpid(),), env=environment
        )
        idle = [slot % max(self.gpus, 1) for slot in reversed(range(self.count))]
        running: dict[Future[Outcome], tuple[int, int]] = {}
        try:
            while True:
                while idle and (job := next(jobs, None)):
                    gpu = idle.pop()
                    running[pool.submit(task, job[1], gpu)] = (job[0], gpu)
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    number, gpu = running.pop(future)
                    idle.append(gpu)
                    yield number, future.result()
        except loky.BrokenProcessPool as error:
            raise InputError(
                "A worker process died, most often for lack of memory. Run the command again "
                "with fewer --workers; finished folds are kept."
            ) from error
        finally:
            pool.shutdown(kill_workers=True)

    def _on_ray(
        self, task: Task[Job, Outcome], jobs: Iterator[tuple[int, Job]]
    ) -> Iterator[tuple[int, Outcome]]:
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        ray = import_extra("ray", "ray")
        connected = ray.is_initialized()
        try:
            if not connected:
                ray.init(self.ray, log_to_driver=False, logging_level=logging.CRITICAL)
        except (ConnectionError, ValueError) as error:
            raise InputError(
                f"No Ray cluster answers at '{self.ray}'. Start one with `ray start --head`."
            ) from error
        try:
            resources = ray.cluster_resources()
            share = self.gpu_share if resources.get("GPU") else 0
            remote = ray.remote(num_cpus=1, num_gpus=share, max_retries=_RETRIES)(_call)
            running: dict[Any, int] = {}
            while True:
                while len(running) < 2 * resources.get("CPU", 1) and (job := next(jobs, None)):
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
        finally:
            if not connected:
                ray.shutdown()


def _call(task: Task[Job, Outcome], job: Job) -> Outcome:
    return task(job, 0)  # Ray shows a task its own GPU only.


def _follow_parent(parent: int) -> None:
    """End this worker when the command is killed; Ctrl-C is the command's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
