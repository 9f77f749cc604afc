"""Limit the threads of torch and the numerical libraries together."""

from collections.abc import Iterator
from contextlib import contextmanager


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
