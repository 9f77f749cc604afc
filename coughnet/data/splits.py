"""Who and what trains, validates and tests. These functions see rows, never audio or scores.

Every draw within a patient has its own random stream, so nothing about one patient, labels
included, changes what is drawn from another.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coughnet.common.config import Protocol
from coughnet.common.errors import InputError
from coughnet.common.files import safe_name
from coughnet.common.hashing import digest, generator
from coughnet.data.leakage import clusters, shares_audio, shares_recording
from coughnet.formats.ids import folded


@dataclass(frozen=True)
class Fold:
    """One fold of a cross-validation.

    Attributes:
        name: Its name, which is safe for a folder.
        patients: The patients left out of training; none if snippets were assigned at random.
        test: The positions of the rows to score.
    """

    name: str
    patients: tuple[str, ...]
    test: np.ndarray


def draw_per_class(rows: pd.DataFrame, most: int, *purpose: object) -> np.ndarray:
    """A mask of up to `most` snippets of each class from each patient."""
    drawn = np.zeros(len(rows), bool)
    for group, at in rows.groupby(["patient", "label"], observed=True).indices.items():
        drawn[generator(*purpose, group).permutation(at)[:most]] = True
    return drawn


def holdout(rows: pd.DataFrame, protocol: Protocol, seed: int) -> np.ndarray:
    """A mask of the snippets that never train. With too few of a class, a patient gives all."""
    if protocol.holdout_per_class is None:
        return np.zeros(len(rows), bool)
    return draw_per_class(rows, protocol.holdout_per_class, seed, "holdout")


def make_folds(
    rows: pd.DataFrame, protocol: Protocol, seed: int, seen: Collection[str] = ()
) -> list[Fold]:
    """A fold per patient, K folds of patients, or K random folds outside the hold-out.

    Args:
        seen: Patients whom the starting weights were trained on. They are never left out.
    """
    held, count = holdout(rows, protocol, seed), protocol.folds
    if protocol.fold_by == "snippet" and count:
        order = generator(seed, "folds").permutation(np.flatnonzero(~held))
        if len(order) < count:
            raise InputError(
                f"Only {len(order)} snippets lie outside the hold-out, too few for {count} folds. "
                "Lower protocol.holdout_per_class, or set it to null."
            )
        return [Fold(f"fold-{k + 1}", (), np.sort(order[k::count])) for k in range(count)]
    patients = list(rows["patient"].unique())
    if len(patients) < (count or 2):
        raise InputError(
            f"{count or 2} folds need at least as many patients, and there are {len(patients)}. "
            + ("Lower --folds." if count else "Add patients, or use `coughnet train`.")
        )
    patients = [patient for patient in patients if patient not in seen]
    if len(patients) < (count or 1):
        raise InputError(
            f"The starting weights were trained on all but {len(patients)} of these patients, "
            "which leaves too few to test on. Start from other weights, or lower --folds."
        )
    if count:
        shuffled = sorted(patients, key=lambda patient: digest(seed, "folds", patient))
        groups = {f"fold-{k + 1}": tuple(shuffled[k::count]) for k in range(count)}
    else:
        groups = {safe_name(patient): (patient,) for patient in patients}
    scored = held if protocol.holdout_per_class else True
    return [_patient_fold(name, group, rows, scored) for name, group in groups.items()]


def fold_without(
    rows: pd.DataFrame, patients: Sequence[str], protocol: Protocol, seed: int
) -> Fold:
    """The fold that leaves out these patients. Without any, it tests on the hold-out."""
    held = holdout(rows, protocol, seed)
    if not patients:
        return Fold("all", (), np.flatnonzero(held))
    name = safe_name("+".join(patients))
    return _patient_fold(name, patients, rows, held if protocol.holdout_per_class else True)


def _patient_fold(
    name: str, patients: Sequence[str], rows: pd.DataFrame, scored: np.ndarray | bool
) -> Fold:
    theirs = rows["patient"].isin(patients).to_numpy()
    return Fold(name, tuple(patients), np.flatnonzero(theirs & scored))


def belongs_to(rows: pd.DataFrame, patients: list[str], within_s: float) -> np.ndarray:
    """A mask of the rows with these patients' ids, in any spelling, or with their audio."""
    theirs = _named(rows, patients)
    return theirs | shares_audio(rows, rows[theirs], within_s)


def _named(rows: pd.DataFrame, patients: Sequence[str]) -> np.ndarray:
    wanted = {folded(patient) for patient in patients}
    same = [patient for patient in rows["patient"].unique() if folded(patient) in wanted]
    return rows["patient"].isin(same).to_numpy()


def untested(
    rows: pd.DataFrame, fold: Fold, protocol: Protocol, seed: int, duration_s: float
) -> np.ndarray:
    """A mask of the rows that may train or validate: those of no test patient, audio or hold-out.

    Args:
        rows: The cohort's rows (`source` 0), then those of training-only manifests.
    """
    main = rows["source"].to_numpy() == 0
    held = np.zeros(len(rows), bool)
    held[: main.sum()] = holdout(rows[main], protocol, seed)
    held[fold.test] = True
    free = ~held & ~belongs_to(rows, list(fold.patients), duration_s)
    free &= ~shares_audio(rows, rows.iloc[fold.test], duration_s)
    tested = tested_rows(rows, fold)
    related = shares_recording(rows, tested)
    same_samples = rows["recording"].isin(tested["recording"]).to_numpy()
    if not fold.patients:  # Here the rest of a test snippet's recording is meant to train.
        return free & (main | same_samples | ~related)
    if rows["label"][free & ~related].nunique() < 2:  # As when one file holds all patients.
        related &= ~(main & same_samples)
    return free & ~related


def tested_rows(rows: pd.DataFrame, fold: Fold) -> pd.DataFrame:
    """All the left-out patients' rows, scored or not, or else the test snippets."""
    if not fold.patients:
        return rows.iloc[fold.test]
    return rows[_named(rows, fold.patients)]


def training_split(
    rows: pd.DataFrame, fold: Fold, protocol: Protocol, seed: int, duration_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """The positions that train and that validate, given what a fold tests."""
    free = untested(rows, fold, protocol, seed, duration_s)
    if protocol.cap_per_class:
        free[free] = draw_per_class(rows[free], protocol.cap_per_class, seed, "cap")
    if protocol.cap_per_patient:  # Drawn as if of one class, so that both keep their shares.
        unlabelled = rows[free].assign(label=0)
        free[free] = draw_per_class(unlabelled, protocol.cap_per_patient, seed, "patient cap")
    validating = _validation(rows, free, protocol, seed, duration_s)
    # Copies of what validates go with it. What overlaps those copies in turn is not used at all.
    validating |= free & shares_audio(rows, rows[validating], duration_s)
    train = np.flatnonzero(free & ~validating & ~shares_audio(rows, rows[validating], duration_s))
    classes = set(rows["label"].to_numpy()[train])
    if len(classes) < 2:
        missing = "snippets" if not classes else "other sounds" if 1 in classes else "coughs"
        cure = "Lower protocol.holdout_per_class" if protocol.holdout_per_class else "Add some"
        without = f" without {', '.join(fold.patients)}" if fold.patients else ""
        raise InputError(
            f"No {missing} are left to train on{without}. {cure}, and see `coughnet check`."
        )
    return train, np.flatnonzero(validating)


def _validation(
    rows: pd.DataFrame, free: np.ndarray, protocol: Protocol, seed: int, duration_s: float
) -> np.ndarray:
    """A mask of the rows chosen to validate. Few columns are copied, of maybe a million rows."""
    fraction = protocol.validation_fraction
    if protocol.validation_by == "patient":
        chosen = []
        for _, patients in rows["patient"][free].groupby(rows["source"][free]):
            # Ranking by hash gives all folds nearly the same patients, and so comparable scores.
            ranked = sorted(patients.unique(), key=lambda name: digest(seed, folded(name)))
            chosen += ranked[: math.floor(len(ranked) * fraction)]
        if chosen:
            return _named(rows, chosen) & free
    # Overlapping snippets stay together, or the model would be validated on audio it has seen.
    rows = rows[["recording", "start", "label"]][free]
    cluster = clusters(rows, duration_s)
    sizes, has_cough = np.bincount(cluster), np.bincount(cluster, rows["label"]) > 0
    validating = np.zeros(len(sizes), bool)
    for label in (0, 1):
        order = generator(seed, "validation", label).permutation(np.flatnonzero(has_cough == label))
        middles = sizes[order].cumsum() - sizes[order] / 2
        validating[order[:-1]] = middles[:-1] <= fraction * sizes[order].sum()
    mask = free.copy()
    mask[free] = validating[cluster]
    return mask
