"""Which detector counts each patient, so that no study mixes two.

Two detectors are the same if the checkpoint's bytes, the method and the threshold agree, and for a
user's own class also its output for a fixed sound. An edit that changes no such output goes unseen.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coughnet.common.errors import InputError
from coughnet.common.files import StrPath, shipped
from coughnet.common.hashing import digest, file_sha256
from coughnet.detection.isa import Isa
from coughnet.formats.ids import hashed
from coughnet.models.counting import CountingModel, open_for_counting
from coughnet.models.exported import ExportedModel
from coughnet.models.fingerprint import fixed_sound_output, nearly_equal
from coughnet.models.paths import checkpoint_path, checkpoints_for, fold_checkpoints
from coughnet.study.index import StudyIndex
from coughnet.study.job import ModelMethod


@dataclass(frozen=True)
class Detector:
    """One way to find coughs: a checkpoint with a method and a threshold, or ISA's settings.

    Attributes:
        finder: What `count_recording` runs.
        id: What its findings are stored under. Studies hold these, so they must never change.
        output: For a model of a user's own class, its output for a fixed sound.
    """

    finder: ModelMethod | Isa
    threshold: float
    id: str
    output: list[float] | None = None


@dataclass(frozen=True)
class Detectors:
    """The detectors of one count. There are several only with a `lopo` folder.

    Attributes:
        by_patient: Also for a `lopo` folder's other patients, if the study may have counted them.
        summary: What `summary.json` says of them.
    """

    by_patient: dict[str, Detector]
    summary: dict[str, Any]

    @property
    def by_id(self) -> dict[str, Detector]:
        return {each.id: each for each in self.by_patient.values()}


@dataclass(frozen=True)
class DetectorOptions:
    """The options of `count` that say how coughs are found."""

    method: str
    checkpoint: StrPath | None
    operating_point: str | None
    isa: Isa

    def choose(self, patients: Sequence[str], stored_ids: set[str]) -> Detectors:
        """Each patient's detector, for a study whose findings have the detectors `stored_ids`."""
        if self.method == "isa":
            isa = Detector(self.isa, self.isa.deviations, digest(vars(self.isa)))
            return Detectors(dict.fromkeys(patients, isa), {"isa": vars(self.isa)})
        # An upgrade replaces the default's file, so a command that names it means the same as none.
        source = checkpoint_path(self.checkpoint)
        if by_default := source.resolve() == checkpoint_path(None).resolve():
            source = self._shipped(stored_ids)
        paths, detectors = checkpoints_for(source, patients), {}
        summary, seen, other_homes = dict[str, Any](), [], []
        for path in dict.fromkeys(paths.values()):
            detectors[path], model, point = self._open(path)
            own = [patient for patient in paths if paths[patient] == path]
            seen += model.card.warn_if_seen(own)
            if speakers := model.card.speakers:
                other_homes += [each for each in own if hashed(each) != speakers.get("patient")]
            summary = {"model": model.name, "operating_point": point}
        if by_default:
            summary["shipped_checkpoint"] = source.name
        if other_homes:
            summary["other_homes"] = other_homes
        if source.is_dir() and stored_ids - {each.id for each in detectors.values()}:
            paths |= fold_checkpoints(source)
            detectors |= dict(self._usable(set(paths.values()) - set(detectors)))
        by_patient = {who: detectors[path] for who, path in paths.items() if path in detectors}
        return Detectors(by_patient, summary | {"seen_in_training": seen})

    def _shipped(self, stored_ids: set[str]) -> Path:
        """The shipped checkpoint that began the study, or for a new study today's default."""
        default = checkpoint_path(None)  # It is tried first, since the others need torch.
        others = sorted(set(shipped("checkpoints").glob("*.ckpt")) - {default})
        usable = self._usable([default, *others] if stored_ids else ())
        return next((path for path, each in usable if each.id in stored_ids), default)

    def _usable(self, paths: Iterable[Path]) -> Iterator[tuple[Path, Detector]]:
        for path in paths:
            with suppress(InputError):  # It cannot count with these options, so it never has.
                yield path, self._open(path)[0]

    def _open(self, path: Path) -> tuple[Detector, CountingModel, str]:
        """A checkpoint's detector, its model, and the name of the operating point."""
        model, point = open_for_counting(path), self.operating_point
        model.finder(self.method)  # It refuses a method that the model lacks.
        if self.method == "frames" and point is None:
            point = "even"
        point, threshold = model.card.threshold(point)
        output = _users_output(model)
        finder = ModelMethod(path.resolve(), threshold, self.method, tuple(output or ()))
        detector_id = digest(file_sha256(path), threshold, self.method)
        return Detector(finder, threshold, detector_id, output), model, point


def _users_output(model: CountingModel) -> list[float] | None:
    """For a model of a user's own class, its output for a fixed sound."""
    if isinstance(model, ExportedModel):
        return None

    from coughnet.models.registry import is_built_in

    return None if is_built_in(model) else fixed_sound_output(model)


def require_same_outputs(index: StudyIndex, detectors: Detectors, stored_ids: set[str]) -> None:
    """Refuse a user's model whose output has changed since it counted, or note its first output."""
    for detector in detectors.by_id.values():
        if detector.output is None:
            continue
        if detector.id not in stored_ids or detector.id not in index.model_outputs:
            index.model_outputs[detector.id] = detector.output
        elif not nearly_equal(detector.output, index.model_outputs[detector.id]):
            raise InputError(
                f"{index.folder} was counted with this checkpoint, but it now gives another output "
                "for the same sound, so the model's code was edited. To go on, restore that code. "
                "Otherwise choose another --out, or add --overwrite to count everything again."
            )
