"""`count`."""

from collections.abc import Sequence
from typing import Any, Literal

from coughnet.commands import Result
from coughnet.common.errors import InputError, require_range
from coughnet.common.files import StrPath, as_paths
from coughnet.common.runs import RunFolder
from coughnet.common.settings import Settings, only_sections, validate_config

_TABLES = ("events.csv", "bouts.csv", "hourly.csv", "recordings.csv", "uncertain.csv")
_NIGHTS = ("nights.csv", "night_hours.csv", "uncorrected.csv", "snippets.csv")
_PAGES = ("timeline.png", "hourly.png", "report.html")
# In the order of clearing, so that what is left at any moment still explains itself.
_STUDY = ("labels", "summary_audio", "snippets", "findings", "study.json")
_ANALYSES = ("activations.csv", "requirements.csv", "requirements.png")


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
    keep_snippets: int | None = None,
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

    If you run it again with the same --out, it counts only the new files, and keeps and uses the
    label tracks that you have corrected.

    If `finetune` taught the checkpoint to tell the patient's coughs from a partner's, events.csv
    says `whose` each is. The counts leave out the partner's and keep the unsure ones. In a track,
    change `partner` to `cough` or back; in a corrected track, every `cough` is the patient's.

    Args:
        recordings: Audio files, folders of them, or recordings manifests.
        out: The folder to write into.
        checkpoint: A model.ckpt or an exported file; by default the shipped detector, or the
            shipped model that began this folder. With a `lopo` folder, each patient is counted by
            the model that never saw them.
        method: How to find the coughs. model works with any checkpoint. frames uses the
            frame-by-frame decisions of a knn or hmm checkpoint. seconds counts one cough for each
            accepted one-second window, as in den Brinker et al. isa (independent subspace analysis)
            needs no model, and also saves the audio of what it finds.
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
        activation: For isa: which component to use, from 1 (the one with the sharpest peaks) to 3.
        deviations: For isa: how high a peak must be, in standard deviations.
        gap_s: For isa: the least time between two detections, in seconds.
        seed: For isa: the seed of the independent component analysis.
        workers: How many recordings to count at once.
        ray: The address of a Ray cluster to count them on.
        overwrite: Replace the run in the folder.
        settings: Changes to the compute settings, by dotted key.
    """
    require_range("activation", activation, 1, 3)
    require_range("deviations", deviations, 0)
    require_range("gap_s", gap_s, 0)
    require_range("keep_snippets", keep_snippets, 0)
    if method not in ("model", "frames", "isa", "seconds"):
        raise InputError(f"There is no method '{method}'. Use model, frames, seconds or isa.")
    if method == "isa" and (checkpoint or operating_point):
        raise InputError("--method isa uses no model. Drop --checkpoint and --operating-point.")
    only_sections(settings, "compute")
    compute = validate_config({"model": {"name": ""}}, settings, "this command").compute
    outputs = [*_TABLES, *_NIGHTS, *_PAGES, *_ANALYSES, *_STUDY]
    run = RunFolder(out, "count", outputs, overwrite, resumable=True)

    from coughnet.detection.isa import Isa
    from coughnet.formats.start_times.zones import Zones
    from coughnet.report.counts import write_count_report
    from coughnet.study.counting import CountRun, gather
    from coughnet.study.detectors import DetectorOptions

    zones = Zones.named(timezone, recorder_timezone)
    found, passed_over = gather(run.path, as_paths(recordings), patient, recorded_at)
    isa = Isa(activation, deviations, gap_s, seed)
    options = DetectorOptions(method, checkpoint, operating_point, isa)
    with run.alone():
        summary: dict[str, Any] = {"method": method, "passed_over": passed_over}
        summary |= CountRun(run, options, zones, keep_snippets).count(found, compute, workers, ray)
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
    if "shipped_checkpoint" in summary:
        lines.append(f"Counted by the shipped {summary['shipped_checkpoint']}.")
    if summary["time_sources"]:
        sources, nights = (
            ", ".join(f"{name} {number:,}" for name, number in summary[key].items() if number)
            for key in ("time_sources", "nights")
        )
        lines += [f"Start times from: {sources}.", f"Nights in nights.csv: {nights}."]
    return [*lines, *snippet_lines(summary)]
