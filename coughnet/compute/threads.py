"""Limit the threads of the numerical libraries, and map over files on threads."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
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
