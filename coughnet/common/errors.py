"""The one exception that stands for bad input, and ways to word it."""

import difflib
import importlib
import math
import re
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

_MOST_LISTED = 50
_MOST_ALIKE = 3
_FULL_GPU = re.compile(
    r"(CUDA|HIP|MPS).*(out of memory|busy or unavailable)|STATUS_\w*ALLOC\w*_FAILED"
)


class InputError(ValueError):
    """Bad input. The message names the cause and the cure; the command line exits with 2."""

    partial: Any = None
    """The `Result` for the part of the input that was usable, where a command has one."""


def first_line(error: BaseException) -> str:
    """The first line of an error's message, without its full stop, to quote in a sentence."""
    return str(error).strip().partition("\n")[0].rstrip(".")


def listed(heading: str, problems: Sequence[str], cure: str = "") -> str:
    """Join many problems into one message, so that a user can mend them in one pass."""
    lines = [heading, *(f"  {problem}" for problem in problems[:_MOST_LISTED])]
    if len(problems) > _MOST_LISTED:
        lines.append(f"  ... and {len(problems) - _MOST_LISTED} more")
    return "\n".join([*lines, cure] if cure else lines)


def examples(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - _MOST_ALIKE:,} more" if names[_MOST_ALIKE:] else ""
    return ", ".join(names[:_MOST_ALIKE]) + more


def grouped(remarks: Iterable[tuple[object, str]]) -> list[str]:
    """A line for each file and its remark, with a long run of similar remarks cut to a few.

    So a thousand files with one harmless fault do not hide the one that has another. Remarks are
    similar if they differ only in numbers, or in the name that follows "folder as".
    """
    kinds: dict[str, list[str]] = {}
    for name, remark in remarks:
        kinds.setdefault(re.sub(r"\d[\d.]*|(?<=folder as ).*", "", remark), []).append(
            f"{name} {remark}"
        )
    lines = []
    for alike in kinds.values():
        more = f"... and {len(alike) - _MOST_ALIKE:,} more such"
        lines += [*alike[:_MOST_ALIKE], more] if len(alike) > _MOST_ALIKE + 2 else alike
    return lines


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence with the closest choice, or with the choices when none is close."""
    options = sorted(choices)
    close = difflib.get_close_matches(word, options, n=1)
    if close:
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(options[:30])}{', ...' if len(options) > 30 else ''}."


def require_range(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    """Refuse an argument that is given and lies outside its range."""
    if value is not None and not (low <= value <= high and math.isfinite(value)):
        allowed = f"from {low:g} to {high:g}" if high < math.inf else f"of {low:g} or more"
        raise InputError(f"--{name.replace('_', '-')} is {value:g}. Give a value {allowed}.")


@contextmanager
def naming_full_gpu() -> Iterator[None]:
    """Turn the error of a GPU that is full or taken into an `InputError` that names the settings.

    It goes by the text, since torch, its libraries and DDP raise errors of several classes.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or not (found := _FULL_GPU.search(str(error))):
            raise
        raise InputError(
            f"The GPU is full, or takes only one process ({found[0]}). Lower "
            "compute.workers_per_gpu or training.batch_size, give --workers 1, or set "
            "compute.accelerator to cpu. `nvidia-smi` shows what else uses an NVIDIA card."
        ) from error


class LibraryError(InputError):
    """A library is missing or broken, which is no fault of the user's files."""


def _failed_import(error: Exception) -> str | None:
    """The library whose import raised this error: the last module body in its traceback."""
    if isinstance(error, ModuleNotFoundError) and error.name:
        return error.name.partition(".")[0]
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)][1:]
    names = [f.f_globals.get("__name__", "") for f in frames if f.f_code.co_name == "<module>"]
    if not names and isinstance(error, ImportError):
        names = [error.name or "a library"]
    return names[-1].partition(".")[0] if names else None


@contextmanager
def naming_import_failures() -> Iterator[None]:
    """Turn any error that importing a library raises into a `LibraryError` that names it.

    A torchaudio of the wrong build, for one, raises OSError from deep inside Lightning's import.
    """
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        library = _failed_import(error)
        if library in (None, "coughnet"):
            raise
        cure = "Install it" if isinstance(error, ModuleNotFoundError) else "Reinstall it"
        if library != "torch" and str(library).startswith("torch"):
            cure = (
                "It must be built for the same torch and CUDA version as your torch. Install such "
                "a build with `pip install --no-deps`, which keeps your torch, or uninstall it if "
                "nothing of yours needs it"
            )
        reason = " ".join(str(error).split())[:300]
        raise LibraryError(
            f"{library} could not be imported ({type(error).__name__}: {reason}). {cure}."
        ) from error


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    with naming_import_failures():
        try:
            return importlib.import_module(module)
        except ModuleNotFoundError as error:
            raise LibraryError(
                f"This needs {error.name or module}, which is not installed. "
                f'In the coughnet checkout, run: pip install ".[{extra}]"'
            ) from error
