"""Long recordings with label files."""

import bisect
import logging
import math
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from coughnet.audio.folders import list_folder
from coughnet.audio.onsets import STEP_S, Sound, find_sounds
from coughnet.common.errors import InputError, listed
from coughnet.common.hashing import generator
from coughnet.common.text import read_bytes, tidy
from coughnet.corpora.cutting import (
    AUDIBLE_DB,
    FoundSnippets,
    Options,
    file_envelope,
    lengthened,
    sharpest,
    window_start,
)
from coughnet.corpora.references import References, require_fit
from coughnet.formats.ids import patient_by_pattern, patient_from_path, require_a_person_each
from coughnet.formats.labels import Event
from coughnet.formats.labels.vocabulary import Track, Vocabulary
from coughnet.formats.recordings import Recording, read_recordings

_EXPORT_SUFFIXES = (".txt", ".textgrid", ".csv", ".tsv", ".ann", ".lab")
# These often lie beside their own export, and count only where there is none.
_PROJECT_SUFFIXES = (".eaf", ".svl", ".xlsx", ".json")
_LABEL_ENDING = re.compile(r"(\.table\..*|[._-]labels?)$")
_REDRAWS = 8

_log = logging.getLogger(__name__)


def labelled(source: Path, options: Options) -> FoundSnippets:
    """From a recordings manifest, or a folder where each label file is named like its audio."""
    snippets = FoundSnippets()
    if source.is_dir():
        found = _pair_files(source, options, snippets.skipped)
    else:
        found = read_recordings(source, True)
    references = References(found, Vocabulary(options.cough_labels, options.other_labels))
    tracks, problems = [], []

    def unusable(recording: Recording, error: InputError) -> FoundSnippets:
        problems.append(str(error))
        return FoundSnippets(skipped=[(recording.file, f"has an unusable label file: {error}")])

    def require_usable() -> None:
        if problems and not options.skip_bad:
            cure = "Mend them, or add --skip-bad to go on without these recordings."
            heading = "Some label files cannot be used:"
            raise InputError(listed(heading, sorted(set(problems)), cure))

    def cut(pair: tuple[Recording, Track]) -> FoundSnippets:
        recording, track = pair
        level = file_envelope(recording.file)
        try:
            require_fit(track, len(level) * STEP_S, recording)
        except InputError as error:
            return unusable(recording, error)
        return replace(_cut(recording, track, level, options), tracks=[pair])

    for recording in found:
        if recording.labels is None:
            snippets.skipped.append((recording.file, "has no label file"))
            continue
        try:
            tracks.append((recording, references.track(recording)))
        except InputError as error:
            snippets.skipped += unusable(recording, error).skipped
    require_usable()  # Before the audio, which takes far longer to read.
    snippets.gather(cut, tracks)
    require_usable()
    return snippets


def _pair_files(source: Path, options: Options, skipped: list[tuple[Path, str]]) -> list[Recording]:
    """Each recording of a folder with its label file. What is left over goes into `skipped`."""
    listing, recordings = list_folder(source), []
    label_files = list(filter(_may_hold_labels, listing.documents))
    by_name: dict[tuple[Path, str], list[Path]] = {}
    for path in label_files:
        stem = tidy(path.stem).casefold()
        for form in {stem, _LABEL_ENDING.sub("", stem)}:
            by_name.setdefault((path.parent, form), []).append(path)
    for file in listing.audio:
        name = file.relative_to(source)
        forms = dict.fromkeys(tidy(form).casefold() for form in (file.stem, file.name))
        labels = [path for form in forms for path in by_name.get((file.parent, form), [])]
        labels = [path for path in labels if path.suffix.lower() in _EXPORT_SUFFIXES] or labels
        if len(labels) > 1:
            raise InputError(
                f"{file} has several label files ({', '.join(path.name for path in labels)}). "
                "Keep one, or list the pairs in a recordings manifest."
            )
        session = name.relative_to(name.parts[0]).parts[0] if name.parts[1:] else name.name
        patient = patient_by_pattern(name, options.patient_pattern) or patient_from_path(name)
        session = tidy(session.removesuffix(file.suffix))
        recordings.append(Recording(file, str(name), patient, session, next(iter(labels), None)))
    used = {recording.labels for recording in recordings}
    skipped += listing.skipped
    skipped += [(path, "is not used as a label file") for path in label_files if path not in used]
    if not (options.patient_pattern or options.training_only):
        require_a_person_each(Path(each.name) for each in recordings if each.labels)
    if not options.patient_pattern and sum(r.file.parent == source for r in recordings) > 1:
        _log.warning(
            "Each recording directly in %s counts as its own patient. If a patient has several, "
            "that patient would be in both training and test. Use a folder per patient, or "
            "--patient-pattern.",
            source,
        )
    return recordings


def _may_hold_labels(path: Path) -> bool:
    if path.suffix.lower() == ".json":  # Recorders keep their settings in such files too.
        return b'"start"' in (data := read_bytes(path)) or b'"annotation' in data
    return path.suffix.lower() in _EXPORT_SUFFIXES + _PROJECT_SUFFIXES


class _Spans:
    """Answers whether a stretch of time touches any of many events."""

    def __init__(self, events: list[Event]) -> None:
        ordered = sorted(events)
        self.starts = [event.start for event in ordered]
        self.reach = np.maximum.accumulate([event.end for event in ordered])

    def touch(self, first: float, last: float) -> bool:
        begun = bisect.bisect_left(self.starts, last)
        return begun > 0 and self.reach[begun - 1] > first


def _cut(recording: Recording, track: Track, level: np.ndarray, options: Options) -> FoundSnippets:
    """A recording's snippets: one for each cough, and some of its other sounds."""
    rng = generator(options.seed, recording.patient, tidy(recording.file.name))
    maybe_coughs = track.coughs + track.unknown
    partner, any_cough = _Spans(track.partner), _Spans(maybe_coughs + track.partner)
    wanted = [(event, 1, "label") for event in track.coughs]
    wanted += [(event, 0, origin) for event, origin in _other_sounds(level, track, options)]
    rows, dropped = [], Counter[str]()
    for event, label, origin in sorted(wanted):
        avoid = partner if label else any_cough
        starts = [window_start(event.start, rng) for _ in range(_REDRAWS)]
        start = next((at for at in starts if not avoid.touch(at, at + 1)), None)
        if event.start >= len(level) * STEP_S:
            dropped["label(s) past the end of the audio"] += 1
        elif start is None:
            dropped["window(s) with a partner's cough, unknown time or only part of a cough"] += 1
        elif (
            level[int(start / STEP_S) : int((start + 1) / STEP_S)].max(initial=AUDIBLE_DB)
            <= AUDIBLE_DB
        ):
            dropped["silent window(s)"] += 1
        else:
            rows.append(
                {"path": recording.file, "start": start, "label": label}
                | {"patient": recording.patient, "session": recording.session}
                | {"sound": "cough" if label else event.label, "onset_source": origin}
                | {"onset": round(event.start, 3), "offset": round(event.end, 3)}
                | ({"recorded_at": str(recording.recorded_at)} if recording.recorded_at else {})
                | ({"phases": recording.labels} if track.coughs else {})
            )
    if track.partner:
        dropped["cough(s) of a partner"] += len(track.partner)
    if unknown_s := len(level) * STEP_S - track.known_s(0, len(level) * STEP_S):
        dropped["s that are unsure, in a whole fit or not labelled"] = math.ceil(unknown_s)
    if not wanted and not dropped:
        return FoundSnippets(skipped=[(recording.file, "has no label and no sound")])
    rows = lengthened(rows, len(level) * STEP_S, options.duration_s, maybe_coughs, track.partner)
    return FoundSnippets(rows, [(recording.file, f"has {n} {what}") for what, n in dropped.items()])


def _other_sounds(level: np.ndarray, track: Track, options: Options) -> list[tuple[Event, str]]:
    """The sharpest onsets inside each labelled sound, and outside all labels."""
    sounds = find_sounds(level)
    starts = [sound.start for sound in sounds]

    def events(chosen: list[Sound], name: str) -> list[tuple[Event, str]]:
        return [(Event(sound.start, sound.end, name), "automatic") for sound in chosen]

    found = []
    for event in track.others:
        first, last = (bisect.bisect(starts, at) for at in (event.start - 0.05, event.end))
        inside = sharpest(sounds[first:last], options.others_per_clip)
        found += events(inside, event.label) or [(event, "label")]
    known = _Spans(track.coughs + track.partner + track.others + track.unknown)
    free = [sound for sound in sounds if not known.touch(sound.start - 0.1, sound.start + 0.1)]
    return found + events(sharpest(free, options.most_unlabelled), "unlabelled")
