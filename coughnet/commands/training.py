"""`train`, `lopo` and `evaluate`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from coughnet.commands.wording import cohort_line, figure
from coughnet.common.config import Config
from coughnet.common.files import StrPath, as_texts
from coughnet.common.runs import Result, RunFolder
from coughnet.common.settings import Settings, load_config, save_config

_RESULTS = ("predictions.csv", "patients.csv", "cohort_curve.png", "roc.png", "report.html")
_OUTPUTS = (*_RESULTS, "importance.png", "config.yaml")


def train(
    manifest: StrPath,
    *,
    out: StrPath = "runs/train",
    model: StrPath = "cnn",
    epochs: int | None = None,
    seed: int | None = None,
    extra: Sequence[StrPath] = (),
    skip_bad: bool = False,
    overwrite: bool = False,
    settings: Settings | None = None,
) -> Result:
    """Train one model on all patients, and write model.ckpt.

    An interrupted run goes on from its last epoch when it is started again.

    Args:
        manifest: A table with the columns path, label and patient.
        out: The folder to write into.
        model: The name of a shipped config, or a YAML file.
        epochs: Passes over the training data.
        seed: The seed of every random choice.
        extra: More manifests, for training only.
        skip_bad: Go on without audio that cannot be read, and record that.
        overwrite: Replace the run in the folder.
        settings: Changes to the config, by dotted key.
    """
    config = load_config(model, settings, extra, epochs=epochs, seed=seed)
    run = RunFolder(out, "train", ["model.ckpt", "progress.ckpt", "logs", *_OUTPUTS], overwrite)

    from coughnet.report.validation import write_validation_report
    from coughnet.training.study import Study

    summary = Study(Path(manifest), config, skip_bad).train(run)
    lines = [
        f"Trained {summary['model']} on {summary['trained_snippets']:,} snippets; AUC "
        f"{figure(summary['validation_auc'])} on its validation split.",
        f"Model: {run.path / 'model.ckpt'}",
    ]
    if "mean_auc" in summary:
        write_validation_report(run.path, f"{summary['model']} on the hold-out", summary)
        lines += [
            f"On held-out snippets of the same {cohort_line(summary)}",
            f"Report: {run.path / 'report.html'}",
        ]
    return Result(run.path, run.finish(summary), "\n".join(lines))


def lopo(
    manifest: StrPath,
    *,
    out: StrPath = "runs/lopo",
    model: StrPath = "cnn",
    epochs: int | None = None,
    seed: int | None = None,
    patients: Sequence[str] = (),
    folds: int | None = None,
    workers: int | None = None,
    ray: str | None = None,
    extra: Sequence[StrPath] = (),
    skip_bad: bool = False,
    overwrite: bool = False,
    settings: Settings | None = None,
) -> Result:
    """Validate a model leave-one-patient-out, and draw the cohort curve.

    Started again with the same data and settings, it reuses the finished folds.

    Args:
        manifest: A table with the columns path, label and patient.
        out: The folder to write into.
        model: The name of a shipped config, or a YAML file.
        epochs: Passes over the training data.
        seed: The seed of every random choice.
        patients: Run only these patients' folds.
        folds: Leave out this many groups of patients in turn, instead of each patient.
        workers: Folds to run at once; by default one per core, or several per GPU.
        ray: The address of a Ray cluster to run the folds on.
        extra: More manifests, for training only. A left-out patient is left out of them too.
        skip_bad: Go on without audio that cannot be read, and record that.
        overwrite: Replace the run in the folder, finished folds included.
        settings: Changes to the config, by dotted key.
    """
    config = load_config(model, settings, extra, epochs=epochs, seed=seed, folds=folds)
    run = lopo_folder(out, overwrite)
    return validate(Path(manifest), config, run, as_texts(patients), workers, ray, skip_bad)


def lopo_folder(out: StrPath, overwrite: bool) -> RunFolder:
    return RunFolder(out, "lopo", ["folds", *_OUTPUTS], overwrite, resumable=True)


def validate(
    manifest: Path,
    config: Config,
    run: RunFolder,
    patients: Sequence[str] = (),
    workers: int | None = None,
    ray: str | None = None,
    skip_bad: bool = False,
    **facts: Any,
) -> Result:
    """`lopo` for a config that is already resolved. `facts` go into the summary."""
    from coughnet.report.diagnostics import model_section
    from coughnet.report.validation import write_validation_report
    from coughnet.training.study import Study

    study = Study(manifest, config, skip_bad)
    study.run_folds(run, patients, workers, ray)
    with run.lock():  # The tasks of a SLURM array gather into the same folder.
        table, summary, diagnostics = study.gather(run)
        blocks, figures = model_section(summary["model"], diagnostics, run.path)
        summary |= facts | ({"model_figures": figures} if figures else {})
        count = config.protocol.folds
        title = f"{summary['model']}, {f'{count} folds' if count else 'leave-one-patient-out'}"
        write_validation_report(run.path, title, summary, blocks)
        summary = run.finish(summary)
    lines = [cohort_line(summary), f"Report: {run.path / 'report.html'}"]
    if summary["fold_by"] == "snippet":
        spread = f"{figure(summary['fold_auc_mean'])} ± {figure(summary['fold_auc_sd'])}"
        lines.insert(0, f"AUC over random folds {spread}. Every patient is also in training.")
    return Result(run.path, summary, "\n".join(lines), table)


def evaluate(
    manifest: StrPath,
    *,
    out: StrPath = "runs/evaluate",
    checkpoint: StrPath | None = None,
    operating_point: str | None = None,
    skip_bad: bool = False,
    overwrite: bool = False,
    settings: Settings | None = None,
) -> Result:
    """Score a manifest with a trained model.

    Args:
        manifest: A table with the columns path, label and patient.
        out: The folder to write into.
        checkpoint: A model.ckpt; by default the shipped generic model.
        operating_point: One that the checkpoint stores, or a probability.
        skip_bad: Go on without audio that cannot be read, and record that.
        overwrite: Replace the run in the folder.
        settings: Changes to the compute settings, by dotted key.
    """
    run = RunFolder(out, "evaluate", _OUTPUTS, overwrite)

    import numpy as np

    from coughnet.compute.devices import device_type
    from coughnet.data.extraction import extract
    from coughnet.formats.cohort import open_cohort
    from coughnet.models.checkpoint import (
        checkpoint_path,
        config_of,
        load_model,
        threshold,
        warn_if_seen,
    )
    from coughnet.report.diagnostics import model_section
    from coughnet.report.validation import write_validation_report
    from coughnet.training.results import write_results

    model = load_model(checkpoint)
    config = config_of(model, settings, "compute")
    point, limit = threshold(model, operating_point)
    cohort = open_cohort(manifest, skip_bad)
    seen = warn_if_seen(model, cohort.patients)
    examples = extract(cohort, model.frontend)
    scores = model.to(device_type(config.compute)).probabilities(examples.chunks())
    diagnostics = model.cpu().diagnose(examples)
    run.start()
    save_config(config, run.path, "model", "compute")
    table, summary = write_results(run.path, cohort, scores, np.full(len(scores), limit))
    blocks, figures = model_section(model.name, [diagnostics], run.path)
    summary |= {"model": model.name, "operating_point": point, "threshold": limit}
    summary |= {
        "parameters": model.size(),
        "checkpoint_bytes": checkpoint_path(checkpoint).stat().st_size,
    }
    summary |= {"seen_in_training": seen} | ({"model_figures": figures} if figures else {})
    write_validation_report(run.path, f"{model.name} on {Path(manifest).name}", summary, blocks)
    message = f"{cohort_line(summary)}\nReport: {run.path / 'report.html'}"
    return Result(run.path, run.finish(summary), message, table)
