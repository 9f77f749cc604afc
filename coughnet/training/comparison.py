"""Set runs side by side, and test their differences patient by patient."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from coughnet.common.errors import InputError
from coughnet.common.files import read_result_table, write_csv
from coughnet.common.runs import read_summary
from coughnet.metrics.patients import holm, wilcoxon_p
from coughnet.models.classical.svm import overlaps

_COLUMNS = (
    *("model", "mean_auc", "median_auc", "worst_auc", "share_above_0.9", "sensitivity_at_0.99"),
    *("accuracy", "recall", "precision", "f1", "parameters", "checkpoint_bytes", "fold_seconds"),
    *("pooled_auc", "fold_auc_mean", "fold_auc_sd"),
)


class Comparison:
    """Finished runs that were scored on the same snippets.

    Attributes:
        aucs: A row for each patient, and a column for each run.
        table: Each run's main metrics, for comparison.csv.
        tests: Wilcoxon's test of each pair of runs, for paired_tests.csv.
    """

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
                    "were scored on different snippets or labels, so their metrics cannot be "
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
        self.rows = [
            {"run": n} | {f: s.get(f) for f in _COLUMNS} for n, s in self.summaries.items()
        ]
        self.table, self.tests = pd.DataFrame(self.rows), self._tests()
        accuracies = {name: summary["accuracy"] for name, summary in self.summaries.items()}
        self.pair_overlaps, self.best_overlaps = overlaps(self.folders, accuracies)

    @property
    def summary(self) -> dict[str, Any]:
        summary = {"runs": self.rows, "paired_tests": self.tests.to_dict("records")}
        return summary | ({"overlap": self.best_overlaps} if self.best_overlaps else {})

    def write_tables(self, folder: Path) -> None:
        write_csv(folder / "comparison.csv", self.table)
        write_csv(folder / "paired_tests.csv", self.tests)
        if len(self.pair_overlaps):
            write_csv(folder / "overlap.csv", self.pair_overlaps)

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
