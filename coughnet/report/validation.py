"""The reports of `lopo`, `evaluate` and a hold-out of `train`, and of `compare` and `sweep`."""

from pathlib import Path

import pandas as pd

from coughnet.common.errors import examples
from coughnet.report import page
from coughnet.report.curves import (
    cohort_curves,
    groups_section,
    patient_dots,
    roc_curves,
    seed_curves,
)
from coughnet.report.page import caveats, notices
from coughnet.report.papers import model_section, overlap_section
from coughnet.training.analysis import Analysis
from coughnet.training.comparison import Comparison, SeedRuns
from coughnet.training.evaluation import Validation

_MOST_SOUNDS = 25
_PATIENT_COLUMNS = [
    "patient",
    "auc",
    "sensitivity",
    "specificity",
    "auc_low",
    "auc_high",
    "coughs",
    "others",
]


def write_validation_report(folder: Path, title: str, analysis: Analysis) -> None:
    """Write the plots and the page."""
    validation = analysis.validation
    patients, predictions, summary = validation.patients, validation.predictions, validation.summary
    worst = list(patients["patient"][patients["auc"] == patients["auc"].min()])
    headline = {
        "Patients": summary["patients"],
        "Mean AUC": summary["mean_auc"],
        "Median": summary["median_auc"],
        f"Worst: {examples(worst)}" if 0 < len(worst) < len(patients) else "Worst": summary[
            "worst_auc"
        ],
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
            "too few sounds to measure a metric."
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
            folder / "patients.png",
        ),
        page.table(
            patients[_PATIENT_COLUMNS],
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
    blocks = []
    for label, title in ((1, "Missed coughs"), (0, "Other sounds taken for coughs")):
        kinds = table[table["label"] == label].drop(columns="label")
        caption = (
            "The errors are counted at the two thresholds that give a specificity of 0.99 and 0.95 "
            "over all patients. The kinds with the most errors come first."
        )
        if len(kinds) > _MOST_SOUNDS:
            caption += f" These are {_MOST_SOUNDS} of {len(kinds)} kinds; predictions.csv has all."
        kinds = kinds.drop(columns="highest score") if label else kinds
        blocks += [page.heading(f"{title}, by kind"), page.table(kinds.head(_MOST_SOUNDS), caption)]
    return blocks


def write_seeds_report(folder: Path, seeds: SeedRuns) -> None:
    """Write the curve and the page of `lopo --seeds`."""
    summary, metrics = seeds.summary, seeds.table.columns[1:]
    spread = pd.DataFrame(
        [(name.replace("_", " "), summary[name], summary[f"{name}_sd"]) for name in metrics],
        columns=["metric", "mean", "standard deviation"],
    )
    caption = "The cohort curve: the fraction of patients whose AUC reaches each value."
    blocks = [
        *notices(summary),
        page.table(spread, "Over the seeds. This leaves out how other patients would differ."),
        page.picture(seed_curves(seeds.aucs), caption, folder / "cohort_curve.png"),
        page.table(seeds.table, "Each seed has its own report, in the folder seeds."),
        page.heading("Patients"),
        page.table(seeds.patients[["patient", "auc", "auc_sd"]], "Means over the seeds."),
    ]
    title = f"{summary['model']}, {summary['seeds']} seeds"
    page.write_page(folder / "report.html", title, blocks)


def write_comparison_report(folder: Path, comparison: Comparison) -> None:
    """Write the curves and the page."""
    blocks = [
        *map(page.notice, run_caveats(comparison)),
        page.table(
            comparison.table.dropna(axis="columns", how="all"),
            "Accuracy, recall, precision and F1 are for all patients' snippets together, at "
            "each model's own threshold. The event metrics are for counting whole recordings. "
            "The seconds are those of one fold (one round of "
            "training and testing), and depend on the machine and how busy it was. The fold "
            "AUC is that of all the test snippets of a fold together.",
        ),
        *overlap_section(comparison.best_overlaps),
    ]
    if comparison.aucs.notna().any(axis=None):
        caption = "The cohort curves: the fraction of patients whose AUC reaches each value."
        curves = cohort_curves(dict(comparison.aucs.items()))
        blocks.append(page.picture(curves, caption, folder / "cohort_curve.png"))
    tests = comparison.tests
    if tests.filter(like="patients").any(axis=None):
        caption = (
            "Wilcoxon's signed-rank test on per-patient AUC, and on event F1 where the runs have "
            "it, with Holm's correction. The gain is the second run's mean minus the first's. "
            "Another seed may change a gain, unless both runs are means of `lopo --seeds`."
        )
        shown = tests.dropna(axis="columns", how="all")
        blocks += [page.heading("Paired tests"), page.table(shown, caption, digits=4)]
    page.write_page(folder / "report.html", f"{len(comparison.rows)} runs compared", blocks)


def run_caveats(comparison: Comparison) -> list[str]:
    """Each caveat once, after the names of the runs that it applies to."""
    runs: dict[str, list[str]] = {}
    for name, summary in comparison.summaries.items():
        for text in caveats(summary):
            runs.setdefault(text, []).append(name)
    return [f"{', '.join(names)}: {text}" for text, names in runs.items()] + comparison.warnings
