"""The report's section for `hmm`: Teyhouee and Osgood's tables and ROC curves."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import confusion_matrix, roc_curve

from coughnet.common.files import write_csv
from coughnet.metrics.classification import Confusion, auc
from coughnet.metrics.states import one_against_one_auc
from coughnet.report import page
from coughnet.report.figures import COLOURS, new_figure
from coughnet.training.results import Diagnostics

_STATES = "ABCDE"
_GROUPINGS = {"cough": 3, "coughing": 4}  # Each holds so many of the first states.
_RATES = ("auc", "accuracy", "sensitivity", "specificity")


def states_section(
    folds: Sequence[Diagnostics], folder: Path
) -> tuple[list[page.Block], dict[str, float]]:
    """Write `states.csv` and the ROC curves. Return blocks, and figures for the summary."""
    truth = np.concatenate([fold["states"] for fold in folds]).astype(int)
    posteriors = np.concatenate([fold["posteriors"] for fold in folds])
    limits = np.concatenate([np.tile(fold["youden"], (len(fold["states"]), 1)) for fold in folds])
    likeliest = posteriors.argmax(1)
    # For each state and each grouping: which bins truly are in it, their scores, the decisions.
    questions = {
        name: (truth == state, posteriors[:, state], likeliest == state)
        for state, name in enumerate(_STATES)
    }
    for (name, count), limit in zip(_GROUPINGS.items(), limits.T, strict=True):
        score = posteriors[:, :count].sum(1)
        questions[name] = truth < count, score, score >= limit
    rates = {name: _rates(*question) for name, question in questions.items()}
    table = pd.DataFrame({"state": name, **row} for name, row in rates.items())
    write_csv(folder / "states.csv", table)
    areas = one_against_one_auc(truth, posteriors)
    figures = {
        "state_auc": float(pd.Series(areas.values()).mean()),
        "state_accuracy": float((likeliest == truth).mean()),
        **{f"{name}_{rate}": rates[name][rate] for name in _GROUPINGS for rate in _RATES},
    }
    cells = confusion_matrix(truth, likeliest, labels=range(len(_STATES))).T
    matrix = pd.DataFrame(cells, columns=[f"true {s}" for s in _STATES])
    matrix.insert(0, "predicted", list(_STATES))
    pairs = pd.DataFrame([{f"{_STATES[a]}–{_STATES[b]}": area for (a, b), area in areas.items()}])
    low, high = folds[0]["edges_hz"]
    rescaled = "" if high == 4000 else ", rescaled because the audio has nothing above 4 kHz"
    headline = {
        "Five-state accuracy": figures["state_accuracy"],
        "Five-state AUC": figures["state_auc"],
        "Cough AUC": figures["cough_auc"],
        "Coughing AUC": figures["coughing_auc"],
    }
    blocks = [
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
            table,
            "Each state is judged against all the others, after each 25 ms bin is given its "
            "likeliest state. The two groupings use Youden's threshold from the training "
            "patients.",
        ),
        page.table(pairs, "The AUC of each pair of states. Their mean is the five-state AUC."),
        page.picture(
            _curves(questions, rates, posteriors, truth),
            "ROC curves. A dot is the decision in the table above. The curve of a pair shows how "
            "well the first state's probability tells it from the second.",
            folder / "state_roc.png",
        ),
    ]
    return blocks, figures


def _rates(inside: np.ndarray, score: np.ndarray, decided: np.ndarray) -> dict[str, Any]:
    counts = Confusion.of(inside, decided)
    values = auc(inside, score), counts.accuracy, counts.recall, counts.specificity
    return vars(counts) | dict(zip(_RATES, values, strict=True))


def _curves(
    questions: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]],
    rates: dict[str, dict[str, Any]],
    posteriors: np.ndarray,
    truth: np.ndarray,
) -> Figure:
    figure, (single, paired, grouped) = new_figure(1, 3, (11.0, 4.0), sharey=True)
    for name, (inside, score, _) in questions.items():
        if 0 < inside.sum() < len(inside):
            axes, own = grouped if name in _GROUPINGS else single, rates[name]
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
                label=f"{_STATES[first]}–{_STATES[second]}",
            )
    titles = ("Each state against the rest (AUC)", "Pairs of states", "Groupings (AUC)")
    for axes, title in zip(figure.axes, titles, strict=True):
        axes.set(xlabel="1 − specificity", title=title)
        if axes.lines:
            axes.legend(loc="lower right", frameon=False, ncols=2 if axes is paired else 1)
    single.set(ylabel="Sensitivity", ylim=(0, 1.02))
    return figure
