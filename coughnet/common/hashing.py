"""Fingerprints of values, texts and files."""

import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

_SAMPLED_BYTES = 1024


def plain(value: Any) -> Any:
    """Turn numpy values, paths and tuples into JSON's types, and NaN into None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def digest(*parts: Any) -> str:
    """A short, stable fingerprint of JSON-like values."""
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()[:32]


def text_mark(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()[:16]


def file_mark(file: Path) -> str:
    """What changes whenever a file may have, and so decides when to read all of it again.

    Size and modification time are not enough: recorders on one schedule agree in both.
    """
    with file.open("rb", buffering=0) as opened:
        stat = os.fstat(opened.fileno())
        parts = [repr((stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino)).encode()]
        for third in range(3):
            opened.seek(stat.st_size * third // 3)
            parts.append(opened.read(_SAMPLED_BYTES))
    return text_mark(b"".join(parts))


# MERGED Random streams that depend on their purpose alone, not on what was drawn before.


def generator(*purpose: Any) -> np.random.Generator:
    """The same stream for the same seed and names, on every machine and in every process."""
    return np.random.default_rng(int(digest(*purpose), 16))


def derived_seed(*purpose: Any) -> int:
    return int(digest(*purpose)[:7], 16)
