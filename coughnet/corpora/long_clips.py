"""Clips of several seconds, as in Chen et al. A clip is a cough if it holds one anywhere."""

import bisect
from collections.abc import Sequence
from typing import Any

from coughnet.formats.clip_lengths import CLIP_COLUMN
from coughnet.formats.labels import Event

Row = dict[str, Any]


def lengthened(
    rows: list[Row],
    audio_s: float,
    duration_s: float,
    coughs: Sequence[Event] = (),
    partner: Sequence[Event] = (),
) -> list[Row]:
    """Turn one file's one-second snippets into clips of `duration_s` that do not overlap.

    A clip near the end of the file begins earlier, since padding would be a clue to its class.
    Where two clips overlap, a cough stays, and otherwise the earlier one.
    """
    if duration_s == 1:
        return rows
    kept: dict[float, Row] = {}
    taken: list[float] = []
    for row in sorted(rows, key=lambda row: (-row["label"], row["start"])):
        start = round(max(min(row["start"], audio_s - duration_s), 0.0), 3)
        place = bisect.bisect(taken, start)
        if any(abs(start - other) < duration_s for other in taken[max(place - 1, 0) : place + 1]):
            continue
        avoid = partner if row["label"] else (*coughs, *partner)
        if not any(start < event.end and event.start < start + duration_s for event in avoid):
            taken.insert(place, start)
            kept[start] = row | {"start": start, CLIP_COLUMN: duration_s}
    return [kept[start] for start in taken]
