"""The cache on disk, whose entries are named by their content."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from filelock import FileLock

from coughnet.common.files import atomic, remove
from coughnet.common.places import cache_folder

Outcome = TypeVar("Outcome")


def cached(name: str, write: Callable[[Path], None], read: Callable[[Path], Outcome]) -> Outcome:
    """Read a cache entry, after writing it if it is absent or damaged.

    Of two runs that want the same entry, one writes it and the other waits.
    """
    path = cache_folder() / name
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(f"{name}.lock")):
        try:
            return read(path)
        except (OSError, ValueError, EOFError):
            remove(path)
            with atomic(path) as scratch:
                write(scratch)
            return read(path)
