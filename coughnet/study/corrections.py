"""Each recording's label track in `labels/`, and the corrections that people make in them.

A track is a correction if its events differ from those that the model wrote. It is then copied to
`corrections/` under its recording's content hash, so that it follows that audio.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from coughnet.common.errors import InputError, examples, listed
from coughnet.common.files import atomic
from coughnet.common.hashing import short_hash
from coughnet.common.runs import is_run
from coughnet.common.text import key
from coughnet.corpora.references import require_fit
from coughnet.detection.attribution import PARTNER, PATIENT, WHOSE_CODES
from coughnet.formats.labels import Event, read_labels, track_text
from coughnet.formats.labels.vocabulary import UNCLEAR_CURE, Track, read_track
from coughnet.formats.manifest import class_of
from coughnet.formats.recordings import Recording
from coughnet.metrics.events import match_onsets
from coughnet.study.files import CountedFile, StudyFile
from coughnet.study.findings import FIELDS, WHOSE, StoredFindings
from coughnet.study.index import StudyIndex, TrackRecord
from coughnet.study.notices import Notices
from coughnet.study.upgrade import open_index

LABELS, CORRECTIONS = "labels", "corrections"
CHECKED = "checked"
"""A label that marks a track as a person's, even if all the model's coughs were right."""

_SAME_COUGH_S = 0.1
_BLANK = b" \t\r\n\0\xef\xbb\xbf\xff\xfe"  # With the bytes of any byte order mark.
_NO_COUGHS = f"To say that a recording has no cough, leave only the label '{CHECKED}' in its track"


def track_file(folder: Path, stem: str) -> Path:
    return folder / LABELS / f"{stem}.txt"


def _read_if_there(file: Path) -> bytes | None:
    try:
        return file.read_bytes()
    except (FileNotFoundError, IsADirectoryError):
        return None


def _write_bytes(file: Path, text: bytes) -> None:
    with atomic(file) as scratch:
        scratch.write_bytes(text)


class Corrections:
    """The copies of corrected tracks in `corrections/`, which no count deletes.

    Attributes:
        texts: Each corrected track's bytes, by its recording's content hash.
    """

    def __init__(self, index: StudyIndex, notices: Notices) -> None:
        self.index, self.notices, self.folder = index, notices, index.folder / CORRECTIONS
        self.texts = {file.stem: file.read_bytes() for file in self.folder.glob("[!.]*.txt")}

    def file(self, content: str) -> Path:
        return self.folder / f"{content}.txt"

    def in_tracks(self, contents: Iterable[str] | None = None) -> dict[str, dict[Path, bytes]]:
        """The files in `labels/` that differ from the model's, with their bytes, by content hash.

        A recording whose track is unchanged has an empty dictionary, and one without a track none.
        """
        index, found, problems = self.index, dict[str, dict[Path, bytes]](), []
        wanted = None if contents is None else set(contents)
        records = {each.content: each for each in index.records}
        for stem, record in index.tracks.items():
            file = track_file(index.folder, stem)
            if wanted is not None and record.content not in wanted:
                continue
            if (text := _read_if_there(file)) is None:
                continue
            if self._is_failed_export(text, record):
                continue
            edited = found.setdefault(record.content, {})
            if text == self.texts.get(record.content):
                edited[file] = text
            elif short_hash(text) != record.written:
                last = records[record.content]
                audio = replace(last.recording(index.folder), name=last.name or last.path)
                try:
                    if _events_hash(_read_track(file, audio, record.seconds)) != record.written:
                        edited[file] = text
                except InputError as error:
                    problems.append(str(error))
        if problems:
            raise InputError(listed("Some corrected tracks cannot be used:", problems))
        return found

    def _is_failed_export(self, text: bytes, record: TrackRecord) -> bool:
        """Whether a track is empty, though the stored correction or else the model's is not."""
        if text.strip(_BLANK):
            return False
        stored = self.texts.get(record.content)
        return record.written != short_hash(b"") if stored is None else bool(stored.strip(_BLANK))

    def collect(self) -> None:
        """Store whatever a person has changed in the tracks, and remove those that were emptied."""
        for stem, record in self.index.tracks.items():
            text = _read_if_there(file := track_file(self.index.folder, stem))
            if text is not None and self._is_failed_export(text, record):
                file.unlink()
                self.notices["track_notes"].append(
                    f"{file} was empty, as a failed export leaves it, and is written again. "
                    f"{_NO_COUGHS}"
                )
        for content, tracks in self.in_tracks().items():
            new = {text: file for file, text in tracks.items() if text != self.texts.get(content)}
            if len(new) > 1:
                heading = "These tracks describe the same audio, but were corrected differently:"
                raise InputError(listed(heading, [*map(str, new.values())], "Keep one of them."))
            if new:
                self.store(content, next(iter(new)))
            elif not tracks and content in self.texts:
                stem = next(s for s, each in self.index.tracks.items() if each.content == content)
                self.notices["track_notes"].append(
                    f"{track_file(self.index.folder, stem)} holds the model's coughs again, so "
                    f"those are counted; your correction is in {self._set_aside(content)}"
                )
                self.file(content).unlink()
                del self.texts[content]

    def store(self, content: str, text: bytes) -> None:
        if content in self.texts:
            self._set_aside(content)
        _write_bytes(self.file(content), text)
        self.texts[content] = text

    def _set_aside(self, content: str) -> Path:
        """Keep a correction that is about to be replaced in `corrections/earlier/`."""
        text = self.texts[content]
        _write_bytes(
            file := self.folder / "earlier" / f"{content}-{short_hash(text)[:8]}.txt", text
        )
        return file

    def coughs(self, track: Path, file: CountedFile) -> np.ndarray:
        """A corrected track's rows of `FIELDS`. A cough that was added has no score or levels."""
        findings = file.findings
        if not self.texts[file.content].strip(_BLANK):
            self.notices["track_notes"].append(
                f"{track} is empty, and an earlier coughnet took that for a correction. If its "
                f"export failed, delete both it and {self.file(file.content)}. {_NO_COUGHS}"
            )
        labels = _read_track(track, file.recording, findings.seconds)
        people = {PATIENT: labels.coughs, PARTNER: labels.partner if findings.attributed else []}
        said = sorted((e.start, e.end, WHOSE_CODES[who]) for who in people for e in people[who])
        spans = np.reshape([each for each in said if each[0] < findings.seconds], (-1, 3))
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
        kept, found = match_onsets(coughs, findings.coughs, _SAME_COUGH_S).T
        coughs[kept, 2:] = findings.coughs[found, 2:]
        if findings.attributed:
            coughs[:, WHOSE] = spans[:, 2]
        return coughs


def _read_track(file: Path, recording: Recording, seconds: float) -> Track:
    try:
        track = read_track(file, recording.file)
    except InputError as error:
        cure = "Rename it to 'cough' or 'other'."
        raise InputError(str(error).replace(UNCLEAR_CURE, cure)) from error
    require_fit(track, seconds, replace(recording, labels=file))
    return track


def _events_hash(track: Track) -> str:
    """A hash of a track's events, which does not change when a program saves it again."""
    events = [Event(round(e.start, 3), round(e.end, 3), e.label.lower()) for e in track.as_written]
    return short_hash(track_text(events).encode())


def stray_tracks(index: StudyIndex) -> list[Path]:
    """The files in `labels/` that are no recording's track."""
    known = {f"{stem}.txt" for stem in index.tracks}
    return sorted(f for f in index.folder.glob(f"{LABELS}/[!.]*") if f.name not in known)


def saved_elsewhere(folder: Path, files: Sequence[CountedFile]) -> list[str]:
    """A line for each edited track that was exported beside its recording, or above `labels/`.

    It is told from a person's own labels by coughs with the very times that the model gave. A few
    hundred labels have one such by chance, so it must be over a tenth of the shorter list.
    """
    lines = []
    for file in files:
        audio, track = file.recording.file, folder / file.labels
        names, found = {f"{audio.stem}.txt", track.name}, _spans(file.findings.coughs)
        for other in sorted(home / name for home in {audio.parent, folder} for name in names):
            if other != file.recording.labels and other.is_file():
                with suppress(InputError):
                    events = read_labels(other)
                    spans = {(round(each.start, 3), round(each.end, 3)) for each in events}
                    copied = len(spans & found) > min(len(spans), len(found)) / 10
                    if copied and events != read_labels(track):
                        lines.append(f"{other} looks like a correction of {track}")
    return lines


def misplaced_corrections(files: Sequence[CountedFile]) -> list[str]:
    """A line for each correction that has none of its own file's coughs, but another file's."""
    corrected = ((file, _spans(file.all_coughs)) for file in files if file.corrected)
    suspects = [(f, own) for f, own in corrected if own.isdisjoint(_spans(f.findings.coughs))]
    owners = {span: f for f in files if suspects for span in _spans(f.findings.coughs)}
    return [
        f"{file.labels}, of {file.recording.name}, has coughs that were found in {name}"
        for file, own in suspects
        for name, shared in Counter(owners[s].recording.name for s in own if s in owners).items()
        if shared > 1
    ]


def _spans(coughs: np.ndarray) -> set[tuple[float, ...]]:
    return set(map(tuple, coughs[:, :2].round(3).tolist()))


def borrow_corrections(corrections: Corrections, files: Sequence[StudyFile]) -> dict[str, bytes]:
    """By content hash, the corrections of other studies whose tracks a manifest names."""
    own, borrowed = corrections.index.folder.resolve(), {}
    named: dict[Path, dict[str, Recording]] = defaultdict(dict)
    for file in files:
        if (track := file.recording.labels) and track.parent.name == LABELS:
            named[track.parents[1]][file.content] = file.recording
    for folder, recordings in named.items():
        if folder.resolve() == own or not is_run(folder, "count"):
            continue
        theirs = Corrections(open_index(folder), corrections.notices)
        tracks = theirs.in_tracks(recordings)
        for content, recording in recordings.items():
            edited = tracks.get(content, {}).values()
            text = next(iter(edited), None) if content in tracks else theirs.texts.get(content)
            if text is None and content not in tracks:
                problem = "is missing, or was not written for this audio"
            elif text is not None and corrections.texts.get(content, text) != text:
                problem = f"differs from the correction that {corrections.index.folder} has"
            else:
                if text is not None and content not in corrections.texts:
                    borrowed[content] = text
                continue
            corrections.notices["unused_tracks"].append(f"{recording.labels} {problem}")
    return borrowed


def write_tracks(
    corrections: Corrections, found: Mapping[str, StoredFindings], borrowed: Mapping[str, bytes]
) -> dict[str, str]:
    """Give each recording its track, save the index, and return the tracks' stems by content hash.

    Call `Corrections.collect` first, so that no track holds an edit that is not stored. An outdated
    track is removed before the index changes, and written after. So a run that is cut off leaves
    none that could pass for a correction.

    Args:
        found: The findings of the recordings that are in the tables, by content hash.
        borrowed: Corrections to take over from other files, by content hash.
    """
    index, notes = corrections.index, corrections.notices["track_notes"]
    before, folder = index.tracks, index.folder
    tracks = {record.content: record for record in before.values()}
    tracks |= {content: TrackRecord.of(findings) for content, findings in found.items()}
    stems = _track_stems(corrections, tracks)
    names = {each.content: each.name or each.path for each in index.records}
    removed = {}
    for stem, record in before.items():
        content, file = record.content, track_file(folder, stem)
        renamed, stored = stems[content] != stem, corrections.texts.get(content)
        if stored is None:
            outdated = record != tracks[content] or content in borrowed
        else:
            outdated = (text := _read_if_there(file)) != stored
            if text is None:
                notes.append(
                    f"{file} was gone, and is restored with your correction; to count the model's "
                    f"coughs instead, delete both it and {corrections.file(content)}"
                )
            elif renamed and not outdated:
                notes.append(
                    f"{file} is taken as the correction of {names[content]}, and is now "
                    f"{stems[content]}.txt, since its name fits another file too"
                )
        if renamed or outdated:
            removed[content] = _read_if_there(file)
            file.unlink(missing_ok=True)
    for content in borrowed.keys() & found.keys():
        corrections.store(content, borrowed[content])
    index.tracks = {stem: tracks[content] for content, stem in stems.items()}
    index.save()
    for content, stem in stems.items():
        if not (file := track_file(folder, stem)).exists():
            own = found[content].track.encode() if content in found else removed.get(content)
            if (text := corrections.texts.get(content, own)) is not None:
                _write_bytes(file, text)
        if content in corrections.texts and content not in found:
            notes.append(f"{file} is not used, since the audio that it corrects is not given")
    for file in stray_tracks(index):
        fits = [each for each in index.records if each.stem.casefold() == file.stem.casefold()]
        meant = " or ".join(f"{s.name or s.path} (track {stems[s.content]}.txt)" for s in fits)
        problem = f"may be meant for {meant}" if fits else "is no recording's track"
        corrections.notices["unused_tracks"].append(f"{file} {problem}")
    return stems


def _track_stems(corrections: Corrections, tracks: Mapping[str, TrackRecord]) -> dict[str, str]:
    """Name each track after its recording, with a suffix once that name fits another one too.

    Audacity proposes the recording's own name, so a file under a shared name could be either's.
    """
    index, claims = corrections.index, defaultdict[str, set[str]](set)
    own = {each.content: each.stem for each in reversed(index.records)}
    held = {record.content: stem for stem, record in reversed(index.tracks.items())}
    for each in index.records:
        claims[each.stem.casefold()].add(each.content)
    for stem, record in index.tracks.items():
        claims[stem.casefold()].add(record.content)
    others = {file.name.casefold(): _read_if_there(file) for file in stray_tracks(index)}

    def free(stem: str, content: str) -> bool:
        if (name := f"{stem}.txt".casefold()) in others:  # Ours still, if the index was lost.
            text, expected = others[name], corrections.texts.get(content)
            if text is None or short_hash(text) != (
                tracks[content].written if expected is None else short_hash(expected)
            ):
                return False
        return claims[stem.casefold()] <= {content}

    stems = {}
    for content in tracks:
        stem, longer = held.get(content, own[content]), f"{own[content]}-{content[:8]}"
        while not free(stem, content):
            stem, longer = longer, f"{longer}x"
        stems[content] = stem
    return stems


def inherit_corrections(
    corrections: Corrections, stored: Iterable[StoredFindings], files: Sequence[CountedFile]
) -> dict[str, bytes]:
    """By content hash, the correction that a converted or re-tagged file takes over.

    It comes from a file that has left the study, and had the same coughs and start time.
    """
    index, texts = corrections.index, corrections.texts
    present = {file.content for file in files}
    began = {r.content: r.recorded_at for r in index.records if r.content not in present}
    left = {
        (findings.sound_fingerprint, began[findings.content]): texts[findings.content]
        for findings in stored
        if findings.content in texts and findings.content in began
    }
    known = {record.content for record in index.tracks.values()} | set(texts)
    keys = {
        file.content: (file.findings.sound_fingerprint, str(file.recording.recorded_at or ""))
        for file in files
        if left and file.content not in known
    }
    return {content: left[key] for content, key in keys.items() if key in left}
