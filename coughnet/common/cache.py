"""The cache on disk: entries that are named by their content, and the arrays mapped from them.

File locks keep jobs apart. `NAME.lock` is held while an entry is opened, written or evicted, and
`NAME.ID.lock` for as long as a job has the array `NAME` mapped. A killed job's locks end with it.
"""

import logging
import os
import re
import stat
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from filelock import BaseFileLock, FileLock

from coughnet.common.errors import InputError
from coughnet.common.files import atomic, remove, scratch_path
from coughnet.common.text import number

Outcome = TypeVar("Outcome")

Store = Callable[[np.ndarray, np.ndarray], None]
"""Takes positions and rows, and puts the rows at those positions of an array."""

_LIMIT_GB = 20.0
_ENTRY = re.compile(r"(audio|corpus|features|scan)-[0-9a-f]{32}(\.csv|\.json|\.npy)?")
_UNFINISHED = re.compile(r"\.partial-[0-9a-f]{12}(\.\w+)?")
_ABANDONED_S = 24 * 3600

_log = logging.getLogger(__name__)


def cached(name: str, write: Callable[[Path], None], read: Callable[[Path], Outcome]) -> Outcome:
    """Read a cache entry, a file or a folder, after writing it if it is absent or damaged.

    Of two runs that want the same entry, one writes it and the other waits. Afterwards the entry
    may be evicted, unless `read` has opened a `MappedArray` in it. Its name must fit `_ENTRY`.
    """
    path, limit = _cache_folder() / name, _limit_bytes()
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


class MappedArray:
    """A memory-mapped array of the cache. It is pickled as its path, and never evicted in use."""

    def __init__(self, path: Path, lock: bool = True) -> None:
        self.path, self._array = path, np.asarray(np.load(path, mmap_mode="r"))
        self.shape = self._array.shape
        if not lock:
            return
        in_use = FileLock(f"{path}.{uuid.uuid4().hex}.lock", thread_local=False)
        with suppress(OSError):  # The entry may be another user's.
            in_use.acquire()
            weakref.finalize(self, _release, in_use, os.getpid())

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._array[index]

    def __reduce__(self) -> tuple[type["MappedArray"], tuple[Path, bool]]:
        # The sender's lock covers its workers, which are killed and would leave lock files behind.
        return MappedArray, (self.path, False)


def cached_array(key: str, shape: tuple[int, ...], fill: Callable[[Store], None]) -> MappedArray:
    """The float32 array with this key. If it is absent, `fill` is called to store its rows."""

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

    return cached(f"features-{key}.npy", write, MappedArray)


def temporary_array(shape: tuple[int, ...], fill: Callable[[Store], None]) -> MappedArray:
    """An array that is never reused. Its file exists for workers, and is deleted with it."""
    array = cached_array(uuid.uuid4().hex, shape, fill)
    weakref.finalize(array, _delete, [array.path, _lock_of(array.path)], os.getpid())
    return array


def write_flat(path: Path, blocks: Iterable[np.ndarray], dtype: str) -> None:
    """Write blocks end to end as one `.npy` array, whose length is not known beforehand."""
    header = {"descr": dtype, "fortran_order": False, "shape": (0,)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)  # It leaves room for a longer shape.
        size = sum(file.write(block.astype(dtype).tobytes()) for block in blocks)
        file.seek(0)
        shape = (size // np.dtype(dtype).itemsize,)
        np.lib.format.write_array_header_1_0(file, header | {"shape": shape})


def _release(lock: BaseFileLock, owner: int) -> None:
    if owner == os.getpid():
        lock.release()
        _delete([Path(lock.lock_file)], owner)


def _delete(files: list[Path], owner: int) -> None:
    """Only the process that made the files deletes them, and not a fork of it."""
    if owner == os.getpid():
        with suppress(OSError):
            for file in files:
                file.unlink()


def _cache_folder() -> Path:
    """The folder, made private to its owner unless it has been opened for others to write in.

    It never lies beside the audio, which is often read-only.
    """
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "coughnet"
    shared = stat.S_IWOTH | stat.S_ISGID  # Many systems let the group write in any new folder.
    if chosen := os.environ.get("COUGHNET_CACHE"):
        folder, shared = Path(chosen).expanduser().resolve(), stat.S_IWOTH | stat.S_IWGRP
    folder.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
    if (mode := folder.stat().st_mode) & (stat.S_IRWXG | stat.S_IRWXO) and not mode & shared:
        with suppress(OSError):  # It may be another user's.
            folder.chmod(stat.S_IRWXU)
    return folder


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


def _trim(newest: Path, limit: float) -> None:
    """Evict the entries that were used longest ago. Files of any other name are never touched."""
    entries = []
    for path in newest.parent.iterdir():
        with suppress(OSError):  # Another run may be evicting too.
            if _UNFINISHED.fullmatch(path.name):
                written = max(each.stat().st_mtime for each in [path, *path.rglob("*")])
                if time.time() - written > _ABANDONED_S:
                    remove(path)
            elif _ENTRY.fullmatch(path.name):
                files = path.iterdir() if path.is_dir() else [path]
                size = sum(file.stat().st_size for file in files)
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
    """Remove an entry, unless a job holds any of its locks. Return whether it went."""
    with suppress(OSError), FileLock(_lock_of(entry), timeout=0):  # A Timeout is an OSError.
        for in_use in [*entry.parent.glob(f"{entry.name}.*.lock"), *entry.glob("*.lock")]:
            with FileLock(in_use, timeout=0):
                pass
            in_use.unlink(missing_ok=True)
        # Moved away first, so that a folder is never found half removed.
        remove(entry.replace(scratch_path(entry)))
        return True
    return False
