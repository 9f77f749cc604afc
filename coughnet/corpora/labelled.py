"""Long recordings with label files."""

import bisect
import logging
import re
from collections import Counter
from pathlib import Path

import numpy as np

from coughnet.audio.onsets import STEP_S, Sound, find_sounds
from coughnet.audio.stream import audio_files
from coughnet.common.errors import InputError, listed
from coughnet.common.seeds import generator
from coughnet.common.text import tidy
from coughnet.corpora.cutting import (
    AUDIBLE_DB,
    Harvest,
    Options,
    file_envelope,
    sharpest,
    window_start,
)
from coughnet.formats.ids import patient_from_path
from coughnet.formats.labels import Event
from coughnet.formats.recordings import Recording, read_recordings
from coughnet.formats.vocabulary import Track, Vocabulary, read_track

_LABEL_SUFFIXES = (".txt", ".textgrid", ".csv", ".tsv", ".ann", ".lab")
_REDRAWS = 8

_log = logging.getLogger(__name__)


def labelled(source: Path, options: Options) -> Harvest:
    """From a recordings manifest, or a folder where each label file is named like its audio."""
    found = _pair_files(source, options) if source.is_dir() else read_recordings(source, True)
    vocabulary = Vocabulary(options.cough_labels, options.other_labels)
    harvest, tracks, problems = Harvest(), [], []
    for recording in found:
        if recording.labels is None:
            harvest.skipped.append((recording.file, "has no label file"))
            continue
        try:
            tracks.append((recording, read_track(recording.labels, recording.file, vocabulary)))
        except InputError as error:
            problems.append(str(error))
            harvest.skipped.append((recording.file, f"has an unusable label file: {error}"))
    if problems and not options.skip_bad:
        cure = "Mend them, or add --skip-bad to go on without these recordings."
        raise InputError(listed("Some label files cannot be used:", problems, cure))
    return harvest.gather(lambda pair: _cut(*pair, options), tracks)


def _pair_files(source: Path, options: Options) -> list[Recording]:
    recordings = []
    for file in audio_files(source):
        name = file.relative_to(source)
        own = re.compile(rf"{re.escape(file.stem)}(\{file.suffix}|\.Table\..*|[._-]labels?)?", re.I)
        labels = [
            path
            for path in sorted(file.parent.iterdir())
            if path.suffix.lower() in _LABEL_SUFFIXES and own.fullmatch(path.stem)
        ]
        if len(labels) > 1:
            raise InputError(
                f"{file} has several label files ({', '.join(path.name for path in labels)}). "
                "Keep one, or list the pairs in a recordings manifest."
            )
        session = name.relative_to(name.parts[0]).parts[0] if name.parts[1:] else name.name
        patient = _patient(name, options.patient_pattern)
        session = session.removesuffix(file.suffix)
        recordings.append(Recording(file, str(name), patient, session, next(iter(labels), None)))
    if not options.patient_pattern and sum(r.file.parent == source for r in recordings) > 1:
        _log.warning(
            "Each recording directly in %s counts as its own patient. If a patient has several, "
            "validation would leak: use a folder per patient, or --patient-pattern.",
            source,
        )
    return recordings


def _patient(name: Path, pattern: str | None) -> str:
    if pattern is None:
        return patient_from_path(name)
    try:
        match = re.search(pattern, name.as_posix())
    except re.error as error:
        raise InputError(f"--patient-pattern is not a regular expression ({error}).") from error
    if not match or not match[match.lastindex or 0]:
        raise InputError(f"--patient-pattern finds no id in '{name}'. Try one like '^[^-]+'.")
    return tidy(match[match.lastindex or 0])


class _Spans:
    """Answers whether a stretch of time touches any of many events."""

    def __init__(self, events: list[Event]) -> None:
        ordered = sorted(events)
        self.starts = [event.start for event in ordered]
        self.reach = np.maximum.accumulate([event.end for event in ordered])

    def touch(self, first: float, last: float) -> bool:
        begun = bisect.bisect_left(self.starts, last)
        return begun > 0 and self.reach[begun - 1] > first


def _cut(recording: Recording, track: Track, options: Options) -> Harvest:
    level = file_envelope(recording.file)
    rng = generator(options.seed, recording.patient, recording.file.name)
    partner, any_cough = _Spans(track.partner), _Spans(track.coughs + track.partner)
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
            dropped["window(s) with a partner's cough or only part of a cough"] += 1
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
                | ({"phases": recording.labels} if track.phases else {})
            )
    if track.partner:
        dropped["cough(s) of a partner"] += len(track.partner)
    if not wanted:
        return Harvest(skipped=[(recording.file, "has no label and no sound")])
    return Harvest(rows, [(recording.file, f"has {n} {what}") for what, n in dropped.items()])


def _other_sounds(level: np.ndarray, track: Track, options: Options) -> list[tuple[Event, str]]:
    """The most marked onsets inside each labelled sound, and outside all labels."""
    sounds = find_sounds(level)
    starts = [sound.start for sound in sounds]

    def events(chosen: list[Sound], name: str) -> list[tuple[Event, str]]:
        return [(Event(sound.start, sound.end, name), "automatic") for sound in chosen]

    found = []
    for event in track.others:
        first, last = (bisect.bisect(starts, at) for at in (event.start - 0.05, event.end))
        inside = sharpest(sounds[first:last], options.others_per_clip)
        found += events(inside, event.label) or [(event, "label")]
    known = _Spans(track.coughs + track.partner + track.others)
    free = [sound for sound in sounds if not known.touch(sound.start - 0.1, sound.start + 0.1)]
    return found + events(sharpest(free, options.most_unlabelled), "unlabelled")
