"""A command's output folder: which run it holds, what may be replaced, and its summary.

A hidden file, the claim, names the command that wrote there, its fingerprint and its files.
"""

import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from coughnet.common.errors import InputError
from coughnet.common.files import StrPath, remove, write_json
from coughnet.common.hashing import digest, jsonable

RUN_VERSION = 1
SUMMARY = "summary.json"
_CLAIM = ".coughnet-run.json"


class RunFolder:
    """The `--out` folder of one command.

    Making the object only checks, so a refusal comes early. `start` clears old results, and so
    belongs after all input has been validated. `finish` writes the summary, which comes last and
    marks the run as finished.

    Args:
        outputs: The names, directly in the folder, that the command may write besides the summary.
            Each PNG file stands for its SVG twin too.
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
        vectors = [name.replace(".png", ".svg") for name in outputs if name.endswith(".png")]
        self.outputs = [SUMMARY, *outputs, *vectors]
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give --out the name of a folder.")
        earlier = _claim(self.path)
        if not earlier and (taken := [n for n in self.outputs if (self.path / n).exists()]):
            raise self._refusal(f"holds {', '.join(taken)}, which no {kind} run wrote", False)
        if earlier and earlier["kind"] != kind:
            raise self._refusal(f"holds a run of `coughnet {earlier['kind']}`", False)
        if self.finished and not (overwrite or resumable):
            raise self._refusal("holds a finished run", True)
        if self.finished and overwrite and "written" in earlier:
            for name, content in self._inventory().items():
                if earlier["written"].get(name) != content:
                    raise self._refusal(f"holds {name}, which you added or corrected", False)

    @property
    def finished(self) -> bool:
        return (self.path / SUMMARY).exists()

    @property
    def fingerprint(self) -> Any:
        """What the folder's run was started with, or None."""
        return _claim(self.path).get("fingerprint")

    def _inventory(self) -> dict[str, str]:
        """The files in the output folders, with a hash of each label track, which users edit."""
        files = (file for name in self.outputs for file in (self.path / name).rglob("*"))
        names = {file.relative_to(self.path).as_posix(): file for file in files if file.is_file()}
        return {
            name: digest(file.read_bytes().hex()) if file.suffix == ".txt" else ""
            for name, file in sorted(names.items())
            if "/." not in name
        }

    def _refusal(self, reason: str, replaceable: bool) -> InputError:
        cure = "add --overwrite to replace it" if replaceable else "move that away"
        return InputError(f"{self.path} {reason}. Choose another --out, or {cure}.")

    def start(
        self,
        fingerprint: Any = None,
        finished_work: str | None = None,
        difference: str = "other settings or data",
    ) -> None:
        """Clear old results, unless they have the same fingerprint and can be continued.

        Args:
            fingerprint: JSON-like values that stand for all that the results depend on.
            finished_work: A glob for results that another run must not discard unasked.
            difference: What a refusal says of the folder's run.
        """
        self.path.mkdir(parents=True, exist_ok=True)
        with self.lock():
            if not self.overwrite:
                if fingerprint is not None and self.fingerprint == fingerprint:
                    return
                if self.finished or (finished_work and any(self.path.glob(finished_work))):
                    raise self._refusal(f"holds a run with {difference}", True)
            # No fingerprint until the folder is clear, so that nothing half-removed is resumed.
            write_json(self.path / _CLAIM, {"kind": self.kind})
            for name in self.outputs:
                remove(self.path / name)
            write_json(self.path / _CLAIM, {"kind": self.kind, "fingerprint": fingerprint})

    def lock(self) -> BaseFileLock:
        """The lock to hold while changing the folder, since several processes may share a run."""
        return FileLock(self.path / ".lock", is_singleton=True)

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Hold the lock for a whole command, and refuse a folder in which another is at work."""
        new = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            try:
                stack.enter_context(self.lock().acquire(timeout=0))
            except Timeout:
                raise InputError(
                    f"Another `coughnet {self.kind}` is writing to {self.path}. Run this one "
                    "again when that has finished."
                ) from None
            try:
                yield
            finally:
                if new and {file.name for file in self.path.iterdir()} <= {".lock"}:
                    with suppress(OSError):
                        remove(self.path)

    def reopen(self) -> None:
        """Mark a run that is being continued as unfinished, but still as this command's."""
        claim = _read_json(self.path / _CLAIM) or {}
        claim.pop("written", None)  # The files are about to change.
        write_json(self.path / _CLAIM, claim | {"kind": self.kind})
        remove(self.path / SUMMARY)

    def finish(self, values: dict[str, Any]) -> dict[str, Any]:
        """Write the summary and return it."""
        versions = {"format_version": RUN_VERSION, "coughnet_version": metadata.version("coughnet")}
        summary = jsonable({**versions, "kind": self.kind, **values})
        write_json(self.path / _CLAIM, _claim(self.path) | {"written": self._inventory()})
        write_json(self.path / SUMMARY, summary)
        return summary


def _read_json(path: Path) -> dict[str, Any] | None:
    try:
        value = json.loads(path.read_text(encoding="utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    return value if isinstance(value, dict) else None


def _claim(folder: Path) -> dict[str, Any]:
    """The folder's claim, or {}. In a copy made without hidden files, the summary stands in."""
    found = (_read_json(folder / name) or {} for name in (_CLAIM, SUMMARY))
    return next((claim for claim in found if "kind" in claim), {})


def is_run(folder: Path, kind: str) -> bool:
    return _claim(folder).get("kind") == kind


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


def seed_folders(folder: StrPath) -> list[Path]:
    """The runs within one of `lopo --seeds`. For any other run, the folder itself."""
    summary = _read_json(Path(folder) / SUMMARY) or {}
    if "first_seed" not in summary:
        return [Path(folder)]
    return [Path(folder, "seeds", str(summary["first_seed"] + n)) for n in range(summary["seeds"])]
