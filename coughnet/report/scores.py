"""The report of `score`."""

from pathlib import Path
from typing import Any

import pandas as pd

from coughnet.report import page
from coughnet.report.curves import FEW_PATIENTS, groups_section, with_interval
from coughnet.report.page import COLOURS, new_figure, notices
from coughnet.study.activations import ActivationScores
from coughnet.study.scoring import Scores

_VALIDATION = {
    "recall": "Sensitivity",
    "precision": "Precision",
    "f1": "F1",
    "false_coughs_per_hour": "False coughs an hour",
    "hourly_concordance": "Hourly counts: Lin's concordance",
    "hourly_icc": "Intraclass correlation",
    "hourly_bias": "Bias, in coughs an hour",
    "hourly_lower_limit": "Lower limit of agreement",
    "hourly_upper_limit": "Upper limit of agreement",
    "hourly_ratio": "Ratio of detected to labelled",
    "hourly_ratio_lower_limit": "Lower limit of the ratio",
    "hourly_ratio_upper_limit": "Upper limit of the ratio",
}


def write_score_report(folder: Path, scores: Scores) -> None:
    """Write the plots and the page."""
    table, summary = scores.table, scores.summary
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
        "Concordance of counts per recording": summary["concordance"],
        "Leamy: true-positive ratio": summary["true_positive_ratio"],
        "Leamy: false per minute": page.cell(summary["false_positives_per_minute"], 2),
        "Mean peak energy of bouts": page.cell(summary["mean_peak_energy"], 5),
    }
    blocks = [
        *notices(summary),
        page.tiles(headline),
        *_validation(scores),
        page.table(
            levels,
            "A bout is a run of coughs less than 2 s apart, and a fit is a bout of several "
            f"coughs. The error in a bout's start is {onset} s, and in its end {offset} s (mean ± "
            "standard deviation).",
        ),
        *_agreement(folder, scores),
        *_thresholds(folder, scores),
        *groups_section(folder, scores.groups),
        *_other_labels(scores.other_labels),
        *_whose(summary),
        *_activations(scores.activations),
        page.heading("Recordings"),
        page.table(table, digits=2),
    ]
    page.write_page(folder / "report.html", "Detections against labels", blocks)


def _validation(scores: Scores) -> list[page.Block]:
    summary = scores.summary
    rows = [(words, with_interval(summary, name)) for name, words in _VALIDATION.items()]
    caption = (
        f"{summary['labelled']:,} labelled coughs of {summary['patients']} patient(s), in "
        f"{summary['hours']:.2f} hours. The intervals come from resampling whole patients. "
        "errors.csv lists each missed and each false cough, and `coughnet review` plays them."
    )
    blocks = [page.table(pd.DataFrame(rows, columns=["metric", "value (95% interval)"]), caption)]
    if summary["patients"] < FEW_PATIENTS:
        text = f"With fewer than {FEW_PATIENTS} patients the intervals come out too narrow"
        blocks.append(page.notice(f"{text}, and one patient gives none."))
    if (usual_s := scores.hourly["hours"].median() * 3600) < 1800:
        text = f"The hourly rates are scaled up from about {usual_s:,.0f} s each"
        blocks.append(page.notice(f"{text}, so they vary far more than those of whole hours."))
    return blocks


def _agreement(folder: Path, scores: Scores) -> list[page.Block]:
    summary, used = scores.summary, scores.hourly[scores.hourly["used"]]
    labelled, detected = used["labelled_per_hour"], used["detected_per_hour"]
    figure, (scatter, differences, ratios) = new_figure(1, 3, (12.0, 4.6))
    dots = {"s": 18, "alpha": 0.5, "linewidths": 0}
    scatter.axline((0, 0), slope=1, color=COLOURS[7], linewidth=0.8)
    scatter.scatter(labelled, detected, **dots)
    scatter.set(xlabel="Labelled coughs an hour", ylabel="Detected coughs an hour")
    mean, coughed = (labelled + detected) / 2, labelled + detected > 0
    differences.scatter(mean, detected - labelled, **dots)
    differences.set(xlabel="Mean of the two", ylabel="Detected − labelled, coughs an hour")
    quotients = (used["detected"] + 0.5) / (used["labelled"] + 0.5)
    ratios.scatter(mean[coughed], quotients[coughed], **dots)
    ratios.set(xlabel="Mean of the two", ylabel="Detected / labelled")
    ratios.set_yscale("log", base=2)
    ratios.yaxis.set_major_formatter("{x:g}")
    panels = {
        scatter: {"Concordance": "concordance", "ICC": "icc"},
        differences: {"Upper limit": "upper_limit", "Bias": "bias", "Lower limit": "lower_limit"},
        ratios: {
            "Upper limit": "ratio_upper_limit",
            "Ratio": "ratio",
            "Lower limit": "ratio_lower_limit",
        },
    }
    for axes, metrics in panels.items():
        names = {words: f"hourly_{name}" for words, name in metrics.items()}
        lines = (f"{words} {with_interval(summary, name)}" for words, name in names.items())
        axes.set_title("\n".join(lines), loc="left", fontsize="medium")
        for name in names.values() if axes is not scatter else ():
            style = "--" if name.endswith("limit") else "-"
            axes.axhline(summary[name], color=COLOURS[1], linestyle=style, linewidth=1)
            ends = summary[f"{name}_low"], summary[f"{name}_high"]
            axes.axhspan(*ends, color=COLOURS[1], alpha=0.12, linewidth=0)
    low, high = ratios.get_ylim()
    ratios.set_ylim(min(low, 0.45), max(high, 2.2))  # A narrower range would have a single tick.
    caption = (
        f"A dot for each of {len(used):,} hours, with Bland–Altman plots of their differences and "
        "ratios. The bands are 95% intervals. The ratios add half a cough to both counts, and "
        f"leave out hours in which both are 0. {len(scores.hourly) - len(used):,} hour(s) under "
        "half the median length are not used."
    )
    picture = page.picture(figure, caption, folder / "agreement.png")
    return [page.heading("Agreement of hourly counts"), picture]


def _thresholds(folder: Path, scores: Scores) -> list[page.Block]:
    curve, summary = scores.thresholds, scores.summary
    if curve is None or not summary["labelled"]:
        return []
    figure, axes = new_figure()
    false, found = "false_coughs_per_hour", "recall"
    axes.plot(curve[false], curve[found], label="Other thresholds")
    x, y = summary[false], summary[found]
    axes.hlines(y, summary[f"{false}_low"], summary[f"{false}_high"], color=COLOURS[1])
    axes.vlines(x, summary[f"{found}_low"], summary[f"{found}_high"], color=COLOURS[1])
    label = f"As counted: {with_interval(summary, found)}\nat {with_interval(summary, false)}"
    axes.plot(x, y, "o", color=COLOURS[1], label=label)
    axes.set_xscale("symlog", linthresh=1, linscale=0.5)
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.set(xlabel="False coughs an hour", ylabel="Sensitivity", ylim=(0, 1.02))
    axes.set_xlim(-0.1, max(axes.get_xlim()[1], 1))
    figure.legend(loc="outside lower center", frameon=False)
    caption = (
        "From the count's stored scores; thresholds.csv has the values. A threshold that you pick "
        "here needs other patients to test it on."
    )
    picture = page.picture(figure, caption, folder / "thresholds.png")
    return [page.heading("Sensitivity against false coughs"), picture]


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
