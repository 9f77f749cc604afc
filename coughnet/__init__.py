"""Train cough classifiers, validate them leave-one-patient-out, and count coughs in whole nights.

The names in `__all__` are the public API. Every submodule is private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from coughnet.commands import Result
from coughnet.commands.comparing import compare, sweep
from coughnet.commands.counting import count, score
from coughnet.commands.exporting import export
from coughnet.commands.personalizing import finetune, personalize
from coughnet.commands.preparing import check, prepare
from coughnet.commands.reviewing import estimate, review
from coughnet.commands.selftesting import selftest
from coughnet.commands.simulating import demo, simulate
from coughnet.commands.training import evaluate, lopo, train
from coughnet.common.errors import InputError
from coughnet.common.files import StrPath
from coughnet.common.settings import Settings

if TYPE_CHECKING:
    from coughnet.data.crops import CropBatch
    from coughnet.data.examples import Examples
    from coughnet.data.loader import Batch
    from coughnet.data.module import CoughDataModule
    from coughnet.features.base import FrontEnd
    from coughnet.features.logmel import LogMel
    from coughnet.features.transforms import TorchaudioFrontEnd
    from coughnet.models.base import CoughModel
    from coughnet.models.card import Card
    from coughnet.models.checkpoint import load_model, save_model
    from coughnet.models.factory import new_model
    from coughnet.models.frames import FrameDetector
    from coughnet.models.mel import MelNetwork

__all__ = [
    "Batch",
    "Card",
    "CoughDataModule",
    "CoughModel",
    "CropBatch",
    "Examples",
    "FrameDetector",
    "FrontEnd",
    "InputError",
    "LogMel",
    "MelNetwork",
    "Result",
    "Settings",
    "StrPath",
    "TorchaudioFrontEnd",
    "check",
    "compare",
    "count",
    "demo",
    "estimate",
    "evaluate",
    "export",
    "finetune",
    "load_model",
    "lopo",
    "new_model",
    "personalize",
    "prepare",
    "review",
    "save_model",
    "score",
    "selftest",
    "simulate",
    "sweep",
    "train",
]

# These need torch, which takes seconds to import.
_ON_DEMAND = {
    "Batch": "coughnet.data.loader",
    "Card": "coughnet.models.card",
    "CoughDataModule": "coughnet.data.module",
    "CropBatch": "coughnet.data.crops",
    "Examples": "coughnet.data.examples",
    "LogMel": "coughnet.features.logmel",
    "CoughModel": "coughnet.models.base",
    "FrameDetector": "coughnet.models.frames",
    "FrontEnd": "coughnet.features.base",
    "MelNetwork": "coughnet.models.mel",
    "TorchaudioFrontEnd": "coughnet.features.transforms",
    "load_model": "coughnet.models.checkpoint",
    "new_model": "coughnet.models.factory",
    "save_model": "coughnet.models.checkpoint",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'coughnet' has no attribute '{name}'")
    return getattr(import_module(_ON_DEMAND[name]), name)
