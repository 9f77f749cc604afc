"""Hashes of values and files, and the random seeds that are derived from them.

Checkpoints, manifests and studies store these hashes, so their values must never change.
"""

import functools
import hashlib
import json
import math
import os
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

_COMPUTING = "audio common compute corpora data detection features formats metrics models training"
_LIBRARIES = "av numpy pytorch-lightning scikit-learn scipy soundfile soxr torch xgboost"
_SAMPLED_BYTES = 1024


def jsonable(value: Any) -> Any:
    """Turn numpy values, paths and tuples into JSON's types, and NaN into None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def digest(*parts: Any) -> str:
    """A hash of JSON-like values in 32 hex digits, the same on every machine."""
    return hashlib.sha256(json.dumps(jsonable(parts), sort_keys=True).encode()).hexdigest()[:32]


def short_hash(data: bytes) -> str:
    """The first 16 hex digits of the SHA-256."""
    return hashlib.sha256(data).hexdigest()[:16]


def file_sha256(file: str | os.PathLike[str]) -> str:
    """The SHA-256 of a file's bytes, in hex."""
    with Path(file).open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def file_fingerprint(file: Path) -> str:
    """A quick test of whether a file has changed, and so needs `file_sha256` again.

    It covers the size, the times, the inode and three small blocks. Size and modification time
    alone are not enough, since recorders on one schedule write files that agree in both.
    """
    with file.open("rb", buffering=0) as opened:
        stat = os.fstat(opened.fileno())
        parts = [repr((stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino)).encode()]
        for third in range(3):
            opened.seek(stat.st_size * third // 3)
            parts.append(opened.read(_SAMPLED_BYTES))
    return short_hash(b"".join(parts))


def generator(*purpose: Any) -> np.random.Generator:
    """A random stream for one purpose, as in `generator(seed, "epoch", 3)`.

    It depends on these values alone, and not on what was drawn before or in which process.
    """
    return np.random.default_rng(int(digest(*purpose), 16))


def derived_seed(*purpose: Any) -> int:
    """An integer seed for one purpose, for libraries that take no `generator`."""
    return int(digest(*purpose)[:7], 16)


@functools.cache
def code_fingerprint() -> str:
    """A hash of the parts of coughnet that compute results, and of their libraries' versions."""
    package, versions = Path(__file__).parents[1], []
    files = [file for name in _COMPUTING.split() for file in sorted((package / name).rglob("*"))]
    for name in _LIBRARIES.split():
        with suppress(metadata.PackageNotFoundError):  # XGBoost is optional.
            versions.append(metadata.version(name).partition("+")[0])  # CPU and CUDA builds agree.
    return digest(versions, [file_sha256(f) for f in files if f.suffix in (".py", ".c", ".h")])
