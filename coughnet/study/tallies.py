"""From each recording's matches to the metrics of `score`: pooled, and for subgroups."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coughnet.detection.attribution import PARTNER, PATIENT, UNSURE
from coughnet.metrics import events
from coughnet.metrics.classification import ratio
from coughnet.metrics.events import bland_altman, concordance
from coughnet.metrics.patients import Ratios, Subgroups, detection_ratios, group_table

_LEVELS = {"onset": "", "frame": "frame_", "bout": "bout_", "fit": "fit_"}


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
    bias, low, high = bland_altman(*pair)
    return {
        **{name: sums[name].sum() for name in ("recordings", "hours", "labelled", "detected")},
        **{name: ratio(part.sum(), whole.sum()) for name, (part, whole) in _ratios(sums).items()},
        "false_coughs": (sums["detected"] - sums["onset_hits"]).sum(),
        **_bout_errors(tallies),
        "concordance": concordance(*pair),
        "bias": bias,
        "agreement_limits": [low, high],
    }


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
