"""The cache on disk, whose entries are named by their content, and its size limit."""

import logging
import os
import re
import sys
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from filelock import FileLock

from coughnet.common.errors import InputError
from coughnet.common.files import atomic, cache_folder, remove
from coughnet.common.text import number

Outcome = TypeVar("Outcome")

_LIMIT_GB = 20.0
_ENTRY = re.compile(r"[a-z]+-[0-9a-f]{32}(\.\w+)?")
_UNFINISHED = re.compile(r"\.partial-[0-9a-f]{12}(\.\w+)?")
_ABANDONED_S = 24 * 3600

_log = logging.getLogger(__name__)


def cached(name: str, write: Callable[[Path], None], read: Callable[[Path], Outcome]) -> Outcome:
    """Read a cache entry, after writing it if it is absent or damaged.

    Of two runs that want the same entry, one writes it and the other waits. If what `read` returns
    needs the entry later on, it must `hold` it.
    """
    path, limit = cache_folder() / name, _limit_bytes()
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(_lock_of(path)):
        try:
            outcome = read(path)
        except (OSError, ValueError, EOFError):
            remove(path)
            with atomic(path) as scratch:
                write(scratch)
            outcome = read(path)
            _trim(path, limit)
        with suppress(OSError):  # The entry may be another user's.
            os.utime(path)
        return outcome


def hold(file: Path, owner: object) -> None:
    """Keep a file of the cache from being evicted, by any process, for as long as `owner` lives.

    The system lets go of the lock if the process is killed. Windows needs none, since it refuses
    to move a file that is mapped.
    """
    if sys.platform != "win32":
        import fcntl

        descriptor = os.open(file, os.O_RDONLY)
        weakref.finalize(owner, os.close, descriptor)
        with suppress(OSError):  # Where nothing can be locked, nothing is evicted.
            fcntl.flock(descriptor, fcntl.LOCK_SH)


def discard(entry: Path, process: int) -> None:
    """Remove an entry that only this process and its forks know. What stays is evicted later."""
    if process == os.getpid():
        with suppress(OSError):
            entry.unlink()
            _lock_of(entry).unlink()


def _limit_bytes() -> float:
    text = os.environ.get("COUGHNET_CACHE_GB", "").strip()
    gigabytes = number(text) if text else _LIMIT_GB
    if gigabytes is None or not gigabytes >= 0:
        raise InputError(
            f"COUGHNET_CACHE_GB is '{text}'. Give the cache's size limit in gigabytes, such as 50."
        )
    return gigabytes * 1e9


def _lock_of(entry: Path) -> Path:
    return entry.with_name(f"{entry.name}.lock")


def _files(entry: Path) -> list[Path]:
    return [file for file in entry.rglob("*") if file.is_file()] if entry.is_dir() else [entry]


def _trim(newest: Path, limit: float) -> None:
    """Evict the entries that were used longest ago. Files of any other name are never touched."""
    entries = []
    for path in newest.parent.iterdir():
        with suppress(OSError):  # Another run may be evicting too.
            if _UNFINISHED.fullmatch(path.name):
                written = max(each.stat().st_mtime for each in [path, *_files(path)])
                if time.time() - written > _ABANDONED_S:
                    remove(path)
            elif _ENTRY.fullmatch(path.name) and path.suffix != ".lock" and _lock_of(path).exists():
                size = sum(file.stat().st_size for file in _files(path))
                entries.append((path.stat().st_mtime_ns, size, path))
    total = sum(size for _, size, _ in entries)
    for _, size, path in sorted(entries):
        if total > limit and path != newest and _evict(path):
            total -= size
    if total > limit and total > 1e8:
        _log.warning(
            "Running jobs need %.1f GB of the cache, more than its limit of %g GB. Raise "
            "COUGHNET_CACHE_GB to keep their features for later runs.",
            *(total / 1e9, limit / 1e9),
        )


def _evict(entry: Path) -> bool:
    """Remove an entry, unless a job is reading, writing or holding it."""
    try:
        with FileLock(_lock_of(entry), timeout=0), ExitStack() as stack:
            if sys.platform != "win32":
                import fcntl

                for file in _files(entry):
                    handle = stack.enter_context(file.open("rb+"))
                    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Moved away first, so that a folder is never found half removed.
            remove(entry.replace(entry.with_name(f".partial-{uuid.uuid4().hex[:12]}")))
    except OSError:
        return False
    return True


# MERGED The feature cache: arrays on disk, named by content, mapped into every process that asks.

Fill = Callable[[Callable[[np.ndarray, np.ndarray], None]], None]


class MappedArray:
    """A memory-mapped array that travels to other processes as its path."""

    def __init__(self, path: Path) -> None:
        self.path = path
        hold(path, self)
        self._array = np.asarray(np.load(path, mmap_mode="r"))
        self.shape = self._array.shape

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._array[index]

    def __reduce__(self) -> tuple[type["MappedArray"], tuple[Path]]:
        return MappedArray, (self.path,)


def cached_array(fingerprint: str, shape: tuple[int, ...], fill: Fill) -> MappedArray:
    """A float32 array. If it is absent, `fill` gets a function that stores rows at positions."""

    def write(path: Path) -> None:
        # Plain writes, because a mapped write to a full disk kills the process without a word.
        with path.open("wb") as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            begin, row_bytes, lock = file.tell(), 4 * int(np.prod(shape[1:])), threading.Lock()

            def store(positions: np.ndarray, rows: np.ndarray) -> None:
                runs = np.flatnonzero(np.diff(positions, prepend=-2) != 1)
                with lock:
                    for at, run in zip(positions[runs], np.split(rows, runs[1:]), strict=True):
                        file.seek(begin + int(at) * row_bytes)
                        file.write(run.astype("<f4").tobytes())

            fill(store)

    return cached(f"features-{fingerprint}.npy", write, MappedArray)


def temporary_array(shape: tuple[int, ...], fill: Fill) -> MappedArray:
    """Likewise, but always filled anew. Its file is there for workers, and goes when it does."""
    array = cached_array(uuid.uuid4().hex, shape, fill)
    weakref.finalize(array, discard, array.path, os.getpid())
    return array


def write_flat(path: Path, blocks: Iterable[np.ndarray], dtype: str) -> None:
    """Write blocks end to end as one array, whose length is not known beforehand."""
    header = {"descr": dtype, "fortran_order": False, "shape": (0,)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)  # It leaves room for a longer shape.
        size = sum(file.write(block.astype(dtype).tobytes()) for block in blocks)
        file.seek(0)
        shape = (size // np.dtype(dtype).itemsize,)
        np.lib.format.write_array_header_1_0(file, header | {"shape": shape})
