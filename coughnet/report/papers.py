"""Each model's own section of a report: the analyses of its paper, or of its `diagnose`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from coughnet.common.files import safe_name
from coughnet.models.classical.hmm import GROUPINGS, STATES, StateScores
from coughnet.models.classical.knn import FrameScores
from coughnet.models.classical.svm import SelectedComponents
from coughnet.report import page
from coughnet.report.page import COLOURS, new_figure
from coughnet.training.analysis import ArraySummaries, ModelAnalysis

_CUTOFFS = {
    "uve": "UVE's cut-off is the importance of the best noise variable",
    "vip": "VIP's cut-off is 1",
    "frog": "Random Frog's cut-off is being in half of the subsets that it tries",
}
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


def states_section(states: StateScores, folder: Path) -> list[page.Block]:
    matrix = pd.DataFrame(states.matrix, columns=[f"true {s}" for s in STATES])
    matrix.insert(0, "predicted", list(STATES))
    pairs = {f"{STATES[a]}–{STATES[b]}": area for (a, b), area in states.pair_aucs.items()}
    metrics, (low, high) = states.metrics, states.edges_hz
    rescaled = "" if high == 4000 else ", rescaled because the audio has nothing above 4 kHz"
    headline = {
        "Five-state accuracy": metrics["state_accuracy"],
        "Five-state AUC": metrics["state_auc"],
        "Cough AUC": metrics["cough_auc"],
        "Coughing AUC": metrics["coughing_auc"],
    }
    return [
        page.heading("States, per 25 ms bin"),
        page.paragraph(
            "A is the explosion, B the flow of air, C the voiced end, D a pause within a bout and "
            "E all else. 'Cough' groups A to C, and 'coughing' A to D. Without phase labels, each "
            "cough is split into A, B and C by its loudness, which favours this model. "
            f"The three bands meet at {low:g} and {high:g} Hz{rescaled}."
        ),
        page.tiles(headline),
        page.table(matrix, "The five-state confusion matrix."),
        page.table(
            states.table,
            "Each state is judged against all the others, after each 25 ms bin is given its "
            "likeliest state. The two groupings use Youden's threshold from the training "
            "patients.",
        ),
        page.table(
            pd.DataFrame([pairs]),
            "The AUC of each pair of states. Their mean is the five-state AUC.",
        ),
        page.picture(
            _curves(states),
            "ROC curves. A dot is the decision in the table above. The curve of a pair shows how "
            "well the first state's probability tells it from the second.",
            folder / "state_roc.png",
        ),
    ]


def _curves(states: StateScores) -> Figure:
    truth, posteriors = states.truth, states.posteriors
    figure, (single, paired, grouped) = new_figure(1, 3, (11.0, 4.0), sharey=True)
    for name, (inside, score, _) in states.questions.items():
        if 0 < inside.sum() < len(inside):
            axes, own = grouped if name in GROUPINGS else single, states.rates[name]
            (line,) = axes.plot(*roc_curve(inside, score)[:2], label=f"{name} ({own['auc']:.3f})")
            axes.plot(1 - own["specificity"], own["sensitivity"], "o", color=line.get_color())
    present = np.unique(truth)
    for first in present:
        for second in present[present > first]:
            both = np.isin(truth, (first, second))
            paired.plot(
                *roc_curve(truth[both] == first, posteriors[both, first])[:2],
                color=COLOURS[first],
                linestyle=(":", "-.", "--", "-")[second - 1],
                label=f"{STATES[first]}–{STATES[second]}",
            )
    titles = ("Each state against the rest (AUC)", "Pairs of states", "Groupings (AUC)")
    for axes, title in zip(figure.axes, titles, strict=True):
        axes.set(xlabel="1 − specificity", title=title)
        if axes.lines:
            axes.legend(loc="lower right", frameon=False, ncols=2 if axes is paired else 1)
    single.set(ylabel="Sensitivity", ylim=(0, 1.02))
    return figure


def selection_section(selected: SelectedComponents, folder: Path) -> list[page.Block]:
    folds, metrics, first = selected.folds, selected.metrics, selected.folds[0]
    which = "In the first fold, " if folds[1:] else ""
    caption = f"{which}{first['selected'].sum()} of {len(first)} components were selected."
    blocks = [
        page.heading("Feature selection"),
        page.picture(_importances(first), caption, folder / "importance.png"),
    ]
    if "above_cutoff" in metrics:
        selector = first["selector"][0]
        blocks.append(
            page.paragraph(
                f"{_CUTOFFS[selector]}. {metrics['above_cutoff']:g} components pass it, and "
                f"{metrics['selected_under_cutoff']:g} of the {metrics['selected']:g} selected "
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
            blocks = _arrays(analysis.own, folder)
        case _:
            blocks = []
    return [*blocks[:1], *map(page.notice, caveats), *blocks[1:]]


def _arrays(arrays: ArraySummaries, folder: Path) -> list[page.Block]:
    rows = [
        {
            "name": name,
            "shape": " × ".join(map(str, array.shape)) or "1",
            "first values": ", ".join(map(page.cell, array.ravel()[:_MOST_VALUES].tolist())),
            **arrays.ranges.get(name, {}),
        }
        for name, array in arrays.first.items()
    ]
    several = {name: arrays.first[name] for name in arrays.ranges if name not in arrays.metrics}
    drawn = [name for name, array in several.items() if array.ndim in (1, 2) and array.size]
    caption = (
        f"These come from the model's `diagnose` method, over {arrays.folds} model(s). The shapes "
        "and first values are those of the first model."
    )
    return [
        page.heading("The model's own diagnostics"),
        page.table(pd.DataFrame(rows), caption),
        *(_plot(name, several[name].astype(float), folder) for name in drawn[:_MOST_PLOTS]),
    ]


def _plot(name: str, array: np.ndarray, folder: Path) -> page.Block:
    figure, axes = new_figure(size=(6.4, 2.8))
    if array.ndim == 1:
        axes.plot(array, ".-" if len(array) < 100 else "-")
    else:
        figure.colorbar(axes.imshow(array, aspect="auto", interpolation="nearest"))
        axes.grid(False)
    return page.picture(figure, name, folder / "diagnostics" / f"{safe_name(name)}.png")


def _frames(frames: FrameScores) -> list[page.Block]:
    metrics, ranking = frames.metrics, frames.ranking
    return [
        page.heading("Explosive-phase frames"),
        page.tiles({name.replace("_", " ").capitalize(): value for name, value in metrics.items()}),
        page.paragraph("Without phase labels, a cough's first 50 ms count as its explosive phase."),
        page.table(ranking.nlargest(15, "ReliefF weight"), "The most relevant descriptors."),
    ]
