"""Progress bars, for work in this process and for jobs in others."""

import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

_SHOWING = threading.Lock()


@contextmanager
def progress_bar(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes how much of `total` is done.

    Nothing is shown off a terminal, or while another bar is.
    """
    console = Console(stderr=True)
    if not console.is_terminal or not _SHOWING.acquire(blocking=False):
        yield lambda done: None
        return
    name = TextColumn("{task.description}", markup=False)
    columns = name, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    try:
        with Progress(
            *columns,
            console=console,
            transient=True,
            refresh_per_second=2,
            speed_estimate_period=600,
        ) as progress:
            task = progress.add_task(description, total=total)
            yield lambda done: progress.update(task, completed=done)
    finally:
        _SHOWING.release()


@dataclass(frozen=True)
class JobProgress:
    """Call it with the fraction of a job that is done. Any process can, since it writes a file."""

    path: Path

    def __call__(self, fraction: float) -> None:
        with suppress(OSError):
            self.path.write_text(f"{fraction:.4f}")

    def read(self) -> float | None:
        try:
            return float(self.path.read_text())
        except (OSError, ValueError):
            return None


@contextmanager
def track_jobs(
    description: str, jobs: int, folder: Path | None = None
) -> Iterator[list[JobProgress]]:
    """Yield a `JobProgress` for each job, and show one bar for them all.

    Args:
        folder: Where their files are kept; a shared one lets other machines reach them.
    """
    with (
        tempfile.TemporaryDirectory(prefix=".progress-", dir=folder) as scratch,
        progress_bar(description, jobs) as advance,
    ):
        followed = [JobProgress(Path(scratch).resolve() / str(job)) for job in range(jobs)]
        done, stop = [0.0] * jobs, threading.Event()

        def follow() -> None:
            while not stop.wait(0.5):
                for job, progress in enumerate(followed):
                    done[job] = done[job] if done[job] == 1 else progress.read() or done[job]
                advance(sum(done))

        watcher = threading.Thread(target=follow, daemon=True)
        watcher.start()
        try:
            yield followed
        finally:
            stop.set()
            watcher.join()
