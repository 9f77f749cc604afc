"""Take paths and lists in whatever form a caller passes them."""

import os
from collections.abc import Iterable
from pathlib import Path

from coughnet.common.errors import InputError

StrPath = str | os.PathLike[str]


def as_texts(values: Iterable[StrPath] | StrPath) -> list[str]:
    """A list, also for a caller who passes one value where several may stand."""
    single = isinstance(values, str | os.PathLike)
    return [os.fspath(values)] if single else [os.fspath(value) for value in values]  # type: ignore[arg-type,union-attr]


def as_paths(values: Iterable[StrPath] | StrPath) -> list[Path]:
    return [Path(text) for text in as_texts(values)]


def refuse_to_replace(out: StrPath, suffix: str, overwrite: bool) -> Path:
    """The single file that a command is to write."""
    path = Path(out)
    if path.is_dir() or path.suffix.lower() != suffix:
        raise InputError(f"--out is {path}. Give the name of a {suffix} file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another --out, or add --overwrite.")
    return path
