"""Which checkpoint a name, a path or a run folder stands for.

A `Monitor` on a small device imports this, so what needs other libraries is imported when called.
"""

from collections.abc import Sequence
from pathlib import Path

from coughnet.common.errors import InputError
from coughnet.common.files import StrPath, shipped


def checkpoint_path(checkpoint: StrPath | None) -> Path:
    """The given file, a run folder's `model.ckpt`, or a shipped model: by default the detector.

    A name such as `detector-1` means a shipped model, unless the working folder has such a path.
    """
    shelf = shipped("checkpoints")
    path = shelf / "detector.ckpt" if checkpoint is None else Path(checkpoint)
    named = {file.stem: file for file in shelf.glob("*.ckpt")}
    # A config has made its paths absolute, so a bare name arrives with the working folder.
    if path.name in named and not path.exists() and path.resolve().parent == Path.cwd():
        return named[path.name]
    return path / "model.ckpt" if (path / "model.ckpt").is_file() else path


def fold_checkpoints(folder: StrPath) -> dict[str, Path]:
    """For each patient of a `lopo` run, the model that never saw them, from its first seed."""
    from coughnet.common.runs import read_summary, seed_folders

    folder = seed_folders(folder)[0]
    summary = read_summary(folder, ["lopo"])
    if summary["fold_by"] != "patient":
        raise InputError(
            f"{folder} has random folds, whose models saw every patient. Give a `lopo` run that "
            "left out whole patients."
        )
    return {
        patient: Path(folder) / "folds" / name / "model.ckpt"
        for name, patients in summary["folds"].items()
        for patient in patients
    }


def checkpoints_for(checkpoint: StrPath | None, patients: Sequence[str]) -> dict[str, Path]:
    """For each patient, the given checkpoint, or a `lopo` folder's that never saw them."""
    from coughnet.formats.ids import require_patients

    path = checkpoint_path(checkpoint)
    if not path.is_dir():
        return dict.fromkeys(patients, path)
    folds = fold_checkpoints(path)
    require_patients(patients, list(folds), path)
    return {patient: folds[patient] for patient in patients}
