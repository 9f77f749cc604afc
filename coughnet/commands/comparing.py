"""`compare` and `sweep`."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from coughnet.commands import Result
from coughnet.commands.training import OUTPUTS, lopo_folder, validate, write_validation
from coughnet.common.config import Config
from coughnet.common.errors import InputError
from coughnet.common.files import StrPath, as_paths, safe_name
from coughnet.common.hashing import digest
from coughnet.common.runs import RunFolder
from coughnet.common.settings import Settings, load_config, save_config, validate_config

if TYPE_CHECKING:
    from coughnet.data.sources import Source
    from coughnet.training.comparison import Comparison

_OUTPUTS = ("comparison.csv", "paired_tests.csv", "overlap.csv", "cohort_curve.png", "report.html")
_SHOWN = ("run", "mean_auc", "median_auc", "worst_auc", "sensitivity_at_0.99", "accuracy", "f1")
_SHOWN_FOR_RANDOM_FOLDS = ("run", "parameters", "fold_auc_mean", "fold_auc_sd")
_SHOWN_FOR_A_TEST_SET = ("run", "pooled_auc", "accuracy", "recall", "precision", "f1")
_SHOWN_IF_MEASURED = ("mean_auc_sd", "event_f1", "false_coughs_per_hour")

_log = logging.getLogger(__name__)


def compare(
    runs: Sequence[StrPath], *, out: StrPath = "runs/compare", overwrite: bool = False
) -> Result:
    """Compare runs, and other systems' scores, that were tested on the same data.

    Args:
        runs: The folders of finished `lopo`, `evaluate` or `score` runs, or tables with the
            manifest's columns and another system's `score`.
        out: The folder to write into.
        overwrite: Replace the run in the folder.
    """
    run = RunFolder(out, "compare", _OUTPUTS, overwrite)

    from coughnet.training.comparison import Comparison

    comparison = Comparison(as_paths(runs))
    run.start()
    return _write_comparison(run, comparison, _SHOWN)


def sweep(
    manifest: StrPath,
    *,
    out: StrPath = "runs/sweep",
    model: StrPath = "svm-table2",
    test: StrPath | None = None,
    epochs: int | None = None,
    seed: int | None = None,
    folds: int | None = None,
    workers: int | None = None,
    ray: str | None = None,
    skip_bad: bool = False,
    overwrite: bool = False,
    settings: Settings | None = None,
) -> Result:
    """Run `lopo` for each entry of a config's sweep, and compare the runs.

    The best entry's metrics are optimistic, because it is picked by its result on the same patients
    that it is tested on.

    Args:
        manifest: A table of snippets (columns path, label, patient), or of recordings with label
            files (columns path, patient, labels).
        out: The folder to write into; each entry gets a folder under runs/ in it.
        model: A config with a `sweep` section, by name or as a YAML file.
        test: A manifest of other patients to test on. Each entry is then trained once, on all of
            MANIFEST, instead of in folds.
        epochs: The number of passes over the training data.
        seed: The seed of every random choice.
        folds: Split the patients into this many groups and leave out each group in turn, instead of
            each patient.
        workers: How many folds to run at once.
        ray: The address of a Ray cluster to run the folds on.
        skip_bad: Leave out the rows whose audio cannot be used, and list them in the results.
        overwrite: Replace the runs in the folder.
        settings: Changes to the config, by dotted key.
    """
    if test is not None and (folds or workers or ray):
        raise InputError("With --test there are no folds. Drop --folds, --workers and --ray.")
    config = load_config(model, settings, epochs=epochs, seed=seed, folds=folds)
    if not config.sweep:
        raise InputError(f"{model} has no `sweep` section. See svm-table2 for an example.")
    shared = config.model_dump(mode="json", exclude={"sweep"})
    entries = {name: validate_config(shared, change, name) for name, change in config.sweep.items()}
    run = RunFolder(out, "sweep", _OUTPUTS, overwrite, resumable=True)

    from coughnet.data.sources import open_manifest
    from coughnet.models.factory import model_for
    from coughnet.training.comparison import Comparison

    # The last entry's mistake is refused before the first one trains.
    cards = [model_for(entry).card for entry in entries.values()]
    source, test_set = Path(manifest), None if test is None else open_manifest(test, skip_bad)
    if test_set:
        for card in cards:
            card.provenance.require_unseen(test_set.cohort.rows)
    folders = [run.path / "runs" / safe_name(name) for name in entries]
    for folder, entry in zip(folders, entries.values(), strict=True):
        if test_set:
            _train_and_test(source, test_set, entry, folder, skip_bad, overwrite)
        else:
            validate(source, entry, lopo_folder(folder, overwrite), (), workers, ray, skip_bad)
    comparison = Comparison(folders)
    run.start(digest(list(entries)))
    by_folds = _SHOWN_FOR_RANDOM_FOLDS if config.protocol.fold_by == "snippet" else _SHOWN
    return _write_comparison(run, comparison, _SHOWN_FOR_A_TEST_SET if test_set else by_folds)


def _train_and_test(
    manifest: Path, test: "Source", config: Config, folder: Path, skip_bad: bool, overwrite: bool
) -> None:
    """One entry of `sweep --test`: a run of `evaluate`, with that of `train` in `model/`."""
    from coughnet.compute.plans import plan_training
    from coughnet.models.checkpoint import load_model
    from coughnet.training.evaluation import evaluate_checkpoint
    from coughnet.training.experiment import Experiment
    from coughnet.training.reuse import Fingerprint
    from coughnet.training.trainer import CallbacksAndLogger

    run = RunFolder(folder, "evaluate", ["model", *OUTPUTS], overwrite, resumable=True)
    experiment = Experiment(manifest, config, skip_bad, CallbacksAndLogger())
    experiment.require_apart_from(test.cohort)
    precision = plan_training(config.compute, experiment.model).compute.precision
    fingerprint = Fingerprint([experiment.identity, test.identity()], experiment.model, precision)
    fingerprint.start(run, "model")
    names = ["model.ckpt", "progress.ckpt", "logs", "config.yaml"]
    training = RunFolder(folder / "model", "train", names, False, resumable=True)
    if training.finished and fingerprint.allows_reuse:
        fingerprint.announce_reuse(f"the training of {folder.name}")
        if run.finished:
            return
    else:
        run.reopen()
        training.finish(experiment.train(training)[0])
    checkpoint = training.path / "model.ckpt"
    model, size = load_model(checkpoint), checkpoint.stat().st_size
    validation = evaluate_checkpoint(model, size, test, None, config.compute)
    save_config(experiment.config, folder)
    run.finish(write_validation(folder, f"{folder.name} on {test.cohort.path.name}", validation))


def _write_comparison(run: RunFolder, comparison: "Comparison", shown: tuple[str, ...]) -> Result:
    from coughnet.report.validation import run_caveats, write_comparison_report

    comparison.write_tables(run.path)
    write_comparison_report(run.path, comparison)
    for warning in (warnings := run_caveats(comparison)):
        _log.warning(warning)
    summary = run.finish(comparison.summary | {"warnings": warnings})
    measured = comparison.table.dropna(axis="columns", how="all")
    shown = tuple(name for name in (*shown, *_SHOWN_IF_MEASURED) if name in measured)
    return Result(run.path, summary, f"Report: {run.path / 'report.html'}", comparison.table, shown)
