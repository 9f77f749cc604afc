"""Compare a count with reference labels."""

import logging
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, listed
from coughnet.common.runs import read_result_table
from coughnet.formats.labels import Event
from coughnet.formats.paths import local_path
from coughnet.formats.recordings import read_recordings
from coughnet.formats.references import References, require_fit
from coughnet.formats.vocabulary import Track, Vocabulary
from coughnet.metrics import events
from coughnet.metrics.agreement import bland_altman, concordance
from coughnet.metrics.classification import Confusion, ratio

_log = logging.getLogger(__name__)


def _spans(labelled: list[Event]) -> np.ndarray:
    return np.array([(event.start, event.end) for event in labelled]).reshape(-1, 2)


def score_count(
    folder: Path, manifest: Path, tolerance_s: float, vocabulary: Vocabulary
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row per recording that was both counted and labelled, and the pooled figures."""
    counted = read_result_table(folder / "recordings.csv", ["hours"])
    detected = read_result_table(folder / "events.csv", ["start", "end"])
    by_file = {local_path(row.path, folder).resolve(): row for row in counted.itertuples()}
    # A count folder that has moved no longer finds its audio, but the names still hold.
    by_name = {row.name: row for file, row in by_file.items() if not file.exists()}
    rows, skipped, errors, tracks, problems = [], [], [], [], []
    totals = Counter[str]()
    recordings = read_recordings(manifest, need_labels=True)
    references = References(recordings, vocabulary)
    for recording in recordings:
        entry = by_file.get(recording.file.resolve()) or by_name.get(recording.name)
        if entry is None or recording.labels is None:
            skipped.append(
                f"{recording.name} {'has no label file' if entry else 'was not counted'}"
            )
            continue
        try:
            track = references.track(recording.labels, recording.file)
            require_fit(track, entry.hours * 3600, recording)
        except InputError as error:
            problems.append(str(error))
            continue
        tracks.append(track)
        truth = _spans([cough for cough in track.coughs if cough.start < entry.hours * 3600])
        if strays := len(track.coughs) - len(truth):
            skipped.append(f"{strays} cough label(s) past the end of {recording.name}")
        found = (
            detected[detected["path"] == entry.name]
            .sort_values("start")[["start", "end"]]
            .to_numpy()
        )
        found = events.without_partner(truth, found, _spans(track.partner), tolerance_s)
        tally, offsets = events.tally(truth, found, tolerance_s)
        totals.update(tally)
        errors.append(offsets)
        hits = tally["onset_hits"]
        rows.append(
            {"path": recording.name, "patient": recording.patient, "hours": entry.hours}
            | {"labelled": len(truth), "detected": len(found)}
            | {"hits": hits, "missed": len(truth) - hits, "false": len(found) - hits}
            | {"overlap_hits": tally["overlap_hits"]}
        )
    if problems:
        raise InputError(listed("Some label files cannot be used:", list(dict.fromkeys(problems))))
    if not rows:
        heading = f"No recording of {manifest} can be scored against {folder}:"
        raise InputError(listed(heading, skipped, "Give the manifest that was counted."))
    if skipped:
        _log.warning(listed("These are not scored:", skipped))
    _query_words(tracks)
    table = pd.DataFrame(rows)
    return table, _figures(table, totals, np.concatenate(errors)) | {
        "tolerance_s": tolerance_s,
        "skipped": skipped,
    }


def _query_words(tracks: list[Track]) -> None:
    """Name the words that occur only where no label means a cough, as one of them may."""
    words = {event.label for track in tracks if not track.coughs for event in track.others}
    words -= {event.label for track in tracks if track.coughs for event in track.others}
    if words:
        without = sum(not track.coughs for track in tracks)
        _log.warning(
            "No label means a cough in %d of %d recording(s). Their labels are: %s. If one of "
            "these is your word for a cough, give it with --cough-labels.",
            *(without, len(tracks), ", ".join(f"'{word}'" for word in sorted(words)[:50])),
        )


def _figures(table: pd.DataFrame, totals: Counter[str], errors: np.ndarray) -> dict[str, Any]:
    hours, labelled, detected = table["hours"].sum(), totals["onset_true"], totals["onset_found"]
    figures = {"recordings": len(table), "hours": hours, "labelled": labelled, "detected": detected}
    for level in ("onset", "frame", "bout", "fit"):
        hits, true, found = (totals[f"{level}_{part}"] for part in ("hits", "true", "found"))
        counts = Confusion(hits, true - hits, found - hits, 0)
        prefix = "" if level == "onset" else f"{level}_"
        figures |= {prefix + name: getattr(counts, name) for name in ("precision", "recall", "f1")}
    figures["false_coughs"] = detected - totals["onset_hits"]
    figures["false_coughs_per_hour"] = figures["false_coughs"] / hours
    figures["true_positive_ratio"] = ratio(totals["overlap_hits"], labelled)
    figures["false_positives_per_minute"] = (detected - totals["overlap_hits"]) / hours / 60
    for name, column in pd.DataFrame(errors, columns=["onset", "offset"]).items():
        figures |= {f"bout_{name}_error_s": column.mean(), f"bout_{name}_error_sd_s": column.std()}
    pair = table["labelled"].to_numpy(float), table["detected"].to_numpy(float)
    bias, low, high = bland_altman(*pair)
    return figures | {
        "concordance": concordance(*pair),
        "bias": bias,
        "agreement_limits": [low, high],
    }
