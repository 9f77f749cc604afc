"""Recordings manifests: long recordings, whose they are, and their label files."""

import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from coughnet.audio.stream import audio_files
from coughnet.common.errors import InputError
from coughnet.common.text import encodable, tidy
from coughnet.formats.ids import check_ids, patient_from_path
from coughnet.formats.manifest import resolve_files, row_problems
from coughnet.formats.paths import local_path
from coughnet.formats.stamps import NAME, before_time, name_pattern, read_stamp
from coughnet.formats.tables import read_table

SUMMARY_AUDIO = "summary_audio"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})[ T]+(\d{1,2})(:.*)")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[_T -](\d\d)(\d\d)(\d\d)(Z?)")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}),? +(\d{1,2})(:.*)")
_DATED_FOLDER = re.compile(r"20\d\d([-_.]?)(0[1-9]|1[0-2])\1[0-3]\d")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    """One long recording, and whose it is.

    Attributes:
        name: The path as the user wrote it, which results repeat.
        time_source: Where `recorded_at` was found.
        time_note: Why no time was found, or what is doubtful about it.
    """

    file: Path
    name: str
    patient: str = ""
    session: str = ""
    labels: Path | None = None
    recorded_at: datetime | None = None
    time_source: str = ""
    time_note: str = ""

    def __post_init__(self) -> None:
        for text in ("name", "patient"):  # Either may come from a file name that is not UTF-8.
            object.__setattr__(self, text, encodable(getattr(self, text)))


def parse_time(text: str) -> datetime:
    """A date with a time of day. Raises ValueError, with the cure, where it could be misread."""
    cure = "write it like 2026-03-14 22:30"
    iso = match.expand(r"\1-\2-\3 \4:\5:\6\7") if (match := _COMPACT.fullmatch(text)) else text
    if match := _YEAR_LAST.fullmatch(text):
        first, mark, second, year, hour, rest = match.groups()
        day, month = (second, first) if int(second) > 12 else (first, second)
        if mark != "." and int(day) <= 12 and int(day) != int(month):
            raise ValueError(f"'{text}' could be day or month first; {cure}")
        iso = f"{year}-{month}-{day} {hour}{rest}"
    try:
        if not (match := _YEAR_FIRST.fullmatch(iso)):
            raise ValueError
        year, month, day, hour, rest = match.groups()
        if half := re.search(r" *([ap])m$", rest, re.IGNORECASE):
            hour, rest = str(int(hour) % 12 + 12 * (half[1] in "pP")), rest[: half.start()]
        return datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2} {hour:0>2}{rest}")
    except ValueError:
        raise ValueError(f"'{text}' is not a date with a time; {cure}") from None


def read_recordings(path: Path, need_labels: bool = False) -> list[Recording]:
    required = ["path", "patient", *(["labels"] if need_labels else [])]
    table = read_table(path, required, ["session", "labels", "recorded_at"])
    folder = path.absolute().parent
    problems: dict[int, str] = {}
    files = resolve_files(table["path"], folder, problems)
    check_ids(table, problems)
    recordings = []
    first_rows: dict[Path, int] = {}
    for row, cells in table.to_dict("index").items():
        if (first := first_rows.setdefault(files[row], row)) != row:
            problems.setdefault(row, f"{cells['path']} is in row {first} too; list it once")
        try:
            when = parse_time(cells["recorded_at"]) if cells.get("recorded_at") else None
        except ValueError as error:
            problems[row] = f"recorded_at {error}"
            continue
        labels = local_path(cells["labels"], folder) if cells.get("labels") else None
        session, source = cells.get("session", ""), "manifest" if when else ""
        recordings.append(
            Recording(files[row], cells["path"], cells["patient"], session, labels, when, source)
        )
    if problems:
        raise row_problems(path, problems)
    return recordings


def _loose(
    source: Path, patient: str | None, by_night: bool, passed_over: list[str] | None
) -> list[Recording]:
    """One audio file, or those of a folder, without the summaries of earlier counts.

    Args:
        by_night: A file's own name is no patient then, and neither is a folder named for a day.
            Such files get no patient yet.
    """
    if not source.is_dir():
        return [Recording(source, str(source), patient or ("" if by_night else source.stem))]

    def owner(name: Path) -> str:
        unsorted = not name.parts[1:] or _DATED_FOLDER.fullmatch(name.parts[0])
        return patient or ("" if by_night and unsorted else patient_from_path(name))

    names = (file.relative_to(source) for file in audio_files(source, passed_over))
    return [
        Recording(source / name, str(source / name), owner(name))
        for name in names
        if name.parent.name != SUMMARY_AUDIO
    ]


def _named_for_their_folder(
    recordings: list[Recording], pattern: re.Pattern[str] | None
) -> list[Recording]:
    """Give the files without a patient to their folder, if they can all be one person's."""
    owners, beginnings = {}, dict[Path, dict[str, str]]()
    for each in (each for each in recordings if not each.patient):
        parents = Path(os.path.normpath(each.file.absolute())).parents
        folder = next(folder for folder in parents if not _DATED_FOLDER.fullmatch(folder.name))
        owners[each.file] = tidy(folder.name) or "patient"
        if (beginning := before_time(each.file.stem, pattern)) is not None:
            beginnings.setdefault(folder, {}).setdefault(beginning, each.file.name)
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


def _stamped(recording: Recording, pattern: re.Pattern[str] | None) -> Recording:
    if recording.recorded_at:
        return recording
    stamp = read_stamp(recording.file, pattern)
    return replace(
        recording, recorded_at=stamp.when, time_source=stamp.source, time_note=stamp.note
    )


def _without_running_numbers(recordings: list[Recording]) -> list[Recording]:
    """`20260314_0007` is a time only if another of the patient's names cannot be a number."""

    def may_be_number(each: Recording) -> bool:
        when = each.recorded_at
        if each.time_source != NAME or when is None or when.hour or not when.minute:
            return False
        return bool(re.search(rf"00{when.minute:02}(?!\d)", each.file.stem)) and not when.second

    clocked = {r.patient for r in recordings if r.time_source == NAME and not may_be_number(r)}
    note = "has a number after the date in its name, which could be a time or a running number"
    return [
        replace(each, recorded_at=None, time_source="", time_note=note)
        if may_be_number(each) and each.patient not in clocked
        else each
        for each in recordings
    ]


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
    by_night = pattern is not None or (recorded_at or "").lower() == "auto"
    typed = None if by_night else recorded_at
    tables = [source for source in sources if source.suffix.lower() in _TABLE_SUFFIXES]
    if tables and (patient or typed):
        raise InputError(f"Put the patient and the time into {tables[0]}, not on the command line.")
    try:
        when = parse_time(typed) if typed else None
    except ValueError as error:
        raise InputError(f"--recorded-at {error}, or give auto.") from None
    found: dict[Path, Recording] = {}
    folders: dict[str, set[Path]] = {}
    for source in sources:
        by_subfolder = source.is_dir() and not patient
        for recording in (
            read_recordings(source)
            if source in tables
            else _loose(source, patient, by_night, passed_over)
        ):
            new = found.setdefault(recording.file.resolve(), recording) is recording
            if new and by_subfolder and recording.patient:
                folders.setdefault(recording.patient, set()).add(source)
    if joined := [name for name, places in folders.items() if len(places) > 1]:
        _log.warning(
            "'%s' is taken as one patient, with files in both %s and %s. If those folders are "
            "different patients, give the folder above them instead.",
            *(joined[0], *sorted(folders[joined[0]])[:2]),
        )
    if not found:
        raise InputError("There is no audio file to count. Check the paths.")
    if when and len(found) > 1:
        raise InputError(
            "A time for --recorded-at fits one file only. For several files, give --recorded-at "
            "auto or a recordings manifest."
        )
    # Two manifests may use one name for different files, and results must keep them apart.
    names = Counter(recording.name for recording in found.values())
    recordings = [
        replace(recording, name=str(file)) if names[recording.name] > 1 else recording
        for file, recording in found.items()
    ]
    if when:
        return [replace(recordings[0], recorded_at=when, time_source="--recorded-at")]
    if by_night:
        timed = [_stamped(each, pattern) for each in _named_for_their_folder(recordings, pattern)]
        return _without_running_numbers(timed)
    return recordings
