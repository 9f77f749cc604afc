"""Cohort curves, ROC curves and per-patient dot plots."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from coughnet.metrics.classification import cohort_curve
from coughnet.report.figures import COLOURS, literal, new_figure

_MOST_NAMED = 80


def cohort_curves(aucs: Mapping[str, pd.Series], measure: str = "AUC") -> Figure:
    """den Brinker's Figure 2, for each named set of per-patient AUCs or other figures."""
    figure, axes = new_figure(size=(6.4 if len(aucs) < 9 else 8.4, 4.2))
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
    if len(axes.lines) >= 9:
        figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    elif axes.lines:
        axes.legend(loc="lower left", framealpha=0.8, edgecolor="none")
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
        axes.legend(loc="upper left", frameon=False)
    return figure
