"""What a training's result depends on, so that only the very same training is reused."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coughnet.common.code import own_code
from coughnet.common.errors import InputError, examples
from coughnet.common.hashing import digest
from coughnet.common.runs import RunFolder
from coughnet.data.cohort import Cohort
from coughnet.data.extraction import extract
from coughnet.data.splits import fold_without
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import load_model
from coughnet.models.ingredients import Ingredients, stored_record
from coughnet.models.registry import is_built_in
from coughnet.training.hooks import Hooks

_CURE = "another --out, or add --overwrite to replace it."


class Fingerprint(NamedTuple):
    """In parts, so that a refusal can say which has changed.

    As a text it is the run folder's claim. The ingredients are recorded beside each result instead,
    since some are known only once it has been made.
    """

    inputs: str
    code: str
    precision: str
    ingredients: Ingredients

    @classmethod
    def of(
        cls, inputs: Any, model: CoughModel, precision: str, hooks: Hooks | None = None
    ) -> "Fingerprint":
        ingredients = Ingredients(model, (hooks or Hooks()).named())
        ingredients.probe()
        return cls(digest(inputs), own_code(), precision, ingredients)

    def __str__(self) -> str:
        return f"{self.inputs} {self.code} {self.precision}"

    def start(self, run: RunFolder, progress: str) -> None:
        """Go on with the folder's run if it is the same, and else refuse to discard it unasked."""
        try:
            run.start(str(self), progress)
        except InputError:
            inputs, code, precision = [*run.fingerprint.split(), "", "", ""][:3]
            if code and code != self.code:
                problem = "other code: coughnet or a library has changed since. Choose"
            elif inputs == self.inputs:
                problem = (
                    f"precision {precision}, and this one would use {self.precision}. To go on "
                    f"with it, add --compute.precision {precision}. Otherwise choose"
                )
            else:
                raise
            raise InputError(f"{run.path} holds a run with {problem} {_CURE}") from None
        self.require_same_ingredients(run, progress)

    def require_same_ingredients(self, run: RunFolder, progress: str) -> None:
        """`progress` is a glob for the run's finished work."""
        for work in sorted(run.path.glob(progress)):
            record = stored_record(work if work.is_dir() else work.parent)
            if record and (changed := self.ingredients.changed_since(record)):
                raise InputError(
                    f"{run.path} holds a run with other code, or other settings or data in your "
                    f"code. What differs: {examples(changed)}. Choose {_CURE}"
                )


def require_same_scores(checkpoints: Mapping[str, Path], cohort: Cohort) -> None:
    """Refuse the folds of a user's model that its present code scores otherwise than `lopo` did."""
    for path in dict.fromkeys(checkpoints.values()):
        model, stored = load_model(path), path.with_name("scores.npy")
        if is_built_in(model) or not stored.exists():
            return
        patients, config = [p for p in checkpoints if checkpoints[p] == path], model.run_config
        fold = fold_without(cohort.rows, patients, config.protocol, config.seed)
        if not len(fold.test):
            continue
        snippets = extract(cohort.take(fold.test), model.frontend, threads=1)
        scores, again = (model.probabilities(snippets.chunks()) for _ in range(2))
        if abs(scores - np.load(stored)).max() > 1e-3 + 3 * abs(scores - again).max():
            raise InputError(
                f"{path} was made with other code: the {model.name} model no longer gives the "
                "scores that it gave then. Undo the edit, or run `coughnet lopo` again."
            )
