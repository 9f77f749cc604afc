"""Count labelled recordings with a model in memory, and compare the count with their labels."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass, replace
from itertools import compress

import numpy as np

from coughnet.audio.stream import stream
from coughnet.corpora.references import read_reference
from coughnet.data.excerpts import Excerpt
from coughnet.detection.findings import Findings
from coughnet.detection.scan import Scanner
from coughnet.formats.recordings import Recording
from coughnet.metrics import events
from coughnet.metrics.classification import Confusion, ratio
from coughnet.metrics.operating import false_rate_threshold
from coughnet.models.base import CoughModel

TOLERANCE_S = 0.25

_BLOCK_SAMPLES = 1 << 20


@dataclass(frozen=True)
class EventCounts:
    """How many single coughs were found within `TOLERANCE_S`, missed, and falsely counted."""

    hours: float = 0.0
    hits: int = 0
    missed: int = 0
    false: int = 0

    @classmethod
    def total(cls, parts: Iterable["EventCounts"]) -> "EventCounts":
        return cls(*(sum(column) for column in zip(*map(astuple, parts), strict=True)))

    @classmethod
    def of(cls, found: Findings, truth: np.ndarray, ignored: np.ndarray) -> "EventCounts":
        """One recording's counts. A cough that is found at an `ignored` onset is not false."""
        counted = events.without_partner(truth, events.spans_of(found.coughs), ignored, TOLERANCE_S)
        hits = len(events.match_onsets(truth, counted, TOLERANCE_S))
        return cls(found.seconds / 3600, hits, len(truth) - hits, len(counted) - hits)

    def metrics(self) -> dict[str, float]:
        counts = Confusion(self.hits, self.missed, self.false, 0)
        return {
            "event_recall": counts.recall,
            "event_precision": counts.precision,
            "event_f1": counts.f1,
            "false_coughs_per_hour": ratio(self.false, self.hours),
            "hours": self.hours,
        }


def _scan(
    model: CoughModel, threshold: float, recording: Recording
) -> tuple[Findings, np.ndarray, np.ndarray]:
    """What the model finds in the known time, the labelled coughs, and those of a partner."""
    track = read_reference(recording)
    found = Scanner(model.finder(), threshold).scan(
        stream(recording.file, model.frontend.sample_rate)
    )
    truth = events.spans_of(track.coughs)
    return (
        _known(found, truth, events.spans_of(track.unknown)),
        truth,
        events.spans_of(track.partner),
    )


def _known(found: Findings, truth: np.ndarray, unknown: np.ndarray) -> Findings:
    """The findings without the unknown time, and without what was found in it."""
    known = events.in_known_time(events.spans_of(found.coughs)[:, 0], truth, unknown)
    seconds = found.seconds - np.diff(unknown.clip(max=found.seconds)).sum()
    return replace(found, coughs=list(compress(found.coughs, known)), seconds=max(seconds, 0.0))


def count_events(
    model: CoughModel, threshold: float, recordings: Iterable[Recording]
) -> dict[str, EventCounts]:
    """For each patient, what `count` and `score` would give if no cough were attributed."""
    totals: dict[str, EventCounts] = {}
    for recording in recordings:
        counts = EventCounts.of(*_scan(model, threshold, recording))
        earlier = totals.get(recording.patient, EventCounts())
        totals[recording.patient] = EventCounts.total([earlier, counts])
    return totals


def count_excerpts(model: CoughModel, excerpts: Iterable[Excerpt]) -> EventCounts:
    """The counts in fully labelled training or validation audio, at the model's own threshold."""
    scanner, counts = Scanner(model.finder(), model.card.threshold()[1]), []
    for excerpt in excerpts:
        parts = np.array_split(excerpt.samples(), 1 + excerpt.size // _BLOCK_SAMPLES)
        found = scanner.scan(part.astype(np.float32) for part in parts)
        found = _known(found, excerpt.coughs, excerpt.unknown)
        counts.append(EventCounts.of(found, excerpt.coughs, np.empty((0, 2))))
    return EventCounts.total(counts)


def threshold_for_rate(
    model: CoughModel, recordings: Iterable[Recording], per_hour: float
) -> tuple[float, float]:
    """The threshold for so many false coughs an hour in these recordings, and their hours."""
    scores, hours = [np.empty(0)], 0.0
    for recording in recordings:
        found, truth, partner = _scan(model, 0.5, recording)
        candidates = np.column_stack(
            [events.spans_of(found.coughs), [d.score for d in found.coughs]]
        )
        scores.append(events.false_scores(truth, partner, candidates, TOLERANCE_S))
        hours += found.seconds / 3600
    return false_rate_threshold(np.concatenate(scores), hours, per_hour), hours
