"""Each model's own section of a report."""

from pathlib import Path

import numpy as np
import pandas as pd

from coughnet.report import page
from coughnet.report.figures import new_figure
from coughnet.report.selection import selection_section
from coughnet.report.states import states_section
from coughnet.training.components import SelectedComponents
from coughnet.training.diagnostics import ArraySummaries, FrameScores, ModelAnalysis
from coughnet.training.states import StateScores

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


def model_section(analysis: ModelAnalysis, folder: Path) -> list[page.Block]:
    caveats = [
        _CAVEATS[name].format(part=part, whole=whole, rest=whole - part, share=part / whole)
        for name, (part, whole) in analysis.shares.items()
        if part < whole
    ]
    match analysis.own:
        case SelectedComponents():
            blocks = selection_section(analysis.own, folder)
        case StateScores():
            blocks = states_section(analysis.own, folder)
        case FrameScores():
            blocks = _frames(analysis.own)
        case ArraySummaries():
            blocks = _arrays(analysis.own)
        case _:
            blocks = []
    return [*blocks[:1], *map(page.notice, caveats), *blocks[1:]]


def _arrays(arrays: ArraySummaries) -> list[page.Block]:
    rows = [
        {
            "name": name,
            "shape": " × ".join(map(str, array.shape)) or "1",
            "first values": ", ".join(map(page.cell, array.ravel()[:_MOST_VALUES].tolist())),
            **arrays.ranges.get(name, {}),
        }
        for name, array in arrays.first.items()
    ]
    several = {name: arrays.first[name] for name in arrays.ranges if name not in arrays.figures}
    drawn = [name for name, array in several.items() if array.ndim in (1, 2) and array.size]
    caption = (
        f"These come from the model's `diagnose` method, over {arrays.folds} model(s). The shapes "
        "and first values are those of the first model."
    )
    return [
        page.heading("The model's own diagnostics"),
        page.table(pd.DataFrame(rows), caption),
        *(_plot(name, several[name].astype(float)) for name in drawn[:_MOST_PLOTS]),
    ]


def _plot(name: str, array: np.ndarray) -> page.Block:
    figure, axes = new_figure(size=(6.4, 2.8))
    if array.ndim == 1:
        axes.plot(array, ".-" if len(array) < 100 else "-")
    else:
        figure.colorbar(axes.imshow(array, aspect="auto", interpolation="nearest"))
        axes.grid(False)
    return page.picture(figure, name)


def _frames(frames: FrameScores) -> list[page.Block]:
    figures, ranking = frames.figures, frames.ranking
    return [
        page.heading("Explosive-phase frames"),
        page.tiles({name.replace("_", " ").capitalize(): value for name, value in figures.items()}),
        page.paragraph("Without phase labels, a cough's first 50 ms count as its explosive phase."),
        page.table(ranking.nlargest(15, "ReliefF weight"), "The most relevant descriptors."),
    ]
