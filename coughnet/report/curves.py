"""Results by patient: cohort curves, ROC curves, dot plots, and the section on subgroups."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from coughnet.common.files import remove
from coughnet.metrics.classification import cohort_curve
from coughnet.metrics.patients import Subgroups
from coughnet.report import page
from coughnet.report.page import COLOURS, literal, new_figure

_MOST_NAMED = 80
FEW_PATIENTS = 10
_MOST_SHOWN = 12
_IN_COUGHS_AN_HOUR = ("per_hour", "hourly_bias", "hourly_lower_limit", "hourly_upper_limit")


def cohort_curves(aucs: Mapping[str, pd.Series], measure: str = "AUC") -> Figure:
    """den Brinker's Figure 2, for each named set of per-patient AUCs or other metrics."""
    figure, axes = new_figure(size=(6.4, 4.0 + 0.18 * len(aucs)))
    lowest = min([0.9, *(values.min() for values in aucs.values() if values.notna().any())]) - 0.03
    for place, (name, values) in enumerate(aucs.items()):
        levels, fractions = cohort_curve(values.to_numpy(float))
        if len(levels):
            label = f"{literal(name)} (mean {levels.mean():.3f})"
            style = ("-", "--", ":")[place // len(COLOURS) % 3]
            x, y = [lowest, *levels, levels[-1]], [1, *fractions, 0]
            axes.step(x, y, where="pre", label=label, linestyle=style)
    axes.set(xlim=(lowest, 1.004), ylim=(0, 1.03), xlabel=measure)
    axes.set(ylabel=f"Fraction of patients at or above this {measure}")
    if axes.lines:
        figure.legend(loc="outside lower center", frameon=False, fontsize="small")
    return figure


def seed_curves(aucs: pd.DataFrame) -> Figure:
    """The mean of the cohort curves of several seeds, one for each column, and their range."""
    figure, axes = new_figure()
    levels = np.unique(aucs.stack().dropna())
    levels = np.r_[levels.min(initial=0.9) - 0.03, levels, 1.004]
    shares = pd.DataFrame((aucs >= level).sum() / aucs.count() for level in levels)
    band = {"step": "pre", "alpha": 0.25, "label": f"Range of {aucs.shape[1]} seeds"}
    axes.fill_between(levels, shares.min(axis=1), shares.max(axis=1), **band)
    label = f"Mean (mean AUC {aucs.mean().mean():.3f} ± {aucs.mean().std():.3f})"
    axes.step(levels, shares.mean(axis=1), where="pre", label=label)
    axes.set(xlim=levels[[0, -1]], ylim=(0, 1.03), xlabel="AUC")
    axes.set(ylabel="Fraction of patients at or above this AUC")
    figure.legend(loc="outside lower center", frameon=False, fontsize="small")
    return figure


def roc_curves(predictions: pd.DataFrame) -> Figure:
    """Each patient's ROC under the pooled one, and the pooled curve's far end."""
    figure, (whole, end) = new_figure(1, 2, (9.6, 4.2), sharey=True)
    label = "Each patient"
    for _, own in predictions.groupby("patient"):
        if own["label"].nunique() == 2:
            curve = roc_curve(own["label"], own["score"])[:2]
            whole.plot(*curve, color=COLOURS[7], linewidth=0.7, alpha=0.7, label=label)
            label = "_"
    if predictions["label"].nunique() == 2:
        false, true, _ = roc_curve(predictions["label"], predictions["score"])
        whole.plot(false, true, linewidth=2, label="Pooled")
        whole.legend(loc="lower right", frameon=False)
        least = 1 / (predictions["label"] == 0).sum()
        end.step(np.maximum(false, least / 2), true, where="post", linewidth=2)
        end.set(xscale="log", xlim=(least / 2, 1))
    whole.set(xlabel="1 − specificity", ylabel="Sensitivity", ylim=(0, 1.02))
    end.set(xlabel="1 − specificity, pooled, on a log scale")
    return figure


def patient_dots(patients: pd.DataFrame, columns: Mapping[str, str]) -> Figure:
    """A line per patient: a dot for each of one or two AUC columns, joined or with its interval."""
    first, last = next(iter(columns)), list(columns)[-1]
    shown = patients.dropna(subset=first).sort_values(first)
    named, rows = len(shown) <= _MOST_NAMED, np.arange(len(shown))
    figure, axes = new_figure(size=(7.2, 1.4 + 0.19 * len(shown) if named else 6.0))
    ends = ("auc_low", "auc_high") if first == last else (first, last)
    axes.hlines(rows, shown[ends[0]], shown[ends[1]], color=COLOURS[7])
    for column, label in columns.items():
        axes.plot(shown[column], rows, "o", markersize=5 if column == first else 4, label=label)
    axes.set_yticks(rows if named else [], map(literal, shown["patient"] if named else []), size=8)
    axes.set(xlabel="AUC", ylim=(-1, max(len(shown), 1)))
    if first != last:
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def groups_section(folder: Path, groups: Subgroups | None) -> list[page.Block]:
    """Write `groups.png`; without groups, remove that of an earlier call."""
    if groups is None:
        remove(folder / "groups.png")
        remove(folder / "groups.svg")
        return []
    shown = groups.table.nlargest(_MOST_SHOWN, "patients").sort_index()
    curves = cohort_curves({g: groups.patients[g] for g in shown["group"]}, groups.measure)
    caption = (
        "In brackets is the 95% interval from resampling whole patients. A difference between "
        "groups may have another cause, such as their rooms or microphones."
    )
    blocks = [
        page.heading(f"Groups by '{groups.column}'"),
        page.table(_side_by_side(shown), caption, headings_as_given=True),
        page.picture(curves, "The cohort curve of each group.", folder / "groups.png"),
    ]
    if len(shown) < len(groups.table):
        text = f"These are the {len(shown)} largest of {len(groups.table)} groups."
        blocks.append(page.notice(f"{text} All are in groups.csv."))
    if small := int((shown["patients"] < FEW_PATIENTS).sum()):
        text = f"{small} group(s) have fewer than {FEW_PATIENTS} patients."
        blocks.append(page.notice(f"{text} With so few, the intervals come out too narrow."))
    return blocks


def _side_by_side(table: pd.DataFrame) -> pd.DataFrame:
    """A column per group, and a row per metric with its interval."""
    names = [name for name in table.columns[1:] if not name.endswith(("_low", "_high"))]
    groups = table.to_dict("records")
    rows = [
        [name.replace("_", " "), *(with_interval(group, name) for group in groups)]
        for name in names
    ]
    return pd.DataFrame(rows, columns=["", *table["group"]])


def with_interval(metrics: dict[str, Any], name: str) -> str:
    """A metric's value, and in brackets its interval if it has one."""
    digits = 5 if name.endswith("energy") else 1 if name.endswith(_IN_COUGHS_AN_HOUR) else 3
    value, low, high = (metrics.get(name + end) for end in ("", "_low", "_high"))
    interval = "" if pd.isna(low) else f" ({page.cell(low, digits)} to {page.cell(high, digits)})"
    return page.cell(value, digits) + interval
