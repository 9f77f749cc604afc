"""The feature cache: arrays on disk, named by content, mapped into every process that asks."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np
from filelock import FileLock

from coughnet.common.files import atomic
from coughnet.common.places import cache_folder
from coughnet.common.progress import progress_bar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Bank:
    """A memory-mapped array that travels to other processes as its path."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._array = np.asarray(np.load(path, mmap_mode="r"))
        self.shape = self._array.shape

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._array[index]

    def __reduce__(self) -> tuple[type["Bank"], tuple[Path]]:
        return Bank, (self.path,)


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
            with atomic(path) as scratch:
                write(scratch)
            return read(path)


def cached_bank(
    fingerprint: str,
    shape: tuple[int, ...],
    fill: Callable[[Callable[[np.ndarray, np.ndarray], None]], None],
) -> Bank:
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

    return cached(f"features-{fingerprint}.npy", write, Bank)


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
