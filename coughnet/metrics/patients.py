"""Statistics over patients: subgroups with bootstrap intervals, and paired tests."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from coughnet.metrics.classification import ratio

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

    with warnings.catch_warnings(action="ignore"):  # A resample may hold no contributing patient.
        options = {"paired": True, "method": "percentile", "random_state": 0}
        drawn = scipy.stats.bootstrap((parts, wholes), pooled, n_resamples=_RESAMPLES, **options)
    low, high = np.nanquantile(drawn.bootstrap_distribution, [0.025, 0.975])
    return float(low), float(high)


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
