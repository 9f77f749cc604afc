"""`count` and `forget`."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

from coughnet.commands import Result
from coughnet.common.errors import InputError, examples, listed, require_range
from coughnet.common.files import StrPath, as_paths
from coughnet.common.runs import RunFolder, is_run
from coughnet.common.settings import Settings, only_sections, validate_config

_TABLES = ("events.csv", "bouts.csv", "hourly.csv", "recordings.csv", "uncertain.csv")
_NIGHTS = ("nights.csv", "night_hours.csv", "uncorrected.csv", "snippets.csv")
_PAGES = ("timeline.png", "hourly.png", "report.html")
# In the order of clearing, so that what is left at any moment still explains itself.
_STUDY = ("labels", "summary_audio", "snippets", "findings", "study.json")
_ANALYSES = ("activations.csv", "requirements.csv", "requirements.png")
_OUTPUTS = (*_TABLES, *_NIGHTS, *_PAGES, *_ANALYSES, *_STUDY)


def count(
    recordings: Sequence[StrPath],
    *,
    out: StrPath = "runs/count",
    checkpoint: StrPath | None = None,
    method: Literal["model", "frames", "isa", "seconds"] | None = None,
    operating_point: str | None = None,
    patient: str | None = None,
    recorded_at: str | None = None,
    timezone: str | None = None,
    recorder_timezone: str | None = None,
    clips: bool = False,
    keep_snippets: int | None = None,
    activation: int | None = None,
    deviations: float | None = None,
    gap_s: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    ray: str | None = None,
    overwrite: bool = False,
    settings: Settings | None = None,
) -> Result:
    """Count the coughs in long recordings, and in each patient's nights.

    If you run it again with the same --out, it counts only the new files, and keeps and uses the
    label tracks that you have corrected. The folder remembers the flags that shape its tables,
    until you give another value, or "" for none.

    If `finetune` taught the checkpoint to tell the patient's coughs from a partner's, events.csv
    says `whose` each is. The counts leave out the partner's and keep the unsure ones. In a track,
    change `partner` to `cough` or back; in a corrected track, every `cough` is the patient's.

    Args:
        recordings: Audio files, folders of them, or recordings manifests.
        out: The folder to write into.
        checkpoint: A model.ckpt or an exported file; by default the shipped detector, or the
            shipped model that began this folder. With a `lopo` folder, each patient is counted by
            the model that never saw them. With a folder of `finetune` runs, each is counted by
            their own model, or else by the shipped one.
        method: How to find the coughs. model, the default, works with any checkpoint. frames uses
            the frame-by-frame decisions of a knn or hmm checkpoint. seconds counts one cough for
            each accepted one-second window, as in den Brinker et al. isa (independent subspace
            analysis) needs no model, and also saves the audio of what it finds.
        operating_point: The threshold for a cough: a number from 0 to 1, or a name that the
            checkpoint stores, such as youden.
        patient: The id of the patient whom all the files belong to. By default it is taken from
            each file's subfolder, or else from the name of the file or its folder.
        recorded_at: When the recordings began. auto reads it from each file's name or metadata. You
            can also give the pattern of the names, like "%y%m%d_%H%M", or the start of a single
            file, like "2026-03-14 22:30".
        timezone: The time zone where the patients live, like Europe/Amsterdam. It is used to
            convert UTC times and to follow daylight saving.
        recorder_timezone: The time zone of the recorders' clocks, like UTC or UTC+1, if it differs
            from --timezone.
        clips: Put playable clips of the least certain sounds into the report.
        keep_snippets: Keep this many one-second snippets of each night in the folder. `review`,
            `estimate` and `finetune` then need nothing else, and a night stays in the tables when
            you delete its recordings. `estimate` needs 3 or more, and 5 if coughs are attributed.
        activation: For isa: which component to use, from 1 (the default, with the sharpest peaks)
            to 3.
        deviations: For isa: how high a peak must be, in standard deviations; by default 5.
        gap_s: For isa: the least time between two detections, in seconds; by default 0.7.
        seed: For isa: the seed of the independent component analysis; by default 0.
        workers: How many recordings to count at once.
        ray: The address of a Ray cluster to count them on.
        overwrite: Replace the run in the folder.
        settings: Changes to the compute settings, by dotted key.
    """
    require_range("activation", activation, 1, 3)
    require_range("deviations", deviations, 0)
    require_range("gap_s", gap_s, 0)
    require_range("keep_snippets", keep_snippets, 0)
    if method not in (None, "model", "frames", "isa", "seconds"):
        raise InputError(f"There is no method '{method}'. Use model, frames, seconds or isa.")
    only_sections(settings, "compute")
    compute = validate_config({"model": {"name": ""}}, settings, "this command").compute
    run = RunFolder(out, "count", _OUTPUTS, overwrite, resumable=True)

    from coughnet.detection.isa import Isa
    from coughnet.formats.start_times.zones import Zones
    from coughnet.report.counts import write_count_report
    from coughnet.study.counting import CountRun, gather, study_flags
    from coughnet.study.detectors import DetectorOptions

    for_isa = {"activation": activation, "deviations": deviations, "gap_s": gap_s, "seed": seed}
    given = {
        "checkpoint": checkpoint,
        "method": method,
        "operating_point": operating_point,
        "patient": patient,
        "recorded_at": recorded_at,
        "timezone": timezone,
        "recorder_timezone": recorder_timezone,
    }
    sources = as_paths(recordings)
    flags = study_flags(run, sources, given | for_isa)
    how = flags.get("method", "model")
    if how == "isa" and (checkpoint or operating_point):
        raise InputError("--method isa uses no model. Drop --checkpoint and --operating-point.")
    zones = Zones.named(flags.get("timezone"), flags.get("recorder_timezone"))
    files, passed_over = gather(run.path, sources, flags.get("patient"), flags.get("recorded_at"))
    isa = Isa(**{name: flags[name] for name in for_isa if name in flags})
    options = DetectorOptions(how, flags.get("checkpoint"), flags.get("operating_point"), isa)
    with run.alone():
        summary: dict[str, Any] = {"method": how, "passed_over": passed_over}
        study = CountRun(run, options, zones, keep_snippets, flags)
        summary |= study.count(files, compute, workers, ray)
        write_count_report(run.path, summary, clips)
        lines = [*_count_lines(summary), f"Report: {run.path / 'report.html'}"]
        return Result(run.path, run.finish(summary), "\n".join(lines))


def _count_lines(summary: dict[str, Any]) -> list[str]:
    from coughnet.study.notices import snippet_lines

    lines = [
        f"{summary['coughs']:,} coughs in {summary['bouts']:,} bouts, in {summary['recordings']} "
        f"recording(s) of {summary['hours']:.2f} hours in all."
    ]
    if "partner_coughs" in summary:
        lines.append(
            f"They include {summary['unsure_coughs']:,} that could be either person's, and leave "
            f"out {summary['partner_coughs']:,} of the partner's."
        )
    if earlier := summary["recordings"] - summary["newly_counted"]:
        lines.append(
            f"{summary['newly_counted']} recording(s) are new and {earlier} were counted before; "
            f"{summary['corrected_tracks']} corrected track(s) are kept and used."
        )
    elif summary["corrected_tracks"]:
        lines.append(f"{summary['corrected_tracks']} corrected track(s) are used.")
    if own := summary.get("own_models"):
        lines.append(f"{len(own)} patient(s) are counted by their own model: {examples(own)}.")
    if name := summary.get("shipped_checkpoint"):
        lines.append(f"{'The others are counted' if own else 'Counted'} by the shipped {name}.")
    if summary["time_sources"]:
        sources, nights = (
            ", ".join(f"{name} {number:,}" for name, number in summary[key].items() if number)
            for key in ("time_sources", "nights")
        )
        lines += [f"Start times from: {sources}.", f"Nights in nights.csv: {nights}."]
    return [*lines, *snippet_lines(summary)]


def forget(study: StrPath, *, patient: str) -> Result:
    """Remove all that a study's folder holds of a patient who withdraws.

    Their findings, tracks, corrections, snippets, rows and id go for good. It says what it cannot
    reach, such as their recordings. Remove those too, or the next count takes them in again.

    Args:
        study: The folder of a `count` run.
        patient: The patient's id.
    """
    if not is_run(Path(study), "count"):
        raise InputError(f"{study} is not a run of `coughnet count`. Give that command's --out.")
    run = RunFolder(study, "count", _OUTPUTS, overwrite=False, resumable=True)

    from coughnet.report.counts import write_count_report
    from coughnet.study.forgetting import forget_patient
    from coughnet.study.upgrade import is_up_to_date

    with run.alone():
        done = forget_patient(run, patient)
        if drawn := done.summary is not None and is_up_to_date(done.summary):
            write_count_report(run.path, done.summary or {}, False)
    removed = ", ".join(f"{number:,} {kind}(s)" for kind, number in done.removed.items() if number)
    lines = [f"Removed patient {patient} from {run.path}: {removed or 'their id'}."]
    lines.append("The report is drawn anew." if drawn else "The next count draws a new report.")
    for names, heading in (
        (done.recordings, "Remove their recordings, or the next count takes them in again:"),
        (done.shared, "This audio is another patient's too, so its findings and snippets stay:"),
        (done.unknown, "No count wrote these files in the folder, so check them yourself:"),
    ):
        if names:
            lines.append(listed(heading, names))
    lines.append(
        "Out of reach are also: manifests, backups, review pages and answers, the results of other "
        "commands, checkpoints that learnt from this patient, and the cache (COUGHNET_CACHE), "
        "which you may delete."
    )
    facts = {name: value for name, value in asdict(done).items() if name != "summary"}
    return Result(run.path, facts, "\n".join(lines))
