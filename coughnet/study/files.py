"""The rows of a study: all that its tables are derived from."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.audio.decode import AudioError
from coughnet.audio.folders import list_folder
from coughnet.common.files import relative
from coughnet.formats.ids import folded
from coughnet.formats.paths import ID_PREFIX, KEPT_SNIPPET
from coughnet.formats.recordings import Recording
from coughnet.formats.start_times import PART
from coughnet.models.speakers import PARTNER
from coughnet.study.findings import Entry, given_to
from coughnet.study.index import Ledger, Sighting

SNIPPETS = "snippets"


@dataclass(frozen=True)
class Member:
    """One file of a study: what is said of it, what was found in it, and what a person corrected.

    Attributes:
        path: Its audio, from the study's folder; likewise `labels` is its track.
        correction: The coughs of its corrected track, as rows of `FIELDS`.
        deleted: Whether its audio is gone, and only snippets are left.
    """

    recording: Recording
    path: str
    entry: Entry
    threshold: float
    labels: str = ""
    correction: np.ndarray | None = None
    deleted: bool = False

    @property
    def corrected(self) -> bool:
        return self.correction is not None

    @property
    def all_coughs(self) -> np.ndarray:
        return self.entry.coughs if self.correction is None else self.correction

    @cached_property
    def coughs(self) -> np.ndarray:
        """Those that count as the patient's."""
        return self.all_coughs[~given_to(PARTNER, self.all_coughs)]


def same_audio(members: Sequence[Member]) -> list[str]:
    """A line for each recording that counts twice. A copy at the same time is only an overlap.

    The very same sounds show the same audio too, in another format or with other tags.
    """
    alike = defaultdict(list)
    for member in members:
        if not member.entry.silent:
            alike[member.entry.sound].append(member.recording)
    return [
        " and ".join(f"{each.name} (patient {each.patient})" for each in files)
        for files in alike.values()
        if len({(each.patient, each.recorded_at or each.name) for each in files}) > 1
    ]


def exact_spans(coughs: np.ndarray) -> set[tuple[float, ...]]:
    return set(map(tuple, coughs[:, :2].round(3).tolist()))


def misplaced_corrections(members: Sequence[Member]) -> list[str]:
    """A line for each correction that has none of its own model's coughs, but another file's."""
    corrected = ((m, exact_spans(m.all_coughs)) for m in members if m.corrected)
    suspects = [(m, own) for m, own in corrected if own.isdisjoint(exact_spans(m.entry.coughs))]
    owners = {span: m for m in members if suspects for span in exact_spans(m.entry.coughs)}
    return [
        f"{member.labels}, of {member.recording.name}, has coughs that were found in {name}"
        for member, own in suspects
        for name, shared in Counter(owners[s].recording.name for s in own if s in owners).items()
        if shared > 1
    ]


@dataclass(frozen=True)
class File:
    """A recording that was given, or whose snippets stand in for it."""

    recording: Recording
    path: str
    content: str
    deleted: bool = False


def only_snippets_left(folder: Path, sources: Sequence[Path]) -> bool:
    """Whether the sources are folders without audio, and the study goes on without any."""
    return Ledger.read(folder).keep_snippets is not None and all(
        source.is_dir() and not list_folder(source).audio for source in sources
    )


def is_deleted(ledger: Ledger, seen: Sighting) -> bool:
    """Whether a recording left its snippets, and is no longer where it was."""
    return seen.kept and ledger.identify([seen.file(ledger.folder)]) != [seen.content]


def identified(ledger: Ledger, recordings: Sequence[Recording]) -> tuple[list[File], list[str]]:
    """The study's files, and why the other recordings cannot be read."""
    # The folders that are given may hold the snippets of this count, or of another.
    recordings = [each for each in recordings if not is_snippet(each.file)]
    contents, files, unread = ledger.identify([each.file for each in recordings]), [], {}
    kept = {(seen.path, seen.content): seen for seen in ledger.sightings if seen.kept}
    rows = Counter(each.file for each in recordings)
    for recording, content in zip(recordings, contents, strict=True):
        path = relative(recording.file, ledger.folder)
        meant = recording.audio_id.removeprefix(ID_PREFIX)
        if isinstance(content, AudioError):
            unread[path, meant] = recording, content.reason
        elif meant != content and ((path, meant) in kept or rows[recording.file] > 1):
            unread[path, meant] = recording, "no longer holds the audio that its row describes"
        else:
            files.append(File(_as_part(recording, kept.get((path, content))), path, content))
    given, names = {file.content for file in files}, {file.recording.name for file in files}
    deleted = [s for s in ledger.sightings if s.content not in given and is_deleted(ledger, s)]
    for seen in reversed(deleted):  # A path that was used twice means its last recording.
        recording = seen.recording(ledger.folder)
        row = unread.pop((seen.path, seen.content), None)
        if not (row or recording.file.exists()):
            row = unread.pop((seen.path, ""), None)
        if row:  # A manifest may correct it still.
            said = row[0]
            recording = replace(recording, patient=said.patient, session=said.session)
            if said.time_source == "manifest":
                recording = replace(recording, recorded_at=said.recorded_at)
        name = f"{seen.name} ({seen.content[:8]})" if seen.name in names else seen.name
        files.append(File(replace(recording, name=name), seen.path, seen.content, True))
        names.add(name)
    skipped = [f"{recording.name} {reason}" for recording, reason in unread.values()]
    return _merged(files) if deleted else files, skipped


def _as_part(recording: Recording, seen: Sighting | None) -> Recording:
    """A later part keeps the start that it got from the parts before it, which may be deleted."""
    if seen is None or seen.time_source != PART or recording.time_source in ("manifest", PART):
        return recording
    began = datetime.fromisoformat(seen.recorded_at)
    return replace(recording, recorded_at=began, time_source=PART, time_note="")


def _merged(files: Sequence[File]) -> list[File]:
    """Deleted files take their place among the others, with one spelling for each patient."""
    ids = {folded(name): name for name in sorted({f.recording.patient for f in files})[::-1]}
    return [
        replace(
            file, recording=replace(file.recording, patient=ids[folded(file.recording.patient)])
        )
        for file in sorted(files, key=lambda file: Path(file.recording.name))
    ]


def superseded(members: Sequence[Member]) -> set[str]:
    """Deleted audio gives way to a file like it and no shorter: a conversion, or a whole copy."""

    def marks(member: Member) -> list[tuple[Any, ...]]:
        """Without a start time, only the very same cough shows that it is the same recording."""
        said, coughs = member.recording, member.entry.coughs
        signs = [said.recorded_at] if said.recorded_at else map(bytes, coughs)
        return [(said.patient, said.file.stem, sign) for sign in signs]

    if not any(each.deleted for each in members):
        return set()
    given = {mark: m.entry.seconds for m in members if not m.deleted for mark in marks(m)}
    return {
        each.entry.content
        for each in members
        if each.deleted and any(given.get(mark, 0) >= each.entry.seconds for mark in marks(each))
    }


def note_sightings(
    ledger: Ledger, members: Sequence[Member], dropped: set[str], corrected: Mapping[str, bytes]
) -> dict[str, list[str]]:
    """Bring the ledger up to date, and name what has left the tables or changed hands."""
    now, before = defaultdict[str, set[str]](set), defaultdict[str, set[str]](set)
    for member in members:
        now[member.entry.content].add(folded(member.recording.patient))
    for seen in (seen for seen in ledger.sightings if seen.patient):
        before[seen.content].add(seen.patient)
    absent = [seen for seen in ledger.sightings if seen.content not in now]
    kept, names = ledger.keep_snippets is not None, {m.path: m.recording.name for m in members}
    ledger.sightings = [replace(s, kept=s.kept and s.content not in dropped) for s in absent]
    ledger.sightings += [Sighting.of(m.recording, m.path, m.entry, kept) for m in members]
    return {
        "no_longer_given": sorted(seen.path for seen in absent),
        "replaced": [
            f"{names[seen.path]}: the earlier audio "
            + (f"began at {seen.recorded_at}" if seen.recorded_at else "was counted")
            + (", and had a corrected track" if seen.content in corrected else "")
            for seen in absent
            if seen.path in names
        ],
        "refiled": [
            f"{member.recording.name} was {min(earlier)}'s, and is {member.recording.patient}'s"
            for member in members
            if (earlier := before[member.entry.content]) and not member.entry.silent
            if now[member.entry.content].isdisjoint(map(folded, earlier))
        ],
    }


def is_snippet(file: Path) -> bool:
    return file.parent.name == SNIPPETS and bool(re.fullmatch(KEPT_SNIPPET, file.name))
