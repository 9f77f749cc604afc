"""All the data that a run may draw on, with features computed once for all its folds."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from coughnet.common.config import Config
from coughnet.common.errors import InputError
from coughnet.common.hashing import digest
from coughnet.compute.devices import MEMORY_SHARE
from coughnet.data.augment import Augmenter, mixed_in, require_untested
from coughnet.data.cohort import copied_files
from coughnet.data.copies import augmented_copies
from coughnet.data.examples import Examples
from coughnet.data.excerpts import Excerpt
from coughnet.data.extraction import extract, warn_of_frontend
from coughnet.data.leakage import copies_reach, with_copies_linked
from coughnet.data.sources import Source, open_source
from coughnet.data.splits import Fold, tested_rows, training_split, untested
from coughnet.data.tasks import Task
from coughnet.formats.ids import warn_of_padding

_LEAD_S = 0.1  # A dropped cough is unlabelled from this long before its onset.

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Split:
    """What one fold trains, validates and tests on. It travels to workers as paths into the cache.

    Attributes:
        train_audio: For a frame detector, the excerpts that the training snippets lie in.
        validation_audio: The validation snippets' excerpts that are labelled throughout.
        mixed_in: The files of the backgrounds and rooms.
        left_out: A row for each file of the patients who are left out.
    """

    train: Examples
    validation: Examples
    test: Examples
    train_audio: Sequence[Excerpt] = ()
    validation_audio: Sequence[Excerpt] = ()
    mixed_in: pd.DataFrame | None = None
    left_out: pd.DataFrame | None = None


@dataclass(frozen=True)
class RunDataset:
    """The snippets of a run with their features.

    Attributes:
        rows: The cohort's rows, then those of the training-only sources, told apart by `source`.
        plain: Their features without augmentation, in that order.
        copies: Augmented features; `origin` is a position in `rows`.
        excerpts: For a frame detector, the audio; a row's `excerpt` is a position in this list.
        mixed_in: The files of the backgrounds and rooms.
    """

    rows: pd.DataFrame
    plain: Examples
    copies: Examples | None
    excerpts: Sequence[Excerpt]
    config: Config
    duration_s: float
    mixed_in: pd.DataFrame | None

    def positions(self, fold: Fold) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the rows that train and of those that validate."""
        config = self.config
        require_untested(self.mixed_in, tested_rows(self.rows, fold), "augment")
        return training_split(self.rows, fold, config.protocol, config.seed, self.duration_s)

    def split(self, fold: Fold) -> Split:
        """A fold's examples. Only those that train are augmented, if no held-out audio is near."""
        train, validation = self.positions(fold)
        training = self.plain.take(train)
        if self.copies is not None:
            held = self.rows.iloc[np.concatenate([validation, fold.test])]
            clear = train[~copies_reach(self.rows.iloc[train], held, self.duration_s)]
            copies = self.copies.take(np.isin(self.copies.rows["origin"], clear))
            training = Examples.join([training, copies])
        complete = [
            excerpt
            for excerpt in self._audio(validation)
            if excerpt.holds_cough_s is None and excerpt.seconds > self.duration_s
        ]
        sides = training, self.plain.take(validation), self.plain.take(fold.test)
        theirs = tested_rows(self.rows, fold)[["patient", "content", "fingerprint"]]
        left_out = theirs.drop_duplicates(["patient", "content"]) if fold.patients else None
        audio = self._capped_audio(fold, train, validation)
        return Split(*sides, audio, complete, self.mixed_in, left_out)

    def test_only(self, fold: Fold) -> Split:
        """A fold's test examples alone. Unlike `split`, it needs nobody left to train on."""
        nothing = self.plain.take(np.arange(0))
        return Split(nothing, nothing, self.plain.take(fold.test))

    def _capped_audio(self, fold: Fold, train: np.ndarray, validation: np.ndarray) -> list[Excerpt]:
        """A frame detector's training audio, without the labels that the protocol's caps drop."""
        protocol, rows = self.config.protocol, self.rows
        if "onset" not in rows or not (protocol.cap_per_class or protocol.cap_per_patient):
            return self._audio(train)
        dropped = untested(rows, fold, protocol, self.config.seed, self.duration_s)
        dropped[train] = dropped[validation] = False
        lost = {p: set(own) for p, own in rows[dropped].groupby("patient", observed=True)["label"]}
        audio = []
        for _, kept in rows.assign(start=self.plain.rows["start"]).iloc[train].groupby("excerpt"):
            excerpt = self.excerpts[kept["excerpt"].iloc[0]]
            reduced = lost.get(excerpt.patient, set()) if kept["onset"].notna().all() else set()
            audio.append(_capped(excerpt, kept, reduced, self.duration_s))
        return audio

    def _audio(self, positions: np.ndarray) -> list[Excerpt]:
        if not self.excerpts:
            return []
        return [self.excerpts[at] for at in np.unique(self.rows["excerpt"].to_numpy()[positions])]


class Sources:
    """A manifest with the training-only data that a config adds, all checked.

    Attributes:
        sources: The manifest's, and then one for each of `data.extra`.
    """

    def __init__(self, main: Source, config: Config, task: Task, skip_bad: bool) -> None:
        self.config, self.task, frontend = config, task, task.frontend
        places = [config.augment.rooms, config.augment.backgrounds]
        for place in [*(extra.source for extra in config.data.extra), *filter(None, places)]:
            if not place.exists():
                raise InputError(
                    f"{place}, which the config names, does not exist. Correct the path. If the "
                    "config needs public corpora, docs/model-card.md says where they are "
                    "published and how to set COUGHNET_SHARED. --model pretrained needs none."
                )
        task.check(config, main)
        warn_of_frontend(frontend)
        self.sources = [main, *(open_source(extra, skip_bad) for extra in config.data.extra)]
        for warning in copied_files(main.cohort):  # They train less, whatever the model is.
            _log.warning(warning)
        for extra in self.sources[1:]:
            warn_of_padding(extra.cohort.patients, main.cohort.patients)
        self.augmenter = Augmenter(config.augment, frontend.sample_rate, frontend.samples)
        self.mixed_in = mixed_in(config.augment) if task.augments(config) else None

    def identity(self) -> str:
        """A hash of all the data, the augmentation and the front end."""
        weighted = self.sources if self.config.crops.sound_weights else []
        sounds = [list(each.cohort.table.get("sound", [])) for each in weighted]
        data = [each.identity() for each in self.sources]
        return digest(data, sounds, self.augmenter.identity, self.task.frontend.identity)

    def dataset(self, device: torch.device) -> RunDataset:
        """Compute all features, or map them from the cache. Copies are augmented on `device`."""
        rows, plain, copies, offset = [], [], [], 0
        excerpts: list[Excerpt] = []
        task, frontend, seed = self.task, self.task.frontend, self.config.seed
        self.augmenter.use_device(device, MEMORY_SHARE)
        copy_counts = task.copies(self.config)
        for number, (source, count) in enumerate(zip(self.sources, copy_counts, strict=True)):
            cohort = source.cohort
            plain.append(_shift_origin(extract(cohort, frontend), offset))
            own, places = task.excerpts(source, number)
            rows.append(cohort.rows.assign(source=np.int8(number), excerpt=places + len(excerpts)))
            if own and source.labelled == "recording":
                rows[-1]["onset"] = pd.to_numeric(cohort.table["onset"])
            excerpts += own
            if count:
                counts = np.full(len(cohort), count)
                made = augmented_copies(cohort, frontend, self.augmenter, counts, seed)
                copies.append(_shift_origin(made, offset))
            offset += len(cohort)
        self.augmenter.use_device(torch.device("cpu"), 0.0)
        joined = pd.concat(rows, ignore_index=True).astype({"patient": "category"})
        joined = with_copies_linked(joined) if self.sources[1:] else joined
        # A file that trains as a whole overlaps all its snippets, and splits must see that.
        whole = [number for number, source in enumerate(self.sources) if task.takes_whole(source)]
        recordings = joined["recording"][joined["source"].isin(whole)]
        joined.loc[joined["recording"].isin(recordings), "start"] = 0.0
        return RunDataset(
            joined,
            Examples.join(plain),
            Examples.join(copies) if copies else None,
            excerpts,
            self.config,
            frontend.duration_s,
            self.mixed_in,
        )


def _capped(excerpt: Excerpt, kept: pd.DataFrame, classes: set[int], duration_s: float) -> Excerpt:
    """Apply a cap on snippets to a whole recording, which a frame detector would learn all of.

    For each of the `classes` that the cap has reduced, what lies outside the `kept` snippets
    becomes unlabelled.
    """
    coughs, unknown = excerpt.coughs, [excerpt.unknown]
    if 1 in classes and len(coughs):
        stays = np.zeros(len(coughs), bool)
        onsets = kept["onset"][kept["label"] == 1]
        stays[[np.abs(coughs[:, 0] - onset).argmin() for onset in onsets]] = True
        unknown.append(coughs[~stays] - [_LEAD_S, 0])
        coughs = coughs[stays]
    if 0 in classes:
        starts = np.sort(kept["start"].to_numpy())
        gaps = np.column_stack([[0, *starts + duration_s], [*starts, excerpt.seconds]])
        unknown.append(gaps[gaps[:, 1] > gaps[:, 0]])
    return replace(excerpt, coughs=coughs, unknown=np.concatenate(unknown))


def _shift_origin(examples: Examples, offset: int) -> Examples:
    return replace(examples, rows=examples.rows.assign(origin=examples.rows["origin"] + offset))
