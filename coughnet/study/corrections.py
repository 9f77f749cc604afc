"""Corrections: label tracks whose events differ from the model's, stored by their recording."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from coughnet.common.errors import InputError, examples, listed
from coughnet.common.files import atomic
from coughnet.common.hashing import text_mark
from coughnet.common.text import key
from coughnet.detection.whose import WHOSE_CODES
from coughnet.formats.labels import Event, track_text
from coughnet.formats.manifest import class_of
from coughnet.formats.recordings import Recording
from coughnet.formats.references import require_fit
from coughnet.formats.vocabulary import UNCLEAR_CURE, Track, read_track
from coughnet.metrics.events import match_onsets
from coughnet.models.speakers import PARTNER, PATIENT
from coughnet.study.findings import FIELDS, WHOSE, Entry
from coughnet.study.ledger import Ledger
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
