"""Chen et al.'s feature selection: what one `svm` run chose, and what several runs share."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from coughnet.common.files import write_csv
from coughnet.common.runs import read_result_table
from coughnet.report import page
from coughnet.report.figures import COLOURS, new_figure
from coughnet.training.results import Diagnostics

Section = tuple[list[page.Block], dict[str, Any]]

_FILE = "selection.csv"
_CUTOFFS = {
    "uve": "UVE's cut-off is the importance of the best noise variable",
    "vip": "VIP's cut-off is 1",
    "frog": "Random Frog's cut-off is being in half of the subsets that it tries",
}


def selection_section(folds: Sequence[Diagnostics], folder: Path) -> Section:
    """Write `selection.csv` and the importance plot. Return blocks, and figures for the summary."""
    tables = [_components(fold).assign(fold=place) for place, fold in enumerate(folds, 1)]
    write_csv(folder / _FILE, pd.concat(tables))
    first, selector = tables[0], str(folds[0].get("selector", ""))
    chosen = [table[table["selected"]] for table in tables]
    figures = {
        "components": float(np.median([len(table) for table in tables])),
        "selected": float(np.median([len(table) for table in chosen])),
    }
    which = "In the first fold, " if folds[1:] else ""
    caption = f"{which}{len(chosen[0])} of {len(first)} components were selected."
    blocks = [
        page.heading("Feature selection"),
        page.picture(_importances(first), caption, folder / "importance.png"),
    ]
    if first["cutoff"].notna().all():
        passing = [int((table["importance"] > table["cutoff"]).sum()) for table in tables]
        under = [int((table["importance"] <= table["cutoff"]).sum()) for table in chosen]
        figures |= {"above_cutoff": float(np.median(passing))}
        figures |= {"selected_under_cutoff": float(np.median(under))}
        blocks.append(
            page.paragraph(
                f"{_CUTOFFS[selector]}. {figures['above_cutoff']:g} components pass it, and "
                f"{figures['selected_under_cutoff']:g} of the {figures['selected']:g} selected "
                f"ones do not{' (medians over the folds)' if folds[1:] else ''}. With "
                "--model.features null, the cut-off decides instead of a fixed number."
            )
        )
    return blocks, figures


def _components(fold: Diagnostics) -> pd.DataFrame:
    places = np.arange(len(fold["importances"]))
    return pd.DataFrame(
        {
            "component": places + 1,
            "selector": str(fold.get("selector", "")),
            "importance": fold["importances"],
            "cutoff": float(fold.get("cutoff", np.nan)),
            "selected": np.isin(places, fold["selected"]),
            "mean_cough": fold["typical"][1],
            "mean_other": fold["typical"][0],
        }
    )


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


def overlap_section(
    folders: Mapping[str, Path], accuracies: Mapping[str, float], out: Path
) -> Section:
    """Write `overlap.csv` for those runs that selected among the same principal components."""
    runs = {name: _read(path / _FILE) for name, path in folders.items() if (path / _FILE).exists()}
    runs = {name: table for name, table in runs.items() if table["selector"][0] in _CUTOFFS}
    pairs = [pair for pair in combinations(runs, 2) if _same_components(*map(runs.get, pair))]
    if not pairs:
        return [], {}
    rows = ({"first": a, "second": b, **_shared([runs[a], runs[b]])} for a, b in pairs)
    write_csv(out / "overlap.csv", pd.DataFrame(rows))
    best: dict[str, str] = {}
    for name in sorted(runs, key=lambda name: -accuracies[name]):
        if all((name, other) in pairs or (other, name) in pairs for other in best.values()):
            best.setdefault(runs[name]["selector"][0], name)
    if len(best) < 2:
        return [], {}
    sets = [*combinations(best.values(), 2), *([tuple(best.values())] if len(best) > 2 else [])]
    shown = [{"runs": ", ".join(names), **_shared([runs[n] for n in names])} for names in sets]
    caption = (
        "For the most accurate run of each selector, this shows how many principal components "
        "the runs have in common, and how many they would share by chance. The numbers are means "
        "over the folds. overlap.csv has all pairs of runs."
    )
    table = page.table(pd.DataFrame(shown), caption, digits=1)
    return [page.heading("Overlap between the selectors"), table], {"overlap": shown}


def _read(path: Path) -> pd.DataFrame:
    return read_result_table(path, ["fold", "mean_cough"], ["selected"])


def _same_components(first: Any, second: Any) -> bool:
    """Another training set or front end gives other components, and so other class means."""
    means = first["mean_cough"], second["mean_cough"]
    return len(first) == len(second) and np.allclose(*means, atol=1e-3 * means[0].abs().max())


def _shared(tables: Sequence[pd.DataFrame]) -> dict[str, float]:
    chosen, folds = pd.concat([table["selected"] for table in tables], axis=1), tables[0]["fold"]
    by_fold = chosen.groupby(folds)
    return {
        "shared": float(chosen.all(axis=1).groupby(folds).sum().mean()),
        "by_chance": float((by_fold.mean().prod(axis=1) * by_fold.size()).mean()),
    }
