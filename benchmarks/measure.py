"""Time whole processes and watch their memory. Linux only, as it reads /proc."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

DATA = Path(os.environ.get("COUGHNET_SHARED", Path(__file__).parents[2] / "shared")) / "data"
COUGHNET = (sys.executable, "-m", "coughnet")


@dataclass(frozen=True)
class Usage:
    """What a process took, together with those that it started.

    Attributes:
        peak_mb: The largest resident size of any one process, mapped files included.
        private_mb: The most anonymous memory that the process itself held.
        worker_private_mb: The most that any worker held.
    """

    seconds: float
    cpu_seconds: float
    peak_mb: float
    private_mb: float
    worker_private_mb: float


def coughnet_of(checkout: Path) -> list[object]:
    """The `coughnet` command of a checkout, in its own `.venv` if it has one."""
    own, paths = checkout / ".venv" / "bin" / "python", os.environ.get("PYTHONPATH", "")
    python = own if own.exists() else sys.executable
    return ["env", f"PYTHONPATH={checkout.resolve()}:{paths}", python, "-P", "-m", "coughnet"]


def checkouts(old: Path | None) -> dict[str, Path]:
    """By name: another release's checkout, if one is given, and this one."""
    return ({"old": old} if old else {}) | {"this": Path(__file__).parents[1]}


def _cpu_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def _status_mb(process: int, field: str) -> float:
    with suppress(OSError):
        for line in Path(f"/proc/{process}/status").read_text().splitlines():
            if line.startswith(field):
                return int(line.split()[1]) / 1024
    return 0.0


def _workers(process: int) -> list[int]:
    """Its children, but not one that is only forked, which still shows its parent's memory."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            parent = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
            if parent == process and b"LokyProcess" in (folder / "cmdline").read_bytes():
                found.append(int(folder.name))
    return found


def run(command: Sequence[object], **environment: object) -> Usage:
    variables = os.environ | {name: str(value) for name, value in environment.items()}
    began, used, peak, own, private = time.perf_counter(), _cpu_seconds(), 0.0, 0.0, 0.0
    process = subprocess.Popen(list(map(str, command)), env=variables, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        workers = _workers(process.pid)
        peak = max([peak, *(_status_mb(each, "VmHWM") for each in (process.pid, *workers))])
        own = max(own, _status_mb(process.pid, "RssAnon"))
        private = max([private, *(_status_mb(each, "RssAnon") for each in workers)])
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.25)
    if process.returncode:
        raise SystemExit(f"{command} failed.")
    return Usage(time.perf_counter() - began, _cpu_seconds() - used, peak, own, private)
