"""The commands: each takes arguments, calls the library, and returns a `Result`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Result:
    """What a command returns.

    Attributes:
        out: The folder or file that was written, if any.
        summary: The metrics and other facts of the run, as in `summary.json`.
        message: A few lines for a person to read.
        table: The command's main table, if it has one.
        shown: The columns of the table that the command line prints.
    """

    out: Path | None
    summary: dict[str, Any]
    message: str
    table: "pd.DataFrame | None" = field(default=None, repr=False)
    shown: tuple[str, ...] = field(default=(), repr=False)
