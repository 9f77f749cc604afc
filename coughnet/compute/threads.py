"""Limit the threads of the numerical libraries, and map over files on threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import joblib

from coughnet.common.progress import progress_bar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Use this many threads for a while; None changes nothing."""
    import torch
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    try:
        with threadpool_limits(threads):
            yield
    finally:
        torch.set_num_threads(before)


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
    if threads == 1:
        yield from map(work, items)
        return
    import torch

    running: deque[Future[Outcome]] = deque()
    with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
