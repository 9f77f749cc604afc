"""`count` and `score`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from coughnet.commands import Result
from coughnet.commands.wording import GROUP_FILES, activation_lines, figure, group_lines
from coughnet.common.errors import InputError, require_range
from coughnet.common.files import StrPath, as_paths, as_texts
from coughnet.common.runs import RunFolder, read_summary
from coughnet.common.settings import Settings, only_sections, validate_config

_TABLES = ("events.csv", "bouts.csv", "hourly.csv", "recordings.csv", "uncertain.csv")
_NIGHTS = ("nights.csv", "night_hours.csv", "uncorrected.csv", "snippets.csv")
_PAGES = ("timeline.png", "hourly.png", "report.html")
# In the order of clearing, so that what is left at any moment still explains itself.
_STUDY = ("labels", "summary_audio", "snippets", "findings", "study.json")
_ANALYSES = ("activations.csv", "requirements.csv", "requirements.png")
_SCORE_TABLES = ("scores.csv", "activation_scores.csv", "whose.csv")
_SCORES = (*_SCORE_TABLES, "agreement.png", "report.html", *GROUP_FILES)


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
        checkpoint: A model.ckpt; by default the shipped detector, or the shipped model that began
            this folder. With a `lopo` folder, each patient is counted by the model that never saw
            them.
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

    Notes:
        ### Files and patients

        A folder is searched with its subfolders and links. Hidden folders, recycle bins, backups,
        unfinished copies and files of unknown format are listed under `passed_over` in
        `summary.json`. A broken file is listed too, and the others are counted.

        The first subfolder names the patient, unless it is named for a time (`2026-07-20`, `week
        2`) or made by a recorder (`DATA`, `FOLDER01`). One like `card1` is passed over if a folder
        below it has a number in its name. `p07` and `P07` are one patient.

        ### Start times

        `auto` takes the first of these that a file has: GUANO metadata, an AudioMoth's comment, its
        name, and a Broadcast WAV's origination time. That comes last because editors write the time
        of an export there. `time_source` in `recordings.csv` says which was used, and a warning
        names sources that differ by over a minute. Modification times are never used, since copying
        changes them, and neither is an MP4's creation time.

        A name's time is used only if all of the name that looks like a date, a time or a zone is
        accounted for. So `04-03-2026_2230`, `20260714_220000_IST` and `20260314_0007` give no time
        by themselves, and nor does a date from a clock that was not set. An AudioMoth's `T.WAV`
        must be expanded first. Parts that repeat one start follow each other if their names end
        like `part2` or `_002`.

        A pattern may use `%Y %y %m %d %H %I %p %M %S %z`, and may include folders. It goes before
        the metadata, unless its time could be the file's number. Files that do not fit it are read
        as with `auto`, which also fills a manifest's empty `recorded_at` cells.

        Without `--timezone`, times stay as they are written. With it, a time that states its zone
        is converted, and any other is taken as local, or as that of `--recorder-timezone`. A value
        like `"always UTC+1"` there overrules what the files state. A file that starts in autumn's
        repeated hour gets the start that overlaps the patient's other files least, or else the
        first, with a warning. All patients of one count share one time zone.

        ### Methods

        The gate fits a fourth-order linear predictor to the quieter half of the surrounding 8 s,
        and passes each 20 ms frame whose prediction error is 7 dB above the background's. A frame
        detector skips only audio in which nothing rises by 3 dB.

        - `model`, with a snippet model: each rise of 6 dB that passes the gate is a candidate, at
          least 0.2 s after the last. Its score is the mean log-odds of four windows that have it in
          their first half. It is dropped if it is 12 dB weaker than a cough within 1.5 s, or is the
          voiced end of the cough before.
        - `frames`: each unbroken run of cough frames that passes the gate counts once. For `knn`,
          such a run is an explosive phase.
        - `seconds`: windows overlap by half, and one is scored if the gate finds an event in its
          first half. Each accepted window is a cough of 0.35 s at the sharpest rise there. This
          cannot separate two coughs in half a second, and may count one twice.
        - `isa`: the spectrogram's first 9 singular vectors are unmixed into independent components,
          whose courses over time are the activations. These are ranked by kurtosis. Each peak of
          the absolute value is a detection of 0.5 s, whose score is its height in standard
          deviations. A day of audio needs 270 MB of temporary disk space.

        ### Result tables

        - `events.csv`: each cough's `path`, `start` and `end` in seconds, `score`, `peak_db`,
          `energy`, `patient`, `clock` time, and `bout`, which is 0 if that began in the file
          before. `peak_db` is the loudest 10 ms relative to full scale, and `energy` is the
          integral of the squared signal. Except with `isa`, both are measured below 4 kHz.
        - `bouts.csv`: each bout's `coughs`, levels, and whether it is a `fit`, which is a bout of
          more than one cough.
        - `hourly.csv`: `coughs`, `bouts`, `fits` and `cough_seconds` (seconds in which a cough
          begins), by clock hour, or else by hour of the recording.
        - `recordings.csv`: a recordings manifest with each file's totals, `gate_events`,
          `events_per_night` (scaled to 8 hours), `threshold`, `audio_id`, `muted_hours`,
          `overlap_s`, and whether it is `corrected` or `deleted`. Its `name` is the other tables'
          `path`.
        - `nights.csv` and `night_hours.csv`: the counts by night and by its hours. A bout counts
          where it begins. `files`, `corrected_files` and `deleted_files` say what a night rests on.
          If a patient's files overlap, the shared time counts once here, from the earlier file,
          while the other tables keep both whole. An overlap of up to 5% of the shorter file, and at
          most a minute, is taken for clock drift.
        - `uncertain.csv`: up to 15 sounds on either side of the threshold, with their `margin`.
        - `requirements.csv`: each patient's `events_per_night`, and the `required_specificity` for
          20 false coughs a night.
        - `activations.csv`, for `isa`: each peak of all three activations.
        - `uncorrected.csv`, once a track is corrected: the coughs as the model found them.

        With a checkpoint that tells a partner apart, `events.csv` lists both people's coughs, and
        the partner's have no `bout`. The totals add `partner_coughs`, which they leave out, and
        `unsure_coughs`, which they include. `other_homes` in `summary.json` names patients for whom
        that checkpoint may not have been made.

        ### The folder of a study

        A recording is known by the SHA-256 of its file, which is read again only if its size,
        times, inode or three sampled blocks have changed. `study.json` says where each was last
        seen, and `findings/` holds the times, scores and levels of its sounds. Digital silence of
        10 s or more is no recorded time. `summary.json` lists what needs a look, under keys such as
        `refiled`, `no_longer_given`, `replaced`, `same_audio`, `muted` and `doubtful_times`. A
        folder without `study.json` is in the first layout, and is taken over with its findings and
        corrections. The digital silence of its old recordings stays recorded time.

        A track is corrected if its events differ from the model's. Once its name fits two
        recordings, both tracks get a suffix, and `labels` in `recordings.csv` says which is which.
        Each correction is copied into `corrections/`, with its older versions in
        `corrections/earlier/`. To go back to the model's coughs, delete both the track and that
        copy. `--overwrite` refuses a folder with a corrected track.

        Kept snippets are WAV files at 16 kHz in `snippets/`. They are a random sample of each
        night's counted sounds, near misses and other rejected sounds, so keep at least three.
        `snippets.csv` has the `stratum` of each, how many sounds it `stands_for`, and where it was
        cut (`cut_from`, `cut_at`). A snippet stays if a review has asked about it or its recording
        is gone, so a night may hold more than the number. A deleted recording keeps its patient and
        start time, unless a manifest gives others. To take it out of the tables, delete its file in
        `findings/`.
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
    """Measure how well a count agrees with your own labels.

    The figures cover single coughs, 50 ms frames, bouts (coughs less than 2 s apart), and the total
    of each recording. A cough that is labelled as a partner's is neither right nor wrong. If the
    count attributes coughs, one of the patient's that it gave to the partner is a miss, and
    whose.csv says to whom each person's coughs went.

    Args:
        count_dir: The folder of a finished `count` run.
        recordings: A recordings manifest with a labels column.
        out: The folder to write into.
        tolerance_s: How many seconds a detected cough's onset may lie from the labelled one.
        by: A column of the manifest, such as diagnosis. Each group in it gets its own figures.
        cough_labels: More labels that mean a cough in your files, such as C1.
        other_labels: Labels that look like a cough's but mean another sound.
        overwrite: Replace the run in the folder.

    Notes:
        Detections and labelled coughs are matched one to one, and detections of a partner's
        labelled coughs are ignored. Corrections are not used. `summary.json` has these figures:

        - `precision`, `recall`, `f1` and `false_coughs_per_hour`: single coughs, by their onsets.
        - `true_positive_ratio` and `false_positives_per_minute`: by Leamy's rule, that the 500 ms
          after the two onsets overlap by more than 30%.
        - `frame_*`: frames that lie more than half inside a cough.
        - `bout_*`: bouts that overlap a labelled one, with the mean and standard deviation of the
          errors in their starts and ends. `fit_*`: the coughs within labelled fits.
        - `concordance`, `bias` and `agreement_limits`: Lin's coefficient and the Bland–Altman
          figures, for the counts per recording.
        - `mean_peak_energy`: the mean square of each detected bout's loudest 10 ms, where full
          scale is 1. It depends on the microphone's gain and distance.
        - `activations`, for `isa`: each activation's figures by Leamy's rule, and the minutes of
          its audio summary, as means over the recordings.
    """
    require_range("tolerance_s", tolerance_s, 0, 1)
    counted = read_summary(count_dir, ["count"])
    run = RunFolder(out, "score", _SCORES, overwrite)

    from coughnet.data.cohort import read_groups
    from coughnet.formats.labels.vocabulary import Vocabulary
    from coughnet.report.scores import write_score_report
    from coughnet.study.scoring import score_count, write_score_tables

    vocabulary = Vocabulary(as_texts(cough_labels), as_texts(other_labels))
    groups = read_groups(Path(recordings), by)
    scores = score_count(Path(count_dir), Path(recordings), tolerance_s, vocabulary, groups)
    table, summary = scores.table, scores.summary
    summary["seen_in_training"] = counted.get("seen_in_training", [])
    run.start()
    write_score_tables(run.path, scores)
    write_score_report(run.path, scores)
    lines = [
        f"Onsets within {tolerance_s:g} s: precision {figure(summary['precision'])}, recall "
        f"{figure(summary['recall'])}, F1 {figure(summary['f1'])}; {summary['false_coughs']} false "
        f"coughs, {summary['false_coughs_per_hour']:.2f} an hour.",
        f"Leamy's overlap: true-positive ratio {figure(summary['true_positive_ratio'])} at "
        f"{summary['false_positives_per_minute']:.2f} false positives a minute.",
        *activation_lines(summary),
        *_whose_lines(summary),
        f"Concordance of counts: {figure(summary['concordance'])}.",
        *group_lines(summary, "f1", "F1"),
        f"Report: {run.path / 'report.html'}",
    ]
    if summary["seen_in_training"]:
        lines.insert(
            0, "The model was trained on some of these patients; the figures are optimistic."
        )
    return Result(run.path, run.finish(summary), "\n".join(lines), table)


def _whose_lines(summary: dict[str, Any]) -> list[str]:
    return [
        f"Of the {row['labelled']}'s coughs that were found, {row['to_patient']} went to the "
        f"patient, {row['to_partner']} to the partner, and {row['unsure']} are unsure."
        for row in summary.get("whose", [])
    ]
