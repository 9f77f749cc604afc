"""Compare a count with reference labels."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, listed
from coughnet.common.files import read_result_table, write_csv
from coughnet.common.runs import read_summary
from coughnet.common.text import number
from coughnet.corpora.references import References, require_fit
from coughnet.data.cohort import Groups
from coughnet.detection.attribution import PARTNER
from coughnet.formats.labels.vocabulary import Track, Vocabulary
from coughnet.formats.paths import AUDIO_ID, ID_PREFIX, local_path
from coughnet.formats.recordings import Recording, read_recordings
from coughnet.metrics import events
from coughnet.metrics.patients import Subgroups, group_table
from coughnet.models.audit import audit
from coughnet.study.activations import ACTIVATIONS_FILE, ActivationScores, activation_metrics
from coughnet.study.findings import SCORE, START, StoredFindings
from coughnet.study.periods import findings_of, open_counted, recorded_spans
from coughnet.study.tables import UNCORRECTED
from coughnet.study.tallies import (
    ERROR_COLUMNS,
    Judged,
    Tally,
    group_metrics,
    hourly_metrics,
    hourly_table,
    pooled_metrics,
    recording_table,
    threshold_table,
    whose_metrics,
    whose_pairs,
)
from coughnet.study.timeline import HOUR_S
from coughnet.study.upgrade import open_index

_MEASURES = ["start", "end", "peak_db", "score"]

_log = logging.getLogger(__name__)


class Scores(NamedTuple):
    """A count against its labels.

    Attributes:
        table: A row per recording that was both counted and labelled.
        summary: The metrics of all recordings together.
        other_labels: For each label of another sound, the share that was counted as a cough.
        hourly: Both counts for each hour of each patient.
        errors: Each missed and each false cough.
        thresholds: The metrics at other thresholds; None if the count has no scores below its own.
    """

    table: pd.DataFrame
    summary: dict[str, Any]
    groups: Subgroups | None
    activations: ActivationScores | None
    other_labels: pd.DataFrame
    hourly: pd.DataFrame
    errors: pd.DataFrame
    thresholds: pd.DataFrame | None

    @property
    def validation(self) -> pd.DataFrame:
        """A row for each metric that has a 95% interval."""
        names = [name for name in self.summary if f"{name}_low" in self.summary]
        rows = [(n, *(self.summary[n + end] for end in ("", "_low", "_high"))) for n in names]
        return pd.DataFrame(rows, columns=["metric", "value", "low", "high"])


def score_count(
    folder: Path,
    manifest: Path,
    tolerance_s: float,
    vocabulary: Vocabulary,
    groups: Groups | None = None,
) -> Scores:
    """Compare the count in `folder` with the label files of a recordings manifest."""
    counted = open_counted(folder)
    pieces = read_result_table(folder / "hourly.csv", ["start", "end"]).groupby("path")
    # The other methods keep nothing of what stayed under the threshold.
    has_curve = read_summary(folder, ["count"])["method"] in ("model", "seconds")
    # Corrected coughs would be scored against the very labels that they came from.
    own = folder / UNCORRECTED if (folder / UNCORRECTED).exists() else folder / "events.csv"
    detected = read_result_table(own, ["start", "end"])
    for name in ("peak_db", "score"):
        detected[name] = pd.to_numeric(detected[name].map(number) if name in detected else np.nan)
    peaks = _activation_peaks(folder)
    tallies, skipped, activations, tracks, problems = [], [], [], [], []
    by_hour, errors, by_threshold = [], [], []
    pairs: list[tuple[str, str]] = []
    sounds: list[tuple[str, str, str, bool]] = []
    recordings = read_recordings(manifest, need_labels=True)
    references = References(recordings, vocabulary)
    for recording, row in zip(recordings, _rows_of(recordings, counted, folder), strict=True):
        if row is None or recording.labels is None:
            skipped.append(f"{recording.name} {'has no label file' if row else 'was not counted'}")
            continue
        try:
            track = references.track(recording)
            require_fit(track, row.length_s, recording)
        except InputError as error:
            problems.append(str(error))
            continue
        tracks.append((recording, track))
        truth = events.spans_of([cough for cough in track.coughs if cough.start < row.length_s])
        if strays := len(track.coughs) - len(truth):
            skipped.append(f"{strays} cough label(s) past the end of {recording.name}")
        partner = events.spans_of(track.partner)
        own = detected[detected["path"] == row.name].sort_values("start")
        own = own[track.known(own["start"].to_numpy())]
        if "whose" in own:
            pairs += whose_pairs(truth, partner, own, tolerance_s)
            own = own[own["whose"] != PARTNER]
        found = events.without_partner(truth, own[_MEASURES].to_numpy(), partner, tolerance_s)
        name, findings = recording.name, findings_of(folder, row)
        scored = _scored(own, findings, track)
        judged = Judged(name, recording.patient, track, truth, partner, found, scored, tolerance_s)
        recorded = recorded_spans(folder, row)
        hours = sum(track.known_s(*span) for span in recorded) / HOUR_S
        by_hour += judged.by_hour(pieces.get_group(row.name).sort_values("start"), recorded)
        errors += judged.errors()
        if has_curve := has_curve and findings is not None:
            by_threshold.append(judged.by_threshold())
        tallies.append(Tally.of(name, recording.patient, hours, truth, found, tolerance_s))
        others = [sound for sound in track.others if sound.start < row.length_s]
        taken = events.taken_for_coughs(events.spans_of(others), truth, found, tolerance_s)
        sounds += [
            (name, recording.patient, s.label, t) for s, t in zip(others, taken, strict=True)
        ]
        if peaks is not None:
            own_peaks = peaks[peaks["path"] == row.name]
            own_peaks = own_peaks[track.known(own_peaks["start"].to_numpy())]
            metrics = activation_metrics(own_peaks, truth, partner, hours, tolerance_s)
            activations += [{"path": name, **each} for each in metrics]
    if problems:
        raise InputError(listed("Some label files cannot be used:", list(dict.fromkeys(problems))))
    if not tallies:
        heading = f"No recording of {manifest} can be scored against {folder}:"
        raise InputError(listed(heading, skipped, "Give the manifest that was counted."))
    if skipped:
        _log.warning(listed("These are not scored:", skipped))
    _query_words([track for _, track in tracks])
    table, subgroups, by_activation = recording_table(tallies), None, None
    summary = pooled_metrics(tallies) | {"tolerance_s": tolerance_s, "skipped": skipped}
    summary["warnings"] = audit(None, tracks)
    summary |= hourly_metrics(hourly := hourly_table(by_hour))
    summary["manifest"] = str(manifest.resolve())
    if "whose" in detected:
        summary |= whose_metrics(pairs)
    if groups:
        subgroups = group_metrics(tallies, groups.column, groups.of_files(table["path"]))
        summary |= subgroups.summary
    if activations:
        by_activation = ActivationScores(pd.DataFrame(activations))
        summary["activations"] = by_activation.means
    other_labels = _other_labels(sounds, groups)
    summary["other_labels"] = other_labels.to_dict("records")
    totals: tuple[Any, Any] = summary["labelled"], summary["hours"]
    curve = threshold_table(np.sum(by_threshold, axis=0), *totals) if has_curve else None
    wrong = pd.DataFrame(errors, columns=ERROR_COLUMNS)
    return Scores(table, summary, subgroups, by_activation, other_labels, hourly, wrong, curve)


def _scored(counted: pd.DataFrame, findings: StoredFindings | None, track: Track) -> np.ndarray:
    """The start and score of the counted coughs, and of the sounds under the threshold."""
    rejected = findings.near_misses()[:, [START, SCORE]] if findings else np.empty((0, 2))
    rejected = rejected[track.known(rejected[:, 0])]
    sounds = np.concatenate([counted[["start", "score"]].to_numpy(float), rejected])
    return sounds[sounds[:, 0].argsort()]


def _other_labels(sounds: list[tuple[str, str, str, bool]], groups: Groups | None) -> pd.DataFrame:
    """A row per label, commonest first, and then one per label in each group.

    Args:
        sounds: Each one's recording, patient and label, and whether it was counted as a cough.
    """
    if not sounds:
        return pd.DataFrame()
    table = pd.DataFrame(sounds, columns=["path", "patient", "label", "counted"])
    table = table.assign(group=table["label"].str.strip().str.lower(), labelled=1)
    parts = [("", table), *(table.groupby(groups.of_files(table["path"])) if groups else ())]
    rows = []
    for name, part in parts:
        cells = part.groupby(["group", "patient"], as_index=False)[["labelled", "counted"]].sum()
        share = {"share": (cells["counted"], cells["labelled"])}
        own = group_table(cells, ["labelled", "counted"], share).rename(columns={"group": "label"})
        own = own.sort_values("labelled", ascending=False, kind="stable")
        rows.append(own.assign(group=name) if groups else own)
    return pd.concat(rows, ignore_index=True)


def write_score_tables(folder: Path, scores: Scores) -> None:
    write_csv(folder / "scores.csv", scores.table)
    write_csv(folder / "validation.csv", scores.validation)
    write_csv(folder / "hourly.csv", scores.hourly)
    write_csv(folder / "errors.csv", scores.errors)
    if scores.thresholds is not None:
        write_csv(folder / "thresholds.csv", scores.thresholds)
    if scores.groups:
        write_csv(folder / "groups.csv", scores.groups.table)
    if scores.activations:
        write_csv(folder / "activation_scores.csv", scores.activations.table)
    if len(scores.other_labels):
        write_csv(folder / "other_labels.csv", scores.other_labels)
    if "whose" in scores.summary:
        write_csv(folder / "whose.csv", pd.DataFrame(scores.summary["whose"]))


def _rows_of(recordings: list[Recording], counted: pd.DataFrame, folder: Path) -> list[Any]:
    """Each recording's row of the count: by its path, unless its content says otherwise."""
    rows = list(counted.itertuples())
    by_file = {local_path(row.path, folder).resolve(): row for row in rows}
    # A count folder that has moved no longer finds its audio, but the names still hold.
    by_name = {row.name: row for file, row in by_file.items() if not file.exists()}
    found = [by_file.get(each.file.resolve()) or by_name.get(each.name) for each in recordings]
    if counted[AUDIO_ID].any():
        by_id = {getattr(row, AUDIO_ID): row for row in rows}
        for at, content in enumerate(open_index(folder).hash_files([r.file for r in recordings])):
            if isinstance(content, str) and getattr(found[at], AUDIO_ID, "") != ID_PREFIX + content:
                found[at] = by_id.get(ID_PREFIX + content)
    return found


def _activation_peaks(folder: Path) -> pd.DataFrame | None:
    """The peaks of all three activations, if the count was made by ISA."""
    path = folder / ACTIVATIONS_FILE
    return read_result_table(path, ["activation", "start"]) if path.exists() else None


def _query_words(tracks: list[Track]) -> None:
    """Warn of labels that occur only in tracks without a cough, since one may mean a cough."""
    words = {event.label for track in tracks if not track.coughs for event in track.others}
    words -= {event.label for track in tracks if track.coughs for event in track.others}
    if words:
        without = sum(not track.coughs for track in tracks)
        _log.warning(
            "No label means a cough in %d of %d recording(s). Their labels are: %s. If one of "
            "these is your word for a cough, give it with --cough-labels.",
            *(without, len(tracks), ", ".join(f"'{word}'" for word in sorted(words)[:50])),
        )
