"""Each model's own section of a report, from its folds' diagnostics."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import confusion_matrix

from coughnet.features.descriptors import NAMES
from coughnet.metrics.classification import Confusion, auc
from coughnet.metrics.states import one_against_one_auc
from coughnet.report import page
from coughnet.report.figures import COLOURS, new_figure

Folds = Sequence[dict[str, np.ndarray]]
Section = tuple[list[page.Block], dict[str, float]]

_STATES = "ABCDE"
_MOST_VALUES, _MOST_PLOTS = 6, 12


def model_section(model: str, folds: Folds, folder: Path) -> Section:
    """Blocks for the page, and figures for the summary."""
    folds = [fold for fold in folds if fold]
    section = {"svm": _svm, "knn": _knn, "hmm": _hmm}.get(model, _any_arrays)
    return section(folds, folder) if folds else ([], {})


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
    caption = f"From `diagnose`, over {len(folds)} model(s). Shapes and values are the first one's."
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


def _svm(folds: Folds, folder: Path) -> Section:
    importances, selected, typical = (folds[0][n] for n in ("importances", "selected", "typical"))
    figure, (left, right) = new_figure(1, 2, (10, 3.8))
    components = np.arange(1, len(importances) + 1)
    colours = np.where(np.isin(components - 1, selected), COLOURS[2], COLOURS[7])
    left.bar(components, importances, color=colours, width=1.0)
    left.axhline(importances[selected].min(), color="black", linestyle="--", linewidth=0.8)
    left.set(xlabel="Principal component", ylabel="Importance")
    right.plot(components, typical[1], label="Mean cough")
    right.plot(components, typical[0], label="Mean other sound")
    right.plot(selected + 1, typical[1][selected], "o", markersize=4, label="Selected")
    right.set(xlabel="Principal component", ylabel="Value")
    right.legend(frameon=False)
    caption = f"In the first fold, {len(selected)} of {len(importances)} components were selected."
    picture = page.picture(figure, caption, folder / "importance.png")
    figures = {"components": float(np.median([len(fold["importances"]) for fold in folds]))}
    return [page.heading("Feature selection"), picture], figures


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
        page.paragraph("Without phase labels, the true frames are found by the rise in energy."),
        page.table(ranking.nlargest(15, "ReliefF weight"), "The most relevant descriptors."),
    ]
    return blocks, figures


def _hmm(folds: Folds, folder: Path) -> Section:
    truth = np.concatenate([fold["states"] for fold in folds]).astype(int)
    posteriors = np.concatenate([fold["posteriors"] for fold in folds])
    limits = np.concatenate([np.tile(fold["youden"], (len(fold["states"]), 1)) for fold in folds])
    areas = one_against_one_auc(truth, posteriors)
    figures = {"state_auc": float(pd.Series(areas.values()).mean())}
    groupings = []
    for column, (name, states) in enumerate((("cough", 3), ("coughing", 4))):
        inside, score = truth < states, posteriors[:, :states].sum(1)
        counts = Confusion.of(inside, score >= limits[:, column])
        rates = {"auc": auc(inside, score), "accuracy": counts.accuracy}
        rates |= {"sensitivity": counts.recall, "specificity": counts.specificity}
        groupings.append({"grouping": name, **vars(counts), **rates})
        figures |= {f"{name}_{rate}": value for rate, value in rates.items()}
    cells = confusion_matrix(truth, posteriors.argmax(1), labels=range(len(_STATES))).T
    matrix = pd.DataFrame(cells, columns=[f"true {s}" for s in _STATES])
    matrix.insert(0, "predicted", list(_STATES))
    pairs = pd.DataFrame([{f"{_STATES[a]}–{_STATES[b]}": area for (a, b), area in areas.items()}])
    low, high = folds[0]["edges_hz"]
    rescaled = "" if high == 4000 else ", rescaled because the audio has nothing above 4 kHz"
    blocks = [
        page.heading("States, per 25 ms bin"),
        page.paragraph(
            "A is the explosion, B the flow of air, C the voiced end, D a pause within a bout and "
            "E all else. Without phase labels, the true states come from the amplitude rule. "
            f"The three bands meet at {low:g} and {high:g} Hz{rescaled}."
        ),
        page.table(matrix, "The five-state confusion matrix."),
        page.table(pairs, f"One-against-one AUC; the mean is {figures['state_auc']:.3f}."),
        page.table(pd.DataFrame(groupings), "At Youden's threshold from the training patients."),
    ]
    return blocks, figures
