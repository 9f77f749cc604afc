"""The feature cache: arrays on disk, named by content, mapped into every process that asks."""

import os
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.common.cache import cached, discard, hold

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


def passing_array(shape: tuple[int, ...], fill: Fill) -> MappedArray:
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
