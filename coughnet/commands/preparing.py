"""`prepare`, `check` and `corpus`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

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
from coughnet.common.runs import RunFolder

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
        patient_pattern: A regular expression that finds the patient's id in each file's path below
            the folder.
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
    from coughnet.models.audit import audit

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
    warnings = audit(replace(cohort, path=manifest), found.tracks)
    skipped = [(relative(path, manifest.parent), reason) for path, reason in found.skipped]
    skipped_file = manifest.with_suffix(".skipped.csv")
    write_csv(skipped_file, pd.DataFrame(skipped, columns=["path", "reason"]))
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
        lines.append(listed(f"Skipped (all are in {skipped_file}):", grouped(short)))
    summary = {"coughs": coughs, "others": len(cohort) - coughs, "skipped": skipped}
    summary["warnings"] = warnings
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
    """
    from coughnet.commands.wording import amounts
    from coughnet.data.cohort import survey
    from coughnet.data.leakage import under_two_patients
    from coughnet.data.sources import lists_recordings, open_manifest
    from coughnet.formats.tables import row_problems
    from coughnet.models.audit import audit

    if of_recordings := lists_recordings(Path(manifest)):  # Opening it names every problem.
        source = open_manifest(manifest, skip_bad)
        cohort, tracks, cure = source.cohort, source.tracks, ""
        problems: dict[int, str] = {}
    else:
        cohort, problems, cure = survey(Path(manifest), skip_bad)
        problems, tracks = problems | under_two_patients(cohort.rows), []
    warnings = audit(cohort, tracks)
    overview = cohort.overview()
    one_class = list(overview["patient"][(overview["coughs"] == 0) | (overview["others"] == 0)])
    repeats = cohort.rows[cohort.rows.duplicated(["recording", "start", "label", "patient"])]
    rows = cohort.rows

    def places(numbers: Iterable[int]) -> list[str]:
        """Snippets that were cut from recordings have no rows of their own in the manifest."""
        if of_recordings:
            return list(cohort.table["path"][rows["row"].isin(list(numbers)).to_numpy()].unique())
        return [f"row {n}" for n in numbers]

    remarks = {
        "These patients have only one class, and will get no AUC:": one_class,
        "These rows repeat a snippet, which then counts twice:": places(repeats["row"]),
        "These rows are digital silence:": places(rows["row"][rows["snippet"] == 0]),
        "These rows would be skipped:": cohort.skipped,
    }
    if of_recordings:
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
    summary = {
        "patients": len(overview),
        "coughs": coughs,
        "others": len(cohort) - coughs,
        "one_class_patients": one_class,
        "skipped": cohort.skipped,
        "mended": cohort.mended,
        "warnings": warnings,
        "statistics": statistics,
    }
    result = Result(None, summary, "\n".join(lines), overview, tuple(overview))
    if problems:
        error = row_problems(Path(manifest), problems, cure)
        error.partial = result
        raise error
    cohort.require_snippets()
    return result


def corpus(
    name: Literal["coughvid", "ami"],
    clone: StrPath,
    *,
    labels: StrPath | None = None,
    out: StrPath = "runs/corpus",
    overwrite: bool = False,
) -> Result:
    """Make the manifests behind the manual's figures from a clone of a public corpus.

    It writes the recordings manifests train.csv, test.csv and final.csv, with Audacity label
    tracks. They point to the audio in the clone, so keep that.

    Args:
        name: coughvid for roneelsharan/CoughSegmentation, or ami for paulleamy/paulleamy.github.io.
        clone: The top folder of that repository.
        labels: For ami: Annotations_master.csv of paulleamy/AMI-Cough-Annotations.
        out: The folder to write into.
        overwrite: Replace the run in the folder.
    """
    if name not in ("coughvid", "ami"):
        raise InputError(f"There is no corpus '{name}'. Use coughvid or ami.")
    if (name == "ami") != (labels is not None):
        raise InputError("Give --labels Annotations_master.csv for ami, and none for coughvid.")
    files = ["train.csv", "test.csv", "final.csv", "labels", "audio"]
    run = RunFolder(out, "corpus", files, overwrite)

    from coughnet.corpora.published import ami, coughvid

    found = coughvid(Path(clone)) if labels is None else ami(Path(clone), Path(labels))
    lacking = grouped(found.lacking)
    if not found.entries:
        raise InputError(listed(f"{clone} has no recording:", lacking, "Give the top folder."))
    run.start()
    table = found.write(run.path)
    lines = [listed("Skipped what needs these files:", lacking)] if lacking else []
    if (table["coughs"] != table["published_coughs"]).any():
        lines.append("The parts differ from the published ones, and so will your figures.")
    lines.append(f"Manifests: {run.path}")
    skipped = [f"{file} {reason}" for file, reason in found.lacking]
    summary = run.finish({"corpus": name, "parts": table.to_dict("records"), "skipped": skipped})
    return Result(run.path, summary, "\n".join(lines), table, tuple(table.columns))
