"""The report's sections on Chen et al.'s feature selection."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from coughnet.report import page
from coughnet.report.figures import COLOURS, new_figure
from coughnet.training.components import SelectedComponents

_CUTOFFS = {
    "uve": "UVE's cut-off is the importance of the best noise variable",
    "vip": "VIP's cut-off is 1",
    "frog": "Random Frog's cut-off is being in half of the subsets that it tries",
}


def selection_section(selected: SelectedComponents, folder: Path) -> list[page.Block]:
    folds, figures, first = selected.folds, selected.figures, selected.folds[0]
    which = "In the first fold, " if folds[1:] else ""
    caption = f"{which}{first['selected'].sum()} of {len(first)} components were selected."
    blocks = [
        page.heading("Feature selection"),
        page.picture(_importances(first), caption, folder / "importance.png"),
    ]
    if "above_cutoff" in figures:
        selector = first["selector"][0]
        blocks.append(
            page.paragraph(
                f"{_CUTOFFS[selector]}. {figures['above_cutoff']:g} components pass it, and "
                f"{figures['selected_under_cutoff']:g} of the {figures['selected']:g} selected "
                f"ones do not{' (medians over the folds)' if folds[1:] else ''}. With "
                "--model.features null, the cut-off decides instead of a fixed number."
            )
        )
    return blocks


def _importances(table: pd.DataFrame) -> Figure:
    figure, (left, right) = new_figure(1, 2, (10, 3.8))
    chosen, cutoff = table[table["selected"]], table["cutoff"][0]
    colours = np.where(table["selected"], COLOURS[2], COLOURS[7])
    left.bar(table["component"], table["importance"], color=colours, width=1.0)
    line = {"color": "black", "linewidth": 0.8}
    left.axhline(chosen["importance"].min(), linestyle="--", label="Least selected", **line)
    if not np.isnan(cutoff):
        left.axhline(cutoff, label="The selector's own cut-off", **line)
    left.set(xlabel="Principal component", ylabel="Importance")
    right.plot(table["component"], table["mean_cough"], label="Mean cough")
    right.plot(table["component"], table["mean_other"], label="Mean other sound")
    right.plot(chosen["component"], chosen["mean_cough"], "o", markersize=4, label="Selected")
    right.set(xlabel="Principal component", ylabel="Value")
    for axes in (left, right):
        axes.legend(frameon=False)
    return figure


def overlap_section(shown: list[dict[str, Any]]) -> list[page.Block]:
    if not shown:
        return []
    caption = (
        "For the most accurate run of each selector, this shows how many principal components "
        "the runs have in common, and how many they would share by chance. The numbers are means "
        "over the folds. overlap.csv has all pairs of runs."
    )
    table = page.table(pd.DataFrame(shown), caption, digits=1)
    return [page.heading("Overlap between the selectors"), table]
