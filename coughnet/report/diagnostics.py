"""Each model's own section of a report, from its folds' diagnostics."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from coughnet.features.descriptors import NAMES
from coughnet.metrics.classification import Confusion
from coughnet.report import page
from coughnet.report.figures import new_figure
from coughnet.report.selection import selection_section
from coughnet.report.states import states_section

Folds = Sequence[dict[str, np.ndarray]]
Section = tuple[list[page.Block], dict[str, float]]

_CAVEATS = {
    "fitted_snippets": "To limit its memory, the model was fitted on a random {share:.0%} of the "
    "training snippets.",
    "diagnosed_snippets": "This section uses an evenly spaced sample: {part:,} of the {whole:,} "
    "test snippets.",
    "bounded_coughs": "{rest:,} of the {whole:,} cough snippets have no labelled start and end, so "
    "their cough frames were estimated from the rise in energy. The model sees that same energy, "
    "so this section is no independent test. If you have label files, `coughnet prepare labelled` "
    "keeps their starts and ends.",
}
_MOST_VALUES, _MOST_PLOTS = 6, 12


def model_section(model: str, folds: Folds, folder: Path) -> Section:
    """Blocks for the page, and figures for the summary."""
    caveats = [page.notice(text) for text in _caveats(folds)]
    own = [{name: fold[name] for name in fold if name not in _CAVEATS} for fold in folds]
    own = [fold for fold in own if fold]
    sections = {"svm": selection_section, "knn": _knn, "hmm": states_section}
    blocks, figures = sections.get(model, _any_arrays)(own, folder) if own else ([], {})
    for name, (part, whole) in _shares(folds).items():
        figures[f"{name}_share"] = part / whole
    return [*blocks[:1], *caveats, *blocks[1:]], figures


def _shares(folds: Folds) -> dict[str, tuple[int, int]]:
    """For each caveat that applies to the model, a part and its whole, summed over the folds."""
    pairs = {name: [fold[name] for fold in folds if name in fold] for name in _CAVEATS}
    totals = {name: np.sum(each, axis=0).tolist() for name, each in pairs.items() if each}
    return {name: (part, whole) for name, (part, whole) in totals.items() if whole}


def _caveats(folds: Folds) -> list[str]:
    return [
        _CAVEATS[name].format(part=part, whole=whole, rest=whole - part, share=part / whole)
        for name, (part, whole) in _shares(folds).items()
        if part < whole
    ]


def _any_arrays(folds: Folds, folder: Path) -> Section:
    """For a model of a user's own: single numbers as means, and a short account of each array."""
    figures, rows, plots = {}, [], []
    for name in dict.fromkeys(name for fold in folds for name in fold):
        arrays = [fold[name] for fold in folds if name in fold]
        values = np.concatenate([array.ravel() for array in arrays])
        row = {"name": name, "shape": " × ".join(map(str, arrays[0].shape)) or "1"}
        row["first values"] = ", ".join(map(page.cell, arrays[0].ravel()[:_MOST_VALUES].tolist()))
        if values.dtype.kind in "biuf" and len(values):
            values = values.astype(float)
            row |= {"mean": values.mean(), "least": values.min(), "most": values.max()}
            if len(values) == len(arrays):
                figures[name] = float(values.mean())
            elif arrays[0].ndim in (1, 2) and arrays[0].size:
                plots.append(_plot(name, arrays[0].astype(float)))
        rows.append(row)
    caption = (
        f"These come from the model's `diagnose` method, over {len(folds)} model(s). The shapes "
        "and first values are those of the first model."
    )
    table = page.table(pd.DataFrame(rows), caption)
    return [page.heading("The model's own diagnostics"), table, *plots[:_MOST_PLOTS]], figures


def _plot(name: str, array: np.ndarray) -> page.Block:
    figure, axes = new_figure(size=(6.4, 2.8))
    if array.ndim == 1:
        axes.plot(array, ".-" if len(array) < 100 else "-")
    else:
        figure.colorbar(axes.imshow(array, aspect="auto", interpolation="nearest"))
        axes.grid(False)
    return page.picture(figure, name)


def _knn(folds: Folds, folder: Path) -> Section:
    frames = Confusion(*np.sum([fold["frame_counts"] for fold in folds], axis=0).tolist())
    figures = {
        "frame_recall": frames.recall,
        "frame_precision": frames.precision,
        "median_k": float(np.median([fold["k"] for fold in folds])),
        "median_descriptors": float(np.median([len(fold["chosen"]) for fold in folds])),
    }
    chosen = np.concatenate([fold["chosen"] for fold in folds])
    ranking = pd.DataFrame({"descriptor": NAMES})
    ranking["ReliefF weight"] = np.mean([fold["relevance"] for fold in folds], axis=0)
    ranking["folds that chose it"] = np.bincount(chosen, minlength=len(NAMES))
    blocks = [
        page.heading("Explosive-phase frames"),
        page.tiles({name.replace("_", " ").capitalize(): value for name, value in figures.items()}),
        page.paragraph("Without phase labels, a cough's first 50 ms count as its explosive phase."),
        page.table(ranking.nlargest(15, "ReliefF weight"), "The most relevant descriptors."),
    ]
    return blocks, figures
