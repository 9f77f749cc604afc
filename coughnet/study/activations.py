"""Leamy et al.'s Tables II and III: how well each of ISA's three activations finds the coughs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coughnet.detection.isa import ACTIVATIONS, SUMMARY_CLIP_S
from coughnet.metrics import events
from coughnet.metrics.classification import ratio

ACTIVATIONS_FILE = "activations.csv"
_METRICS = ["true_positive_ratio", "false_positives_per_minute", "summary_minutes"]


def peak_table(recordings: Iterable[tuple[str, Iterable[Sequence[float]]]]) -> pd.DataFrame:
    """The peaks of every activation in the named recordings, as `count` stores them."""
    rows = [(name, *peak) for name, peaks in recordings for peak in peaks]
    return pd.DataFrame(rows, columns=["path", "activation", "start", "score"])


def summary_minutes(detections: float) -> float:
    """How long the summary audio of so many detections is."""
    return detections * SUMMARY_CLIP_S / 60


def activation_metrics(
    peaks: pd.DataFrame, truth: np.ndarray, partner: np.ndarray, hours: float, tolerance_s: float
) -> list[dict[str, float]]:
    """Leamy's three metrics for each activation, from one recording's rows of `peak_table`."""
    rows = []
    for activation in range(1, ACTIVATIONS + 1):
        starts = np.sort(peaks["start"][peaks["activation"] == activation].to_numpy())
        found = events.without_partner(truth, starts[:, None], partner, tolerance_s)
        hits = len(events.match_onsets(truth, found, events.OVERLAP_TOLERANCE_S))
        false_rate = ratio(len(found) - hits, hours * 60)
        metrics = ratio(hits, len(truth)), false_rate, summary_minutes(len(starts))
        rows.append({"activation": activation, **dict(zip(_METRICS, metrics, strict=True))})
    return rows


@dataclass(frozen=True)
class ActivationScores:
    """The metrics of `activation_metrics` for several recordings, told apart by `path`."""

    rows: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """Every row, and whether it is its recording's best: most coughs, then fewest false."""
        ranked = self.rows.sort_values(_METRICS[:2], ascending=[False, True], kind="stable")
        return self.rows.assign(best=~ranked.duplicated("path"))

    @property
    def best(self) -> pd.DataFrame:
        """Table III."""
        return self.table.query("best").drop(columns="best")

    @property
    def means(self) -> list[dict[str, Any]]:
        """Table II, and the last line of Table III: means over the recordings."""
        parts = [*self.rows.groupby("activation"), ("best", self.best)]
        return [{"activation": str(name), **part[_METRICS].mean()} for name, part in parts]
