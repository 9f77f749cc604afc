"""Which files a user's code reads while it runs."""

import functools
import hashlib
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

from coughnet.common.code import is_installed

_SYSTEM = ("/dev/", "/etc/", "/proc/", "/sys/")
_OPEN_CHECKPOINTS = ("coughnet.models.checkpoint", "coughnet.common.text")  # For whoever calls.

_listeners: list[Callable[[str, bool], None]] = []


def content_mark(file: str) -> str:
    try:
        with Path(file).open("rb") as opened:
            return hashlib.file_digest(opened, "sha256").hexdigest()[:32]
    except OSError:
        return "absent"


@contextmanager
def noting_reads(
    files: dict[str, str], is_users: Callable[[str | None], bool], changed: Callable[[], None]
) -> Iterator[None]:
    """Add the `content_mark` of each file when it is first read, unless it is written meanwhile."""
    began, known = time.time(), set()

    def note(file: str, writes: bool) -> None:
        if writes:
            known.add(file)
            if files.pop(file, None):
                changed()
            return
        if file.endswith(".pyc"):
            file = source_from_cache(file)
        if file in known or file.startswith(_SYSTEM) or is_installed(file):
            return
        path = Path(file)
        is_input = path.is_file() and not began < path.stat().st_mtime <= time.time()
        if (is_input or not path.exists()) and _asked_by_user(is_users):
            known.add(file)
            files[file] = content_mark(file)
            changed()

    _listen()
    _listeners.append(note)
    try:
        yield
    finally:
        _listeners.remove(note)


def _asked_by_user(is_users: Callable[[str | None], bool]) -> bool:
    """Whether a user's code is nearer to the call than coughnet's."""
    for frame, _ in traceback.walk_stack(sys._getframe(3)):
        module = frame.f_globals.get("__name__")
        if str(module).startswith("coughnet.") and module not in _OPEN_CHECKPOINTS:
            return False
        if is_users(module):
            return True
    return False


@functools.cache
def _listen() -> None:
    """Python cannot remove an audit hook, so it is added once, and only if it is needed."""

    def hear(event: str, given: tuple[Any, ...]) -> None:
        if _listeners and event in ("open", "os.rename"):
            opens = event == "open"
            writes = not opens or bool(given[2] & (os.O_WRONLY | os.O_RDWR))
            for note in _listeners:
                with suppress(OSError, TypeError, ValueError):  # Such as a descriptor for a name.
                    note(os.fsdecode(given[0 if opens else 1]), writes)

    sys.addaudithook(hear)
