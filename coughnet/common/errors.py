"""The one exception that stands for bad input, and ways to word it."""

import difflib
import importlib
import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

_MOST_LISTED = 50


class InputError(ValueError):
    """Bad input. The message names the cause and the cure; the command line exits with 2."""

    partial: Any = None
    """The `Result` for the part of the input that was usable, where a command has one."""


def listed(heading: str, problems: Sequence[str], cure: str = "") -> str:
    """Join many problems into one message, so that a user can mend them in one pass."""
    lines = [heading, *(f"  {problem}" for problem in problems[:_MOST_LISTED])]
    if len(problems) > _MOST_LISTED:
        lines.append(f"  ... and {len(problems) - _MOST_LISTED} more")
    return "\n".join([*lines, cure] if cure else lines)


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


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which is not installed. "
            f'In the coughnet checkout, run: pip install ".[{extra}]"'
        ) from error
