"""The report of `personalize`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.metrics.operating import false_coughs_at
from coughnet.personalization.cohort import Personalization
from coughnet.report import page
from coughnet.report.counts import requirement_curves
from coughnet.report.curves import cohort_curves, patient_dots
from coughnet.report.page import new_figure, notices

_MODELS = {
    "generic": "Unadapted",
    "last_layer": "Last layer fine-tuned",
    "finetuned": "All layers fine-tuned",
    "xgboost": "Personal boosted trees",
}


def write_personalization_report(folder: Path, result: Personalization) -> None:
    """Write the plots and the page."""
    patients, curve, summary = result.patients, result.learning_curve, result.summary
    aucs = {label: patients[f"auc_{option}"] for option, label in _MODELS.items()}
    options = pd.DataFrame(
        {"option": label, "patients": int(aucs[label].count())}
        | {
            name: summary.get(f"{name}_{option}")
            for name in ("mean_auc", "error_removed", "wilcoxon_p")
        }
        for option, label in _MODELS.items()
    )
    worse = patients[patients["patient"].isin(summary["worse_after_finetuning"])]
    dots = {"auc_generic": "Unadapted", "auc_finetuned": "Fine-tuned"}
    blocks = [
        *notices(summary),
        page.paragraph(
            "Each patient starts from an unadapted model that never saw them. It adapts on one "
            "part of their data and is tested on the rest, and then the parts swap. Each AUC is a "
            "mean over those rounds."
        ),
        page.table(
            options,
            "The error is 1 − AUC. The p-value is from Wilcoxon's paired test against the "
            "unadapted model.",
            4,
        ),
        page.picture(
            cohort_curves(aucs),
            "The cohort curves: the fraction of patients whose AUC reaches each value.",
            folder / "cohort_curve.png",
        ),
        page.heading("Before and after"),
        page.picture(patient_dots(patients, dots), "Each patient's AUC.", folder / "patients.png"),
        page.table(worse[["patient", *dots]], f"The {len(worse)} patient(s) who got worse.")
        if len(worse)
        else page.paragraph("No patient got worse."),
        page.table(patients[["patient", *dots, "outcome"]]),
        *_learning_curve(folder, curve),
        page.heading("What each home requires"),
        *_requirements(folder, patients, summary),
    ]
    title = f"Personalising {summary['model']}: unadapted model, own threshold or own model?"
    page.write_page(folder / "report.html", title, blocks)


def _learning_curve(folder: Path, curve: pd.DataFrame) -> list[page.Block]:
    if curve.empty:
        return []
    figure, axes = new_figure(size=(6.4, 3.6))
    places = np.arange(len(curve))
    axes.errorbar(places, curve["gain"], curve["gain_error"].fillna(0), marker="o", capsize=3)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set_xticks(places, [f"{row.coughs}\n(n = {row.patients})" for row in curve.itertuples()])
    axes.set(xlabel="Labelled coughs (patients)", ylabel="Gain in AUC")
    caption = (
        "The mean gain in AUC, with its standard error. Each point covers only the patients who "
        "have that many coughs."
    )
    picture = page.picture(figure, caption, folder / "learning_curve.png")
    return [page.heading("How many coughs to label"), picture]


def _requirements(
    folder: Path, patients: pd.DataFrame, summary: dict[str, Any]
) -> list[page.Block]:
    caption = (
        "The sound events in each home, and the specificity needed to keep to "
        f"{summary['false_coughs']:g} false coughs a night."
    )
    blocks = [page.picture(requirement_curves(patients), caption, folder / "requirements.png")]
    if assumed := summary["events_assumed_for"]:
        blocks.append(
            page.notice(
                f"{len(assumed)} patient(s) have no event count, so a very busy home is assumed "
                "for them. Give --events a table or a `coughnet count` run."
            )
        )
    if too_few := int(patients["enough_negatives"].eq(False).sum()):
        blocks.append(
            page.notice(
                f"{too_few} patient(s) have too few labelled other sounds to measure the "
                "specificity that they need. For them, an option passes merely by making no "
                "false cough on a small test set, so go by the specificity bound instead."
            )
        )
    rows = [_requirement_row(row) for row in patients.to_dict("records")]
    caption = (
        f"The lightest option is the simplest one that finds {summary['least_sensitivity']:.0%} "
        "of the coughs at the required specificity, with a threshold that was set without the "
        "test data. The metrics are that option's, or the fine-tuned model's if no option is "
        "good enough. The bound is the one-sided 95% lower confidence limit of the specificity, "
        "and 'at most' is the false coughs at that limit. Both numbers of false coughs assume "
        "that a night's events are as hard to classify as the labelled sounds."
    )
    return [*blocks, page.table(pd.DataFrame(rows), caption)]


def _requirement_row(row: dict[str, Any]) -> dict[str, Any]:
    lightest, events = row["lightest_option"], row["events_per_night"]
    option = "finetuned" if lightest in ("none", "unknown") else lightest
    names = ("sensitivity", "specificity", "specificity_bound")
    rates = {name: row.get(f"{name}_{option}", np.nan) for name in names}
    return {
        "patient": row["patient"],
        "events": f"{events:,.0f}",
        "required": f"{row['required_specificity']:.4f}",
        "lightest option": lightest,
        **rates,
        "false coughs a night": page.cell(row.get(f"false_coughs_{option}"), 0),
        "at most": page.cell(false_coughs_at(rates["specificity_bound"], events), 0),
    }
