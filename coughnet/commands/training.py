"""`train`, `lopo` and `evaluate`."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coughnet.commands import Result
from coughnet.commands.wording import GROUP_FILES, cohort_line, metric_text
from coughnet.common.config import Config
from coughnet.common.errors import require_range
from coughnet.common.files import StrPath, as_texts, write_csv
from coughnet.common.hashing import file_sha256
from coughnet.common.runs import RunFolder
from coughnet.common.settings import Settings, load_config, save_config

if TYPE_CHECKING:
    from coughnet.data.cohort import Groups
    from coughnet.training.evaluation import Validation
    from coughnet.training.trainer import Callbacks, Loggers
else:  # Lightning takes seconds to import, and the command line does not need these types.
    Callbacks = Loggers = Any

_RESULTS = ("predictions.csv", "patients.csv", "cohort_curve.png", "roc.png", "patients.png")
_DIAGNOSTICS = (
    "importance.png",
    "selection.csv",
    "states.csv",
    "state_roc.png",
    "diagnostics",
)
OUTPUTS = (*_RESULTS, *GROUP_FILES, *_DIAGNOSTICS, "report.html", "config.yaml")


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
    callbacks: Callbacks = (),
    logger: Loggers | None = None,
) -> Result:
    """Train one model on all patients, and write model.ckpt.

    An interrupted run goes on from its last epoch when it is started again. A detector that went on
    from a checkpoint is compared with it on the validation recordings, and the better one is kept.

    Args:
        manifest: A table of snippets (columns path, label, patient), or of recordings with label
            files (columns path, patient, labels).
        out: The folder to write into.
        model: The name of a config that comes with coughnet (see docs/models.md), or your own YAML
            file.
        epochs: The number of passes over the training data.
        seed: The seed of every random choice.
        extra: More manifests, for training only.
        skip_bad: Leave out the rows whose audio cannot be used, and list them in the results.
        overwrite: Replace the run in the folder.
        settings: Changes to the config, by dotted key.
        callbacks: Lightning callbacks to add to the Trainer.
        logger: A Lightning logger, used beside the folder's own log.
    """
    config = load_config(model, settings, extra, epochs=epochs, seed=seed)
    files = ["model.ckpt", "rejected.ckpt", "progress.ckpt", "logs", *OUTPUTS]
    run = RunFolder(out, "train", files, overwrite)

    from coughnet.training.experiment import Experiment
    from coughnet.training.trainer import CallbacksAndLogger

    added = CallbacksAndLogger(callbacks, logger)
    summary, holdout = Experiment(Path(manifest), config, skip_bad, added).train(run)
    lines = [
        f"Trained {summary['model']} on {summary['trained_snippets']:,} snippets; AUC "
        f"{metric_text(summary['validation_auc'])} on its validation split.",
        *_comparison_lines(summary),
        f"Model: {run.path / 'model.ckpt'}",
    ]
    if holdout:
        summary = write_validation(run.path, f"{holdout.model} on the hold-out", holdout)
        lines += [
            f"On held-out snippets of the same {cohort_line(summary)}",
            f"Report: {run.path / 'report.html'}",
        ]
    return Result(run.path, run.finish(summary), "\n".join(lines))


def _comparison_lines(summary: dict[str, Any]) -> list[str]:
    """How the starting model and the new one count the validation recordings."""
    lines = [
        f"{name} finds {counts['hits']} of {counts['hits'] + counts['missed']} validation coughs, "
        f"with {counts['false']} false: event F1 {metric_text(counts['event_f1'])}."
        for name, key in (("The starting model", "counts_before"), ("The new one", "counts_after"))
        if (counts := summary.get(key))
    ]
    if summary.get("kept_starting_model"):
        lines.append(
            "Training made it worse, so model.ckpt has the starting weights. The new ones are in "
            "rejected.ckpt."
        )
    return lines


def lopo(
    manifest: StrPath,
    *,
    out: StrPath = "runs/lopo",
    model: StrPath = "cnn",
    epochs: int | None = None,
    seed: int | None = None,
    seeds: int = 1,
    patients: Sequence[str] = (),
    folds: int | None = None,
    by: str | None = None,
    workers: int | None = None,
    ray: str | None = None,
    extra: Sequence[StrPath] = (),
    skip_bad: bool = False,
    overwrite: bool = False,
    settings: Settings | None = None,
    callbacks: Callbacks = (),
    logger: Loggers | None = None,
) -> Result:
    """Validate a model leave-one-patient-out, to see how it does on a new patient.

    Each patient is tested with a model that was trained on the others, which makes one fold. If you
    run the command again with the same data, settings and code, it reuses the finished folds.

    Args:
        manifest: A table of snippets (columns path, label, patient), or of recordings with label
            files (columns path, patient, labels).
        out: The folder to write into.
        model: The name of a config that comes with coughnet (see docs/models.md), or your own YAML
            file.
        epochs: The number of passes over the training data.
        seed: The seed of every random choice.
        seeds: Run so many seeds, from that one on, and report their mean and spread.
        patients: Leave out and test only these patients. The others still train.
        folds: Split the patients into this many groups and leave out each group in turn, instead of
            each patient.
        by: A column of the manifest, such as diagnosis. Each group in it gets its own metrics.
        workers: How many folds to run at once; by default one per core, or several per GPU.
        ray: The address of a Ray cluster to run the folds on.
        extra: More manifests, for training only. A left-out patient is left out of them too.
        skip_bad: Leave out the rows whose audio cannot be used, and list them in the results.
        overwrite: Replace the run in the folder, finished folds included.
        settings: Changes to the config, by dotted key.
        callbacks: Lightning callbacks, copied for each fold, or a function that makes a list of
            them from the fold's name.
        logger: A Lightning logger, or a function that makes one from the fold's name. Each fold
            logs under its own name.
    """
    require_range("seeds", seeds, 1)
    config_for = partial(load_config, model, settings, extra, epochs=epochs, folds=folds)
    config, run = config_for(seed=seed), lopo_folder(out, overwrite)
    options = as_texts(patients), workers, ray, skip_bad, callbacks, logger
    if seeds == 1:
        return validate(Path(manifest), config, run, *options, by=by)
    if not overwrite:  # Refuses a folder before any training. One is cleared only after it.
        run.start("seeds", "folds/*", "a single seed")
    results = {}
    for each in range(config.seed, config.seed + seeds):
        own = lopo_folder(run.path / "seeds" / str(each), overwrite)
        results[each] = validate(Path(manifest), config_for(seed=each), own, *options, by=by)
    with run.lock():
        run.start("seeds")
        save_config(config, run.path)
        return _join_seeds(run, results)


def _join_seeds(run: RunFolder, results: dict[int, Result]) -> Result:
    from coughnet.report.validation import write_seeds_report
    from coughnet.training.comparison import SeedRuns

    summaries = {seed: result.summary for seed, result in results.items()}
    seeds = SeedRuns(summaries, [result.table for result in results.values()])
    write_csv(run.path / "seeds.csv", seeds.table)
    write_csv(run.path / "patients.csv", seeds.patients)
    write_seeds_report(run.path, seeds)
    summary = run.finish(seeds.summary)
    lines = [
        f"Means over {len(results)} seeds. The mean AUC has a standard deviation of "
        f"{metric_text(summary['mean_auc_sd'])} between them.",
        cohort_line(summary),
        f"Report: {run.path / 'report.html'}",
    ]
    return Result(run.path, summary, "\n".join(lines), seeds.patients)


def lopo_folder(out: StrPath, overwrite: bool) -> RunFolder:
    return RunFolder(out, "lopo", ["folds", "seeds.csv", *OUTPUTS], overwrite, resumable=True)


def validate(
    manifest: Path,
    config: Config,
    run: RunFolder,
    patients: Sequence[str] = (),
    workers: int | None = None,
    ray: str | None = None,
    skip_bad: bool = False,
    callbacks: Callbacks = (),
    logger: Loggers | None = None,
    simulated: bool = False,
    by: str | None = None,
) -> Result:
    """Run `lopo` with a config that is already loaded. `sweep` and `demo` use this too."""
    from coughnet.compute.plans import likely_workers
    from coughnet.compute.workers import early_workers

    # This process and each worker take seconds to import Lightning, so they do it side by side.
    no_gain = ray or "pytorch_lightning" in sys.modules or (run.finished and not run.overwrite)
    early = likely_workers(config.compute, len(patients) or config.protocol.folds, workers)
    with early_workers(0 if no_gain else early, "coughnet.training.experiment") as started:
        from coughnet.data.cohort import read_groups
        from coughnet.training.experiment import Experiment
        from coughnet.training.trainer import CallbacksAndLogger

        groups = read_groups(manifest, by)
        experiment = Experiment(manifest, config, skip_bad, CallbacksAndLogger(callbacks, logger))
        run_id = experiment.run_folds(run, patients, workers, ray, started)
    with run.lock():  # The tasks of a SLURM array gather into the same folder.
        validation = replace(experiment.gather(run, run_id), simulated=simulated)
        count = config.protocol.folds
        title = f"{validation.model}, {f'{count} folds' if count else 'leave-one-patient-out'}"
        summary = run.finish(write_validation(run.path, title, validation, groups))
    lines = [cohort_line(summary), f"Report: {run.path / 'report.html'}"]
    if summary["fold_by"] == "snippet":
        spread = f"{metric_text(summary['fold_auc_mean'])} ± {metric_text(summary['fold_auc_sd'])}"
        lines.insert(0, f"AUC over random folds {spread}. Every patient is also in training.")
    return Result(run.path, summary, "\n".join(lines), validation.patients)


def write_validation(
    folder: Path, title: str, validation: "Validation", groups: "Groups | None" = None
) -> dict[str, Any]:
    """Write the tables and the report, and return what `summary.json` is to hold."""
    from coughnet.report.validation import write_validation_report
    from coughnet.training.analysis import Analysis

    analysis = Analysis(validation, groups)
    analysis.write_tables(folder)
    write_validation_report(folder, title, analysis)
    return analysis.summary


def evaluate(
    manifest: StrPath,
    *,
    out: StrPath = "runs/evaluate",
    checkpoint: StrPath | None = None,
    operating_point: str | None = None,
    by: str | None = None,
    skip_bad: bool = False,
    overwrite: bool = False,
    settings: Settings | None = None,
) -> Result:
    """Test a trained model on the labelled audio of a manifest.

    Args:
        manifest: A table of snippets (columns path, label, patient), or of recordings with label
            files (columns path, patient, labels).
        out: The folder to write into.
        checkpoint: A model.ckpt; by default the shipped detector.
        operating_point: The threshold for a cough: a number from 0 to 1, or a name that the
            checkpoint stores, such as youden.
        by: A column of the manifest, such as diagnosis. Each group in it gets its own metrics.
        skip_bad: Leave out the rows whose audio cannot be used, and list them in the results.
        overwrite: Replace the run in the folder.
        settings: Changes to the compute settings, by dotted key.
    """
    run = RunFolder(out, "evaluate", OUTPUTS, overwrite)

    from coughnet.data.cohort import read_groups
    from coughnet.data.sources import open_manifest
    from coughnet.models.checkpoint import config_of, load_model
    from coughnet.models.paths import checkpoint_path
    from coughnet.training.evaluation import evaluate_checkpoint

    groups = read_groups(Path(manifest), by)
    model = load_model(checkpoint)
    config = config_of(model, settings, "compute")
    model.card.threshold(operating_point)  # Refuses an unknown one before the audio is read.
    source, file = open_manifest(manifest, skip_bad), checkpoint_path(checkpoint)
    size = file.stat().st_size
    validation = evaluate_checkpoint(model, size, source, operating_point, config.compute)
    run.start()
    save_config(config, run.path, "model", "compute")
    title = f"{model.name} on {Path(manifest).name}"
    summary = write_validation(run.path, title, validation, groups) | {
        "manifest": str(Path(manifest).resolve()),
        "data_fingerprint": source.identity(),
        "checkpoint": checkpoint and str(file.resolve()),
        "checkpoint_sha256": file_sha256(file),
    }
    message = f"{cohort_line(summary)}\nReport: {run.path / 'report.html'}"
    return Result(run.path, run.finish(summary), message, validation.patients)
