"""Time whole processes and watch their memory. Linux only, as it reads /proc."""

import os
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
    """The time and memory that a command used.

    Attributes:
        peak_mb: The largest resident size of any one process, mapped files included.
        child_private_mb: The most anonymous memory that any child process held.
    """

    seconds: float
    peak_mb: float
    child_private_mb: float


def _status_mb(process: int, field: str) -> float:
    with suppress(OSError):
        for line in Path(f"/proc/{process}/status").read_text().splitlines():
            if line.startswith(field):
                return int(line.split()[1]) / 1024
    return 0.0


def _children(process: int) -> list[int]:
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == process:
                found.append(int(stat.parent.name))
    return found


def run(command: Sequence[object], **environment: object) -> Usage:
    variables = os.environ | {name: str(value) for name, value in environment.items()}
    began, peak, private = time.perf_counter(), 0.0, 0.0
    process = subprocess.Popen(list(map(str, command)), env=variables, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        children = _children(process.pid)
        peak = max([peak, *(_status_mb(each, "VmHWM") for each in (process.pid, *children))])
        private = max([private, *(_status_mb(each, "RssAnon") for each in children)])
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.25)
    if process.returncode:
        raise SystemExit(f"{command} failed.")
    return Usage(time.perf_counter() - began, peak, private)
