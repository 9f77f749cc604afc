"""Run folders: claiming one, marking it finished, and reading it back."""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import BaseFileLock, FileLock

from coughnet.common.errors import InputError
from coughnet.common.files import StrPath, plain, remove, unescape_cell, write_json

if TYPE_CHECKING:
    import pandas as pd

RUN_VERSION = 1
SUMMARY = "summary.json"
_CLAIM = ".coughnet-run.json"


@dataclass(frozen=True)
class Result:
    """What a command returns.

    Attributes:
        out: The folder or file that was written, if any.
        summary: The figures, as in `summary.json`.
        message: A few lines for a person to read.
        table: The command's main table, if it has one.
        shown: The columns of the table that the command line prints.
    """

    out: Path | None
    summary: dict[str, Any]
    message: str
    table: "pd.DataFrame | None" = field(default=None, repr=False)
    shown: tuple[str, ...] = field(default=(), repr=False)


class RunFolder:
    """The `--out` folder of one command.

    Making the object only checks, so a refusal comes early. `start` clears old results, and so
    belongs after all input has been validated. `finish` writes the summary, which comes last and
    marks the run as finished.

    Args:
        outputs: The names, directly in the folder, that the command may write besides the summary.
        resumable: Whether `start` will be given a fingerprint by which the same run can go on.
    """

    def __init__(
        self,
        out: StrPath,
        kind: str,
        outputs: Sequence[str],
        overwrite: bool,
        resumable: bool = False,
    ) -> None:
        self.path, self.kind, self.overwrite = Path(out), kind, overwrite
        self.outputs = [SUMMARY, *outputs]
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give --out the name of a folder.")
        self._claim = _read_json(self.path / _CLAIM) or {}
        if overwrite:
            return
        if not self._claim and (taken := [n for n in self.outputs if (self.path / n).exists()]):
            raise self._refusal(f"already holds {', '.join(taken)}")
        if self._claim and self._claim.get("kind") != kind:
            raise self._refusal(f"holds a {self._claim.get('kind')} run")
        if self.finished and not resumable:
            raise self._refusal("holds a finished run")

    @property
    def finished(self) -> bool:
        return (self.path / SUMMARY).exists()

    def previous(self) -> dict[str, Any]:
        """The summary of the run that the folder holds, if any."""
        return _read_json(self.path / SUMMARY) or {}

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self.path} {reason}. Choose another --out, or add --overwrite to replace it."
        )

    def start(self, fingerprint: str | None = None, progress: str | None = None) -> None:
        """Clear old results, unless they stem from the same fingerprint and can be continued.

        Args:
            progress: A glob for finished work, which a different run must not discard unasked.
        """
        self._claim = _read_json(self.path / _CLAIM) or {}
        if not self.overwrite:
            if fingerprint is not None and self._claim.get("fingerprint") == fingerprint:
                return
            if self.finished or (progress and any(self.path.glob(progress))):
                raise self._refusal("holds a run with other settings or data")
        if self._claim or self.overwrite:
            present = {entry.name for entry in self.path.glob("*")}
            for name in [*self.outputs, *self._claim.get("outputs", [])]:
                if name in present:
                    remove(self.path / name)
        claim = {"kind": self.kind, "fingerprint": fingerprint, "outputs": self.outputs}
        write_json(self.path / _CLAIM, claim)

    def keep_apart(self, inputs: Sequence[Path]) -> None:
        """Refuse to write over a run that the command reads, even with `overwrite`."""
        if self.path.resolve() in [each.resolve() for each in inputs]:
            raise InputError(f"{self.path} is an input of this command. Choose another --out.")

    def lock(self) -> BaseFileLock:
        """Held while results are gathered, for commands that several processes may run at once."""
        return FileLock(self.path / ".lock")

    def reopen(self) -> None:
        """Mark a run that is being continued as unfinished."""
        remove(self.path / SUMMARY)

    def finish(self, figures: dict[str, Any]) -> dict[str, Any]:
        """Write the summary and return it."""
        summary = plain({"format_version": RUN_VERSION, "kind": self.kind, **figures})
        write_json(self.path / SUMMARY, summary)
        return summary


def _read_json(path: Path) -> dict[str, Any] | None:
    try:
        value = json.loads(path.read_text(encoding="utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    return value if isinstance(value, dict) else None


def read_summary(folder: StrPath, kinds: Collection[str]) -> dict[str, Any]:
    """The summary of a finished run of one of the given commands."""
    summary = _read_json(Path(folder) / SUMMARY)
    wanted = " or ".join(f"`coughnet {kind}`" for kind in kinds)
    if summary is None or summary.get("kind") not in kinds:
        raise InputError(
            f"{folder} is not a finished run of {wanted}. "
            "Give that command's --out folder, or run it again to finish it."
        )
    version = summary.get("format_version")
    if not isinstance(version, int) or version > RUN_VERSION:
        raise InputError(f"{folder} was written by a newer coughnet. Upgrade to open it.")
    return summary


def read_result_table(path: Path, numeric: Collection[str] = ()) -> "pd.DataFrame":
    """Read a table that `write_csv` wrote. All but the `numeric` columns stay text."""
    import pandas as pd

    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
        table = table.rename(columns=unescape_cell)
        for column in table:
            cells = table[column]
            table[column] = (
                cells.replace("", "nan").astype(float)
                if column in numeric
                else cells.map(unescape_cell)
            )
        if missing := set(numeric) - set(table):
            raise ValueError(f"no column {', '.join(sorted(missing))}")
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} is missing or was changed ({error}). Run the command that wrote it again."
        ) from error
    return table


def fold_checkpoints(folder: StrPath) -> dict[str, Path]:
    """For each patient of a `lopo` run, the model that never saw them."""
    summary = read_summary(folder, ["lopo"])
    if summary["fold_by"] != "patient":
        raise InputError(
            f"{folder} has random folds, whose models saw every patient. Give a run by patient."
        )
    return {
        patient: Path(folder) / "folds" / name / "model.ckpt"
        for name, patients in summary["folds"].items()
        for patient in patients
    }
