"""Statistics over patients: bootstrap intervals, subgroups, agreement, and paired tests."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from coughnet.metrics.classification import ratio
from coughnet.metrics.events import concordance

Ratios = Mapping[str, tuple[pd.Series, pd.Series]]

_RESAMPLES = 2000


@dataclass(frozen=True)
class Subgroups:
    """The metrics of each group that a manifest's column names.

    Attributes:
        table: A row per group.
        measure: The name of the per-patient metric in `patients`.
        patients: For each group, that metric of each of its patients.
    """

    column: str
    table: pd.DataFrame
    measure: str
    patients: dict[str, pd.Series]

    @property
    def summary(self) -> dict[str, Any]:
        return {"by": self.column, "groups": self.table.to_dict("records")}


def ratio_interval(parts: np.ndarray, wholes: np.ndarray) -> tuple[float, float]:
    """A 95% percentile interval of `sum(parts) / sum(wholes)`, given both for each patient.

    It is NaN unless two patients contribute, since one says nothing about how patients differ.
    """
    if np.count_nonzero(wholes) < 2:
        return np.nan, np.nan

    def pooled(above: np.ndarray, below: np.ndarray, axis: int) -> np.ndarray:
        return np.where(below.any(axis), above.sum(axis) / below.sum(axis), np.nan)

    low, high = _interval([parts, wholes], pooled, paired=True)
    return float(low), float(high)


def _interval(data: list[np.ndarray], statistic: Callable[..., Any], **options: bool) -> np.ndarray:
    """The ends of a 95% percentile interval, over the resamples in which the statistic exists."""
    with warnings.catch_warnings(action="ignore"):
        drawn = scipy.stats.bootstrap(
            data, statistic, n_resamples=_RESAMPLES, method="percentile", random_state=0, **options
        )
        return np.nanquantile(drawn.bootstrap_distribution, [0.025, 0.975], axis=-1)


def group_table(cells: pd.DataFrame, totals: Sequence[str], ratios: Ratios) -> pd.DataFrame:
    """A row per group: its patients, its totals, and each ratio with `_low` and `_high`.

    Args:
        cells: A row for each `group` and `patient`, with the columns named in `totals`.
        ratios: By name, the numerator and the denominator for each of those rows.
    """
    rows = []
    for group, own in cells.groupby("group"):
        row = {"group": group, "patients": len(own)} | {name: own[name].sum() for name in totals}
        for name, pair in ratios.items():
            parts, wholes = (each[own.index].fillna(0).to_numpy(float) for each in pair)
            low, high = ratio_interval(parts, wholes)
            row |= {name: ratio(parts.sum(), wholes.sum())}
            row |= {f"{name}_low": low, f"{name}_high": high}
        rows.append(row)
    return pd.DataFrame(rows)


def detection_ratios(prefix: str, hits: pd.Series, true: pd.Series, found: pd.Series) -> Ratios:
    """Recall, precision and F1, as `group_table` takes them."""
    return {
        f"{prefix}recall": (hits, true),
        f"{prefix}precision": (hits, found),
        f"{prefix}f1": (2 * hits, true + found),
    }


def intraclass_correlation(ratings: np.ndarray) -> float:
    """Shrout and Fleiss's ICC(2,1), of absolute agreement, from `(targets, raters)`."""
    targets, raters = ratings.shape
    if targets < 2:
        return math.nan
    by_target, by_rater = ratings.mean(1, keepdims=True), ratings.mean(0)
    rest = ratings - by_target - by_rater + ratings.mean()
    residual = np.square(rest).sum() / (targets - 1) / (raters - 1)
    of_targets = by_target.var(ddof=1) - residual / raters
    of_raters = by_rater.var(ddof=1) - residual / targets
    return ratio(of_targets, of_targets + of_raters + residual)


def bland_altman(differences: np.ndarray, patients: np.ndarray) -> tuple[float, float, float]:
    """The mean difference, and the limits within which 95% of differences are expected.

    A patient's differences are alike, so their variance is the sum of that within and that between
    patients, as in Bland and Altman (2007) for a true value that varies.
    """
    if (total := len(differences)) < 2:
        return (differences[0] if total else math.nan), math.nan, math.nan
    _, owners, sizes = np.unique(patients, return_inverse=True, return_counts=True)
    bias, means = differences.mean(), np.bincount(owners, differences) / sizes
    variance = np.square(differences - means[owners]).sum() / max(total - len(sizes), 1)
    if others := len(sizes) - 1:
        mean_square = sizes @ np.square(means - bias) / others
        usual_size = (total**2 - sizes @ sizes) / (others * total)
        variance += max(mean_square - variance, 0) / usual_size
    margin = 1.96 * math.sqrt(variance)
    return bias, bias - margin, bias + margin


def hourly_agreement(
    counts: np.ndarray, hours: np.ndarray, patients: np.ndarray
) -> dict[str, float]:
    """How well two counts of the same hours agree, with 95% intervals as `_low` and `_high`.

    Args:
        counts: For each hour, the labelled and the detected coughs.
        hours: How much of each was scored.
    """
    names = ["concordance", "icc", "bias", "lower_limit", "upper_limit"]
    names += ["ratio", "ratio_lower_limit", "ratio_upper_limit"]
    rows = [np.flatnonzero(patients == patient) for patient in np.unique(patients)]
    # Half a cough keeps a ratio finite where only one of the counts is 0.
    rates, log_ratios = counts / hours[:, None], np.diff(np.log(counts + 0.5)).ravel()

    def statistics(drawn: np.ndarray) -> np.ndarray:
        """A patient who is drawn twice counts as two."""
        at = np.concatenate([rows[patient] for patient in drawn])
        owners = np.repeat(np.arange(len(drawn)), [len(rows[patient]) for patient in drawn])
        own, coughed = rates[at], counts[at].any(1)
        return np.r_[
            concordance(*own.T),
            intraclass_correlation(own),
            bland_altman(own[:, 1] - own[:, 0], owners),
            np.exp(bland_altman(log_ratios[at][coughed], owners[coughed])),
        ]

    everyone, values = np.arange(len(rows)), np.full((3, len(names)), np.nan)
    if rows:
        values[0] = statistics(everyone)
    if rows[1:]:
        values[1:] = _interval([everyone], statistics, vectorized=False)
    return {
        f"{name}{end}": float(value)
        for name, column in zip(names, values.T, strict=True)
        for end, value in zip(("", "_low", "_high"), column, strict=True)
    }


def wilcoxon_p(first: np.ndarray, second: np.ndarray) -> float:
    """The two-sided signed-rank test, on the patients that have both values."""
    differences = np.round(second - first, 12)
    differences = differences[~np.isnan(differences)]
    if not differences.any():
        return 1.0 if len(differences) else math.nan
    return float(scipy.stats.wilcoxon(differences[differences != 0]).pvalue)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's correction for making all these tests at once."""
    order = np.argsort(p_values)[: int((~np.isnan(p_values)).sum())]
    adjusted = np.full(len(p_values), np.nan)
    scaled = p_values[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted
