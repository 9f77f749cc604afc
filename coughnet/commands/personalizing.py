"""`finetune` and `personalize`."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from coughnet.commands import Result
from coughnet.commands.wording import metric_text
from coughnet.common.errors import InputError, require_range
from coughnet.common.files import StrPath, as_paths, as_texts, write_csv
from coughnet.common.runs import RunFolder, read_summary
from coughnet.common.settings import Settings, load_config, only_sections, save_config

_OUTPUTS = ("patients.csv", "predictions.csv", "learning_curve.csv", "config.yaml", "report.html")
_PLOTS = ("cohort_curve.png", "patients.png", "learning_curve.png", "requirements.png")


def finetune(
    manifest: StrPath,
    *,
    patient: str,
    out: StrPath = "runs/finetune",
    checkpoint: StrPath | None = None,
    sessions: Sequence[str] = (),
    specificity: float | None = None,
    events_per_night: float | None = None,
    false_coughs: float = 20,
    false_per_hour: float | None = None,
    seed: int | None = None,
    skip_bad: bool = False,
    overwrite: bool = False,
    settings: Settings | None = None,
) -> Result:
    """Adapt a model to one patient, and test it before and after on their other data.

    With six labelled coughs each of the patient and of a partner, it also learns whose is whose.

    Args:
        manifest: A table of the patient's snippets, or of their recordings with label files. Other
            patients in it are mixed into the training, so that the model does not forget them.
        patient: The patient's id.
        out: The folder to write into.
        checkpoint: The model to start from: a model.ckpt, or a `lopo` folder; by default the
            shipped detector.
        sessions: The sessions to learn from; by default the earlier ones. The rest are the test.
        specificity: Make the default threshold the one that reaches this specificity.
        events_per_night: The number of sound events in a night in this home, as `count` reports it.
            The default threshold is then set to keep to --false-coughs.
        false_coughs: With --events-per-night: how many false coughs you accept in a night.
        false_per_hour: Make the default threshold the one that keeps `count` to this many false
            coughs an hour. It needs recordings with label files.
        seed: The seed of every random choice.
        skip_bad: Leave out the rows whose audio cannot be used, and list them in the results.
        overwrite: Replace the run in the folder.
        settings: Changes to the finetune and compute settings, by dotted key.
    """
    require_range("specificity", specificity, 0, 1)
    require_range("events_per_night", events_per_night, 1)
    require_range("false_coughs", false_coughs, 0)
    require_range("false_per_hour", false_per_hour, 0)
    if false_per_hour is not None and events_per_night is not None:
        raise InputError(
            "--false-per-hour and --events-per-night both set a limit on false coughs. Give only "
            "one."
        )
    run = RunFolder(out, "finetune", ["model.ckpt", "predictions.csv", "config.yaml"], overwrite)

    from coughnet.compute.plans import plan_here
    from coughnet.data.sources import open_manifest
    from coughnet.metrics.operating import BUDGET, required_specificity
    from coughnet.models.checkpoint import config_of, load_model, save_model
    from coughnet.models.paths import checkpoints_for
    from coughnet.personalization.finetuning import Finetuning

    unadapted = load_model(checkpoints_for(checkpoint, [patient])[patient])
    changes = {**(settings or {}), **({} if seed is None else {"seed": seed})}
    config = config_of(unadapted, changes, "finetune", "compute")
    wanted = {} if specificity is None else {f"specificity_{specificity:g}": specificity}
    if events_per_night is not None:
        wanted[BUDGET] = required_specificity(events_per_night, false_coughs)
    plan, source = plan_here(config.compute, unadapted), open_manifest(manifest, skip_bad)
    plan.announce()
    tuned = Finetuning(
        source, patient, unadapted, config, as_texts(sessions), wanted, false_per_hour
    ).run()
    run.start()
    save_config(config, run.path, "seed", "model", "finetune", "compute")
    save_model(tuned.model, run.path / "model.ckpt")
    write_csv(run.path / "predictions.csv", tuned.predictions)
    summary = tuned.summary | asdict(plan.facts)
    lines = [*_finetune_lines(summary), f"Model: {run.path / 'model.ckpt'}"]
    return Result(run.path, run.finish(summary), "\n".join(lines))


def _finetune_lines(summary: dict[str, Any]) -> Iterator[str]:
    def amounts(side: str) -> str:
        return f"{summary[f'{side}_coughs']} coughs and {summary[f'{side}_others']} other sounds"

    def change(name: str) -> str:
        before, after = summary[f"{name}_before"], summary[f"{name}_after"]
        return f"{metric_text(before)} before, {metric_text(after)} after"

    outcome = summary["outcome"].replace("kept", "the unadapted model is kept")
    yield f"Patient {summary['patient']}, {amounts('adapt')} to adapt on: {outcome}."
    if summary["test_coughs"] and not summary["adapt_coughs"] and summary["test_sessions"]:
        yield (
            f"All the coughs lie in the test sessions ({', '.join(summary['test_sessions'])}). To "
            "adapt on them, name them with --sessions, and label another night to test on."
        )
    if summary["split_by"] == "session":
        taught, tested = (", ".join(summary[f"{s}_sessions"]) or "none" for s in ("adapt", "test"))
        yield f"Sessions learnt from: {taught}. Tested on: {tested}."
    if summary["test_coughs"] or summary["test_others"]:
        yield f"On {amounts('test')} set apart by {summary['split_by']}: AUC {change('auc')}."
    else:
        yield "Nothing was left to test on. Label another recording to measure the gain."
    if "event_f1_after" in summary:
        yield f"Counting those recordings: event F1 {change('event_f1')}."
    if "whose_outcome" in summary:
        yield _whose_line(summary)


def _whose_line(summary: dict[str, Any]) -> str:
    if summary["whose_outcome"] == "kept":
        return "Whose cough: with too few new labels, the checkpoint attributes coughs as before."
    line = (
        f"Whose cough, from {summary['whose_patient_coughs']} of the patient's and "
        f"{summary['whose_partner_coughs']} of the partner's"
        f"{', test side included' if summary['whose_uses_test_side'] else ''}: "
    )
    if split_by := summary["whose_split_by"]:
        line += f"{summary['whose_accuracy']:.0%} are right when their {split_by} is left out; "
    if summary["whose_outcome"] == "learnt":
        return line + "`count` will attribute coughs with this model."
    return line + f"{summary['whose_outcome']}, so no cough will be attributed."


def personalize(
    lopo_dir: StrPath,
    *,
    out: StrPath = "runs/personalize",
    events: Sequence[StrPath] = (),
    false_coughs: float = 20,
    least_sensitivity: float = 0.8,
    rounds: int = 4,
    curve: Sequence[int] = (1, 2, 5, 10, 20, 50),
    manifest: StrPath | None = None,
    seed: int | None = None,
    workers: int | None = None,
    ray: str | None = None,
    overwrite: bool = False,
    settings: Settings | None = None,
) -> Result:
    """Find out which patients need their own threshold or their own model.

    Args:
        lopo_dir: The folder of a finished `lopo` run, or of `evaluate` to start every patient from
            its one model, such as the shipped detector.
        out: The folder to write into.
        events: How many sound events each home has in a night: folders of `count` runs, or tables
            with the columns patient and events and a row per night.
        false_coughs: How many false coughs you accept in a night.
        least_sensitivity: The share of a patient's coughs that a model and threshold must find to
            be good enough.
        rounds: The most rounds for each patient. In a round, the model learns from one session and
            is tested on the others.
        curve: The numbers of labelled coughs to try for the learning curve; 0 for no curve.
        manifest: The run's manifest, if it has moved.
        seed: The seed of every random choice.
        workers: How many patients to run at once.
        ray: The address of a Ray cluster to run them on.
        overwrite: Replace the run in the folder.
        settings: Changes to the finetune and compute settings, by dotted key.
    """
    require_range("false_coughs", false_coughs, 0)
    require_range("least_sensitivity", least_sensitivity, 0, 1)
    require_range("rounds", rounds, 1)
    lopo = read_summary(lopo_dir, ["lopo", "evaluate"])
    if "manifest" not in lopo:
        raise InputError(f"{lopo_dir} does not say what it tested. Run `coughnet evaluate` again.")
    only_sections(settings, "finetune", "compute")
    run = RunFolder(out, "personalize", [*_OUTPUTS, *_PLOTS], overwrite)
    source = Path(manifest or lopo["manifest"])
    if not source.exists():
        raise InputError(f"{source}, the run's manifest, is not there. Give it with --manifest.")

    from coughnet.data.sources import open_manifest
    from coughnet.formats.event_counts import events_per_night
    from coughnet.models.checkpoint import config_of, load_model
    from coughnet.models.paths import fold_checkpoints
    from coughnet.personalization.cohort import CohortTrials, evaluated_checkpoints
    from coughnet.report.personal import write_personalization_report

    if lopo["kind"] == "lopo":
        checkpoints = fold_checkpoints(lopo_dir)
        config = load_config(Path(lopo_dir, "config.yaml"), settings, seed=seed)
    else:
        checkpoints = evaluated_checkpoints(Path(lopo_dir), lopo)
        lopo["not_left_out"] = lopo["seen_in_training"]
        changes = {**(settings or {}), **({} if seed is None else {"seed": seed})}
        config = config_of(load_model(lopo["checkpoint"]), changes, "finetune", "compute")
    counted = events_per_night(as_paths(events)) if events else {}
    data = open_manifest(source, skip_bad=bool(lopo["skipped"]))
    if data.identity() != lopo["data_fingerprint"]:
        raise InputError(
            f"{source} or its audio has changed since {lopo_dir} was run, so its models may have "
            f"seen what they would be tested on. Run `coughnet {lopo['kind']}` again."
        )
    trials = CohortTrials(
        data, lopo, checkpoints, config, counted, false_coughs, least_sensitivity, rounds, curve
    )
    result = trials.run(workers, ray)
    table, summary = result.patients, result.summary
    run.start()
    save_config(config, run.path)
    result.write_tables(run.path)
    write_personalization_report(run.path, result)
    options = ", ".join(f"{name} {count}" for name, count in summary["lightest_options"].items())
    lines = [
        f"Mean AUC {metric_text(summary['mean_auc_generic'])} unadapted, "
        f"{metric_text(summary['mean_auc_finetuned'])} fine-tuned "
        f"(p = {summary['wilcoxon_p_finetuned']:.2g}); "
        f"{len(summary['worse_after_finetuning'])} of {len(table)} patient(s) got worse.",
        f"Patients by the lightest option that is good enough: {options}. The confidence bound "
        f"confirms it for {table['confirmed'].sum()}.",
        f"Report: {run.path / 'report.html'}",
    ]
    return Result(run.path, run.finish(summary), "\n".join(lines), table)
