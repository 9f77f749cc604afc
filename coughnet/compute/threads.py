"""Map work over threads, and limit the threads of the numerical libraries.

This module never imports torch. It limits torch's threads if the program has imported it.
"""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from coughnet.common.progress import progress_bar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 16
_THIS_THREAD = threading.local()


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Within this block torch, BLAS and OpenMP use this many threads. None changes nothing."""
    with ExitStack() as stack:
        if threads and (torch := sys.modules.get("torch")):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(threads)
        stack.enter_context(_libraries(len(sys.modules)).limit(limits=threads))
        yield


@lru_cache(maxsize=1)
def _libraries(_imported_modules: int) -> ThreadpoolController:
    """Finding the loaded libraries is slow, so it is repeated only after a new import."""
    return ThreadpoolController()


def map_on_threads(
    work: Callable[[Item], Outcome],
    items: Iterable[Item],
    description: str | None = None,
    *,
    threads: int | None = None,
) -> Iterator[Outcome]:
    """Yield `work(item)` for each item, in order. Decoders, FFTs and torch release the GIL.

    Args:
        items: An iterator is read only a few items ahead, so it may be longer than memory.
        description: The title of a progress bar. The items are then all read first.
        threads: By default, one for each core.
    """
    if description:
        items = list(items)
        with progress_bar(description, len(items)) as advance:
            for done, outcome in enumerate(map_on_threads(work, items, threads=threads), 1):
                advance(done)
                yield outcome
        return
    threads = threads or min(joblib.cpu_count(), _MOST_THREADS)
    if threads == 1:
        yield from map(work, _until_cancelled(items))
        return
    ahead = len(items) if isinstance(items, Sized) else threads + 1
    running: deque[Future[Outcome]] = deque()
    with thread_pool(threads) as pool:
        for item in _until_cancelled(items):
            running.append(pool.submit(work, item))
            if len(running) > ahead:
                yield running.popleft().result()
        for _ in _until_cancelled(range(len(running))):
            yield running.popleft().result()


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """A pool whose unfinished work is cancelled when the block is left, as on Ctrl-C.

    A thread cannot be killed, so a running task ends at its next item in a `map_on_threads`.
    """
    cancelled, torch = threading.Event(), sys.modules.get("torch")
    torch_threads = torch.get_num_threads() if torch else None

    def start() -> None:
        _THIS_THREAD.cancelled = cancelled
        if torch:  # A new thread does not inherit the limit, and would use all cores.
            torch.set_num_threads(torch_threads)

    pool = ThreadPoolExecutor(threads, initializer=start)
    try:
        yield pool
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def _until_cancelled(items: Iterable[Item]) -> Iterator[Item]:
    cancelled = getattr(_THIS_THREAD, "cancelled", threading.Event())
    for item in items:
        if cancelled.is_set():
            raise CancelledError
        yield item
