"""What has happened to a study's files since its last count."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from coughnet.audio.decode import AudioError
from coughnet.audio.folders import list_folder
from coughnet.common.files import relative
from coughnet.formats.ids import folded
from coughnet.formats.manifest import ID_PREFIX
from coughnet.formats.recordings import Recording
from coughnet.formats.series import PART
from coughnet.study.corrections import Corrections
from coughnet.study.findings import Entry
from coughnet.study.ledger import Ledger, Sighting
from coughnet.study.members import Member
from coughnet.study.snippets import is_snippet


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


def inherited(
    corrections: Corrections, entries: Iterable[Entry], members: Sequence[Member]
) -> dict[str, bytes]:
    """A file that was converted or tagged takes over the correction of the one it replaces."""
    ledger, texts = corrections.ledger, corrections.texts
    present = {member.entry.content for member in members}
    began = {s.content: s.recorded_at for s in ledger.sightings if s.content not in present}
    left = {
        (entry.sound, began[entry.content]): texts[entry.content]
        for entry in entries
        if entry.content in texts and entry.content in began
    }
    known = {record.content for record in ledger.tracks.values()} | set(texts)
    new = [member for member in members if left and member.entry.content not in known]
    said = {m.entry.content: (m.entry.sound, str(m.recording.recorded_at or "")) for m in new}
    return {content: left[key] for content, key in said.items() if key in left}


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
