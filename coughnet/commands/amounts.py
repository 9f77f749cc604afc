"""den Brinker et al.'s Table I, for `check`: how much data each patient has."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from coughnet.common.errors import listed
from coughnet.formats.event_counts import total_events
from coughnet.formats.ids import folded
from coughnet.metrics.operating import cohort_statistics


def amounts(overview: pd.DataFrame, events: Sequence[Path]) -> tuple[dict[str, Any], list[str]]:
    """The statistics over patients, by column, and the lines that show them."""
    coughs, others = overview["coughs"], overview["others"]
    columns = {"annotations": coughs + others, "coughs": coughs, "others": others}
    lines = []
    if events:
        totals = overview["patient"].map(folded).map(total_events(events))
        columns["events"] = totals.dropna()
        if missing := list(overview["patient"][totals.isna()]):
            lines.append(listed("The statistics of events leave out these patients:", missing))
    figures = {n: cohort_statistics(x.to_numpy(float)) for n, x in columns.items() if len(x)}
    if figures:
        shown = pd.DataFrame(figures).map(lambda value: f"{value:,.1f}".removesuffix(".0"))
        lines.insert(0, f"Per patient:\n{shown.to_string()}")
    return figures, lines
