"""Which detector counts each patient, so that no study mixes two."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coughnet.common.errors import InputError
from coughnet.common.files import StrPath, shipped
from coughnet.common.hashing import digest, file_sha256
from coughnet.detection.isa import Isa
from coughnet.formats.ids import hashed
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import (
    checkpoint_path,
    checkpoints_for,
    fold_checkpoints,
    load_model,
)
from coughnet.models.registry import is_built_in, model_fingerprint
from coughnet.study.job import ModelMethod


@dataclass(frozen=True)
class ChosenDetector:
    """A detector with its threshold, and the fingerprint under which its findings are stored."""

    finder: ModelMethod | Isa
    threshold: float
    mark: str


@dataclass(frozen=True)
class Choice:
    """Each patient's detector.

    Attributes:
        foreign: The fingerprints in the folder that the same command could not have made.
        facts: What the summary says of the detectors.
    """

    detectors: dict[str, ChosenDetector]
    foreign: set[str]
    facts: dict[str, Any]


@dataclass(frozen=True)
class Method:
    """How a command asks to count: by ISA, or else with a checkpoint at an operating point."""

    name: str
    checkpoint: StrPath | None
    point: str | None
    isa: Isa

    def choose(self, patients: Sequence[str], stored: Collection[str]) -> Choice:
        """`stored` are the fingerprints of the findings that the folder holds."""
        if self.name == "isa":
            one = ChosenDetector(self.isa, self.isa.deviations, digest(vars(self.isa)))
            facts: dict[str, Any] = {"isa": vars(self.isa)}
            return Choice(dict.fromkeys(patients, one), set(stored) - {one.mark}, facts)
        # An upgrade replaces the default's file, so a command that names it means the same as none.
        source = checkpoint_path(self.checkpoint)
        if by_default := source.resolve() == checkpoint_path(None).resolve():
            source = self._shipped(stored)
        paths, detectors, facts, seen = checkpoints_for(source, patients), {}, {}, []
        strangers = []
        for path in dict.fromkeys(paths.values()):
            model, own = load_model(path), [each for each in paths if paths[each] == path]
            point, detectors[path] = self._detector(path, model)
            seen += model.card.warn_if_seen(own)
            if speakers := model.card.speakers:
                strangers += [each for each in own if hashed(each) != speakers.get("patient")]
            facts = {"model": model.name, "operating_point": point}
        foreign = set(stored) - {each.mark for each in detectors.values()}
        if foreign and source.is_dir():
            foreign -= set(self._marks(set(fold_checkpoints(source).values()) - set(detectors)))
        if by_default:
            facts["shipped_checkpoint"] = source.name
        if strangers:
            facts["other_homes"] = strangers
        by_patient = {patient: detectors[path] for patient, path in paths.items()}
        return Choice(by_patient, foreign, facts | {"seen_in_training": seen})

    def _shipped(self, stored: Collection[str]) -> Path:
        """The shipped model that began the study, so that an upgrade changes no figure."""
        marks = self._marks(shipped("checkpoints").glob("*.ckpt") if stored else ())
        return next((marks[mark] for mark in marks if mark in stored), checkpoint_path(None))

    def _marks(self, paths: Iterable[Path]) -> dict[str, Path]:
        marks = {}
        for path in paths:
            with suppress(InputError):  # It cannot count this way, so it never has.
                marks[self._detector(path, load_model(path))[1].mark] = path
        return marks

    def _detector(self, path: Path, model: CoughModel) -> tuple[str, ChosenDetector]:
        by_frames = self.name == "frames"
        if by_frames and not model.decides_frames:
            raise InputError(
                f"The {model.name} model makes no frame decisions; only knn and hmm do. Use "
                "--method model."
            )
        if self.name == "seconds" and model.frontend.duration_s != 1:
            raise InputError(f"{path} does not score single seconds. Use --method model.")
        point, value = model.card.threshold(
            "even" if by_frames and self.point is None else self.point
        )
        code, weights = _users_code(model), file_sha256(path)
        trained = ModelMethod(path.resolve(), value, self.name, code)
        return point, ChosenDetector(trained, value, digest(weights, value, self.name, *code))


def _users_code(model: CoughModel) -> tuple[str, ...]:
    """A built-in model has none, so that a study can go on after coughnet is upgraded."""
    return () if is_built_in(model) else (model_fingerprint(model),)
