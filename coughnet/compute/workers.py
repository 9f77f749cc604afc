"""Map a pure function over jobs: in this process, in worker processes, or on a Ray cluster."""

import ctypes
import gc
import importlib
import logging
import multiprocessing
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from logging.handlers import BufferingHandler
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

import joblib
from joblib.externals import loky

from coughnet.common.errors import InputError, import_extra
from coughnet.compute.threads import map_on_threads, thread_limit

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_RAY_RETRIES = 3
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From glibc's malloc.h.

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Slot:
    """Room for one job at a time.

    Attributes:
        submit: Starts a function there, and returns the function's future.
        close: Gives the room back, and ends what runs there. It may be called again.
    """

    submit: Callable[[Callable[[], Any]], Future[Any]]
    close: Callable[[], None] = lambda: None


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
        self, task: Callable[[Job], Outcome], jobs: Iterable[Job], started: Sequence[Slot] = ()
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield each job's position in `jobs` with `task(job)`, in any order.

        Args:
            started: Processes from `early_workers`. Those that are of no use are ended.
        """
        # They see all GPUs, and would all take the first.
        usable = self.count if self.count > 1 and self.gpus <= 1 else 0
        for slot in started[usable:]:
            slot.close()
        if self.ray is None and self.count == 1:
            yield from enumerate(map(task, jobs))
            return
        if self.threaded:
            with thread_limit(1):
                yield from enumerate(map_on_threads(task, list(jobs), threads=self.count))
            return
        todo, running = enumerate(jobs), dict[Future[Any], tuple[int, Slot]]()
        slots = self._ray_slots(self.ray) if self.ray else self._process_slots(started[:usable])
        with slots as idle:
            while True:
                while idle and (numbered := next(todo, None)):
                    (number, job), slot = numbered, idle.pop(0)
                    future = slot.submit(partial(_run_job, task, job, self.model_class))
                    running[future] = number, slot
                while idle:  # On a busy cluster, another slot's job may be waiting for this room.
                    idle.pop().close()
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    (number, slot), (outcome, warnings) = running.pop(future), future.result()
                    idle.append(slot)
                    for warning in warnings:
                        _log.warning(warning)
                    yield number, outcome

    @contextmanager
    def _process_slots(self, started: Sequence[Slot]) -> Iterator[list[Slot]]:
        more = (_process(self._environment(number)) for number in range(len(started), self.count))
        try:
            with _closing([*started, *more]) as slots:
                yield slots
        except loky.BrokenProcessPool as error:
            raise InputError(
                "A worker process died, most often for lack of memory. Run the command again "
                "with fewer --workers; finished folds are kept."
            ) from error

    def _environment(self, worker: int) -> dict[str, str]:
        if not self.gpus:
            return {}
        name = ("HIP" if "HIP_VISIBLE_DEVICES" in os.environ else "CUDA") + "_VISIBLE_DEVICES"
        given = os.environ.get(name)  # A scheduler may have handed out any of the GPUs.
        visible = given.split(",") if given else list(map(str, range(self.gpus)))
        return {name: visible[worker % self.gpus].strip()}

    @contextmanager
    def _ray_slots(self, address: str) -> Iterator[list[Slot]]:
        with ray_connection(address) as ray:
            try:
                with _closing([self._ray_slot(ray) for _ in range(self.count)]) as slots:
                    yield slots
            except ray.exceptions.RayTaskError as error:
                raise error.cause from None
            except ray.exceptions.RayError as error:
                raise InputError(
                    f"Ray lost a job even after {_RAY_RETRIES} retries ({type(error).__name__}). "
                    "Check the cluster and run the command again; finished folds are kept."
                ) from error

    def _ray_slot(self, ray: Any) -> Slot:
        if not self.gpu_share:
            task = ray.remote(num_cpus=1, max_retries=_RAY_RETRIES)(lambda function: function())
            return Slot(lambda function: task.remote(function).future())
        # Ray would give each task on a GPU a new process. An actor keeps its process and its GPU.
        needs = {"num_cpus": 1, "num_gpus": self.gpu_share}
        actor = ray.remote(**needs, max_restarts=-1, max_task_retries=_RAY_RETRIES)(_Actor).remote()
        return Slot(lambda function: actor.run.remote(function).future(), partial(ray.kill, actor))


class _Actor:
    def run(self, function: Callable[[], Outcome]) -> Outcome:
        return function()


@contextmanager
def early_workers(count: int, module: str) -> Iterator[list[Slot]]:
    """Start processes for `Workers.map`, which import a slow module while this one does too."""
    with _closing([_process({}) for _ in range(count)]) as slots:
        for slot in slots:
            slot.submit(partial(_import_for_good, module))
        yield slots


def _import_for_good(module: str) -> None:
    importlib.import_module(module)
    gc.freeze()  # loky collects garbage after each job, and would search the libraries each time.


@contextmanager
def _closing(slots: list[Slot]) -> Iterator[list[Slot]]:
    with ExitStack() as stack:
        for slot in slots:
            stack.callback(slot.close)
        yield slots


def _process(environment: dict[str, str]) -> Slot:
    """A worker process, which starts with its first job."""
    # Unlike multiprocessing, loky needs no `__main__` guard in users' scripts. Each process is a
    # pool of its own, since each has its own environment.
    lifeline, own_end = multiprocessing.Pipe(duplex=False)
    variables = dict.fromkeys(_THREAD_VARIABLES, "1") | environment
    pool = loky.ProcessPoolExecutor(
        1, initializer=_start_worker, initargs=(lifeline,), env=variables
    )

    def close() -> None:
        with lifeline, own_end:
            pool.shutdown(kill_workers=True)

    return Slot(pool.submit, close)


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


def _start_worker(lifeline: Connection) -> None:
    """A worker leaves Ctrl-C to the process that started it, and ends if that one is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()  # Nothing is sent. The system closes the pipe when the parent ends.
        os._exit(1)  # `sys.exit` would end only this thread.

    threading.Thread(target=end_with_parent, daemon=True).start()
    gc.set_threshold(100_000)  # As the command line does, since it shortens imports.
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
