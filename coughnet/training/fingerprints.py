"""What a training's result depends on, so that only the very same training is reused."""

from typing import Any, NamedTuple

from coughnet.common.errors import InputError
from coughnet.common.files import digest
from coughnet.common.runs import RunFolder
from coughnet.data.extraction import frontend_fingerprint
from coughnet.data.module import CoughDataModule
from coughnet.models.base import CoughModel
from coughnet.models.registry import model_fingerprint
from coughnet.training.testing import score_model
from coughnet.training.trainer import fit


class Fingerprint(NamedTuple):
    """In parts, so that a refusal can say which has changed."""

    inputs: str
    code: str
    precision: str

    @classmethod
    def of(cls, inputs: Any, model: CoughModel, precision: str) -> "Fingerprint":
        """The code is the model's, its front end's, and all of coughnet's that trains and tests."""
        code = model_fingerprint(model, CoughDataModule, fit, score_model)
        return cls(digest(inputs), digest(code, frontend_fingerprint(model.frontend)), precision)

    def __str__(self) -> str:
        return " ".join(self)

    def start(self, run: RunFolder, progress: str) -> None:
        """Go on with the folder's run if it is the same, and else refuse to discard it unasked."""
        try:
            run.start(str(self), progress)
        except InputError:
            inputs, code, precision = [*run.fingerprint.split(), "", "", ""][:3]
            if inputs != self.inputs:
                raise
            problem = (
                "other code: the model, its front end, coughnet or a library has changed since. "
                "Choose another --out"
                if code != self.code
                else f"precision {precision}, and this one would use {self.precision}. To go on "
                f"with it, add --compute.precision {precision}. Otherwise choose another --out"
            )
            raise InputError(
                f"{run.path} holds a run with {problem}, or add --overwrite to replace it."
            ) from None
