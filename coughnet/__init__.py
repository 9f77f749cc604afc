"""Train cough classifiers, validate them leave-one-patient-out, and count coughs in whole nights.

The names in `__all__` are the public API. Every submodule is private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from coughnet.commands.comparing import compare, sweep
from coughnet.commands.counting import count, export, score
from coughnet.commands.personalizing import finetune, personalize
from coughnet.commands.preparing import check, prepare
from coughnet.commands.simulating import demo, simulate
from coughnet.commands.training import evaluate, lopo, train
from coughnet.common.errors import InputError
from coughnet.common.runs import Result

if TYPE_CHECKING:
    from coughnet.features.base import FrontEnd
    from coughnet.models.base import CoughModel
    from coughnet.models.checkpoint import load_model
    from coughnet.models.neural import MelNetwork

__all__ = [
    "CoughModel",
    "FrontEnd",
    "InputError",
    "MelNetwork",
    "Result",
    "check",
    "compare",
    "count",
    "demo",
    "evaluate",
    "export",
    "finetune",
    "load_model",
    "lopo",
    "personalize",
    "prepare",
    "score",
    "simulate",
    "sweep",
    "train",
]

# These need torch, which takes seconds to import.
_ON_DEMAND = {
    "CoughModel": "coughnet.models.base",
    "FrontEnd": "coughnet.features.base",
    "MelNetwork": "coughnet.models.neural",
    "load_model": "coughnet.models.checkpoint",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'coughnet' has no attribute '{name}'")
    return getattr(import_module(_ON_DEMAND[name]), name)
