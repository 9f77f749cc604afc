"""Corrections: label tracks whose events differ from the model's, stored by their recording."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from coughnet.common.errors import InputError, examples, listed
from coughnet.common.files import atomic
from coughnet.common.hashing import text_mark
from coughnet.common.runs import is_run
from coughnet.common.text import key
from coughnet.corpora.references import require_fit
from coughnet.detection.attribution import WHOSE_CODES
from coughnet.formats.labels import Event, read_labels, track_text
from coughnet.formats.labels.vocabulary import UNCLEAR_CURE, Track, read_track
from coughnet.formats.manifest import class_of
from coughnet.formats.recordings import Recording
from coughnet.metrics.events import match_onsets
from coughnet.models.speakers import PARTNER, PATIENT
from coughnet.study.files import Member, exact_spans
from coughnet.study.findings import FIELDS, WHOSE, Entry, read_entries
from coughnet.study.index import Ledger, TrackRecord
from coughnet.study.notices import Notices

LABELS, CORRECTIONS = "labels", "corrections"
CHECKED = "checked"
"""A label that marks a track as a person's, even if all the model's coughs were right."""

_SAME_COUGH_S = 0.1


def track_file(folder: Path, stem: str) -> Path:
    return folder / LABELS / f"{stem}.txt"


def read_if_there(file: Path) -> bytes | None:
    try:
        return file.read_bytes()
    except (FileNotFoundError, IsADirectoryError):
        return None


def write_bytes(file: Path, text: bytes) -> None:
    with atomic(file) as scratch:
        scratch.write_bytes(text)


class Corrections:
    """The copies in `corrections/`, which no count deletes.

    Attributes:
        texts: By the content of their recording.
    """

    def __init__(self, ledger: Ledger, notices: Notices) -> None:
        self.ledger, self.notices, self.folder = ledger, notices, ledger.folder / CORRECTIONS
        self.texts = {file.stem: file.read_bytes() for file in self.folder.glob("[!.]*.txt")}

    def file(self, content: str) -> Path:
        return self.folder / f"{content}.txt"

    def in_tracks(self, contents: Iterable[str] | None = None) -> dict[str, dict[Path, bytes]]:
        """By content, where it has a track in `labels/`: those that are not the model's."""
        ledger, found, problems = self.ledger, dict[str, dict[Path, bytes]](), []
        wanted = None if contents is None else set(contents)
        sightings = {each.content: each for each in ledger.sightings}
        for stem, record in ledger.tracks.items():
            file = track_file(ledger.folder, stem)
            if wanted is not None and record.content not in wanted:
                continue
            if (text := read_if_there(file)) is None:
                continue
            theirs = found.setdefault(record.content, {})
            if text == self.texts.get(record.content):
                theirs[file] = text
            elif text_mark(text) != record.written:
                seen = sightings[record.content]
                audio = replace(seen.recording(ledger.folder), name=seen.name or seen.path)
                try:
                    if _events_mark(_read(file, audio, record.seconds)) != record.written:
                        theirs[file] = text
                except InputError as error:
                    problems.append(str(error))
        if problems:
            raise InputError(listed("Some corrected tracks cannot be used:", problems))
        return found

    def collect(self) -> None:
        """Store whatever a person has changed in the tracks since they were last read."""
        for content, tracks in self.in_tracks().items():
            new = {text: file for file, text in tracks.items() if text != self.texts.get(content)}
            if len(new) > 1:  # The first layout gave each copy of a recording its own track.
                heading = "These tracks describe the same audio, but were corrected differently:"
                raise InputError(listed(heading, [*map(str, new.values())], "Keep one of them."))
            if new:
                self.store(content, next(iter(new)))
            elif not tracks and content in self.texts:
                stem = next(s for s, each in self.ledger.tracks.items() if each.content == content)
                self.notices["track_notes"].append(
                    f"{track_file(self.ledger.folder, stem)} holds the model's coughs again, so "
                    f"those are counted; your correction is in {self._set_aside(content)}"
                )
                self.file(content).unlink()
                del self.texts[content]

    def store(self, content: str, text: bytes) -> None:
        if content in self.texts:
            self._set_aside(content)
        write_bytes(self.file(content), text)
        self.texts[content] = text

    def _set_aside(self, content: str) -> Path:
        text = self.texts[content]
        write_bytes(file := self.folder / "earlier" / f"{content}-{text_mark(text)[:8]}.txt", text)
        return file

    def coughs(self, track: Path, recording: Recording, entry: Entry) -> np.ndarray:
        """A corrected track's rows of `FIELDS`. A cough that was added has no score or levels."""
        labels = _read(track, recording, entry.seconds)
        people = {PATIENT: labels.coughs, PARTNER: labels.partner if entry.attributed else []}
        said = sorted((e.start, e.end, WHOSE_CODES[who]) for who in people for e in people[who])
        spans = np.reshape([each for each in said if each[0] < entry.seconds], (-1, 3))
        if late := [f"{start:g} s" for start, _, _ in said[len(spans) :]]:
            self.notices["uncounted_labels"].append(
                f"{track} has {len(late)} cough(s) past the end of its audio, at {examples(late)}"
            )
        words = {each.label for each in labels.others if class_of(each.label) is None}
        if unknown := sorted(f"'{word}'" for word in words if key(word) != CHECKED):
            self.notices["uncounted_labels"].append(
                f"{track} has labels that were taken for other sounds: {', '.join(unknown)}"
            )
        coughs = np.full((len(spans), len(FIELDS)), np.nan)
        coughs[:, :2] = spans[:, :2]
        kept, found = match_onsets(coughs, entry.coughs, _SAME_COUGH_S).T
        coughs[kept, 2:] = entry.coughs[found, 2:]
        if entry.attributed:
            coughs[:, WHOSE] = spans[:, 2]
        return coughs


def _read(file: Path, recording: Recording, seconds: float) -> Track:
    try:
        track = read_track(file, recording.file)
    except InputError as error:
        cure = "Rename it to 'cough' or 'other'."
        raise InputError(str(error).replace(UNCLEAR_CURE, cure)) from error
    require_fit(track, seconds, replace(recording, labels=file))
    return track


def _events_mark(track: Track) -> str:
    """The same for a track that was only saved again, by whichever program."""
    events = [Event(round(e.start, 3), round(e.end, 3), e.label.lower()) for e in track.as_written]
    return text_mark(track_text(events).encode())


def strays(ledger: Ledger) -> list[Path]:
    """The files in `labels/` that are no recording's track."""
    known = {f"{stem}.txt" for stem in ledger.tracks}
    return sorted(f for f in ledger.folder.glob(f"{LABELS}/[!.]*") if f.name not in known)


def saved_elsewhere(folder: Path, members: Sequence[Member]) -> list[str]:
    """A line for each edited track that was exported beside its recording, or above `labels/`.

    It is told from a person's own labels by a cough with the very times that the model gave.
    """
    lines = []
    for member in members:
        audio, track = member.recording.file, folder / member.labels
        names = {f"{audio.stem}.txt", track.name}
        for file in sorted(home / name for home in {audio.parent, folder} for name in names):
            if file != member.recording.labels and file.is_file():
                with suppress(InputError):
                    events = read_labels(file)
                    spans = {(round(each.start, 3), round(each.end, 3)) for each in events}
                    if spans & exact_spans(member.entry.coughs) and events != read_labels(track):
                        lines.append(f"{file} looks like a correction of {track}")
    return lines


def borrow_corrections(
    corrections: Corrections, given: list[tuple[Recording, str]]
) -> dict[str, bytes]:
    """By content: the corrections of other counts, whose tracks a manifest names."""
    own, borrowed = corrections.ledger.folder.resolve(), {}
    named: dict[Path, dict[str, Recording]] = defaultdict(dict)
    for recording, content in given:
        if recording.labels and recording.labels.parent.name == LABELS:
            named[recording.labels.parents[1]][content] = recording
    for folder, recordings in named.items():
        if folder.resolve() == own or not is_run(folder, "count"):
            continue
        theirs = Corrections(Ledger.read(folder, read_entries(folder)), corrections.notices)
        tracks = theirs.in_tracks(recordings)
        for content, recording in recordings.items():
            edited = tracks.get(content, {}).values()
            text = next(iter(edited), None) if content in tracks else theirs.texts.get(content)
            if text is None and content not in tracks:
                problem = "is missing, or was not written for this audio"
            elif text is not None and corrections.texts.get(content, text) != text:
                problem = f"differs from the correction that {corrections.ledger.folder} has"
            else:
                if text is not None and content not in corrections.texts:
                    borrowed[content] = text
                continue
            corrections.notices["unused_tracks"].append(f"{recording.labels} {problem}")
    return borrowed


def write_tracks(
    corrections: Corrections, entries: Mapping[str, Entry], borrowed: Mapping[str, bytes]
) -> dict[str, str]:
    """Give each recording its track, save the ledger, and return the stems by content.

    The tracks must just have been collected, so that none holds anything that is not stored. One
    is removed before the ledger changes and written after, so it never passes for a correction.
    """
    ledger, notes = corrections.ledger, corrections.notices["track_notes"]
    before, folder = ledger.tracks, ledger.folder
    records = {record.content: record for record in before.values()}
    records |= {content: TrackRecord.of(entry) for content, entry in entries.items()}
    stems = _stems(corrections, records)
    seen = {each.content: each.name or each.path for each in ledger.sightings}
    removed = {}
    for stem, record in before.items():
        content, file = record.content, track_file(folder, stem)
        renamed, stored = stems[content] != stem, corrections.texts.get(content)
        if stored is None:
            outdated = record != records[content] or content in borrowed
        else:
            outdated = (text := read_if_there(file)) != stored
            if text is None:
                notes.append(
                    f"{file} was gone, and is restored with your correction; to count the model's "
                    f"coughs instead, delete both it and {corrections.file(content)}"
                )
            elif renamed and not outdated:
                notes.append(
                    f"{file} is taken as the correction of {seen[content]}, and is now "
                    f"{stems[content]}.txt, since its name fits another file too"
                )
        if renamed or outdated:
            removed[content] = read_if_there(file)
            file.unlink(missing_ok=True)
    for content in borrowed.keys() & entries.keys():
        corrections.store(content, borrowed[content])
    ledger.tracks = {stem: records[content] for content, stem in stems.items()}
    ledger.save()
    for content, stem in stems.items():
        if not (file := track_file(folder, stem)).exists():
            own = entries[content].track.encode() if content in entries else removed.get(content)
            if (text := corrections.texts.get(content, own)) is not None:
                write_bytes(file, text)
        if content in corrections.texts and content not in entries:
            notes.append(f"{file} is not used, since the audio that it corrects is not given")
    for file in strays(ledger):
        fits = [each for each in ledger.sightings if each.stem.casefold() == file.stem.casefold()]
        meant = " or ".join(f"{s.name or s.path} (track {stems[s.content]}.txt)" for s in fits)
        problem = f"may be meant for {meant}" if fits else "is no recording's track"
        corrections.notices["unused_tracks"].append(f"{file} {problem}")
    return stems


def _stems(corrections: Corrections, records: Mapping[str, TrackRecord]) -> dict[str, str]:
    """A track keeps its name, at first its recording's, until that fits another recording too.

    Audacity proposes the recording's own name, so a file under a shared one could be either's.
    """
    ledger, claims = corrections.ledger, defaultdict[str, set[str]](set)
    own = {each.content: each.stem for each in reversed(ledger.sightings)}
    held = {record.content: stem for stem, record in reversed(ledger.tracks.items())}
    for each in ledger.sightings:
        claims[each.stem.casefold()].add(each.content)
    for stem, record in ledger.tracks.items():
        claims[stem.casefold()].add(record.content)
    others = {file.name.casefold(): read_if_there(file) for file in strays(ledger)}

    def free(stem: str, content: str) -> bool:
        if (name := f"{stem}.txt".casefold()) in others:  # Ours still, if the ledger was lost.
            text, expected = others[name], corrections.texts.get(content)
            if text is None or text_mark(text) != (
                records[content].written if expected is None else text_mark(expected)
            ):
                return False
        return claims[stem.casefold()] <= {content}

    stems = {}
    for content in records:
        stem, longer = held.get(content, own[content]), f"{own[content]}-{content[:8]}"
        while not free(stem, content):
            stem, longer = longer, f"{longer}x"
        stems[content] = stem
    return stems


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
