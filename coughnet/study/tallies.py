"""From each recording's matches to the metrics of `score`: pooled, and for subgroups."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coughnet.detection.attribution import PARTNER, PATIENT, UNSURE
from coughnet.formats.labels.vocabulary import Track
from coughnet.metrics import events
from coughnet.metrics.classification import ratio
from coughnet.metrics.events import concordance
from coughnet.metrics.patients import (
    Ratios,
    Subgroups,
    bland_altman,
    detection_ratios,
    group_table,
    hourly_agreement,
)

_LEVELS = {"onset": "", "frame": "frame_", "bout": "bout_", "fit": "fit_"}
_WITH_INTERVALS = ("recall", "precision", "f1", "false_coughs_per_hour")
_THRESHOLDS = np.r_[np.arange(2, 100, 2) / 100, 0.99, 0.995, 0.999, 0.9995, 0.9999]
ERROR_COLUMNS = ["path", "patient", "error", "start", "end", "score", "label"]


@dataclass(frozen=True)
class Judged:
    """One recording's sounds beside its labels. Every array is in order of time.

    Attributes:
        truth: The spans of the patient's labelled coughs; likewise `partner`.
        found: The start, end, peak in dB and score of each cough that is right or false.
        scored: The start and score of every stored sound that some threshold would count.
    """

    path: str
    patient: str
    track: Track
    truth: np.ndarray
    partner: np.ndarray
    found: np.ndarray
    scored: np.ndarray
    tolerance_s: float

    def by_hour(self, pieces: pd.DataFrame, recorded: np.ndarray) -> list[tuple[Any, ...]]:
        """The patient, name, scored hours, labels and detections for its rows of `hourly.csv`.

        Args:
            recorded: The stretches between its digital silences.
        """
        limits, rows = np.append(pieces["start"], np.inf), []
        counts = np.diff([each[:, 0].searchsorted(limits) for each in (self.truth, self.found)])
        for piece, pair in zip(pieces.itertuples(), counts.T, strict=True):
            seconds = sum(self.track.known_s(*s) for s in recorded.clip(piece.start, piece.end))
            # The zone's offset tells autumn's repeated hours apart.
            clock = piece.clock and f"{piece.clock[:13]}:00{piece.clock[19:]}"
            name = clock or f"{self.path}, hour {piece.hour}"
            rows.append((self.patient, name, seconds / 3600, *pair))
        return rows

    def errors(self) -> list[tuple[Any, ...]]:
        """A row of `ERROR_COLUMNS` for each missed and each false cough."""
        tolerance_s, track, rows = self.tolerance_s, self.track, []
        hit, right = events.match_onsets(self.truth, self.found, tolerance_s).T
        spare = self.scored[~np.isin(self.scored[:, 0], self.found[:, 0])]
        for at in np.delete(np.arange(len(self.truth)), hit):
            cough = track.coughs[at]
            near = spare[abs(spare[:, 0] - cough.start) <= tolerance_s, 1]
            rows.append(("missed", cough.start, cough.end, max(near, default=np.nan), cough.label))
        labels = sorted([*track.coughs, *track.partner, *track.others])
        starts, ends = events.spans_of(labels).T
        ends = np.maximum(ends, starts + tolerance_s)
        for start, end, _, score in np.delete(self.found, right, axis=0):
            there = np.flatnonzero((starts - tolerance_s <= start) & (start <= ends))
            nearest = min(there, key=lambda at: abs(starts[at] - start), default=None)
            label = "" if nearest is None else labels[nearest].label
            rows.append(("false", start, end, score, label))
        return [(self.path, self.patient, *row) for row in sorted(rows, key=lambda row: row[1])]

    def by_threshold(self) -> np.ndarray:
        """The hits and the false coughs at each of `_THRESHOLDS`."""
        onsets = np.concatenate([self.truth, self.partner])[:, [0, 0]]
        # Only the few sounds near a label need to be matched.
        near = events.begin_within(self.scored[:, 0], onsets, self.tolerance_s + 1e-6)
        counts = []
        for threshold in _THRESHOLDS:
            counted = self.scored[:, 1] >= threshold
            found = self.scored[counted & near]
            found = events.without_partner(self.truth, found, self.partner, self.tolerance_s)
            hits = len(events.match_onsets(self.truth, found, self.tolerance_s))
            counts.append((hits, len(found) - hits + (counted & ~near).sum()))
        return np.array(counts)


@dataclass(frozen=True)
class Tally:
    """One recording's detections against its labels.

    Attributes:
        sums: Counts and other amounts that add up over recordings.
        errors: The onset and offset error of each matched bout, in seconds.
    """

    path: str
    patient: str
    sums: dict[str, float]
    errors: np.ndarray

    @classmethod
    def of(
        cls,
        path: str,
        patient: str,
        hours: float,
        truth: np.ndarray,
        found: np.ndarray,
        tolerance_s: float,
    ) -> "Tally":
        """`found` has the columns start, end and peak in dB."""
        counts, errors = events.match_counts(truth, found[:, :2], tolerance_s)
        peaks = events.bout_peak_energies(found[:, :2], found[:, 2])
        amounts = {"labelled": len(truth), "detected": len(found)}
        amounts |= {"peak_energy": np.nansum(peaks), "peaks": np.isfinite(peaks).sum()}
        return cls(path, patient, {"recordings": 1, "hours": hours, **amounts, **counts}, errors)


def _sums(tallies: Sequence[Tally]) -> pd.DataFrame:
    return pd.DataFrame({"path": t.path, "patient": t.patient, **t.sums} for t in tallies)


def recording_table(tallies: Sequence[Tally]) -> pd.DataFrame:
    """`scores.csv`: a row per recording."""
    sums = _sums(tallies)
    hits = sums["onset_hits"]
    return sums[["path", "patient", "hours", "labelled", "detected"]].assign(
        hits=hits,
        missed=sums["labelled"] - hits,
        false=sums["detected"] - hits,
        overlap_hits=sums["overlap_hits"],
    )


def _ratios(sums: pd.DataFrame) -> Ratios:
    ratios: dict[str, tuple[pd.Series, pd.Series]] = {}
    for level, prefix in _LEVELS.items():
        parts = (sums[f"{level}_{part}"] for part in ("hits", "true", "found"))
        ratios |= detection_ratios(prefix, *parts)
    detected, hours, overlapping = sums["detected"], sums["hours"], sums["overlap_hits"]
    return ratios | {
        "false_coughs_per_hour": (detected - sums["onset_hits"], hours),
        "true_positive_ratio": (overlapping, sums["labelled"]),
        "false_positives_per_minute": (detected - overlapping, hours * 60),
        "mean_peak_energy": (sums["peak_energy"], sums["peaks"]),
    }


def _bout_errors(tallies: Sequence[Tally]) -> dict[str, float]:
    errors = pd.DataFrame(np.concatenate([t.errors for t in tallies]), columns=["onset", "offset"])
    metrics: dict[str, float] = {}
    for name, column in errors.items():
        metrics |= {f"bout_{name}_error_s": column.mean(), f"bout_{name}_error_sd_s": column.std()}
    return metrics


def pooled_metrics(tallies: Sequence[Tally]) -> dict[str, Any]:
    sums = _sums(tallies)
    pair = sums["labelled"].to_numpy(float), sums["detected"].to_numpy(float)
    bias, low, high = bland_altman(pair[1] - pair[0], sums["patient"].to_numpy())
    cells = sums.drop(columns="path").groupby("patient").sum().assign(group="")
    ratios = _ratios(cells)
    intervals = group_table(cells, [], {name: ratios[name] for name in _WITH_INTERVALS})
    return {
        **{name: sums[name].sum() for name in ("recordings", "hours", "labelled", "detected")},
        **{name: ratio(part.sum(), whole.sum()) for name, (part, whole) in _ratios(sums).items()},
        **intervals.drop(columns="group").to_dict("records")[0],
        "false_coughs": (sums["detected"] - sums["onset_hits"]).sum(),
        **_bout_errors(tallies),
        "concordance": concordance(*pair),
        "bias": bias,
        "agreement_limits": [low, high],
    }


def hourly_table(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    """`hourly.csv` of a score, from `Judged.by_hour`. Files that share an hour are joined.

    A sliver of an hour would give a wild rate, so one under half the median length is not `used`.
    """
    table = pd.DataFrame(rows, columns=["patient", "hour", "hours", "labelled", "detected"])
    table = table.groupby(["patient", "hour"], as_index=False, sort=False).sum()
    table = table[table["hours"] > 1e-9]
    rates = {f"{name}_per_hour": table[name] / table["hours"] for name in ("labelled", "detected")}
    return table.assign(**rates, used=table["hours"] >= table["hours"].median() / 2)


def hourly_metrics(hourly: pd.DataFrame) -> dict[str, float]:
    used = hourly[hourly["used"]]
    columns = (used[name].to_numpy() for name in (["labelled", "detected"], "hours", "patient"))
    return {f"hourly_{name}": value for name, value in hourly_agreement(*columns).items()}


def threshold_table(counts: np.ndarray, labelled: int, hours: float) -> pd.DataFrame:
    """`thresholds.csv`, from the sum of `Judged.by_threshold` over the recordings."""
    return pd.DataFrame(
        {
            "threshold": threshold,
            "recall": ratio(hits, labelled),
            "false_coughs_per_hour": ratio(false, hours),
            "precision": ratio(hits, hits + false),
            "f1": ratio(2 * hits, labelled + hits + false),
        }
        for threshold, (hits, false) in zip(_THRESHOLDS, counts, strict=True)
    )


def group_metrics(tallies: Sequence[Tally], column: str, groups: np.ndarray) -> Subgroups:
    """Lúcio et al.'s Tables II to IV. `groups` names the group of each recording."""
    sums = _sums(tallies).drop(columns="path").assign(group=groups)
    cells = sums.groupby(["group", "patient"], as_index=False).sum()
    ratios = _ratios(cells)
    table = group_table(cells, ["recordings", "hours", "labelled", "detected"], ratios)
    members = (
        [tallies[at] for at in np.flatnonzero(groups == name).tolist()] for name in table["group"]
    )
    table = table.join(pd.DataFrame(map(_bout_errors, members)))
    # A patient without a labelled cough has nothing to find, and so no place on the curve.
    f1 = (ratios["f1"][0] / ratios["f1"][1]).where(cells["labelled"] > 0)
    return Subgroups(column, table, "F1", dict(list(f1.groupby(cells["group"]))))


def whose_pairs(
    patient: np.ndarray, partner: np.ndarray, found: pd.DataFrame, tolerance_s: float
) -> list[tuple[str, str]]:
    """For each labelled span that one of the events `found` matches: whose it is, and was said."""
    labelled = sorted([(s, PATIENT) for s in patient[:, 0]] + [(s, PARTNER) for s in partner[:, 0]])
    onsets = np.reshape([start for start, _ in labelled], (-1, 1))
    matches = events.match_onsets(onsets, found[["start"]].to_numpy(), tolerance_s)
    return [(labelled[true][1], found["whose"].iloc[at]) for true, at in matches]


def whose_metrics(pairs: Sequence[tuple[str, str]]) -> dict[str, Any]:
    """To whom each person's coughs went, and the share that is right, where unsure is half."""
    counts, people = Counter(pairs), (PATIENT, PARTNER)
    right = sum(counts[who, who] + counts[who, UNSURE] / 2 for who in people)
    columns = {"to_patient": PATIENT, "unsure": UNSURE, "to_partner": PARTNER}
    rows = [{"labelled": who} | {k: counts[who, v] for k, v in columns.items()} for who in people]
    return {"whose": rows, "whose_accuracy": ratio(right, len(pairs))}
