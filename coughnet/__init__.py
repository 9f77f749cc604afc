"""Train cough classifiers, validate them leave-one-patient-out, and count coughs in whole nights.

The names in `__all__` are the public API. Every submodule is private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from coughnet.commands import Result
    from coughnet.commands.comparing import compare, sweep
    from coughnet.commands.counting import count, forget
    from coughnet.commands.detecting import Monitor, detect
    from coughnet.commands.exporting import export
    from coughnet.commands.personalizing import finetune, personalize
    from coughnet.commands.preparing import check, corpus, prepare
    from coughnet.commands.reviewing import estimate, review
    from coughnet.commands.scoring import score, tally
    from coughnet.commands.selftesting import selftest
    from coughnet.commands.simulating import demo, simulate
    from coughnet.commands.training import evaluate, lopo, train
    from coughnet.common.errors import InputError
    from coughnet.common.files import StrPath
    from coughnet.common.settings import Settings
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

# A name's module is imported when the name is first used. torch alone takes seconds, and a device
# that runs a `Monitor` has few of the other libraries.
_NAMES = {
    "commands": ["Result"],
    "commands.comparing": ["compare", "sweep"],
    "commands.counting": ["count", "forget"],
    "commands.detecting": ["Monitor", "detect"],
    "commands.exporting": ["export"],
    "commands.personalizing": ["finetune", "personalize"],
    "commands.preparing": ["check", "corpus", "prepare"],
    "commands.reviewing": ["estimate", "review"],
    "commands.scoring": ["score", "tally"],
    "commands.selftesting": ["selftest"],
    "commands.simulating": ["demo", "simulate"],
    "commands.training": ["evaluate", "lopo", "train"],
    "common.errors": ["InputError"],
    "common.files": ["StrPath"],
    "common.settings": ["Settings"],
    "data.crops": ["CropBatch"],
    "data.examples": ["Examples"],
    "data.loader": ["Batch"],
    "data.module": ["CoughDataModule"],
    "features.base": ["FrontEnd"],
    "features.logmel": ["LogMel"],
    "features.transforms": ["TorchaudioFrontEnd"],
    "models.base": ["CoughModel"],
    "models.card": ["Card"],
    "models.checkpoint": ["load_model", "save_model"],
    "models.factory": ["new_model"],
    "models.frames": ["FrameDetector"],
    "models.mel": ["MelNetwork"],
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'coughnet' has no attribute '{name}'")
    return getattr(import_module(f"coughnet.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
