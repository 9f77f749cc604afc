"""One patient's data for fine-tuning, with other patients' data to replay."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.seeds import generator
from coughnet.corpora.sources import Source
from coughnet.data.augment import Augmenter
from coughnet.data.crops.excerpts import excerpts_of
from coughnet.data.crops.timeline import Excerpt
from coughnet.data.examples import Examples
from coughnet.data.extraction import extract
from coughnet.data.overlap import copies_reach, shares_audio
from coughnet.data.splits import belongs_to
from coughnet.features.base import FrontEnd
from coughnet.features.logmel import WholeLogMel
from coughnet.models.base import CoughModel
from coughnet.models.detector import SURROUND_SAMPLES
from coughnet.personalization.copies import Copier

_MOST_REPLAYED, _MOST_REPLAYED_RECORDINGS = 5000, 20


@dataclass(frozen=True)
class PatientData:
    """A patient's snippets with their augmented copies, and other patients' snippets to replay.

    Attributes:
        rows: The cohort's rows for `plain`.
        plain: The snippets as they are scored.
        learnt: The same as they are learnt from, which for a detector is with their surroundings.
            The copies and the replay have this form too, which `frontend` gives.
        duration_s: A snippet is learnt with audio of another if their starts lie this near.
        copies: None until the `copier` has made them, which a worker does.
        audio: Where a detector is tuned on label tracks, the whole recordings, by the rows'
            `excerpt`. There are no copies then.
        replay_audio: Likewise, some recordings of other patients.
    """

    rows: pd.DataFrame
    plain: Examples
    learnt: Examples
    copies: Examples | None
    replay: Examples
    frontend: FrontEnd
    duration_s: float
    audio: dict[int, Excerpt]
    replay_audio: Sequence[Excerpt]
    copier: Copier

    def without(self, held: np.ndarray) -> "PatientData":
        """All that shares no audio with the snippets in this mask, not even through a copy."""
        rest = self.take(~held & ~shares_audio(self.rows, self.rows[held], self.duration_s))
        if rest.copies is None:
            return rest
        near = rest.plain.rows["origin"][copies_reach(rest.rows, self.rows[held], self.duration_s)]
        return replace(rest, copies=rest.copies.take(~np.isin(rest.copies.rows["origin"], near)))

    def take(self, which: np.ndarray) -> "PatientData":
        """Only these snippets. In whole recordings, the others lose their labels."""
        rows, plain, copies = self.rows.iloc[which], self.plain.take(which), self.copies
        if copies is not None:
            copies = copies.take(np.isin(copies.rows["origin"], plain.rows["origin"]))
        dropped = self.rows.drop(index=rows.index)
        audio = {
            number: self._blanked(
                excerpt, dropped["start"][dropped["excerpt"] == number].to_numpy()
            )
            for number, excerpt in self.audio.items()
            if (rows["excerpt"] == number).any()
        }
        learnt = self.learnt.take(which)
        return replace(self, rows=rows, plain=plain, learnt=learnt, copies=copies, audio=audio)

    def _blanked(self, excerpt: Excerpt, starts: np.ndarray) -> Excerpt:
        spans, coughs = starts[:, None] + [0, self.duration_s], excerpt.coughs
        inside = ((coughs[:, :1] >= spans[:, 0]) & (coughs[:, :1] < spans[:, 1])).any(1)
        unknown = np.concatenate([excerpt.unknown, spans, coughs[inside]])
        return replace(excerpt, coughs=coughs[~inside], unknown=unknown)

    def own(self) -> Examples:
        return Examples.join([self.learnt, *filter(None, [self.copies])])

    def mix(self, own_share: float) -> Examples:
        """The patient's data and the replay, weighted to their shares, with a mean weight of 1."""
        parts = [(self.own(), own_share), (self.replay, 1 - own_share)]
        mixed = Examples.join(
            [p.weighted(share / len(p)) for p, share in parts if len(p) and share]
        )
        return mixed.weighted(1 / mixed.weights.mean())


class CohortData:
    """A cohort's features for one model, from which each patient's data is made."""

    def __init__(self, source: Source, model: CoughModel, config: Config) -> None:
        self.source, self.seed, frontend = source, config.seed, model.frontend
        self.whole = model.marks_onsets and source.labelled == "recording"
        surround = SURROUND_SAMPLES if model.marks_onsets and not self.whole else 0
        self.frontend = WholeLogMel() if surround else frontend
        self.plain = extract(source.cohort, frontend)
        self.learnt = extract(source.cohort, self.frontend, surround) if surround else self.plain
        self.duration_s = frontend.duration_s + surround / frontend.sample_rate
        self.augmenter = Augmenter(
            config.finetune.augment, frontend.sample_rate, frontend.samples, surround
        )

    def of(self, patient: str) -> PatientData:
        cohort = self.source.cohort
        rows, rng = cohort.rows, generator(self.seed, "replay")
        theirs = np.flatnonzero(rows["patient"] == patient)
        own = cohort.take(theirs)
        within_s = np.inf if self.whole else self.duration_s
        others = rng.permutation(np.flatnonzero(~belongs_to(rows, [patient], within_s)))
        numbered = self.plain.rows.iloc[theirs].assign(origin=np.arange(len(own)))
        audio: list[Excerpt] = []
        replay_audio: list[Excerpt] = []
        places = np.zeros(len(own), np.int64)
        if self.whole:
            files = rows["file"].iloc[others]
            others = others[files.isin(files.unique()[:_MOST_REPLAYED_RECORDINGS])]
            audio, places = excerpts_of(replace(self.source, cohort=own))
            if len(others):
                replayed = replace(self.source, cohort=cohort.take(np.sort(others)))
                replay_audio = excerpts_of(replayed, 1)[0]
        return PatientData(
            own.rows.assign(excerpt=places),
            replace(self.plain.take(theirs), rows=numbered),
            replace(self.learnt.take(theirs), rows=numbered),
            None,
            self.learnt.take(np.sort(others[:_MOST_REPLAYED])),
            self.frontend,
            self.duration_s,
            dict(enumerate(audio)),
            replay_audio,
            Copier(own, self.augmenter, self.seed),
        )
