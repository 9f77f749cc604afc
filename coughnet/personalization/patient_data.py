"""One patient's data for fine-tuning, with other patients' data to replay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from coughnet.common.config import Config, Finetune
from coughnet.common.hashing import generator
from coughnet.data.augment import Augmenter, mixed_in, require_untested
from coughnet.data.cohort import Cohort
from coughnet.data.copies import augmented_copies
from coughnet.data.examples import Examples
from coughnet.data.excerpts import Excerpt
from coughnet.data.extraction import Cut, cut, extract
from coughnet.data.leakage import copies_reach, shares_audio
from coughnet.data.sources import Source
from coughnet.data.splits import belongs_to
from coughnet.data.tasks import Task, warn_of_idle_keys, warn_of_no_effect
from coughnet.features.base import FrontEnd
from coughnet.models.base import CoughModel
from coughnet.personalization.rounds import Round

ENOUGH_COPIES = 1000
"""More augmented copies than this in one round do not improve a small model."""

_MOST_REPLAYED, _MOST_REPLAYED_RECORDINGS = 5000, 20


@dataclass(frozen=True)
class PatientData:
    """A patient's snippets with their augmented copies, and other patients' snippets to replay.

    Attributes:
        rows: The cohort's rows for `plain`.
        plain: The snippets' features as they are scored: with no augmentation and no surround.
        learnt: The same snippets as they are trained on: with `surround` more samples on either
            side. The copies and the replay have this form too.
        copies: Augmented copies of `learnt`; None until `with_copies` has made them.
        replay: Other patients' snippets, which keep the model from forgetting them.
        cohort: All the patient's snippets. The examples' column `origin` holds positions in it.
        audio: The patient's whole recordings, by the rows' column `excerpt`. Empty unless the model
            trains on whole recordings, which need no copies.
        replay_audio: Some whole recordings of other patients, where there is `audio`.
        mixed_in: The files of the backgrounds and rooms that augmentation adds.
        cut: Reads the audio of the snippets.
    """

    rows: pd.DataFrame
    plain: Examples
    learnt: Examples
    copies: Examples | None
    replay: Examples
    cohort: Cohort
    frontend: FrontEnd
    surround: int
    audio: dict[int, Excerpt]
    replay_audio: Sequence[Excerpt]
    mixed_in: pd.DataFrame | None
    cut: Cut = cut

    @property
    def duration_s(self) -> float:
        """Two snippets that start less than this apart share audio in training."""
        return self.frontend.duration_s + self.surround / self.frontend.sample_rate

    def with_copies(
        self, rounds: Sequence[Round], enough: float, config: Config, device: str, threads: int
    ) -> "PatientData":
        """This data with about `enough` augmented copies of each round's adaptation snippets."""
        settings, rows, frontend = config.finetune.augment, self.cohort.rows, self.frontend
        counts = np.zeros(len(rows), np.int64)
        for split in rounds:  # No snippet is adapted on in two rounds.
            sides = rows.iloc[split.adapt], rows.iloc[split.test]
            require_untested(self.mixed_in, sides[1], "finetune.augment")
            clear = split.adapt[~copies_reach(*sides, frontend.duration_s)]
            counts[clear] = min(math.ceil(enough / max(len(clear), 1)), settings.copies)
        if self.audio or not counts.any():
            return self
        augmenter = Augmenter(settings, frontend.sample_rate, frontend.samples + 2 * self.surround)
        augmenter.use_device(torch.device(device), 0.05)
        copies = augmented_copies(
            self.cohort, frontend, augmenter, counts, config.seed, threads, self.cut
        )
        return replace(self, copies=copies)

    def without(self, held: np.ndarray) -> "PatientData":
        """This data without the snippets in the mask, or any snippet or copy with their audio."""
        rest = self.take(~held & ~shares_audio(self.rows, self.rows[held], self.duration_s))
        if rest.copies is None:
            return rest
        near = rest.plain.rows["origin"][copies_reach(rest.rows, self.rows[held], self.duration_s)]
        return replace(rest, copies=rest.copies.take(~np.isin(rest.copies.rows["origin"], near)))

    def take(self, which: np.ndarray) -> "PatientData":
        """Only these snippets. In whole recordings, the spans of the others become unlabelled."""
        rows, plain, copies = self.rows.iloc[which], self.plain.take(which), self.copies
        if copies is not None:
            copies = copies.take(np.isin(copies.rows["origin"], plain.rows["origin"]))
        dropped = self.rows.drop(index=rows.index)
        audio = {
            number: self._unlabelled(
                excerpt, dropped["start"][dropped["excerpt"] == number].to_numpy()
            )
            for number, excerpt in self.audio.items()
            if (rows["excerpt"] == number).any()
        }
        learnt = self.learnt.take(which)
        return replace(self, rows=rows, plain=plain, learnt=learnt, copies=copies, audio=audio)

    def _unlabelled(self, excerpt: Excerpt, starts: np.ndarray) -> Excerpt:
        spans, coughs = starts[:, None] + [0, self.duration_s], excerpt.coughs
        inside = ((coughs[:, :1] >= spans[:, 0]) & (coughs[:, :1] < spans[:, 1])).any(1)
        unknown = np.concatenate([excerpt.unknown, spans, coughs[inside]])
        return replace(excerpt, coughs=coughs[~inside], unknown=unknown)

    def own(self) -> Examples:
        """The patient's own training examples: the snippets and their copies."""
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
        self.source, self.seed = source, config.seed
        self.task: Task = model.training_task()
        self.whole, frontend = self.task.takes_whole(source), self.task.frontend
        self.surround = 0 if self.whole else round(self.task.context_s * frontend.sample_rate)
        self.plain = self.learnt = extract(source.cohort, frontend)
        if self.surround:
            self.learnt = extract(source.cohort, frontend, self.surround)
        settings, usual = config.finetune.augment, Finetune().augment
        augments = self.whole or settings.copies > 0
        warn_of_idle_keys(settings, usual, "finetune.augment", augments)
        self.mixed_in = mixed_in(settings) if augments else None
        if self.surround and settings.shift not in (0, usual.shift):
            reason = "a shift could move a neighbouring cough into the snippet's first half"
            warn_of_no_effect(["finetune.augment.shift"], reason)
        if self.whole and settings.copies not in (0, usual.copies):
            reason = "a frame detector augments every crop anew"
            warn_of_no_effect(["finetune.augment.copies"], reason)

    def of(self, patient: str) -> PatientData:
        """This patient's data. Its replay has none of their audio, even under another id."""
        cohort, frontend = self.source.cohort, self.task.frontend
        rows, rng = cohort.rows, generator(self.seed, "replay")
        theirs = np.flatnonzero(rows["patient"] == patient)
        own = cohort.take(theirs)
        others = rng.permutation(np.flatnonzero(~belongs_to(rows, [patient], np.inf)))
        numbered = self.plain.rows.iloc[theirs].assign(origin=np.arange(len(own)))
        audio: list[Excerpt] = []
        replay_audio: list[Excerpt] = []
        places = np.zeros(len(own), np.int64)
        if self.whole:
            files = rows["file"].iloc[others]
            others = others[files.isin(files.unique()[:_MOST_REPLAYED_RECORDINGS])]
            audio, places = self.task.excerpts(replace(self.source, cohort=own))
            if len(others):
                replayed = replace(self.source, cohort=cohort.take(np.sort(others)))
                replay_audio = self.task.excerpts(replayed, 1)[0]
        return PatientData(
            own.rows.assign(excerpt=places),
            replace(self.plain.take(theirs), rows=numbered),
            replace(self.learnt.take(theirs), rows=numbered),
            None,
            self.learnt.take(np.sort(others[:_MOST_REPLAYED])),
            own,
            frontend,
            self.surround,
            dict(enumerate(audio)),
            replay_audio,
            self.mixed_in,
        )
