"""The files of a study: those that are given, those that were deleted, and what has changed."""

import re
from collections import Counter, defaultdict
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.audio.decode import AudioError
from coughnet.audio.stream import stream
from coughnet.common.files import relative
from coughnet.compute.threads import map_on_threads
from coughnet.data.leakage.signatures import Copy, find_copies, signature_of
from coughnet.detection.attribution import PARTNER
from coughnet.formats.ids import folded
from coughnet.formats.paths import ID_PREFIX, KEPT_SNIPPET
from coughnet.formats.recordings import Recording
from coughnet.formats.start_times import PART
from coughnet.study.findings import StoredFindings, given_to
from coughnet.study.index import FileRecord, StudyIndex

SNIPPETS = "snippets"
_SIGNED_RATE = 8000
_LOSSLESS = (".wav", ".flac")


@dataclass(frozen=True)
class StudyFile:
    """A recording of the study, with the hash of its content.

    Attributes:
        recording: What is said of it: its file, name, patient and start time.
        path: Its file, relative to the study's folder.
        content: The hash of the file's bytes, by which the study knows it.
        deleted: Whether its audio is gone, and only its snippets are left.
    """

    recording: Recording
    path: str
    content: str
    deleted: bool = False


@dataclass(frozen=True)
class CountedFile:
    """A `StudyFile` once it is counted. Every table is derived from a list of these alone.

    Attributes:
        threshold: That of its detector.
        labels: Its label track, relative to the study's folder.
        correction: If a person corrected that track, its coughs as rows of `FIELDS`.
        model: What the tables call its detector.
    """

    recording: Recording
    path: str
    findings: StoredFindings
    threshold: float
    labels: str = ""
    correction: np.ndarray | None = None
    deleted: bool = False
    model: str = ""

    @property
    def content(self) -> str:
        return self.findings.content

    @property
    def corrected(self) -> bool:
        return self.correction is not None

    @property
    def all_coughs(self) -> np.ndarray:
        """The corrected coughs, or else the model's, with those of a partner."""
        return self.findings.coughs if self.correction is None else self.correction

    @cached_property
    def coughs(self) -> np.ndarray:
        """The coughs that count as the patient's."""
        return self.all_coughs[~given_to(PARTNER, self.all_coughs)]


def is_snippet(file: Path) -> bool:
    return file.parent.name == SNIPPETS and bool(re.fullmatch(KEPT_SNIPPET, file.name))


def study_files(
    index: StudyIndex, recordings: Sequence[Recording]
) -> tuple[list[StudyFile], list[str]]:
    """The given recordings and the study's deleted ones, and a line for each unreadable one."""
    # The folders that are given may hold the snippets of this count, or of another.
    recordings = [each for each in recordings if not is_snippet(each.file)]
    contents, files, unread = index.hash_files([each.file for each in recordings]), [], {}
    kept = {(record.path, record.content): record for record in index.records if record.kept}
    rows = Counter(each.file for each in recordings)
    for recording, content in zip(recordings, contents, strict=True):
        path = relative(recording.file, index.folder)
        expected = recording.audio_id.removeprefix(ID_PREFIX)
        if isinstance(content, AudioError):
            unread[path, expected] = recording, content.reason
        elif expected != content and ((path, expected) in kept or rows[recording.file] > 1):
            unread[path, expected] = recording, "no longer holds the audio that its row describes"
        else:
            files.append(StudyFile(_as_part(recording, kept.get((path, content))), path, content))
    given, names = {file.content for file in files}, {file.recording.name for file in files}
    deleted = [r for r in index.records if r.content not in given and index.is_deleted(r)]
    for record in reversed(deleted):  # A path that was used twice means its last recording.
        recording = record.recording(index.folder)
        row = unread.pop((record.path, record.content), None)
        if not (row or recording.file.exists()):
            row = unread.pop((record.path, ""), None)
        if not (row or record.current):
            continue
        if row:  # A manifest may still correct the patient and start of a deleted file.
            listed = row[0]
            recording = replace(recording, patient=listed.patient, session=listed.session)
            if listed.time_source == "manifest":
                recording = replace(recording, recorded_at=listed.recorded_at)
        name = f"{record.name} ({record.content[:8]})" if record.name in names else record.name
        files.append(StudyFile(replace(recording, name=name), record.path, record.content, True))
        names.add(name)
    skipped = [f"{recording.name} {reason}" for recording, reason in unread.values()]
    return _in_order(files) if deleted else files, skipped


def _as_part(recording: Recording, record: FileRecord | None) -> Recording:
    """Give a later part of a split recording its stored start, as the first may be deleted."""
    if record is None or record.time_source != PART or recording.time_source in ("manifest", PART):
        return recording
    began = datetime.fromisoformat(record.recorded_at)
    return replace(recording, recorded_at=began, time_source=PART, time_note="")


def _in_order(files: Sequence[StudyFile]) -> list[StudyFile]:
    """Sort given and deleted files together by name, with one spelling for each patient."""
    ids = {folded(name): name for name in sorted({f.recording.patient for f in files})[::-1]}
    return [
        replace(f, recording=replace(f.recording, patient=ids[folded(f.recording.patient)]))
        for f in sorted(files, key=lambda file: Path(file.recording.name))
    ]


def superseded(files: Sequence[CountedFile]) -> set[str]:
    """The hashes of the deleted files that a given file replaces: a conversion, or a fuller copy.

    The two have the same patient, stem and start time, and the given one is no shorter. Without a
    start time, they must share the very same cough.
    """

    def keys(file: CountedFile) -> list[tuple[Any, ...]]:
        recording, coughs = file.recording, file.findings.coughs
        signs = [recording.recorded_at] if recording.recorded_at else map(bytes, coughs)
        return [(recording.patient, recording.file.stem, sign) for sign in signs]

    if not (deleted := [file for file in files if file.deleted]):
        return set()
    given = {key: f.findings.seconds for f in files if not f.deleted for key in keys(f)}
    return {
        f.content for f in deleted for key in keys(f) if given.get(key, 0) >= f.findings.seconds
    }


def update_records(
    index: StudyIndex, files: Sequence[CountedFile], dropped: set[str], corrected: Container[str]
) -> dict[str, list[str]]:
    """Put these files into the index, and return notices of those that left or changed patient.

    Args:
        dropped: The hashes of the `superseded` files, whose snippets no longer stand for them.
        corrected: The hashes of the recordings that have a correction.
    """
    now, before = defaultdict[str, set[str]](set), defaultdict[str, set[str]](set)
    for file in files:
        now[file.content].add(folded(file.recording.patient))
    for record in (record for record in index.records if record.patient):
        before[record.content].add(record.patient)
    absent = [replace(r, current=False) for r in index.records if r.content not in now]
    names = {file.path: file.recording.name for file in files}
    index.records = [replace(r, kept=r.kept and r.content not in dropped) for r in absent]
    index.records += [_record(file, index.keep_snippets is not None) for file in files]
    index.unlisted = {content: who for content, who in index.unlisted.items() if content not in now}
    return {
        "no_longer_given": sorted(record.path for record in absent),
        "replaced": [
            f"{names[record.path]}: the earlier audio "
            + (f"began at {record.recorded_at}" if record.recorded_at else "was counted")
            + (", and had a corrected track" if record.content in corrected else "")
            for record in absent
            if record.path in names
        ],
        "refiled": [
            f"{file.recording.name} was {min(earlier)}'s, and is {file.recording.patient}'s"
            for file in files
            if (earlier := before[file.content]) and not file.findings.silent
            if now[file.content].isdisjoint(map(folded, earlier))
        ],
    }


def _record(file: CountedFile, kept: bool) -> FileRecord:
    own = file.recording
    described = own.name, own.patient, own.session, str(own.recorded_at or ""), own.time_source
    return FileRecord(file.content, file.path, file.findings.file.stem, *described, kept)


def needing_signatures(files: Sequence[StudyFile], keeps_snippets: bool) -> set[str]:
    """The hashes of the recordings that need a signature, by which their copies are recognised.

    Start times show copies too, and a signature costs about as much as counting a quiet night. So
    only patients with an untimed file get them. A patient's only file needs one if snippets are
    kept, since its copy may come when it is gone.
    """
    untimed = {file.recording.patient for file in files if not file.recording.recorded_at}
    counts = Counter(file.recording.patient for file in files)
    patients = {patient for patient in untimed if counts[patient] > 1 or keeps_snippets}
    return {file.content for file in files if file.recording.patient in patients}


def add_signatures(files: Sequence[CountedFile], needed: Container[str]) -> None:
    """Read those recordings again that need a signature now, but were counted without."""

    def sign(file: CountedFile) -> None:
        with suppress(AudioError):
            blocks = stream(file.recording.file, _SIGNED_RATE)
            file.findings.store_signature(signature_of(blocks, _SIGNED_RATE))

    at_hand = {f.content: f for f in files if f.content in needed and not f.deleted}
    if lacking := [f for f in at_hand.values() if not f.findings.signature_file.exists()]:
        list(map_on_threads(sign, lacking, "Looking for copies"))


def without_copies(files: Sequence[CountedFile]) -> tuple[list[CountedFile], list[str]]:
    """Leave out each file without a start time whose audio lies in another of its patient's.

    Also return a line for each such file that still exists. Where both have a start time, the
    timeline decides.
    """

    def rank(at: int) -> tuple[bool, bool, bool]:
        """Of two copies of one length, the first with the highest rank is counted."""
        own = files[at].recording
        return bool(own.recorded_at), files[at].corrected, own.file.suffix.lower() in _LOSSLESS

    originals: dict[int, int] = {}
    by_patient = defaultdict[str, list[int]](list)
    for at, file in enumerate(files):
        by_patient[file.recording.patient].append(at)
    for places in by_patient.values():
        if len(places) == 1 or all(files[at].recording.recorded_at for at in places):
            continue
        for copy in _copies([files[at].findings for at in places]):
            part, whole = places[copy.part], places[copy.whole]
            if copy.same:
                whole, part = sorted(sorted((part, whole)), key=rank, reverse=True)
            if not files[part].recording.recorded_at and whole not in originals:
                originals[part] = whole
    lines = [
        f"{files[part].recording.name} is in {files[whole].recording.name}"
        + (", and its correction is not used" if files[part].corrected else "")
        for part, whole in sorted(originals.items())
        if not files[part].deleted
    ]
    return [file for at, file in enumerate(files) if at not in originals], lines


def _copies(findings: Sequence[StoredFindings]) -> list[Copy]:
    """The pairs of recordings that have exactly the same coughs, or whose signatures match."""
    copies, alike = [], defaultdict[str, list[int]](list)
    for at, each in enumerate(findings):
        if not each.silent:
            copies += [Copy(at, other, 0.0, True) for other in alike[each.sound_fingerprint]]
            alike[each.sound_fingerprint].append(at)
    signatures = (each.signature_file for each in findings)
    return copies + find_copies([f.read_bytes() if f.exists() else b"" for f in signatures])


def same_audio(files: Sequence[CountedFile]) -> list[str]:
    """A line for each recording that is counted twice, under two patients or at two times."""
    copies = defaultdict(list)
    for file in files:
        if not file.findings.silent:
            copies[file.findings.sound_fingerprint].append(file.recording)
    return [
        " and ".join(f"{each.name} (patient {each.patient})" for each in same)
        for same in copies.values()
        if len({(each.patient, each.recorded_at or each.name) for each in same}) > 1
    ]
