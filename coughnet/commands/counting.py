"""`count`, `score` and `export`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from coughnet.commands.wording import GROUP_FILES, activation_lines, figure, group_lines
from coughnet.common.errors import InputError, require_range
from coughnet.common.files import StrPath, as_paths, as_texts, refuse_to_replace
from coughnet.common.runs import Result, RunFolder, read_summary
from coughnet.common.settings import Settings, only_sections, resolve

_TABLES = ("events.csv", "bouts.csv", "hourly.csv", "recordings.csv", "uncertain.csv")
_STUDY = ("nights.csv", "night_hours.csv", "uncorrected.csv", "findings")
_OTHERS = ("labels", "summary_audio", "timeline.png", "hourly.png", "report.html")
_ANALYSES = ("activations.csv", "requirements.csv", "requirements.png")
_SCORES = ("scores.csv", "activation_scores.csv", "agreement.png", "report.html", *GROUP_FILES)


def count(
    recordings: Sequence[StrPath],
    *,
    out: StrPath = "runs/count",
    checkpoint: StrPath | None = None,
    method: Literal["model", "frames", "isa", "seconds"] = "model",
    operating_point: str | None = None,
    patient: str | None = None,
    recorded_at: str | None = None,
    timezone: str | None = None,
    recorder_timezone: str | None = None,
    clips: bool = False,
    activation: int = 1,
    deviations: float = 5.0,
    gap_s: float = 0.7,
    seed: int = 0,
    workers: int | None = None,
    ray: str | None = None,
    overwrite: bool = False,
    settings: Settings | None = None,
) -> Result:
    """Count the coughs in long recordings, and in each patient's nights.

    Run again with the same --out, it counts only the new files and keeps corrected label tracks.

    Args:
        recordings: Audio files, folders of them, or recordings manifests.
        out: The folder to write into.
        checkpoint: A model.ckpt; by default the shipped detector. With a `lopo` folder, each
            patient is counted by the model that never saw them.
        method: model (snippet scores), frames (the frame decisions of knn or hmm), seconds (one
            cough for each accepted one-second window, as in den Brinker et al.), or isa, which
            needs no training and also writes its detections' audio.
        operating_point: One that the checkpoint stores, or a probability.
        patient: Whose the audio files are; by default each one's subfolder, or its own name.
        recorded_at: auto takes each file's start from its name or metadata. Or give the names'
            pattern, like "%y%m%d_%H%M", or when a single file began, like "2026-03-14 22:30".
        timezone: Where the patients live, like Europe/Amsterdam, for UTC and daylight saving.
        recorder_timezone: What the recorders' clocks were set to if not to that, like UTC or UTC+1.
        clips: Put playable clips of the least certain sounds into the report.
        activation: For isa: which of the three activations of highest kurtosis to use.
        deviations: For isa: the threshold, in standard deviations.
        gap_s: For isa: the least time between two detections.
        seed: For isa: the seed of the ICA.
        workers: Recordings to count at once.
        ray: The address of a Ray cluster to count them on.
        overwrite: Replace the run in the folder.
        settings: Changes to the compute settings, by dotted key.
    """
    require_range("activation", activation, 1, 3)
    require_range("deviations", deviations, 0)
    require_range("gap_s", gap_s, 0)
    if method not in ("model", "frames", "isa", "seconds"):
        raise InputError(f"There is no method '{method}'. Use model, frames, seconds or isa.")
    if method == "isa" and (checkpoint or operating_point):
        raise InputError("--method isa uses no model. Drop --checkpoint and --operating-point.")
    only_sections(settings, "compute")
    compute = resolve({"model": {"name": ""}}, settings, "this command").compute
    run = RunFolder(
        out, "count", [*_TABLES, *_STUDY, *_OTHERS, *_ANALYSES], overwrite, resumable=True
    )

    from coughnet.detection import batch
    from coughnet.detection.counting import Trained
    from coughnet.detection.isa import Isa
    from coughnet.formats.recordings import gather_recordings
    from coughnet.formats.zones import Zones
    from coughnet.report.counts import write_count_report

    zones = Zones.named(timezone, recorder_timezone)
    passed_over: list[str] = []
    found = gather_recordings(as_paths(recordings), patient, recorded_at, passed_over)
    detectors: Sequence[Trained | Isa]
    if method == "isa":
        isa = Isa(activation, deviations, gap_s, seed)
        detectors, facts = [isa] * len(found), {"isa": vars(isa)}
    else:
        detectors, facts = batch.trained_detectors(found, checkpoint, operating_point, method)
    summary = {
        "method": method,
        "passed_over": passed_over,
        **facts,
        **batch.CountRun(found, detectors, compute, zones).count(run, workers, ray),
    }
    summary |= write_count_report(run.path, summary, clips)
    lines = [*_count_lines(summary), f"Report: {run.path / 'report.html'}"]
    return Result(run.path, run.finish(summary), "\n".join(lines))


def _count_lines(summary: dict[str, Any]) -> list[str]:
    lines = [
        f"{summary['coughs']:,} coughs in {summary['bouts']:,} bouts, in {summary['recordings']} "
        f"recording(s) of {summary['hours']:.2f} hours in all."
    ]
    if earlier := summary["recordings"] - summary["newly_counted"]:
        lines.append(
            f"{summary['newly_counted']} recording(s) are new and {earlier} were counted before; "
            f"{summary['corrected_tracks']} corrected track(s) are kept and used."
        )
    if summary["time_sources"]:
        sources, nights = (
            ", ".join(f"{name} {number:,}" for name, number in summary[key].items() if number)
            for key in ("time_sources", "nights")
        )
        lines += [f"Start times from: {sources}.", f"Nights in nights.csv: {nights}."]
    return lines


def score(
    count_dir: StrPath,
    recordings: StrPath,
    *,
    out: StrPath = "runs/score",
    tolerance_s: float = 0.25,
    by: str | None = None,
    cough_labels: Sequence[str] = (),
    other_labels: Sequence[str] = (),
    overwrite: bool = False,
) -> Result:
    """Compare a count with labels: coughs, frames, bouts, fits and the agreement of counts.

    Args:
        count_dir: The folder of a finished `count` run.
        recordings: A recordings manifest with a labels column.
        out: The folder to write into.
        tolerance_s: How far a detected onset may lie from the labelled one.
        by: A column of the manifest, such as diagnosis. Each group in it gets its own figures.
        cough_labels: Your own words for a cough.
        other_labels: Words that look like a cough's label but mean another sound.
        overwrite: Replace the run in the folder.
    """
    require_range("tolerance_s", tolerance_s, 0, 1)
    counted = read_summary(count_dir, ["count"])
    run = RunFolder(out, "score", _SCORES, overwrite)

    from coughnet.detection.scoring import score_count
    from coughnet.formats.groups import read_groups
    from coughnet.formats.vocabulary import Vocabulary
    from coughnet.report.scores import write_scores

    vocabulary = Vocabulary(as_texts(cough_labels), as_texts(other_labels))
    groups = read_groups(Path(recordings), by)
    scores = score_count(Path(count_dir), Path(recordings), tolerance_s, vocabulary, groups)
    table, summary = scores.table, scores.summary
    summary["seen_in_training"] = counted.get("seen_in_training", [])
    run.start()
    write_scores(run.path, scores)
    lines = [
        f"Onsets within {tolerance_s:g} s: precision {figure(summary['precision'])}, recall "
        f"{figure(summary['recall'])}, F1 {figure(summary['f1'])}; {summary['false_coughs']} false "
        f"coughs, {summary['false_coughs_per_hour']:.2f} an hour.",
        f"Leamy's overlap: true-positive ratio {figure(summary['true_positive_ratio'])} at "
        f"{summary['false_positives_per_minute']:.2f} false positives a minute.",
        *activation_lines(summary),
        f"Concordance of counts: {figure(summary['concordance'])}.",
        *group_lines(summary, "f1", "F1"),
        f"Report: {run.path / 'report.html'}",
    ]
    if summary["seen_in_training"]:
        lines.insert(
            0, "The model was trained on some of these patients; the figures are optimistic."
        )
    return Result(run.path, run.finish(summary), "\n".join(lines), table)


def export(
    checkpoint: StrPath | None = None, *, out: StrPath = "model.onnx", overwrite: bool = False
) -> Result:
    """Write one ONNX file from waveform to cough probability, front end included.

    Args:
        checkpoint: A model.ckpt; by default the shipped detector.
        out: The file to write.
        overwrite: Replace that file.
    """
    path = refuse_to_replace(out, ".onnx", overwrite)

    from coughnet.models.checkpoint import load_model
    from coughnet.models.export import export_onnx

    model = load_model(checkpoint)
    difference, frontend = export_onnx(model, path), model.frontend
    message = (
        f"Wrote {path}: waveform (batch, {frontend.samples}) at {frontend.sample_rate} Hz to "
        f"probability (batch). It differs from torch by at most {difference:.1g} on test sounds."
    )
    return Result(path, {"sample_rate": frontend.sample_rate, "difference": difference}, message)
