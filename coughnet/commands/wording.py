"""Figures in a sentence."""

import math
from typing import Any


def figure(value: float | None) -> str:
    return "not measurable" if value is None or math.isnan(value) else f"{value:.3f}"


def cohort_line(summary: dict[str, Any]) -> str:
    if "event_f1" not in summary:
        return _auc_line(summary)
    return (
        f"{_auc_line(summary)}\nCounting whole recordings: event F1 {figure(summary['event_f1'])}, "
        f"with {summary['false_coughs_per_hour']:.1f} false coughs an hour."
    )


def _auc_line(summary: dict[str, Any]) -> str:
    share = summary["share_above_0.9"]
    if share is None or math.isnan(share):
        return f"{summary['patients']} patient(s), none with both classes, so no AUC."
    return (
        f"{summary['patients']} patient(s): mean AUC {summary['mean_auc']:.3f}, median "
        f"{summary['median_auc']:.3f}, worst {summary['worst_auc']:.3f}; {share:.0%} above 0.9.\n"
        f"Pooled sensitivity at specificity 0.99: {figure(summary['sensitivity_at_0.99'])}."
    )
