"""The lines in which several commands print their metrics."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coughnet.common.errors import listed

if TYPE_CHECKING:
    import pandas as pd

GROUP_FILES = ("groups.csv", "groups.png")
_MOST_GROUPS = 12


def metric_text(value: float | None) -> str:
    return "not measurable" if value is None or math.isnan(value) else f"{value:.3f}"


def cohort_line(summary: dict[str, Any]) -> str:
    lines = [_auc_line(summary)]
    if "event_f1" in summary:
        lines.append(
            f"Counting whole recordings: event F1 {metric_text(summary['event_f1'])}, "
            f"with {summary['false_coughs_per_hour']:.1f} false coughs an hour."
        )
    return "\n".join([*lines, *group_lines(summary, "mean_auc", "mean AUC")])


def group_lines(summary: dict[str, Any], name: str, words: str) -> list[str]:
    """A line for each group of `--by`, with the metric `name` and its interval."""
    lines = []
    for group in summary.get("groups", []):
        ends = metric_text(group[f"{name}_low"]), metric_text(group[f"{name}_high"])
        interval = "" if ends[0] == metric_text(None) else " (95% interval {} to {})".format(*ends)
        lines.append(
            f"{summary['by']} {group['group']}: {group['patients']} patient(s), "
            f"{words} {metric_text(group[name])}{interval}."
        )
    return lines[:_MOST_GROUPS] + (
        ["All groups are in groups.csv."] if lines[_MOST_GROUPS:] else []
    )


def activation_lines(summary: dict[str, Any]) -> list[str]:
    """Leamy's Table II, where a count was made by ISA."""
    return [
        f"  Activation {row['activation']}: {metric_text(row['true_positive_ratio'])} at "
        f"{row['false_positives_per_minute']:.2f} false positives a minute, in a summary of "
        f"{row['summary_minutes']:.2f} minutes."
        for row in summary.get("activations", [])
    ]


def _auc_line(summary: dict[str, Any]) -> str:
    share = summary["share_above_0.9"]
    if share is None or math.isnan(share):
        return (
            f"{summary['patients']} patient(s). None has both coughs and other sounds, so there "
            "is no AUC."
        )
    return (
        f"{summary['patients']} patient(s): mean AUC {summary['mean_auc']:.3f}, median "
        f"{summary['median_auc']:.3f}, worst {summary['worst_auc']:.3f}; {share:.0%} above 0.9.\n"
        f"Pooled sensitivity at specificity 0.99: {metric_text(summary['sensitivity_at_0.99'])}."
    )


def amounts(overview: "pd.DataFrame", events: Sequence[Path]) -> tuple[dict[str, Any], list[str]]:
    """den Brinker et al.'s Table I: statistics of how much data each patient has, and its lines."""
    import pandas as pd

    from coughnet.formats.event_counts import total_events
    from coughnet.formats.ids import folded
    from coughnet.metrics.operating import cohort_statistics

    coughs, others = overview["coughs"], overview["others"]
    columns = {"annotations": coughs + others, "coughs": coughs, "others": others}
    lines = []
    if events:
        totals = overview["patient"].map(folded).map(total_events(events))
        columns["events"] = totals.dropna()
        if missing := list(overview["patient"][totals.isna()]):
            lines.append(listed("The statistics of events leave out these patients:", missing))
    statistics = {n: cohort_statistics(x.to_numpy(float)) for n, x in columns.items() if len(x)}
    if statistics:
        shown = pd.DataFrame(statistics).map(lambda value: f"{value:,.1f}".removesuffix(".0"))
        lines.insert(0, f"Per patient:\n{shown.to_string()}")
    return statistics, lines
