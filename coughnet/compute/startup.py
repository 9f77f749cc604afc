"""Shorten the start of a process that coughnet has to itself."""

import atexit
import ctypes
import gc
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module, metadata
from types import ModuleType

_OBJECTS_PER_COLLECTION = 100_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LIGHTNING = ("pytorch_lightning", "lightning_fabric")


def collect_less_often() -> None:
    """Importing torch and Lightning makes a million objects that are never garbage.

    By default Python searches them again and again meanwhile, and once more on its way out.
    """
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


def keep_freed_memory() -> None:
    """Otherwise glibc hands each batch's activations back, and faults them in anew."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # Another C library.
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def quick_exit() -> Callable[[], None]:
    """Call what this returns after a success, to end without unloading torch piece by piece.

    The exit handlers of all that is imported from now on still run.
    """
    succeeded: list[bool] = []

    def end() -> None:
        with suppress(OSError):
            if succeeded:
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(0)

    atexit.register(end)
    return lambda: succeeded.append(True)


def _for_trainers() -> dict[str, dict[str, object]]:
    """The few names for which Lightning imports these modules, and which only a Trainer uses.

    They bring in the compiler, SymPy, Triton, pyplot, most of SciPy, and even transformers.
    """

    def classes(*names: str) -> dict[str, object]:
        return {name: type(name, (), {}) for name in names}

    return {
        "torchmetrics": classes("Metric", "MetricCollection")
        | {"__version__": metadata.version("torchmetrics")},
        "torch._dynamo": classes("OptimizedModule") | {"disable": lambda each, *_, **__: each},
        "torch.utils.flop_counter": classes("FlopCounterMode"),
    }


def import_for_scoring(*modules: str) -> None:
    """Import Lightning, and then these modules, in a process that will run no Trainer."""
    gc.disable()
    try:
        _import_lightning()
        for name in modules:
            import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _import_lightning() -> None:
    """Lightning alone gets the stand-ins: any later import gets the real modules."""
    if set(_LIGHTNING) & sys.modules.keys():
        return
    stand_ins = {}
    try:
        import_module("torch")
        wanted = _for_trainers()
        for name in wanted.keys() - sys.modules.keys():
            stand_ins[name] = ModuleType(name)
            vars(stand_ins[name]).update(wanted[name])
        sys.modules.update(stand_ins)
        import_module("pytorch_lightning")
    except Exception:  # This Lightning needs more. The usual import follows, and reports faults.
        for name in [name for name in sys.modules if name.partition(".")[0] in _LIGHTNING]:
            del sys.modules[name]
    finally:
        for name in stand_ins:
            sys.modules.pop(name, None)
