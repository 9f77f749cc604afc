"""Limit the threads of the numerical libraries, and map over files on threads."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

import joblib

from coughnet.common.progress import progress_bar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_JOB = threading.local()


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Use this many threads for a while; None changes nothing."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    try:
        with _pools(len(sys.modules)).limit(limits=threads):
            yield
    finally:
        torch.set_num_threads(before)


@lru_cache(maxsize=1)
def _pools(_modules: int) -> Any:
    """Searching the loaded libraries is slow, and only an import adds one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def for_each(
    work: Callable[[Item], Outcome], items: Iterable[Item], description: str
) -> Iterator[Outcome]:
    """Map over files on all cores, in order. Decoders and FFTs release the interpreter lock."""
    todo = list(items)
    pool = ThreadPoolExecutor(min(joblib.cpu_count(), 16))
    try:
        with progress_bar(description, len(todo)) as advance:
            for done, outcome in enumerate(pool.map(work, todo), 1):
                advance(done)
                yield outcome
    finally:
        pool.shutdown(cancel_futures=True)


def in_order(
    work: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> Iterator[Outcome]:
    """Map over a stream on several threads, holding only a few items at a time."""
    items = _until_stopped(items)
    if threads == 1:
        yield from map(work, items)
        return
    import torch

    running: deque[Future[Outcome]] = deque()
    with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > threads + 1:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def as_finished(
    task: Callable[[Item], Outcome], jobs: Iterable[Item], threads: int
) -> Iterator[tuple[int, Outcome]]:
    """Run long jobs on threads, and yield each one's number and outcome.

    A thread cannot be killed, so an interrupted job ends at its next item in `in_order`.
    """
    stop, todo = threading.Event(), enumerate(jobs)
    running: dict[Future[Outcome], int] = {}
    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_JOB, "stop", stop))
    with thread_limit(1), pool:  # The limits belong to the process, so jobs must find them set.
        try:
            while True:
                while len(running) < threads and (job := next(todo, None)):
                    running[pool.submit(task, job[1])] = job[0]
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            stop.set()


@contextmanager
def in_background(task: Callable[[], Outcome]) -> Iterator[Callable[[], Outcome]]:
    """Run a task on a thread, and give what waits for its outcome. It stops as in `as_finished`."""
    stop = threading.Event()
    with ThreadPoolExecutor(1, initializer=lambda: setattr(_JOB, "stop", stop)) as pool:
        try:
            yield pool.submit(task).result
        finally:
            stop.set()


def _until_stopped(items: Iterable[Item]) -> Iterator[Item]:
    stop = getattr(_JOB, "stop", threading.Event())
    for item in items:
        if stop.is_set():
            raise CancelledError
        yield item
