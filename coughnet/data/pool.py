"""All the data that a run may draw on, with features computed once for all its folds."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coughnet.common.config import Config
from coughnet.common.errors import InputError
from coughnet.common.files import digest
from coughnet.corpora.extra import open_extra
from coughnet.data.augment import Augmenter
from coughnet.data.examples import Examples
from coughnet.data.extraction import extract, extract_copies
from coughnet.data.splits import Fold, training_split
from coughnet.features.base import FrontEnd
from coughnet.formats.cohort import Cohort


@dataclass(frozen=True)
class Pool:
    """The snippets of a run with their features.

    Attributes:
        rows: The cohort's rows, then those of the training-only manifests, told apart by `source`.
        plain: Their features, in that order.
        copies: Augmented features; `origin` is a position in `rows`.
    """

    rows: pd.DataFrame
    plain: Examples
    copies: Examples | None
    config: Config
    duration_s: float

    def positions(self, fold: Fold) -> tuple[np.ndarray, np.ndarray]:
        config = self.config
        return training_split(self.rows, fold, config.protocol, config.seed, self.duration_s)

    def split(self, fold: Fold) -> tuple[Examples, Examples]:
        """A fold's training and validation examples. Only the first are augmented."""
        train, validation = self.positions(fold)
        parts = [self.plain.take(train)]
        if self.copies is not None:
            parts.append(self.copies.take(np.isin(self.copies.rows["origin"], train)))
        return Examples.join(parts), self.plain.take(validation)


class Sources:
    """A cohort with the training-only data that a config adds, all checked."""

    def __init__(self, cohort: Cohort, config: Config, frontend: FrontEnd, skip_bad: bool) -> None:
        self.config, self.frontend = config, frontend
        places = [config.augment.rooms, config.augment.backgrounds]
        for place in [*(extra.source for extra in config.data.extra), *filter(None, places)]:
            if not place.exists():
                raise InputError(
                    f"{place}, which the config names, does not exist. Mend the path. For "
                    "`--model generic`, set COUGHNET_SHARED to the public corpora (see "
                    "docs/model-card.md), or do without them: --model generic-solo."
                )
        self.cohorts = [cohort, *(open_extra(extra, skip_bad) for extra in config.data.extra)]
        wishes = [None, *(extra.copies for extra in config.data.extra)]
        self.copies = [config.augment.copies if wish is None else wish for wish in wishes]
        self.augmenter = None
        if any(self.copies):
            self.augmenter = Augmenter(config.augment, frontend.sample_rate, frontend.samples)

    def identity(self) -> str:
        acoustics = self.augmenter and self.augmenter.identity
        return digest([c.identity() for c in self.cohorts], acoustics, self.frontend.identity)

    def pool(self) -> Pool:
        rows, plain, copies, offset = [], [], [], 0
        for source, (cohort, count) in enumerate(zip(self.cohorts, self.copies, strict=True)):
            rows.append(cohort.rows.assign(source=np.int8(source)))
            plain.append(_moved(extract(cohort, self.frontend), offset))
            if self.augmenter and count:
                made = extract_copies(
                    cohort, self.frontend, self.augmenter, count, self.config.seed
                )
                copies.append(_moved(made, offset))
            offset += len(cohort)
        return Pool(
            pd.concat(rows, ignore_index=True).astype({"patient": "category"}),
            Examples.join(plain),
            Examples.join(copies) if copies else None,
            self.config,
            self.frontend.duration_s,
        )


def _moved(examples: Examples, offset: int) -> Examples:
    return replace(examples, rows=examples.rows.assign(origin=examples.rows["origin"] + offset))
