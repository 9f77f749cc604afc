"""The one exception that stands for bad input, and ways to word it."""

import difflib
import importlib
import math
import re
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

_MOST_LISTED = 50
_MOST_ALIKE = 3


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


def examples(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - _MOST_ALIKE:,} more" if names[_MOST_ALIKE:] else ""
    return ", ".join(names[:_MOST_ALIKE]) + more


def grouped(remarks: Iterable[tuple[object, str]]) -> list[str]:
    """A line for each file and its remark, but only a few where many remarks are alike.

    So a thousand files with one harmless fault do not hide the one that has another.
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


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which is not installed. "
            f'In the coughnet checkout, run: pip install ".[{extra}]"'
        ) from error
