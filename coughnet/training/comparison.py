"""Set runs side by side: different systems, patient by patient, or one model's seeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, listed
from coughnet.common.files import read_result_table, write_csv
from coughnet.common.runs import read_summary, seed_folders
from coughnet.formats.manifest import read_scores
from coughnet.metrics.classification import auc, cohort_metrics
from coughnet.metrics.operating import measurable, sensitivity_at
from coughnet.metrics.patients import holm, wilcoxon_p
from coughnet.models.classical.svm import overlaps
from coughnet.training.events import TOLERANCE_S

_METRICS = (
    *("mean_auc", "median_auc", "worst_auc", "share_above_0.9", "sensitivity_at_0.99"),
    *("accuracy", "recall", "precision", "f1"),
)
_FACTS = ("parameters", "checkpoint_bytes", "fold_seconds")
_COLUMNS = ("model", *_METRICS, *_FACTS, "pooled_auc", "fold_auc_mean", "fold_auc_sd")
_EVENTS = ("event_f1", "event_recall", "event_precision", "false_coughs_per_hour")
_OPTIONAL = (*_EVENTS, "seeds", "mean_auc_sd", "event_f1_sd")


class SeedRuns:
    """Finished `lopo` runs that differ only in their seed.

    Attributes:
        table: Each seed's main metrics, for seeds.csv.
        aucs: A row for each patient, and a column for each seed.
        patients: The mean of each cell of the runs' patients.csv, with the AUC's spread.
        summary: What the runs' summaries share, and the mean of each number that they do not.
    """

    def __init__(self, summaries: dict[int, dict[str, Any]], tables: list[pd.DataFrame]) -> None:
        runs = pd.DataFrame(list(summaries.values()))
        metrics = runs.filter([*_METRICS, *_EVENTS]).astype(float)
        self.table = pd.DataFrame({"seed": list(summaries)}).join(metrics)
        by_seed = dict(zip(summaries, (t.set_index("patient") for t in tables), strict=True))
        self.aucs = pd.DataFrame({seed: table["auc"] for seed, table in by_seed.items()})
        means = pd.concat(by_seed.values()).groupby("patient", sort=False).mean()
        means = means.drop(columns=["auc_low", "auc_high"]).assign(auc_sd=self.aucs.std(axis=1))
        self.patients = means.reset_index()
        first, *rest = summaries.values()
        self.summary = {
            **runs.select_dtypes("number").mean(),
            **{name: first[name] for name in first if all(s[name] == first[name] for s in rest)},
            **metrics.std().add_suffix("_sd"),
            "seeds": len(summaries),
            "first_seed": min(summaries),
            # A hold-out is drawn by the seed.
            "snippets_fingerprint": "+".join(runs["snippets_fingerprint"].unique()),
        }


@dataclass(frozen=True)
class _System:
    """One of the things compared.

    Attributes:
        summary: Its metrics, by the names that a summary of `lopo` gives them.
        patients: By patient: `auc` if it scored snippets, and `event_f1` if it counted recordings.
    """

    path: Path
    summary: dict[str, Any]
    patients: pd.DataFrame

    def metric(self, name: str) -> pd.Series:
        """Each patient's value, or NaN for all if this system has no such metric."""
        return self.patients.reindex(columns=[name])[name].astype(float)


class Comparison:
    """Finished runs and tables of scores that were tested on the same data.

    Attributes:
        aucs: A row for each patient, and a column for each run.
        table: Each run's main metrics, for comparison.csv.
        tests: Wilcoxon's test of each pair of runs, for paired_tests.csv.
        warnings: What the comparison cannot vouch for.
    """

    def __init__(self, paths: Sequence[Path]) -> None:
        names = [path.resolve().name for path in paths]
        names = names if len(set(names)) == len(names) else [str(path) for path in paths]
        if not paths or len({path.resolve() for path in paths}) < len(paths):
            raise InputError("Name at least one run to compare, and each only once.")
        folders = [_open_run(path) for path in paths if not path.is_file()]
        runs = [each for each in folders if each.summary["kind"] != "score"]
        counts = [each for each in folders if each.summary["kind"] == "score"]
        _require_same_snippets(runs)
        tables = _open_tables([path for path in paths if path.is_file()], runs)
        self.warnings = _require_same_labels(counts, runs + tables)
        by_path = {each.path: each for each in folders + tables}
        systems = {name: by_path[path] for name, path in zip(names, paths, strict=True)}
        self.summaries = {name: each.summary for name, each in systems.items()}
        optional = [n for n in _OPTIONAL if any(n in s for s in self.summaries.values())]
        self.rows = [
            {"run": name} | {column: summary.get(column) for column in (*_COLUMNS, *optional)}
            for name, summary in self.summaries.items()
        ]
        self.table = pd.DataFrame(self.rows)
        self.aucs, f1s = (
            pd.DataFrame({name: each.metric(metric) for name, each in systems.items()})
            for metric in ("auc", "event_f1")
        )
        self.tests = _paired_tests(self.aucs)
        if (of_events := _paired_tests(f1s).iloc[:, 2:])["patients"].any():
            self.tests = self.tests.join(of_events.add_prefix("event_f1_"))
        accuracies = {
            name: summary.get("accuracy", 0.0) for name, summary in self.summaries.items()
        }
        places = dict(zip(names, paths, strict=True))
        self.pair_overlaps, self.best_overlaps = overlaps(places, accuracies)

    @property
    def summary(self) -> dict[str, Any]:
        summary = {"runs": self.rows, "paired_tests": self.tests.to_dict("records")}
        return summary | ({"overlap": self.best_overlaps} if self.best_overlaps else {})

    def write_tables(self, folder: Path) -> None:
        write_csv(folder / "comparison.csv", self.table)
        write_csv(folder / "paired_tests.csv", self.tests)
        if len(self.pair_overlaps):
            write_csv(folder / "overlap.csv", self.pair_overlaps)


def _paired_tests(metric: pd.DataFrame) -> pd.DataFrame:
    """A row for each pair of columns."""
    rows = []
    for first, second in combinations(metric, 2):
        gain = metric[second] - metric[first]
        p = wilcoxon_p(metric[first].to_numpy(), metric[second].to_numpy())
        rows.append((first, second, int(gain.count()), gain.mean(), p))
    tests = pd.DataFrame(rows, columns=["first", "second", "patients", "gain", "p"])
    return tests.assign(p_holm=holm(tests["p"].to_numpy(float)))


def _open_run(folder: Path) -> _System:
    """A patient without a labelled cough has nothing to find, and so no event F1."""
    summary = read_summary(folder, ["lopo", "evaluate", "score"])
    if summary["kind"] != "score":
        events = ["event_f1", "event_recall"] if "event_f1" in summary else []
        table = read_result_table(folder / "patients.csv", ["auc", *events]).set_index("patient")
        if events:
            table["event_f1"] = table["event_f1"].where(table["event_recall"].notna())
        return _System(folder, summary, table)
    numeric = ["hours", "labelled", "detected", "hits"]
    table = read_result_table(folder / "scores.csv", numeric).groupby("patient")[numeric].sum()
    f1 = 2 * table["hits"] / (table["labelled"] + table["detected"])
    for name in ("f1", "recall", "precision"):
        summary[f"event_{name}"] = summary.pop(name)
    return _System(folder, summary, table.assign(event_f1=f1.where(table["labelled"] > 0)))


def _open_tables(paths: list[Path], runs: list[_System]) -> list[_System]:
    """Other systems' scores, for the snippets of the runs, or else of the first table."""
    if not paths:
        return []
    files = [f / "predictions.csv" for run in runs[:1] for f in seed_folders(run.path)] or paths[:1]
    tested = pd.concat(map(read_scores, files))
    tested = tested.drop_duplicates(["path", "start", "patient"], ignore_index=True)
    labels, systems = tested["label"].to_numpy(int), []
    patients = tested.groupby("patient", sort=False).indices
    for path in paths:
        scores = _scores_for(tested, path)
        aucs = pd.Series({patient: auc(labels[at], scores[at]) for patient, at in patients.items()})
        summary = cohort_metrics(aucs.to_numpy()) | {"pooled_auc": auc(labels, scores)}
        if measurable(0.99, int((labels == 0).sum())):
            summary["sensitivity_at_0.99"] = sensitivity_at(labels, scores, 0.99)
        systems.append(_System(path, summary, aucs.to_frame("auc")))
    return systems


def _scores_for(tested: pd.DataFrame, path: Path) -> np.ndarray:
    """The table's score for each tested snippet. Its other rows are not used."""
    theirs, keys = read_scores(path), ["name", "start"]
    if any(table.groupby("name")["path"].nunique().max() > 1 for table in (tested, theirs)):
        keys = ["path", "start"]  # Else the name will do, so the table may lie in any folder.
    rows = tested[keys].merge(theirs.drop_duplicates(keys), "left", keys).set_axis(tested.index)
    twice = theirs.drop_duplicates([*keys, "label", "score"]).duplicated(keys)
    for problem, found in {
        "has no score for these snippets": tested[rows["score"].isna()],
        "labels these snippets otherwise": tested[rows["label"] != tested["label"]],
        "has rows that disagree on these snippets": theirs.loc[twice.index[twice]],
    }.items():
        if len(found):
            snippets = [f"{row.path} at {row.start:g} s" for row in found.itertuples()]
            cure = "Give one row for each row of the runs' predictions.csv."
            raise InputError(listed(f"{path} {problem}:", snippets, cure))
    return rows["score"].to_numpy(float)


def _require_same_snippets(runs: list[_System]) -> None:
    for first, other in combinations(runs, 2):
        if other.summary["snippets_fingerprint"] != first.summary["snippets_fingerprint"]:
            raise InputError(
                f"{first.path} ({_extent(first.summary)}) and {other.path} "
                f"({_extent(other.summary)}) were scored on different snippets or labels, so their "
                "metrics cannot be compared. Run both on one manifest, with the same hold-out and "
                "patients."
            )
        if odd := sorted(set(first.patients.index) ^ set(other.patients.index)):
            raise InputError(
                f"Patient '{odd[0]}' is in the patients.csv of only one of {first.path} and "
                f"{other.path}. A spreadsheet may have changed the id; restore it."
            )


def _require_same_labels(counts: list[_System], others: list[_System]) -> list[str]:
    """Refuse runs of `score` that differ in their test, and return what cannot be checked."""
    for first, other in combinations(counts, 2):
        ours, theirs = first.patients, other.patients
        same = ours["labelled"].equals(theirs["labelled"])
        same = same and np.allclose(ours["hours"], theirs["hours"], rtol=0.01)
        if not same or first.summary["tolerance_s"] != other.summary["tolerance_s"]:
            raise InputError(
                f"{first.path} and {other.path} differ in their patients, hours, labelled coughs "
                "or tolerance. Score both counts with one manifest and the same flags."
            )
    if not (counts and others):
        return []
    count, other = counts[0], others[0]
    same = other.patients.index.isin(count.patients.index).all()
    if not same or count.summary["tolerance_s"] != TOLERANCE_S:
        raise InputError(
            f"{count.path} lacks patients of {other.path}, or has another tolerance than "
            f"{TOLERANCE_S:g} s. Score the count on the same recordings, with that tolerance."
        )
    return [f"Make sure that {count.path} and {other.path} rest on the same recordings and labels."]


def _extent(summary: dict[str, Any]) -> str:
    return f"{summary['coughs'] + summary['others']} snippets of {summary['patients']} patients"
