"""The rows of a study: all that its tables are derived from."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coughnet.formats.recordings import Recording
from coughnet.models.speakers import PARTNER
from coughnet.study.findings import Entry, given_to


@dataclass(frozen=True)
class Member:
    """One file of a study: what is said of it, what was found in it, and what a person corrected.

    Attributes:
        path: Its audio, from the study's folder; likewise `labels` is its track.
        correction: The coughs of its corrected track, as rows of `FIELDS`.
        deleted: Whether its audio is gone, and only snippets are left.
    """

    recording: Recording
    path: str
    entry: Entry
    threshold: float
    labels: str = ""
    correction: np.ndarray | None = None
    deleted: bool = False

    @property
    def corrected(self) -> bool:
        return self.correction is not None

    @property
    def all_coughs(self) -> np.ndarray:
        return self.entry.coughs if self.correction is None else self.correction

    @cached_property
    def coughs(self) -> np.ndarray:
        """Those that count as the patient's."""
        return self.all_coughs[~given_to(PARTNER, self.all_coughs)]


def same_audio(members: Sequence[Member]) -> list[str]:
    """A line for each recording that counts twice. A copy at the same time is only an overlap.

    The very same sounds show the same audio too, in another format or with other tags.
    """
    alike = defaultdict(list)
    for member in members:
        if not member.entry.silent:
            alike[member.entry.sound].append(member.recording)
    return [
        " and ".join(f"{each.name} (patient {each.patient})" for each in files)
        for files in alike.values()
        if len({(each.patient, each.recorded_at or each.name) for each in files}) > 1
    ]


def exact_spans(coughs: np.ndarray) -> set[tuple[float, ...]]:
    return set(map(tuple, coughs[:, :2].round(3).tolist()))


def misplaced_corrections(members: Sequence[Member]) -> list[str]:
    """A line for each correction that has none of its own model's coughs, but another file's."""
    corrected = ((m, exact_spans(m.all_coughs)) for m in members if m.corrected)
    suspects = [(m, own) for m, own in corrected if own.isdisjoint(exact_spans(m.entry.coughs))]
    owners = {span: m for m in members if suspects for span in exact_spans(m.entry.coughs)}
    return [
        f"{member.labels}, of {member.recording.name}, has coughs that were found in {name}"
        for member, own in suspects
        for name, shared in Counter(owners[s].recording.name for s in own if s in owners).items()
        if shared > 1
    ]
