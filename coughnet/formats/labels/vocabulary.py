"""Decide what the words in a label file mean. A word that may mean a cough is never guessed."""

import difflib
import logging
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from coughnet.common.errors import InputError
from coughnet.common.text import key, tidy
from coughnet.formats.columns import says_partner
from coughnet.formats.labels import Event, open_labels
from coughnet.formats.manifest import PARTNER, class_of
from coughnet.metrics.events import in_known_time, spans_of

PHASES = {"explosive": 0, "phase_a": 0, "intermediate": 1, "phase_b": 1, "voiced": 2, "phase_c": 2}
UNCLEAR_CURE = (
    "Rename each to 'cough' or to the name of its sound, or, in `prepare` and `score`, list it "
    "under --cough-labels or --other-labels."
)
_DOUBTFUL = re.compile(r"c?[\d_]*|(fit|bout|peal|partner)s?[\d_]*|new_point|.*cough.*")
_UNSURE = re.compile(r"(unsure|not_sure|uncertain|unclear|unknown|unk)(_\d+)?")
POINT_COUGH_S = 0.35
_SAME_ONSET_S = 0.05

_log = logging.getLogger(__name__)


@dataclass
class Track:
    """A label file's events, sorted by meaning. Every cough has a length.

    Attributes:
        unknown: The time that neither trains nor scores, sorted and without overlap. Only
            `read_reference` fills it in. Its last end may be infinite.
        as_written: All the events with the times that the file gives them.
        doubts: What in the file was passed over, or contradicts itself.
    """

    coughs: list[Event] = field(default_factory=list)
    partner: list[Event] = field(default_factory=list)
    others: list[Event] = field(default_factory=list)
    phases: list[Event] = field(default_factory=list)
    unknown: list[Event] = field(default_factory=list)
    as_written: list[Event] = field(default_factory=list, compare=False)
    doubts: list[str] = field(default_factory=list, compare=False)

    def known(self, onsets_s: np.ndarray) -> np.ndarray:
        """Which of these detections the labels can call right or wrong."""
        return in_known_time(onsets_s, spans_of(self.coughs), spans_of(self.unknown))

    def known_s(self, first_s: float, last_s: float) -> float:
        """How many seconds between two times are not unknown."""
        return last_s - first_s - float(np.diff(spans_of(self.unknown).clip(first_s, last_s)).sum())


@dataclass(frozen=True)
class Vocabulary:
    """The known words, and a user's own words for coughs and for other sounds.

    Attributes:
        strict: Whether an unclear word in a label file is an error, or is passed over.
    """

    cough_labels: Sequence[str] = ()
    other_labels: Sequence[str] = ()
    strict: bool = True

    def meaning(self, label: str) -> int | None:
        """1 for a cough, 0 for another sound, `PARTNER`, or None if it only may be a cough."""
        if (listed := self.listed_as(label)) is not None:
            return listed
        word = key(label)
        known = class_of(re.sub(r"(?i)(?<=cough)(ing|[ _#]*\d+)$", "", label))
        near = difflib.get_close_matches("cough", word.split("_"), cutoff=0.75)
        doubtful = _DOUBTFUL.fullmatch(word) or near or class_of(word)
        return None if known is None and doubtful else known or 0

    def listed_as(self, label: str) -> int | None:
        """1 or 0 for one of the user's own words, whatever its case and spacing. Signs count."""

        def spelling(word: str) -> str:
            plain = unicodedata.normalize("NFKC", tidy(word)).casefold()
            return re.sub(r"(?<=\w)[\s_-]+(?=\w)", "_", plain)

        lists = ((1, self.cough_labels), (0, self.other_labels))
        return next((kind for kind, own in lists if spelling(label) in map(spelling, own)), None)

    def is_unsure(self, label: str) -> bool:
        word = key(label).removeprefix("partner_")
        return bool(_UNSURE.fullmatch(word)) and self.listed_as(label) is None

    def word_of(self, event: Event) -> str:
        """An event's label. An empty one takes the name of its tier, if that is a known word."""
        if event.label or not key(event.tier):
            return event.label
        known = self.meaning(event.tier) or self.listed_as(event.tier) == 0
        return event.tier if known else ""


def read_track(
    path: Path,
    audio: Path | None = None,
    vocabulary: Vocabulary | None = None,
    sharers: Sequence[Path] = (),
) -> Track:
    """Read a label file and sort its events.

    Args:
        sharers: All the recordings that are given this label file.
    """
    track, unclear, vocabulary = Track(), {}, vocabulary or Vocabulary()
    file = open_labels(path)
    events = file.events_of(audio, sharers)
    words = [vocabulary.word_of(event) for event in events]
    meanings = {word: vocabulary.meaning(word) for word in set(words)}
    partner_tiers = set(filter(says_partner, {event.tier for event in events}))
    partner_phases: list[Event] = []
    for word, found in zip(words, events, strict=True):
        event, meaning = Event(found.start, found.end, word), meanings[word]
        is_partners = found.tier in partner_tiers
        if key(word) in PHASES:
            (partner_phases if is_partners else track.phases).append(event)
        elif meaning is None:
            unclear[word] = event.start
        elif not meaning:
            track.others.append(replace(event, label=f"partner {word}") if is_partners else event)
        else:
            (track.partner if is_partners or meaning == PARTNER else track.coughs).append(event)
    if unclear and vocabulary.strict:
        shown = ", ".join(f"'{word}' (at {start:g} s)" for word, start in list(unclear.items())[:9])
        raise InputError(f"{path}: it is unclear whether {shown} marks a cough. {UNCLEAR_CURE}")
    track.as_written, track.doubts = events, list(file.doubts)
    track.coughs = _with_length(track.coughs + _coughs_from_phases(track.phases))
    track.partner = _with_length(track.partner + _coughs_from_phases(partner_phases))
    if vocabulary.strict and not track.coughs:
        _warn_of_cough_tiers(path, events, vocabulary)
    return track


def _warn_of_cough_tiers(path: Path, events: list[Event], vocabulary: Vocabulary) -> None:
    """Warn of words like `dry` on a tier named cough, which were taken for other sounds."""
    tiers = {tier for tier in {event.tier for event in events} if "cough" in key(tier)}
    words = {e.label for e in events if e.tier in tiers and not says_partner(e.tier)}
    words = {word for word in words if vocabulary.meaning(word) == 0}
    if words := {word for word in words if vocabulary.listed_as(word) is None}:
        _log.warning(
            "%s has a tier for coughs, but its labels (%s) were taken as other sounds. If they "
            "mean coughs, rename them, or give `prepare` or `score` --cough-labels.",
            *(path, ", ".join(f"'{word}'" for word in sorted(words)[:9])),
        )


def _coughs_from_phases(phases: list[Event]) -> list[Event]:
    coughs: list[Event] = []
    for phase in phases:
        if PHASES[key(phase.label)] == 0:
            coughs.append(Event(phase.start, phase.end, "cough"))
        elif coughs and phase.start - coughs[-1].end < _SAME_ONSET_S:
            coughs[-1] = Event(coughs[-1].start, phase.end, "cough")
    return coughs


def _with_length(events: list[Event]) -> list[Event]:
    """One event per onset; a point label gets a usual cough's length, up to the next cough."""
    single: list[Event] = []
    for event in sorted(events):
        if single and event.start - single[-1].start < _SAME_ONSET_S:
            single[-1] = Event(single[-1].start, max(single[-1].end, event.end), event.label)
        else:
            single.append(event)
    limits = [event.start for event in single[1:]] + [float("inf")]
    return [
        Event(e.start, e.end if e.end > e.start else min(e.start + POINT_COUGH_S, limit), e.label)
        for e, limit in zip(single, limits, strict=False)
    ]
