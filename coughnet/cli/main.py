"""The `coughnet` command."""

import atexit
import gc
import inspect
import logging
import os
import re
import signal
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import coughnet
from coughnet.cli.parser import Command, overview, parse
from coughnet.commands import Result
from coughnet.common.errors import InputError, naming_full_gpu, naming_import_failures, suggestion
from coughnet.common.settings import config_text, load_config
from coughnet.common.text import encodable

COMMANDS = (
    *("demo", "prepare", "check", "train", "lopo", "evaluate", "finetune", "personalize"),
    *("compare", "sweep", "count", "review", "estimate", "score", "tally", "corpus"),
    *("forget", "simulate", "export", "selftest"),
)
_MOST_ROWS = 60
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def _say(text: str, error: bool = False) -> None:
    """Print, without letting users' text steer the terminal."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    printable = _CONTROL.sub("?", encodable(text)).encode(encoding, "replace").decode(encoding)
    print(printable, file=stream, flush=True)


class _Messages(logging.Handler):
    """Prints each warning once, since every run of a sweep would repeat it."""

    def __init__(self) -> None:
        super().__init__()
        self.warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno < logging.WARNING:
            _say(text, True)
        elif text not in self.warned:
            self.warned.add(text)
            _say(f"warning: {text}", True)


def _show(result: Result) -> None:
    if result.table is not None and result.shown and len(result.table):
        style = {"float_format": "{:.3f}".format, "na_rep": "-", "max_rows": _MOST_ROWS}
        text = result.table[list(result.shown)].to_string(index=False, **style)
        _say(text.replace("<NA>", "   -"))  # `na_rep` passes over a missing whole number.
    _say(result.message)


def _print_config(command: Command, arguments: dict[str, Any]) -> None:
    model = arguments.get("model", inspect.signature(command).parameters["model"].default)
    flags = {name: arguments.get(name) for name in ("epochs", "seed", "folds")}
    config = load_config(model, arguments.get("settings"), arguments.get("extra", ()), **flags)
    _say(config_text(config))


def _run(words: Sequence[str]) -> None:
    commands = {name: getattr(coughnet, name) for name in COMMANDS}
    if not words or words[0] in ("-h", "--help"):
        return _say(overview(commands))
    if words[0] == "--version":
        return _say(f"coughnet {metadata.version('coughnet')}")
    if words[0] not in commands:
        raise InputError(f"There is no command '{words[0]}'. {suggestion(words[0], commands)}")
    command = commands[words[0]]
    arguments = parse(words[0], command, words[1:])
    if arguments.pop("print_config", False):
        return _print_config(command, arguments)
    with naming_import_failures(), naming_full_gpu():
        _show(command(**arguments))


def _set_up_process(words: Sequence[str]) -> None:
    """Make the changes that suit a process of coughnet's own, and that a library must not make."""
    # A kill then unwinds like Ctrl-C, which removes half-written files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Importing torch and Lightning makes a million objects that are never garbage. By default
    # Python searches them again and again meanwhile, and once more on its way out.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if words and words[0] in ("count", "train", "finetune", "personalize"):
        from coughnet.compute.workers import keep_freed_memory

        keep_freed_memory()


def main(words: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 2 for bad input or a failed write, or 130 if interrupted.

    Without `words`, it reads the command line and takes the process for its own.
    """
    if words is None:
        _set_up_process(words := sys.argv[1:])
    log, handler = logging.getLogger("coughnet"), _Messages()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        _run(words)
    except InputError as error:
        if error.partial is not None:
            _show(error.partial)
        _say(f"error: {error}", True)
        return 2
    except BrokenPipeError:  # As under `| head`. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        _say(
            f"error: {error.strerror or error}{place}. Check the free space and permissions of "
            "--out and of the cache (COUGHNET_CACHE), then run the command again.",
            True,
        )
        return 2
    except KeyboardInterrupt:
        _say("Interrupted. Run it again, without --overwrite, to keep what is finished.", True)
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0
