"""`score` and `tally`, which take their figures from a finished count."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from coughnet.commands import Result
from coughnet.commands.wording import GROUP_FILES, activation_lines, group_lines, metric_text
from coughnet.common.errors import require_range
from coughnet.common.files import StrPath, as_texts, refuse_to_replace, write_csv
from coughnet.common.runs import RunFolder, read_summary

_SCORE_TABLES = ("scores.csv", "activation_scores.csv", "whose.csv", "other_labels.csv")
_VALIDATION = ("validation.csv", "hourly.csv", "errors.csv", "thresholds.csv", "thresholds.png")
_SCORES = (*_SCORE_TABLES, *_VALIDATION, "agreement.png", "report.html", *GROUP_FILES)
_MOST_OTHER_LABELS = 6


def score(
    count_dir: StrPath,
    recordings: StrPath,
    *,
    out: StrPath = "runs/score",
    tolerance_s: float = 0.25,
    by: str | None = None,
    cough_labels: Sequence[str] = (),
    other_labels: Sequence[str] = (),
    overwrite: bool = False,
) -> Result:
    """Measure how well a count agrees with your own labels.

    The metrics cover single coughs, 50 ms frames, bouts (coughs less than 2 s apart), and hourly
    counts. validation.csv has the main ones with 95% intervals over patients, and errors.csv each
    missed and each false cough, which `review` plays.

    A cough that is labelled as a partner's is neither right nor wrong. If the
    count attributes coughs, one of the patient's that it gave to the partner is a miss, and
    whose.csv says to whom each person's coughs went. For each other label, such as throat clearing,
    other_labels.csv gives the share that was counted as a cough.

    Args:
        count_dir: The folder of a finished `count` run.
        recordings: A recordings manifest with a labels column.
        out: The folder to write into.
        tolerance_s: How many seconds a detected cough's onset may lie from the labelled one.
        by: A column of the manifest, such as diagnosis. Each group in it gets its own metrics.
        cough_labels: More labels that mean a cough in your files, such as C1.
        other_labels: Labels that look like a cough's but mean another sound.
        overwrite: Replace the run in the folder.
    """
    require_range("tolerance_s", tolerance_s, 0, 1)
    counted = read_summary(count_dir, ["count"])
    run = RunFolder(out, "score", _SCORES, overwrite)

    from coughnet.data.cohort import read_groups
    from coughnet.formats.labels.vocabulary import Vocabulary
    from coughnet.report.scores import write_score_report
    from coughnet.study.scoring import score_count, write_score_tables

    vocabulary = Vocabulary(as_texts(cough_labels), as_texts(other_labels))
    groups = read_groups(Path(recordings), by)
    scores = score_count(Path(count_dir), Path(recordings), tolerance_s, vocabulary, groups)
    table, summary = scores.table, scores.summary
    summary["seen_in_training"] = counted.get("seen_in_training", [])
    run.start()
    write_score_tables(run.path, scores)
    write_score_report(run.path, scores)
    lines = [
        f"Onsets within {tolerance_s:g} s: precision {metric_text(summary['precision'])}, recall "
        f"{metric_text(summary['recall'])}, F1 {metric_text(summary['f1'])}; "
        f"{summary['false_coughs']} false coughs, {summary['false_coughs_per_hour']:.2f} an hour.",
        f"Leamy's overlap: true-positive ratio {metric_text(summary['true_positive_ratio'])} at "
        f"{summary['false_positives_per_minute']:.2f} false positives a minute.",
        *activation_lines(summary),
        *_whose_lines(summary),
        f"Concordance of counts per recording: {metric_text(summary['concordance'])}.",
        f"With 95% intervals over {summary['patients']} patient(s):",
        scores.validation.to_string(index=False, float_format="{:.3f}".format, na_rep="-"),
        *_other_label_lines(summary),
        *group_lines(summary, "f1", "F1"),
        *group_lines(summary, "recall", "share of coughs found"),
        f"Report: {run.path / 'report.html'}",
    ]
    if summary["seen_in_training"]:
        lines.insert(
            0, "The model was trained on some of these patients; the metrics are optimistic."
        )
    return Result(run.path, run.finish(summary), "\n".join(lines), table)


def _other_label_lines(summary: dict[str, Any]) -> list[str]:
    """The commonest labels of other sounds, over all groups."""
    rows = [row for row in summary["other_labels"] if not row.get("group")][:_MOST_OTHER_LABELS]
    shares = [f"{row['counted']} of {row['labelled']} '{row['label']}'" for row in rows]
    return [f"Counted as coughs: {', '.join(shares)}."] if rows else []


def _whose_lines(summary: dict[str, Any]) -> list[str]:
    return [
        f"Of the {row['labelled']}'s coughs that were found, {row['to_patient']} went to the "
        f"patient, {row['to_partner']} to the partner, and {row['unsure']} are unsure."
        for row in summary.get("whose", [])
    ]


def tally(
    count_dir: StrPath, periods: StrPath, *, out: StrPath = "tally.csv", overwrite: bool = False
) -> Result:
    """Count a study's coughs in periods that you name, such as each visit's waking hours.

    Each row gets its recorded hours, coughs, coughs_per_hour, bouts and cough_seconds. A period may
    cross files and nights. If nothing was recorded in it, its counts are empty.

    Args:
        count_dir: The folder of a finished `count` run whose recordings have start times.
        periods: A table with the columns patient, start and end, in local time like 2026-03-14
            22:30. Its other columns are carried along.
        out: The CSV file to write.
        overwrite: Replace that file.
    """
    path = refuse_to_replace(out, ".csv", overwrite)

    from coughnet.study.periods import tally_periods

    table, warnings = tally_periods(Path(count_dir), Path(periods))
    write_csv(path, table)
    empty = int(table["coughs"].isna().sum())
    summary = {"periods": len(table), "empty_periods": empty, "warnings": warnings}
    message = f"{len(table)} period(s), of which {empty} have nothing recorded.\nTable: {path}"
    return Result(path, summary, message, table, tuple(table.columns))
