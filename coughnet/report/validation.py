"""The tables and the report of `lopo`, `evaluate` and a hold-out of `train`."""

from pathlib import Path
from typing import Any

import pandas as pd

from coughnet.common.files import write_csv
from coughnet.formats.groups import Groups
from coughnet.metrics.operating import specificity_threshold
from coughnet.report import page
from coughnet.report.curves import cohort_curves, patient_dots, roc_curves
from coughnet.report.diagnostics import model_section
from coughnet.report.groups import groups_section
from coughnet.report.notices import notices
from coughnet.training.results import Validation
from coughnet.training.subgroups import subgroups

_MOST_SOUNDS = 25


def write_validation(
    folder: Path, title: str, validation: Validation, groups: Groups | None = None
) -> dict[str, Any]:
    """Write the tables, the plots and the page, and return what `summary.json` is to hold."""
    patients, predictions, summary = validation.patients, validation.predictions, validation.summary
    write_csv(folder / "predictions.csv", predictions)
    write_csv(folder / "patients.csv", patients)
    own_blocks, own_figures = model_section(validation.model, validation.diagnostics, folder)
    by_group = subgroups(validation, groups) if groups else None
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
        *groups_section(folder, by_group),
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
        *_errors_by_sound(predictions),
        *own_blocks,
    ]
    page.write_page(folder / "report.html", title, blocks)
    summary = summary | (by_group.summary if by_group else {})
    return summary | ({"model_figures": own_figures} if own_figures else {})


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


def _errors_by_sound(predictions: pd.DataFrame) -> list[page.Block]:
    if "sound" not in predictions or predictions["label"].nunique() < 2:
        return []
    labels, scores = predictions["label"].to_numpy(), predictions["score"].to_numpy()
    errors = predictions.assign(
        **{
            f"errors at {level}": (scores >= specificity_threshold(labels, scores, level)) != labels
            for level in (0.99, 0.95)
        }
    ).groupby("sound")
    table = errors[["errors at 0.99", "errors at 0.95"]].sum()
    table.insert(0, "snippets", errors.size())
    table = table.assign(**{"highest score": errors["score"].max()})
    table = table.sort_values(list(table.columns[1:]), ascending=False).head(_MOST_SOUNDS)
    caption = (
        "The errors are missed coughs, and other sounds taken for coughs. They are counted at "
        "the two thresholds that give a specificity of 0.99 and 0.95 over all patients. The "
        "kinds with the most errors come first."
    )
    return [page.heading("Errors by kind of sound"), page.table(table.reset_index(), caption)]
