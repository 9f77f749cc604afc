"""All the data that a run may draw on, with features computed once for all its folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.errors import InputError
from coughnet.common.files import digest
from coughnet.corpora.sources import Source, open_source
from coughnet.data.augment import Augmenter
from coughnet.data.crops.excerpts import excerpts_of
from coughnet.data.crops.timeline import Excerpt
from coughnet.data.examples import Examples
from coughnet.data.extraction import extract, extract_copies
from coughnet.data.overlap import copies_reach
from coughnet.data.splits import Fold, training_split
from coughnet.features.base import FrontEnd


@dataclass(frozen=True)
class Split:
    """What one fold trains, validates and tests on. It travels to workers as paths into the cache.

    Attributes:
        train_audio: For the detector, the excerpts that the training snippets lie in.
        validation_audio: Likewise, but only recordings and clips that are labelled throughout.
    """

    train: Examples
    validation: Examples
    test: Examples
    train_audio: Sequence[Excerpt] = ()
    validation_audio: Sequence[Excerpt] = ()


@dataclass(frozen=True)
class Pool:
    """The snippets of a run with their features.

    Attributes:
        rows: The cohort's rows, then those of the training-only sources, told apart by `source`.
        plain: Their features, in that order.
        copies: Augmented features; `origin` is a position in `rows`.
        excerpts: For the detector, the audio; a row's `excerpt` is a position in this list.
    """

    rows: pd.DataFrame
    plain: Examples
    copies: Examples | None
    excerpts: Sequence[Excerpt]
    config: Config
    duration_s: float

    def positions(self, fold: Fold) -> tuple[np.ndarray, np.ndarray]:
        config = self.config
        return training_split(self.rows, fold, config.protocol, config.seed, self.duration_s)

    def split(self, fold: Fold) -> Split:
        """Only training examples are augmented, and not those next to audio that is held out."""
        train, validation = self.positions(fold)
        parts = [self.plain.take(train)]
        if self.copies is not None:
            held = self.rows.iloc[np.concatenate([validation, fold.test])]
            clear = train[~copies_reach(self.rows.iloc[train], held, self.duration_s)]
            parts.append(self.copies.take(np.isin(self.copies.rows["origin"], clear)))
        complete = [
            excerpt
            for excerpt in self._audio(validation)
            if excerpt.holds_cough_s is None and excerpt.seconds > self.duration_s
        ]
        examples = Examples.join(parts), self.plain.take(validation), self.plain.take(fold.test)
        return Split(*examples, self._audio(train), complete)

    def test_only(self, fold: Fold) -> Split:
        """For scoring, which needs nobody left to train on."""
        nothing = self.plain.take(np.arange(0))
        return Split(nothing, nothing, self.plain.take(fold.test))

    def _audio(self, positions: np.ndarray) -> list[Excerpt]:
        if not self.excerpts:
            return []
        return [self.excerpts[at] for at in np.unique(self.rows["excerpt"].to_numpy()[positions])]


class Sources:
    """A manifest with the training-only data that a config adds, all checked.

    Args:
        crops: Whether the model trains on crops of whole recordings, as the detector does.
    """

    def __init__(
        self, main: Source, config: Config, frontend: FrontEnd, crops: bool, skip_bad: bool
    ) -> None:
        self.config, self.frontend, self.crops = config, frontend, crops
        places = [config.augment.rooms, config.augment.backgrounds]
        for place in [*(extra.source for extra in config.data.extra), *filter(None, places)]:
            if not place.exists():
                raise InputError(
                    f"{place}, which the config names, does not exist. Correct the path. If the "
                    "config needs public corpora, docs/model-card.md says where they are "
                    "published and how to set COUGHNET_SHARED. --model pretrained needs none."
                )
        by_snippet = config.protocol.holdout_per_class or config.protocol.fold_by == "snippet"
        if crops and by_snippet and main.labelled == "recording":
            raise InputError(
                "The detector trains on whole recordings, so single snippets of them cannot be "
                "held out. Drop protocol.holdout_per_class and protocol.fold_by: snippet."
            )
        self.sources = [main, *(open_source(extra, skip_bad) for extra in config.data.extra)]
        wishes = [None, *(extra.copies for extra in config.data.extra)]
        self.copies = [config.augment.copies if wish is None else wish for wish in wishes]
        self.augmenter = None
        if crops or any(self.copies):
            self.augmenter = Augmenter(config.augment, frontend.sample_rate, frontend.samples)

    def identity(self) -> str:
        acoustics = self.augmenter and self.augmenter.identity
        weighted = self.sources if self.config.crops.sound_weights else []
        sounds = [list(each.cohort.table.get("sound", [])) for each in weighted]
        data = [each.identity() for each in self.sources]
        return digest(data, sounds, acoustics, self.frontend.identity)

    def pool(self) -> Pool:
        rows, plain, copies, offset = [], [], [], 0
        excerpts: list[Excerpt] = []
        for number, (source, count) in enumerate(zip(self.sources, self.copies, strict=True)):
            cohort = source.cohort
            rows.append(cohort.rows.assign(source=np.int8(number)))
            plain.append(_moved(extract(cohort, self.frontend), offset))
            if self.crops:
                own, places = excerpts_of(source, number)
                rows[-1]["excerpt"] = places + len(excerpts)
                excerpts += own
            elif self.augmenter and count:
                made = extract_copies(
                    cohort, self.frontend, self.augmenter, count, self.config.seed
                )
                copies.append(_moved(made, offset))
            offset += len(cohort)
        joined = pd.concat(rows, ignore_index=True).astype({"patient": "category"})
        if self.crops:
            # A file that trains as a whole overlaps all its snippets, and splits must see that.
            whole = [n for n, source in enumerate(self.sources) if source.labelled != "snippet"]
            recordings = joined["recording"][joined["source"].isin(whole)]
            joined.loc[joined["recording"].isin(recordings), "start"] = 0.0
        return Pool(
            joined,
            Examples.join(plain),
            Examples.join(copies) if copies else None,
            excerpts,
            self.config,
            self.frontend.duration_s,
        )


def _moved(examples: Examples, offset: int) -> Examples:
    return replace(examples, rows=examples.rows.assign(origin=examples.rows["origin"] + offset))
