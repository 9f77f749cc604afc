"""The report of `score`."""

from pathlib import Path
from typing import Any

import pandas as pd

from coughnet.report import page
from coughnet.report.curves import groups_section
from coughnet.report.page import COLOURS, new_figure, notices
from coughnet.study.activations import ActivationScores
from coughnet.study.scoring import Scores


def write_score_report(folder: Path, scores: Scores) -> None:
    """Write the plots and the page."""
    table, summary = scores.table, scores.summary
    figure, (scatter, differences) = new_figure(1, 2, (9.6, 4.0))
    pairs = table.groupby(["labelled", "detected"], as_index=False).size()
    labelled, detected, area = pairs["labelled"], pairs["detected"], 22 * pairs["size"]
    scatter.axline((0, 0), slope=1, color=COLOURS[7], linewidth=0.8)
    scatter.scatter(labelled, detected, area)
    scatter.set(xlabel="Labelled coughs", ylabel="Detected coughs")
    differences.scatter((labelled + detected) / 2, detected - labelled, area)
    for level, style in zip(
        [summary["bias"], *summary["agreement_limits"]], ("-", "--", "--"), strict=True
    ):
        differences.axhline(level, color=COLOURS[1], linestyle=style, linewidth=1)
    differences.set(xlabel="Mean of the two counts", ylabel="Detected − labelled")
    levels = pd.DataFrame(
        {"level": name} | {rate: summary[prefix + rate] for rate in ("precision", "recall", "f1")}
        for name, prefix in (
            (f"Coughs, onset within {summary['tolerance_s']:g} s", ""),
            ("Frames of 50 ms", "frame_"),
            ("Bouts", "bout_"),
            ("Coughs within fits", "fit_"),
        )
    )
    onset, offset = (
        " ± ".join(page.cell(summary[f"bout_{edge}_error{part}_s"]) for part in ("", "_sd"))
        for edge in ("onset", "offset")
    )
    headline = {
        "F1": summary["f1"],
        "False coughs per hour": page.cell(summary["false_coughs_per_hour"], 1),
        "Concordance of counts": summary["concordance"],
        "Leamy: true-positive ratio": summary["true_positive_ratio"],
        "Leamy: false per minute": page.cell(summary["false_positives_per_minute"], 2),
        "Mean peak energy of bouts": page.cell(summary["mean_peak_energy"], 5),
    }
    blocks = [
        *notices(summary),
        page.tiles(headline),
        page.table(
            levels,
            "A bout is a run of coughs less than 2 s apart, and a fit is a bout of several "
            f"coughs. The error in a bout's start is {onset} s, and in its end {offset} s (mean ± "
            "standard deviation).",
        ),
        page.picture(
            figure,
            "Counts per recording, and their Bland–Altman plot with the 95% limits of agreement. "
            "A larger dot stands for several recordings.",
            folder / "agreement.png",
        ),
        *groups_section(folder, scores.groups),
        *_other_labels(scores.other_labels),
        *_whose(summary),
        *_activations(scores.activations),
        page.heading("Recordings"),
        page.table(table, digits=2),
    ]
    page.write_page(folder / "report.html", "Detections against labels", blocks)


def _other_labels(table: pd.DataFrame) -> list[page.Block]:
    caption = (
        "The share of each other labelled sound in which a false cough begins, with its 95% "
        "interval over patients."
    )
    return [page.heading("Other sounds"), page.table(table, caption)] if len(table) else []


def _whose(summary: dict[str, Any]) -> list[page.Block]:
    if "whose" not in summary:
        return []
    caption = (
        "To whom the count gave each person's labelled coughs, of those that it found. The share "
        f"that is right is {page.cell(summary['whose_accuracy'], 2)}, where unsure counts as half. "
        "In the metrics above, a patient's cough that went to the partner is a miss, and a "
        "partner's cough is neither right nor wrong."
    )
    return [page.heading("Whose cough"), page.table(pd.DataFrame(summary["whose"]), caption)]


def _activations(scores: ActivationScores | None) -> list[page.Block]:
    if scores is None:
        return []
    return [
        page.heading("ISA's three activations"),
        page.table(
            pd.DataFrame(scores.means),
            "These are means over the recordings, by Leamy's overlap rule. The summary is the "
            "audio to listen to, with a second for each detection. 'best' takes the activation "
            "that found the most coughs in each recording. It is picked by comparing with the "
            "labels, so its metrics are optimistic.",
            digits=2,
        ),
        page.table(scores.best, "Each recording's best activation.", digits=2),
    ]
