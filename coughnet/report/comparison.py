"""The report of `compare` and `sweep`."""

from pathlib import Path

from coughnet.report import page
from coughnet.report.curves import cohort_curves
from coughnet.report.notices import caveats
from coughnet.report.selection import overlap_section
from coughnet.training.comparison import Comparison


def write_comparison_report(folder: Path, comparison: Comparison) -> None:
    """Write the curves and the page."""
    by_patient = [
        page.picture(
            cohort_curves(dict(comparison.aucs.items())),
            "The cohort curves: the fraction of patients whose AUC reaches each value.",
            folder / "cohort_curve.png",
        ),
        page.heading("Paired tests"),
        page.table(
            comparison.tests,
            "Wilcoxon's signed-rank test on per-patient AUC, with Holm's correction. "
            "The gain is the second run's mean AUC minus the first's.",
            digits=4,
        ),
    ]
    blocks = [
        *map(page.notice, run_caveats(comparison)),
        page.table(
            comparison.table.dropna(axis="columns", how="all"),
            "Accuracy, recall, precision and F1 are for all patients' snippets together, at "
            "each model's own threshold. The seconds are those of one fold (one round of "
            "training and testing), and depend on the machine and how busy it was. The fold "
            "AUC is that of all the test snippets of a fold together.",
        ),
        *overlap_section(comparison.best_overlaps),
        *(by_patient if comparison.aucs.notna().any(axis=None) else []),
    ]
    page.write_page(folder / "report.html", f"{len(comparison.rows)} runs compared", blocks)


def run_caveats(comparison: Comparison) -> list[str]:
    """Each caveat once, after the names of the runs that it applies to."""
    runs: dict[str, list[str]] = {}
    for name, summary in comparison.summaries.items():
        for text in caveats(summary):
            runs.setdefault(text, []).append(name)
    return [f"{', '.join(names)}: {text}" for text, names in runs.items()]
