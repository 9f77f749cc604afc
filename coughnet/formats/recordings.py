"""Long recordings with their patients, start times and label files, from manifests or folders."""

import functools
import logging
import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import pandas as pd

from coughnet.audio.folders import audio_files
from coughnet.common.errors import InputError, examples
from coughnet.common.runs import is_run
from coughnet.common.text import TRUTHS, encodable, key, tidy
from coughnet.formats import ids
from coughnet.formats.columns import seconds_column
from coughnet.formats.dates import parse_time
from coughnet.formats.paths import AUDIO_ID, local_path, resolve_files
from coughnet.formats.start_times import TimeClues, read_clues, start_times
from coughnet.formats.start_times.names import name_pattern
from coughnet.formats.tables import read_table, row_problems

SUMMARY_AUDIO = "summary_audio"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_SPAN = ("labelled_from", "labelled_to")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    """One long recording, and whose it is.

    Attributes:
        name: The path as the user wrote it, which results repeat.
        time_source: Where `recorded_at` was found.
        time_note: Why no time was found, or what is doubtful about it.
        audio_id: The audio that its row describes, if a count wrote that row.
        labelled_s: The start and end of the part that the label file speaks for.
    """

    file: Path
    name: str
    patient: str = ""
    session: str = ""
    labels: Path | None = None
    recorded_at: datetime | None = None
    time_source: str = ""
    time_note: str = ""
    audio_id: str = ""
    labelled_s: tuple[float, float] = (0.0, math.inf)

    def __post_init__(self) -> None:
        for text in ("name", "patient"):  # Either may come from a file name that is not UTF-8.
            object.__setattr__(self, text, encodable(getattr(self, text)))


def read_recordings(path: Path, need_labels: bool = False) -> list[Recording]:
    """The rows of a recordings manifest. Raises `InputError` with the problems of all rows.

    With `need_labels`, the rows whose track is only a study's own guess are left out.
    """
    required = ["path", "patient", *(["labels"] if need_labels else [])]
    table = read_table(path, required, ["session", "labels", "recorded_at", "corrected", *_SPAN])
    folder = path.absolute().parent
    problems: dict[int, str] = {}
    spans = _labelled_spans(table, problems)
    if need_labels:
        table = _without_guesses(table, path)
    files = resolve_files(table["path"], folder, problems)
    ids.check_ids(table, problems)
    recordings = []
    first_rows: dict[tuple[Path, str], int] = {}
    for row, cells in table.to_dict("index").items():
        # A count that keeps snippets lists a path once for each recording that it has held.
        audio_id = cells.get(AUDIO_ID, "")
        held = files[row], "" if need_labels else audio_id
        if (first := first_rows.setdefault(held, row)) != row:
            problems.setdefault(row, f"{cells['path']} is in row {first} too; list it once")
        try:
            when = parse_time(cells["recorded_at"]) if cells.get("recorded_at") else None
        except ValueError as error:
            problems[row] = f"recorded_at {error}"
            continue
        labels = local_path(cells["labels"], folder) if cells.get("labels") else None
        session, source = cells.get("session", ""), "manifest" if when else ""
        fields = cells["path"], cells["patient"], session, labels, when, source
        recordings.append(Recording(files[row], *fields, audio_id=audio_id, labelled_s=spans[row]))
    if problems:
        raise row_problems(path, problems)
    return recordings


def _labelled_spans(
    table: pd.DataFrame, problems: dict[int, str]
) -> dict[int, tuple[float, float]]:
    """Each row's labelled span in seconds. An empty cell stands for that end of the recording."""
    cells, headers = table.reindex(columns=list(_SPAN), fill_value=""), table.attrs["headers"]
    first, last = (seconds_column(cells[name], headers.get(name, name), problems) for name in _SPAN)
    last = last.mask(cells["labelled_to"] == "", math.inf)
    for row in table.index[last <= first]:
        problems[row] = "labelled_to is not after labelled_from; give seconds into the file"
    return dict(zip(table.index, zip(first, last, strict=True), strict=True))


def _without_guesses(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Leave out the rows that have a study's uncorrected track, as this table or the study says."""

    def uncorrected(rows: pd.DataFrame) -> list[bool]:
        return [TRUTHS.get(key(cell)) is False for cell in rows.get("corrected", [""] * len(rows))]

    @functools.cache
    def guesses_of(study: Path) -> set[Path]:
        if not (is_run(study, "count") and (study / "recordings.csv").is_file()):
            return set()
        rows = read_table(study / "recordings.csv", ["labels"], ["corrected"])
        return {local_path(name, study).resolve() for name in rows["labels"][uncorrected(rows)]}

    tracks = [local_path(name, path.absolute().parent).resolve() for name in table["labels"]]
    guessed = pd.Series([each in guesses_of(each.parent.parent) for each in tracks], table.index)
    guessed |= pd.Series(uncorrected(table), table.index)
    cure = "Correct a track, or add the label 'checked' to one that is right, and count again."
    if guessed.all():
        raise InputError(f"{path} has no labels, but only tracks with the model's guesses. {cure}")
    if guessed.any():
        _log.warning(
            "%d recording(s) of %s are left out, as their tracks hold the model's guesses with no "
            "correction. %s",
            *(guessed.sum(), path, cure),
        )
    return table[~guessed]


def _without_manifest(
    source: Path, patient: str | None, find_times: bool, passed_over: list[str] | None
) -> list[Recording]:
    """The recordings of one audio file or of a folder, without the summaries of earlier counts.

    Args:
        find_times: Files are named for their times, so neither their names nor folders that are
            named for a time or made by a recorder give a patient. Such files get none yet.
    """
    if not source.is_dir():
        return [Recording(source, str(source), patient or ("" if find_times else source.stem))]

    def owner(name: Path) -> str:
        if find_times and not patient:
            return tidy(ids.patient_folder(name.parts[:-1]) or "")
        return patient or ids.patient_from_path(name)

    names = (file.relative_to(source) for file in audio_files(source, passed_over))
    return [
        Recording(source / name, str(source / name), owner(name))
        for name in names
        if name.parent.name != SUMMARY_AUDIO
    ]


def _with_folder_as_patient(
    recordings: list[Recording], clues: dict[Path, TimeClues]
) -> list[Recording]:
    """Give the files without a patient to their folder, if they can all be one person's."""
    owners, beginnings = {}, dict[Path, dict[str, str]]()
    for each in (each for each in recordings if not each.patient):
        parents = Path(os.path.normpath(each.file.absolute())).parents
        folder = next(folder for folder in parents if ids.is_own_folder(folder.parts, -1))
        owners[each.file] = tidy(folder.name) or "patient"
        if named := clues[each.file].named:
            beginnings.setdefault(folder, {}).setdefault(named.before, each.file.name)
    for folder, names in beginnings.items():
        if len(names) > 1:
            first, second, *_ = names.values()
            raise InputError(
                f"{folder} holds {first} and {second}, which may be two patients' files. Give "
                "each patient a subfolder, or name the one patient with --patient."
            )
    if owners:
        shown = ", ".join(f"'{name}'" for name in list(dict.fromkeys(owners.values()))[:5])
        _log.info("Took the folder's name as the patient (%s). --patient gives another.", shown)
    return [replace(each, patient=owners.get(each.file, each.patient)) for each in recordings]


def _with_one_spelling(recordings: list[Recording]) -> list[Recording]:
    """One spelling for ids that differ only in case or spacing, whatever the order of the files."""
    spellings: dict[str, str] = {}
    for name in sorted({each.patient for each in recordings}):
        if (first := spellings.setdefault(ids.folded(name), name)) != name:
            _log.warning(
                "'%s' and '%s' are taken as one patient, '%s'. If they are two, rename one.",
                *(first, name, first),
            )
    return [replace(each, patient=spellings[ids.folded(each.patient)]) for each in recordings]


def _warn_of_doubtful_folders(sources: dict[str, set[Path]]) -> None:
    """Warn of patients whose names were taken from folders that may not be theirs."""
    if joined := [name for name, places in sources.items() if len(places) > 1]:
        _log.warning(
            "'%s' is taken as one patient, with files in both %s and %s. If those are "
            "different patients, give each a folder with a name of its own, and count the folder "
            "above them.",
            *(joined[0], *sorted(sources[joined[0]])[:2]),
        )
    elif odd := [f"'{name}'" for name in sources if ids.may_name_no_one(name)]:
        _log.warning(
            "These folders are each taken as one patient, but may be cards or batches: %s. If "
            "they are, give each patient a folder, or give --patient or a recordings manifest.",
            examples(odd),
        )
    ids.warn_of_padding(sources)


def _warn_of_subfolders(source: Path, recordings: Sequence[Recording]) -> None:
    """Warn of a folder like `Leeds`, whose own subfolders look more like ids than it does."""
    inner: dict[str, set[str]] = {}
    for each in recordings:
        folders = [tidy(name) for name in each.file.relative_to(source).parts[:-1]]
        if each.patient in folders:
            name = ids.patient_folder(folders[folders.index(each.patient) + 1 :]) or ""
            numbered = name[-1:].isdigit() and not ids.may_name_no_one(name)
            if numbered and ids.id_digits(each.patient) < max(ids.id_digits(name), 1):
                inner.setdefault(each.patient, set()).add(name)
    for patient in (patient for patient, names in inner.items() if len(names) > 1):
        _log.warning(
            "'%s' is taken as one patient, but has the subfolders %s. If those are the patients, "
            "give '%s' itself to count, or a recordings manifest.",
            *(patient, examples(sorted(inner[patient])), patient),
        )


def _with_start_times(recordings: list[Recording], clues: dict[Path, TimeClues]) -> list[Recording]:
    untimed = [each for each in recordings if each.file in clues]
    found = start_times([clues[each.file] for each in untimed], [each.patient for each in untimed])
    starts = {each.file: start for each, start in zip(untimed, found, strict=True)}
    return [
        replace(each, recorded_at=start.when, time_source=start.source, time_note=start.note)
        if (start := starts.get(each.file))
        else each
        for each in recordings
    ]


def _are_other_audio(one: Recording, other: Recording) -> bool:
    """Whether two rows of one path say that it held different recordings."""
    return bool(one.audio_id and other.audio_id and one.audio_id != other.audio_id)


def gather_recordings(
    sources: Sequence[Path],
    patient: str | None,
    recorded_at: str | None,
    passed_over: list[str] | None = None,
) -> list[Recording]:
    """The recordings that audio files, folders and manifests name, each once.

    Args:
        recorded_at: The time of a single file, `auto`, or the pattern of the times in the names.
        passed_over: A list to add what is passed over in folders to.
    """
    pattern = name_pattern(recorded_at) if recorded_at and "%" in recorded_at else None
    find_times = pattern is not None or (recorded_at or "").lower() == "auto"
    typed = None if find_times else recorded_at
    tables = [source for source in sources if source.suffix.lower() in _TABLE_SUFFIXES]
    if tables and (patient or typed):
        raise InputError(f"Put the patient and the time into {tables[0]}, not on the command line.")
    try:
        when = parse_time(typed) if typed else None
    except ValueError as error:
        raise InputError(f"--recorded-at {error}, or give auto.") from None
    found: dict[Path, list[Recording]] = {}
    folders: dict[str, set[Path]] = {}
    for source in sources:
        by_subfolder = source.is_dir() and not patient
        own = (
            read_recordings(source)
            if source in tables
            else _without_manifest(source, patient, find_times, passed_over)
        )
        if by_subfolder:
            _warn_of_subfolders(source, own)
        for recording in own:
            same = found.setdefault(recording.file.resolve(), [])
            if not all(_are_other_audio(recording, each) for each in same):
                continue
            same.append(recording)
            if by_subfolder and recording.patient:
                site = ids.site_of(recording.file.relative_to(source), recording.patient)
                folders.setdefault(recording.patient, set()).add(source / site)
    _warn_of_doubtful_folders(folders)
    if not found:
        raise InputError("There is no audio file to count. Check the paths.")
    if when and len(found) > 1:
        raise InputError(
            "A time for --recorded-at fits one file only. For several files, give --recorded-at "
            "auto or a recordings manifest."
        )
    # Two manifests may use one name for different files, and results must keep them apart.
    names = Counter(same[0].name for same in found.values())
    recordings = [
        replace(recording, name=str(file)) if names[recording.name] > 1 else recording
        for file, same in found.items()
        for recording in same
    ]
    if when:
        return [replace(recordings[0], recorded_at=when, time_source="--recorded-at")]
    if not find_times:
        return _with_one_spelling(recordings)
    clues = {r.file: read_clues(r.file, pattern) for r in recordings if not r.recorded_at}
    return _with_start_times(_with_one_spelling(_with_folder_as_patient(recordings, clues)), clues)
