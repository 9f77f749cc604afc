"""Which detector counts each patient, so that no patient's trend mixes two.

Two detectors are the same if the checkpoint's bytes, the method and the threshold agree, and for a
user's own class also its output for a fixed sound. An edit that changes no such output goes unseen.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from coughnet.common.errors import InputError
from coughnet.common.files import StrPath, shipped
from coughnet.common.hashing import digest, file_sha256
from coughnet.common.runs import is_run, read_summary
from coughnet.detection.isa import Isa
from coughnet.formats.ids import folded, hashed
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
        finder: What `count_recording` runs. Unlike a `scan.Finder`, it holds no open model.
        id: What its findings are stored under. Studies hold these, so they must never change.
        output: For a model of a user's own class, its output for a fixed sound.
        name: What the tables call it.
        by_default: Whether it is a shipped one that counts for want of any other.
    """

    finder: ModelMethod | Isa
    threshold: float
    id: str
    output: list[float] | None = None
    name: str = "isa"
    by_default: bool = False


@dataclass(frozen=True)
class Detectors:
    """The detectors of one count. There are several with a folder of models.

    Attributes:
        by_patient: Also for a `lopo` folder's other patients, if the study may have counted them.
        summary: What `summary.json` says of them.
    """

    by_patient: dict[str, Detector]
    summary: dict[str, Any]

    @property
    def by_id(self) -> dict[str, Detector]:
        return {each.id: each for each in self.by_patient.values()}

    @property
    def personal(self) -> bool:
        """Whether they come from a folder of `finetune` runs."""
        return "own_models" in self.summary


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
        if source.is_dir() and not is_run(source, "lopo"):
            return self._personal(source, patients, stored_ids)
        if by_default := source.resolve() == checkpoint_path(None).resolve():
            source = self._shipped(stored_ids)
        paths, detectors = checkpoints_for(source, patients), {}
        summary, seen, other_homes = dict[str, Any](), [], []
        for path in dict.fromkeys(paths.values()):
            detector, model, point = self._open(path)
            name = path.relative_to(source).as_posix() if source.is_dir() else path.name
            name = f"shipped {name}" if by_default else name
            detectors[path] = replace(detector, name=name, by_default=by_default)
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

    def _personal(self, folder: Path, patients: Sequence[str], stored_ids: set[str]) -> Detectors:
        """Each patient's own model in the folder, and the shipped one for those who have none."""
        paths = _personal_checkpoints(folder)
        own = {
            patient: paths.pop(folded(patient)) for patient in patients if folded(patient) in paths
        }
        by_patient, parts = {}, []
        for patient, path in own.items():
            detector, model, point = self._open(path)
            by_patient[patient] = replace(detector, name=path.relative_to(folder).as_posix())
            home = model.card.speakers.get("patient", hashed(patient))
            parts.append(
                {
                    "model": model.name,
                    "operating_point": point,
                    "seen_in_training": [patient] * (hashed(patient) in model.card.trained_on),
                    "other_homes": [patient] * (home != hashed(patient)),
                }
            )
        summary: dict[str, Any] = {"own_models": list(own)}
        if others := [patient for patient in patients if patient not in own]:
            rest = replace(self, checkpoint=None).choose(others, stored_ids)
            by_patient |= rest.by_patient
            parts.append(rest.summary)
            summary["shipped_checkpoint"] = rest.summary["shipped_checkpoint"]
        for key in ("model", "operating_point"):
            summary[key] = " or ".join(dict.fromkeys(str(part[key]) for part in parts))
        for key in ("seen_in_training", "other_homes"):
            summary[key] = [patient for part in parts for patient in part.get(key, ())]
        return Detectors(by_patient, summary | {"unused_models": [*map(str, paths.values())]})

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


def _personal_checkpoints(folder: Path) -> dict[str, Path]:
    """By folded id: the patient that `finetune` was given, or else the file's or folder's name."""
    found: dict[str, Path] = {}
    for pattern in ("[!.]*/model.ckpt", "[!.]*.ckpt"):
        for path in sorted(folder.glob(pattern)):
            home = path.parent
            patient = path.stem if home == folder else home.name
            if home != folder and is_run(home, "finetune"):
                patient = read_summary(home, ["finetune"])["patient"]
            if (first := found.setdefault(folded(patient), path)) != path:
                raise InputError(
                    f"{first} and {path} are both models of patient {patient}. Move one of them "
                    f"out of {folder}."
                )
    return found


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
