"""`prepare` and `check`."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

from coughnet.commands import Result
from coughnet.common.config import Layout
from coughnet.common.errors import InputError, grouped, listed, require_range
from coughnet.common.files import (
    StrPath,
    as_paths,
    as_texts,
    atomic,
    refuse_to_replace,
    relative,
    write_csv,
)

_MOST_SHOWN = 20


def prepare(
    layout: Layout,
    source: StrPath,
    *,
    out: StrPath = "snippets.csv",
    label: Literal["cough", "other"] | None = None,
    cough_labels: Sequence[str] = (),
    other_labels: Sequence[str] = (),
    patient_pattern: str | None = None,
    others_per_clip: int = 3,
    most_unlabelled: int = 200,
    min_quality: int = 1,
    licences: Sequence[str] = (),
    folds: Sequence[int] = (),
    duration_s: float = 1.0,
    seed: int = 0,
    skip_bad: bool = False,
    overwrite: bool = False,
) -> Result:
    """Make a snippet manifest from labelled recordings, folders of clips, or a public corpus.

    Args:
        layout: How the source is arranged: labelled (recordings with label files), folders (clips
            sorted as patient/label/file), clips (a folder of only coughs or only other sounds), or
            the public corpus coswara or esc50.
        source: The folder that holds the audio. For labelled, it may also be a recordings manifest.
        out: The manifest to write. What was skipped is listed beside it.
        label: For the clips layout: whether the folder holds coughs or other sounds.
        cough_labels: More labels that mean a cough in your files, such as C1.
        other_labels: Labels that look like a cough's but mean another sound.
        patient_pattern: For a labelled folder: a regular expression that finds the patient's id in
            each file's path.
        others_per_clip: The most snippets to cut from one clip, or one label, of another sound.
        most_unlabelled: For labelled: the most snippets to cut from the unlabelled sounds of a
            recording.
        min_quality: For coswara: the lowest quality rating to keep, from 0 to 2.
        licences: For esc50: keep only the clips under these licences, such as CC0 CC-BY.
        folds: For esc50: keep only these of its five folds.
        duration_s: The length of a snippet in seconds, such as 5 for svm-5s. One that is longer
            than a second is a cough if it holds a cough anywhere.
        seed: The seed that decides where in a snippet's first half its sound begins.
        skip_bad: Leave out recordings whose label file cannot be used. Audio that cannot be used is
            always left out.
        overwrite: Replace the manifest.

    Notes:
        ### Snippets

        In a labelled recording, each cough gives one snippet, which starts 0.05 to 0.45 s before
        its onset. Other sounds are cut the same way, at the sharpest onsets in other labels and in
        unlabelled audio. A snippet is dropped if it overlaps a partner's cough, and that of another
        sound if it overlaps any cough. Longer clips do not overlap, and the column `clip_s` records
        their length.

        If a clip is labelled only as a whole, its onsets are found from rises in energy, and the
        column `onset_source` says `automatic`. They are model-labelled, and some are missed or
        spurious. A clip of up to a second is taken as it is, and silence never becomes a snippet.

        For `folders`, the path may also be `patient/session/label/file`. For `clips`, each file or
        subfolder is one person. For `coswara` (github.com/iiscleap/Coswara-Data), the two ways in
        which each sound was recorded become sessions `a` and `b`. For `esc50`
        (github.com/karolpiczak/ESC-50), the clips of one source recording are one patient.

        ### Label files

        The format is recognised by content. A tool's own file is safer than its export, and
        subtitles and RTTM are not read.

        - Audacity: label tracks, also with point labels, spectral lines or decimal commas.
        - Praat: TextGrids, short or long. Empty intervals are not labels.
        - Raven: selection tables. One that covers several files needs `Begin File` or `Begin Path`,
          and `File Offset (s)`. A selection counts once, in the file where it begins.
        - ELAN: all tiers of an `.eaf`, with its media offset, or the text export. The export does
          not say whether the offset was added, so its times are taken as they are.
        - Label Studio: JSON, JSON-MIN and CSV. A task needs one annotation, or one marked as the
          ground truth. Only the full JSON says which region a choice such as partner belongs to.
          Predictions are not labels, and video timelines are refused.
        - Sonic Visualiser: `.svl`, or CSV in seconds, which lacks the layer's name.
        - DCASE event lists, and spreadsheets with a `start`, a `label`, and optionally an `end` or
          a `duration`.

        A label file that serves several recordings needs a file column, with a row for each
        recording that has no events. If a recording has several label files, an export such as
        `night.txt` is used before `.eaf`, `.svl`, `.xlsx` or `.json`.

        A file is refused if over a fifth of its labels lie past the end of the audio, or if their
        lengths suggest another unit than seconds. Point labels have no length, so a wrong unit in
        them is noticed only if they run past the end. A cough's point label gets 0.35 s.

        The phases of a cough are labelled `explosive`, `intermediate` and `voiced`, or `phase A` to
        `phase C`. A cough is the partner's if its tier, parent tier or `speaker` column says so. An
        empty label on a tier named `cough` or `partner` takes that name.
    """
    manifest = refuse_to_replace(out, ".csv", overwrite)
    if manifest.resolve() == Path(source).resolve():
        raise InputError(f"{manifest} is the source itself. Choose another --out.")
    require_range("others_per_clip", others_per_clip, 1)
    require_range("most_unlabelled", most_unlabelled, 0)
    require_range("duration_s", duration_s, 1, 30)

    import pandas as pd

    from coughnet.corpora import find_snippets
    from coughnet.corpora.cutting import Options
    from coughnet.data.cohort import open_cohort

    options = Options(
        label=label,
        licences=as_texts(licences),
        folds=folds,
        min_quality=min_quality,
        others_per_clip=others_per_clip,
        most_unlabelled=most_unlabelled,
        cough_labels=as_texts(cough_labels),
        other_labels=as_texts(other_labels),
        patient_pattern=patient_pattern,
        skip_bad=skip_bad,
        seed=seed,
        duration_s=duration_s,
    )
    found = find_snippets(layout, Path(source), options)
    with atomic(manifest) as scratch:
        write_csv(scratch, found.table(manifest.parent))
        try:
            cohort = open_cohort(scratch)
        except InputError as error:
            reason = str(error).replace(str(scratch), f"The manifest for {source}")
            raise InputError(reason) from error
    skipped = [(relative(path, manifest.parent), reason) for path, reason in found.skipped]
    record = manifest.with_suffix(".skipped.csv")
    write_csv(record, pd.DataFrame(skipped, columns=["path", "reason"]))
    coughs = int(cohort.rows["label"].sum())
    lines = [f"Wrote {manifest}: {coughs:,} coughs and {len(cohort) - coughs:,} other sounds."]
    if names := sorted(set(cohort.table["sound"][cohort.table["label"] == 0])):
        more = ", ..." if names[_MOST_SHOWN:] else "."
        lines.append(f"Taken as other sounds: {', '.join(names[:_MOST_SHOWN])}{more}")
    if skipped:
        short = [
            (path.relative_to(source) if path.is_relative_to(source) else path.name, reason)
            for path, reason in found.skipped
        ]
        lines.append(listed(f"Skipped (all are in {record}):", grouped(short)))
    summary = {"coughs": coughs, "others": len(cohort) - coughs, "skipped": skipped}
    overview = cohort.overview()
    return Result(manifest, summary, "\n".join(lines), overview, tuple(overview))


def check(manifest: StrPath, *, events: Sequence[StrPath] = (), skip_bad: bool = False) -> Result:
    """Check a manifest and its audio, and list its patients and every problem.

    Args:
        manifest: A snippet manifest (path, label, patient), or a recordings manifest with label
            tracks (path, patient, labels).
        events: Folders of `count` runs, or tables with the columns patient and events. The
            statistics then include each patient's total of sound events.
        skip_bad: List audio that cannot be read, but do not count it as a problem.

    Notes:
        Unreadable audio, unknown labels, starts past the end of a file, and the same audio under
        two patients are errors. Patients with one class, repeated snippets and digital silence are
        only listed. Every command reads its input by the rules below.

        ### Tables

        Text may be separated by commas, semicolons, tabs or `|`, in UTF-8, UTF-16 or an older
        encoding, which a warning names. Capitals and spaces in the header, title rows, empty rows
        and backslashes in paths make no difference. A merged cell applies to each of its rows. A
        missing column is looked for under other common names, such as `file`, `subject`, `onset` or
        `night`, and a message says which was taken.

        A comma in a number is a decimal comma. A time may be seconds, `1:02:03.5`, `2:03.5`, `12.5
        s` or an Excel time, and a header may give the unit, as in `Start (ms)`. `recorded_at` may
        be like `14 Mar 2026 22:30`, an Excel date, or two columns. What could mean two things is an
        error: `12:30`, `01/02/2026`, or both `P01` and `p01` as patients. `007` and `7` are two
        patients, with a warning.

        A label may also be `1` or `0`, `yes` or `no`, `true` or `false`, or `non-cough`. A cough is
        the partner's if a column such as `tier`, `speaker` or `is_partner` says so, unless that
        column never varies within a patient. A snippet that runs past the end of its file is padded
        with silence.

        In the tables that coughnet writes, text that a spreadsheet would run as a formula gets an
        apostrophe in front, and a byte of a file name that is not UTF-8 is written like `%FC`.
        coughnet undoes both when it reads them.

        ### Audio

        WAV, RF64, AIFF, CAF, FLAC, MP3, AAC, M4A, Ogg, Opus, WMA, AMR and 3GP are read whatever the
        extension says, and so is the first audio track of MP4, MOV, MKV, WebM, AVI and TS. URLs and
        playlists are refused. These faults are mended while decoding, and listed under `mended` in
        the summary:

        - If a header has no length or a wrong one, all the audio is read.
        - Of files that were joined end to end, all FLACs are read, but only the first WAV.
        - Around damaged packets, the audio keeps its true times. Only in a bare AAC file are later
          times too early.
        - Gaps of over 0.1 s in the timestamps are filled with silence.
        - A channel of time code is left out, and channels that would cancel each other get one
          polarity, before the channels are averaged.
        - An 8 Hz high-pass filter removes a DC offset of over 0.001 of full scale, unless it is
          small beside the background.

        A recording may have up to 168 hours and 64 channels, at 1 to 768 kHz. A table may have
        5,000,000 rows in 1 GiB. XML and JSON may have as many elements, in 64 levels, and no XML
        entities.
    """
    from coughnet.commands.wording import amounts
    from coughnet.data.cohort import survey
    from coughnet.data.leakage import under_two_patients
    from coughnet.data.sources import lists_recordings, open_manifest
    from coughnet.formats.tables import row_problems

    if whole := lists_recordings(Path(manifest)):  # Opening it names every problem.
        cohort, cure = open_manifest(manifest, skip_bad).cohort, ""
        problems: dict[int, str] = {}
    else:
        cohort, problems, cure = survey(Path(manifest), skip_bad)
        problems = problems | under_two_patients(cohort.rows)
    overview = cohort.overview()
    one_class = list(overview["patient"][(overview["coughs"] == 0) | (overview["others"] == 0)])
    labelled = cohort.rows.drop_duplicates(["recording", "start", "label"])
    torn = labelled[labelled.duplicated(["recording", "start"]) & (labelled["snippet"] != 0)]
    repeats = cohort.rows[cohort.rows.duplicated(["recording", "start", "label", "patient"])]
    rows = cohort.rows

    def places(numbers: Iterable[int]) -> list[str]:
        """Snippets that were cut from recordings have no rows of their own in the manifest."""
        if whole:
            return list(cohort.table["path"][rows["row"].isin(list(numbers)).to_numpy()].unique())
        return [f"row {n}" for n in numbers]

    remarks = {
        "These patients have only one class, and will get no AUC:": one_class,
        "These rows repeat a snippet but give it the opposite label:": places(torn["row"]),
        "These rows repeat a snippet, which then counts twice:": places(repeats["row"]),
        "These rows are digital silence:": places(rows["row"][rows["snippet"] == 0]),
        "These rows would be skipped:": cohort.skipped,
    }
    if whole:
        remarks["These recordings stand under two patients:"] = places(under_two_patients(rows))
    coughs = int(overview["coughs"].sum())
    lines = [
        f"{len(overview)} patient(s), {coughs:,} coughs and {len(cohort) - coughs:,} other sounds."
    ]
    statistics, table_lines = amounts(overview, as_paths(events))
    lines += table_lines
    if cohort.partner_coughs:
        lines.append(f"{cohort.partner_coughs} cough(s) of a partner belong to neither class.")
    lines += [listed(heading, items) for heading, items in remarks.items() if items]
    summary: dict[str, Any] = {
        "patients": len(overview),
        "coughs": coughs,
        "others": len(cohort) - coughs,
    }
    summary |= {
        "one_class_patients": one_class,
        "skipped": cohort.skipped,
        "mended": cohort.mended,
        "statistics": statistics,
    }
    result = Result(None, summary, "\n".join(lines), overview, tuple(overview))
    if problems:
        error = row_problems(Path(manifest), problems, cure)
        error.partial = result
        raise error
    cohort.require_snippets()
    return result
