"""Set runs side by side."""

import logging
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from coughnet.common.errors import InputError
from coughnet.common.files import write_csv
from coughnet.common.runs import RunFolder, read_result_table, read_summary
from coughnet.metrics.paired import holm, wilcoxon_p
from coughnet.report import page
from coughnet.report.curves import cohort_curves
from coughnet.report.notices import caveats
from coughnet.report.selection import overlap_section

_FIGURES = (
    *("model", "mean_auc", "median_auc", "worst_auc", "share_above_0.9", "sensitivity_at_0.99"),
    *("accuracy", "recall", "precision", "f1", "parameters", "checkpoint_bytes", "fold_seconds"),
    *("pooled_auc", "fold_auc_mean", "fold_auc_sd"),
)

_log = logging.getLogger(__name__)


class Comparison:
    """Finished runs that were scored on the same snippets."""

    def __init__(self, folders: Sequence[Path]) -> None:
        names = [folder.resolve().name for folder in folders]
        names = names if len(set(names)) == len(names) else [str(folder) for folder in folders]
        if not folders or len({folder.resolve() for folder in folders}) < len(folders):
            raise InputError("Name at least one run to compare, and each only once.")
        self.folders = dict(zip(names, folders, strict=True))
        self.summaries = {n: read_summary(f, ["lopo", "evaluate"]) for n, f in self.folders.items()}
        first = self.summaries[names[0]]
        for name, other in self.summaries.items():
            if other["snippets_fingerprint"] != first["snippets_fingerprint"]:
                raise InputError(
                    f"{folders[0]} ({_extent(first)}) and {self.folders[name]} ({_extent(other)}) "
                    "were scored on different snippets or labels, so their figures cannot be "
                    "compared. Run both on one manifest, with the same hold-out and patients."
                )
        tables = {
            n: read_result_table(f / "patients.csv", ["auc"]) for n, f in self.folders.items()
        }
        for name, table in tables.items():
            if odd := sorted(set(table["patient"]) ^ set(tables[names[0]]["patient"])):
                raise InputError(
                    f"Patient '{odd[0]}' is in the patients.csv of only one of {folders[0]} and "
                    f"{self.folders[name]}. A spreadsheet may have changed the id; restore it."
                )
        self.aucs = pd.DataFrame({n: t.set_index("patient")["auc"] for n, t in tables.items()})

    def write(self, run: RunFolder) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Write the tables, the curves and the page; return the main table and the summary."""
        rows = [{"run": n} | {f: s.get(f) for f in _FIGURES} for n, s in self.summaries.items()]
        table, tests = pd.DataFrame(rows), self._tests()
        write_csv(run.path / "comparison.csv", table)
        write_csv(run.path / "paired_tests.csv", tests)
        curves = cohort_curves(dict(self.aucs.items()))
        accuracies = {name: summary["accuracy"] for name, summary in self.summaries.items()}
        overlap_blocks, overlap = overlap_section(self.folders, accuracies, run.path)
        warnings = self._warnings()
        for warning in warnings:
            _log.warning(warning)
        by_patient = [
            page.picture(
                curves,
                "The cohort curves: the fraction of patients whose AUC reaches each value.",
                run.path / "cohort_curve.png",
            ),
            page.heading("Paired tests"),
            page.table(
                tests,
                "Wilcoxon's signed-rank test on per-patient AUC, with Holm's correction. "
                "The gain is the second run's mean AUC minus the first's.",
                digits=4,
            ),
        ]
        blocks = [
            *map(page.notice, warnings),
            page.table(
                table.dropna(axis="columns", how="all"),
                "Accuracy, recall, precision and F1 are for all patients' snippets together, at "
                "each model's own threshold. The seconds are those of one fold (one round of "
                "training and testing), and depend on the machine and how busy it was. The fold "
                "AUC is that of all the test snippets of a fold together.",
            ),
            *overlap_blocks,
            *(by_patient if self.aucs.notna().any(axis=None) else []),
        ]
        page.write_page(run.path / "report.html", f"{len(rows)} runs compared", blocks)
        summary = {"runs": rows, "paired_tests": tests.to_dict("records"), "warnings": warnings}
        return table, summary | overlap

    def _warnings(self) -> list[str]:
        """Each caveat once, after the names of the runs that it applies to."""
        runs: dict[str, list[str]] = {}
        for name, summary in self.summaries.items():
            for text in caveats(summary):
                runs.setdefault(text, []).append(name)
        return [f"{', '.join(names)}: {text}" for text, names in runs.items()]

    def _tests(self) -> pd.DataFrame:
        rows = []
        for first, second in combinations(self.aucs, 2):
            gain = self.aucs[second] - self.aucs[first]
            p = wilcoxon_p(self.aucs[first].to_numpy(), self.aucs[second].to_numpy())
            rows.append((first, second, int(gain.count()), gain.mean(), p))
        tests = pd.DataFrame(rows, columns=["first", "second", "patients", "gain", "p"])
        return tests.assign(p_holm=holm(tests["p"].to_numpy(float)))


def _extent(summary: dict[str, Any]) -> str:
    return f"{summary['coughs'] + summary['others']} snippets of {summary['patients']} patients"
