"""The report of `lopo`, `evaluate` and a hold-out of `train`."""

from pathlib import Path

import pandas as pd

from coughnet.report import page
from coughnet.report.curves import cohort_curves, patient_dots, roc_curves
from coughnet.report.diagnostics import model_section
from coughnet.report.groups import groups_section
from coughnet.report.notices import notices
from coughnet.training.analysis import Analysis
from coughnet.training.results import Validation

_MOST_SOUNDS = 25


def write_validation_report(folder: Path, title: str, analysis: Analysis) -> None:
    """Write the plots and the page."""
    validation = analysis.validation
    patients, predictions, summary = validation.patients, validation.predictions, validation.summary
    headline = {
        "Patients": summary["patients"],
        "Mean AUC": summary["mean_auc"],
        "Median": summary["median_auc"],
        "Worst": summary["worst_auc"],
        "Share above 0.9": summary["share_above_0.9"],
        "Sensitivity at specificity 0.99": summary["sensitivity_at_0.99"],
        "At 0.999": summary["sensitivity_at_0.999"],
    }
    curve = cohort_curves({summary["model"]: patients["auc"]})
    blocks = [
        *notices(summary),
        page.tiles(headline),
        page.paragraph(
            f"{summary['coughs']:,} coughs and {summary['others']:,} other sounds. The two "
            "sensitivities are for all patients' snippets together. A dash means that there are "
            "too few sounds to measure a figure."
        ),
        page.heading("Cohort"),
        page.picture(
            curve,
            "The cohort curve: the fraction of patients whose AUC reaches each value.",
            folder / "cohort_curve.png",
        ),
        page.picture(roc_curves(predictions), "ROC curves.", folder / "roc.png"),
        *groups_section(folder, analysis.groups),
        page.heading("Patients"),
        page.picture(
            patient_dots(patients, {"auc": "AUC"}),
            "Each patient's AUC, with its 95% bootstrap interval. The true uncertainty is larger "
            "for a patient with few coughs, because coughs that follow each other are alike, and "
            "because an AUC of 1 gets an interval of no width.",
        ),
        page.table(
            patients.loc[:, :"specificity"],
            f"Sensitivity and specificity at the operating point '{summary['operating_point']}'.",
        ),
        *_counting(validation),
        *_errors_by_sound(analysis.errors_by_sound),
        *model_section(analysis.model, folder),
    ]
    page.write_page(folder / "report.html", title, blocks)


def _counting(validation: Validation) -> list[page.Block]:
    if not validation.events:
        return []
    names = {
        "event_f1": "Event F1",
        "event_recall": "Coughs found",
        "event_precision": "Precision",
        "false_coughs_per_hour": "False coughs an hour",
    }
    return [
        page.heading("Counting whole recordings"),
        page.tiles({label: validation.summary[name] for name, label in names.items()}),
        page.table(
            validation.patients[["patient", "hours", *names]],
            "Each recording is counted as by `coughnet count`. A cough is found if its onset is "
            "within 0.25 s of the labelled one.",
        ),
    ]


def _errors_by_sound(table: pd.DataFrame | None) -> list[page.Block]:
    if table is None:
        return []
    caption = (
        "The errors are missed coughs, and other sounds taken for coughs. They are counted at "
        "the two thresholds that give a specificity of 0.99 and 0.95 over all patients. The "
        "kinds with the most errors come first."
    )
    return [page.heading("Errors by kind of sound"), page.table(table.head(_MOST_SOUNDS), caption)]
