"""Read the reference labels of recordings, by which each moment is cough, other or unknown."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import median

import numpy as np

from coughnet.audio.decode import AudioError
from coughnet.audio.onsets import SILENCE_DB, STEP_S
from coughnet.common.errors import InputError, examples
from coughnet.corpora.cutting import file_envelope
from coughnet.formats.columns import are_day_fractions
from coughnet.formats.labels import Event, open_labels
from coughnet.formats.labels.vocabulary import POINT_COUGH_S, Track, Vocabulary, read_track
from coughnet.formats.recordings import Recording

_LENGTHS_WITHIN_S = 1.0
_LEAST_CORRELATION = 0.9
_PEAKS_WITHIN_DB = 6.0
_PEAK_S = 0.2

_SLACK_S = 1.0
_MOST_STRAY_SHARE = 0.2
_LONGEST_COUGH_S = 100.0
_SHORTEST_COUGH_S = 0.02

_SURE_FIT_S, _LIKELY_FIT_S = 2.0, 1.0
_RATERS_WITHIN_S, _POINTS_WITHIN_S = 0.25, 0.12

_log = logging.getLogger(__name__)


class References:
    """Reads the label track of each of some recordings, which may share a label file."""

    def __init__(self, recordings: Sequence[Recording], vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary
        self._sharers: dict[Path, list[Path]] = {}
        self._checked: set[Path] = set()
        for recording in recordings:
            if recording.labels:
                self._sharers.setdefault(recording.labels.resolve(), []).append(recording.file)

    def track(self, recording: Recording) -> Track:
        assert recording.labels is not None
        labels, real = recording.labels, recording.labels.resolve()
        if real not in self._checked:
            self._checked.add(real)
            if unclaimed := open_labels(labels).unclaimed(self._sharers[real]):
                _log.warning(
                    "%s also has labels for %d file(s) that are not among the recordings it is "
                    "used for: %s.",
                    *(labels, len(unclaimed), examples(unclaimed)),
                )
            if self._sharers[real][1:] and _fits_all_files(labels, self._sharers[real]):
                self._sharers[real] = []
        return read_reference(recording, self._vocabulary, self._sharers[real])


def read_reference(
    recording: Recording, vocabulary: Vocabulary | None = None, sharers: Sequence[Path] = ()
) -> Track:
    """A recording's labels as training and scoring take them.

    Unknown are the time outside the labelled span, unsure sounds, and fits under a single label.
    """
    assert recording.labels is not None
    vocabulary = vocabulary or Vocabulary()
    track = read_track(recording.labels, recording.file, vocabulary, sharers)
    unknown = [
        replace(each, end=max(each.end, each.start + POINT_COUGH_S))
        for each in track.others
        if vocabulary.is_unsure(each.label)
    ]
    others = [each for each in track.others if not vocabulary.is_unsure(each.label)]
    coughs = _single_coughs(track, unknown)
    first_s, last_s = recording.labelled_s
    if any(not first_s <= cough.start < last_s for cough in coughs):
        track.doubts.append("Coughs outside labelled_from and labelled_to are passed over")
    outside = Event(0, first_s, ""), Event(last_s, math.inf, "")
    unknown += [span for span in outside if span.start < span.end]
    track.coughs, track.partner, track.others = (
        [each for each in events if first_s <= each.start < last_s]
        for events in (coughs, track.partner, others)
    )
    for each in sorted(unknown):
        if track.unknown and each.start <= track.unknown[-1].end:
            track.unknown[-1] = replace(track.unknown[-1], end=max(track.unknown[-1].end, each.end))
        else:
            track.unknown.append(each)
    return track


def _single_coughs(track: Track, unknown: list[Event]) -> list[Event]:
    """The labels that each stand for one cough. The rest add to `unknown` and to the doubts."""
    timeless = any(each.end == 0 for each in track.as_written)
    has_fits = any(cough.end - cough.start > _SURE_FIT_S for cough in track.coughs)
    kept: list[Event] = []
    doubts = []
    for cough in track.coughs:
        last = kept[-1] if kept else Event(-math.inf, -math.inf, "")
        overlap_s = min(last.end, cough.end) - cough.start
        overlaps = overlap_s > min(last.end - last.start, cough.end - cough.start) / 2
        apart_s = max(cough.start - last.start, abs(cough.end - last.end))
        if has_fits and cough.end - cough.start > _LIKELY_FIT_S:
            unknown.append(cough)
            doubts.append(
                "Labels that span a whole fit say only that coughs lie in it, so they neither "
                "train nor score. Give each cough a label of its own"
            )
        elif timeless and cough.start == 0 and cough.end <= POINT_COUGH_S:
            unknown.append(cough)
            doubts.append("A cough from 0 to 0 s has no time, and is passed over. Give it its time")
        elif (overlaps and apart_s <= _RATERS_WITHIN_S) or (
            last.end - last.start < _POINTS_WITHIN_S > cough.start - last.start and overlap_s == 0
        ):
            kept[-1] = replace(last, end=max(last.end, cough.end))
            doubts.append(
                "Coughs overlap, as when two people have labelled them, and each pair is taken as "
                "one. Keep one person's labels"
            )
        else:
            kept.append(cough)
    if sum(one.end > (other.start + other.end) / 2 for one, other in pairwise(kept)) > 1:
        doubts.append("Coughs overlap, which one person's cannot. Each is taken as a cough")
    track.doubts += dict.fromkeys(doubts)
    return kept


def _fits_all_files(labels: Path, files: list[Path]) -> bool:
    """Whether labels that name no file suit all the files, as these hold the same sounds."""
    by_file = open_labels(labels).by_file
    if set(by_file) != {""} or not by_file[""]:
        return False
    onsets = [event.start for event in by_file[""]]
    try:
        first = file_envelope(files[0])
        if not all(_same_sounds(first, file_envelope(file), onsets) for file in files[1:]):
            return False
    except AudioError:
        return False
    _log.warning(
        "%s is used for each of %s, as they hold the same sounds at the same times.",
        *(labels, ", ".join(file.name for file in files)),
    )
    return True


def require_fit(track: Track, audio_s: float, recording: Recording) -> None:
    """Refuse labels that cannot be seconds into this recording. A few strays are let through."""
    events = track.as_written
    last = max((event.end for event in events), default=0.0)
    beyond = sum(e.start > audio_s + _SLACK_S or e.end > 2 * audio_s + _SLACK_S for e in events)
    onsets = {cough.start for cough in track.coughs + track.unknown if cough.label}
    lengths = [e.end - e.start for e in events if e.start in onsets and e.end > e.start]
    usual = median(lengths) if lengths else None
    if beyond > _MOST_STRAY_SHARE * len(events):
        if last / 1000 > audio_s + _SLACK_S:
            guess = "samples, or times of day"
        elif usual is None or usual >= 20:
            guess = "milliseconds"
        else:
            guess = "times of day, or from another recording"
    elif usual and usual >= _LONGEST_COUGH_S:
        guess = f"milliseconds or samples, as a cough would last {usual:g} s"
    elif are_day_fractions([last], audio_s):
        guess = "fractions of a day, as Excel keeps times"
    elif usual and usual < _SHORTEST_COUGH_S and lengths[1:] and last * 60 <= audio_s + _SLACK_S:
        guess = f"minutes or hours, as a cough would last {usual:.1g} s"
    else:
        return
    raise InputError(
        f"{recording.labels}: the labels run to {last:g} s, and {recording.name} is "
        f"{round(audio_s, 2):g} s long. Are they {guess}? Give seconds from the start of the file."
    )


def _same_sounds(first: np.ndarray, second: np.ndarray, onsets: Sequence[float]) -> bool:
    """Whether two envelopes rise and fall together, both overall and at each of the onsets."""
    if abs(len(first) - len(second)) * STEP_S > _LENGTHS_WITHIN_S:
        return False
    length = min(len(first), len(second))
    pair = np.stack([first[:length], second[:length]])
    heard = pair[:, pair.min(axis=0) > SILENCE_DB]  # One of them may have gaps.
    if not heard.size or not heard.std(axis=1).all():
        return False
    steps = (round(min(onset / STEP_S, length)) for onset in onsets)
    peaks = (pair[:, at : at + round(_PEAK_S / STEP_S)].max(1, initial=SILENCE_DB) for at in steps)
    gain = np.median(heard[0] - heard[1])
    return np.corrcoef(heard)[0, 1] >= _LEAST_CORRELATION and all(
        abs(one - other - gain) <= _PEAKS_WITHIN_DB for one, other in peaks
    )
