"""Shorten the start of a process that the command line has to itself."""

import atexit
import gc
import sys
from importlib import import_module, metadata
from types import ModuleType

_OBJECTS_PER_COLLECTION = 100_000
_LIGHTNING = ("pytorch_lightning", "lightning_fabric")


def collect_less_often() -> None:
    """Importing torch and Lightning makes a million objects that are never garbage.

    By default Python searches them again and again meanwhile, and once more on its way out.
    """
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


def import_lightning_without_metrics() -> None:
    """For a process that runs no Trainer, and so never logs a metric.

    Lightning imports torchmetrics for two class names, and that brings in most of SciPy and
    pyplot. Lightning alone gets the stand-in: any later import gets the real package.
    """
    if {"torchmetrics", *_LIGHTNING} & sys.modules.keys():
        return
    stand_in = sys.modules["torchmetrics"] = ModuleType("torchmetrics")
    vars(stand_in).update({name: type(name, (), {}) for name in ("Metric", "MetricCollection")})
    try:
        vars(stand_in)["__version__"] = metadata.version("torchmetrics")
        import_module("pytorch_lightning")
    except Exception:  # This Lightning needs more. The usual import follows, and reports faults.
        for name in [name for name in sys.modules if name.partition(".")[0] in _LIGHTNING]:
            del sys.modules[name]
    finally:
        del sys.modules["torchmetrics"]
