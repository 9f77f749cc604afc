"""The report's section for `hmm`: Teyhouee and Osgood's tables and ROC curves."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from coughnet.report import page
from coughnet.report.figures import COLOURS, new_figure
from coughnet.training.states import GROUPINGS, STATES, StateScores


def states_section(states: StateScores, folder: Path) -> list[page.Block]:
    matrix = pd.DataFrame(states.matrix, columns=[f"true {s}" for s in STATES])
    matrix.insert(0, "predicted", list(STATES))
    pairs = {f"{STATES[a]}–{STATES[b]}": area for (a, b), area in states.pair_aucs.items()}
    figures, (low, high) = states.figures, states.edges_hz
    rescaled = "" if high == 4000 else ", rescaled because the audio has nothing above 4 kHz"
    headline = {
        "Five-state accuracy": figures["state_accuracy"],
        "Five-state AUC": figures["state_auc"],
        "Cough AUC": figures["cough_auc"],
        "Coughing AUC": figures["coughing_auc"],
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
