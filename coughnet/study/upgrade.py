"""Open a study of any release in today's format. No other module knows the older ones.

- The earliest counts have only tables and label tracks.
- Version 1 added `findings/`. Each file there names its audio, and has the name of its track.
- Version 2 added `study.json`. At first, the id of a user's own model also covered its code and
  torch's version.
- Version 3 remembers the flags, and which recordings were left out.
"""

import json
import logging
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.audio.decode import AudioError
from coughnet.common.config import Compute
from coughnet.common.errors import InputError
from coughnet.common.files import read_result_table
from coughnet.common.progress import track_jobs
from coughnet.common.runs import SUMMARY, read_summary
from coughnet.formats.paths import AUDIO_ID, CONTENT_DIGITS, ID_PREFIX
from coughnet.metrics.events import match_onsets
from coughnet.study.detectors import Detector, Detectors
from coughnet.study.findings import FIELDS, FINDINGS, SCORE, START, StoredFindings, read_findings
from coughnet.study.index import INDEX_FILE, FileRecord, StudyIndex, TrackRecord
from coughnet.study.job import CountJob, count_recording

_VERSION_1_FACTS = {
    "fields": ("start", "end", "score", "peak_db", "energy"),
    "muted": (),
    "faults": (),
    "attributed": False,
}
# What another machine may change of a count: a few sounds, and the others' scores a little.
_SAME_SHARE, _SAME_ONSET_S, _SAME_SCORE = 0.9, 0.05, (0.05, 2e-5)  # Relative, and absolute.

_log = logging.getLogger(__name__)


def open_findings(folder: Path, stem: str | None = None) -> list[StoredFindings]:
    """A study's findings, or one file of them. A damaged file is left out, and so counted again."""

    def upgraded(facts: dict[str, Any]) -> dict[str, Any]:
        content = facts.get("state", facts)["content"][:CONTENT_DIGITS]
        return _VERSION_1_FACTS | facts | {"content": content}

    home, found = folder / FINDINGS, []
    for file in [home / f"{stem}.npz"] if stem else sorted(home.glob("[!.]*.npz")):
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            found.append(read_findings(file, upgraded))
    return found


def open_index(folder: Path) -> StudyIndex:
    """A study's index. That of version 1 is made from its findings, and a new study's is empty."""
    if (folder / INDEX_FILE).exists():
        index = StudyIndex.read(folder)
        return _from_version_2(index) if index.format_version == 2 else index
    index, patients = StudyIndex(folder), {}
    with suppress(InputError):
        rows = open_recordings_table(folder)
        patients = {Path(row.labels).stem: row.patient for row in rows.itertuples()}
    for findings in open_findings(folder):
        if path := _version_1_path(findings):
            stem = findings.file.stem
            record = FileRecord(findings.content, path, stem, patient=patients.get(stem, ""))
            index.records.append(record)
            index.tracks[stem] = TrackRecord.of(findings)
    return index


def _from_version_2(index: StudyIndex) -> StudyIndex:
    """Add what the results of the last count show, if that finished."""
    with suppress(InputError):
        summary = read_summary(index.folder, ["count"])
        listed = set(open_recordings_table(index.folder)[AUDIO_ID])
        index.records = [replace(r, current=ID_PREFIX + r.content in listed) for r in index.records]
        if set(summary["time_sources"]) - {"manifest", "--recorded-at"}:
            index.flags["recorded_at"] = "auto"
        if summary["timezone"]:
            index.flags["timezone"] = summary["timezone"]
    return index


def _version_1_path(findings: StoredFindings) -> str | None:
    with np.load(findings.file) as arrays:
        return json.loads(arrays["facts"].tobytes()).get("path")


def is_leftover(findings: StoredFindings, given: set[str]) -> bool:
    """Whether version 1 left these findings behind, as it could when it changed its detector."""
    return findings.content not in given and bool(_version_1_path(findings))


def predates_findings(folder: Path) -> bool:
    """Whether a folder holds one of the earliest counts, whose tracks no index can describe."""
    return (folder / SUMMARY).exists() and "newly_counted" not in read_summary(folder, ["count"])


def is_up_to_date(summary: Mapping[str, Any]) -> bool:
    """Whether a count's summary and tables have all that today's report shows."""
    return "suspect_nights" in summary


def open_recordings_table(folder: Path) -> pd.DataFrame:
    """A count's `recordings.csv`. Columns that its release lacked are 0, False or empty."""
    numeric, later = ["hours", "threshold"], ["muted_hours", "overlap_s"]
    table = read_result_table(folder / "recordings.csv", numeric, ["corrected"], later)
    return table if AUDIO_ID in table else table.assign(**{AUDIO_ID: ""})


def with_todays_ids(index: StudyIndex, findings: Sequence[StoredFindings]) -> list[StoredFindings]:
    """The findings with today's ids for their detectors. Their files are never rewritten."""
    aliases = index.detector_aliases
    return [
        replace(f, detector=aliases[f.detector]) if f.detector in aliases else f for f in findings
    ]


def recognise_users_models(
    index: StudyIndex,
    findings: Sequence[StoredFindings],
    detectors: Detectors,
    method: str,
    audio: Mapping[str, Path],
) -> None:
    """Note in the index which of today's detectors each old id of a user's model stands for.

    An old id cannot be computed again. So a detector is recognised if it has the model name, method
    and threshold of the last count, and finds the stored sounds again in one recording.

    Args:
        audio: The recordings that are at hand, by content hash.
    """
    own = [each for each in detectors.by_id.values() if each.output is not None]
    old_ids = {each.detector for each in findings} - {*detectors.by_id, *index.model_outputs}
    if not (own and old_ids):
        return
    last, thresholds = _last_count(index.folder)
    if last and (last.get("model"), last["method"]) != (detectors.summary["model"], method):
        return
    for old_id in sorted(old_ids):
        stored = {each.file.stem: each for each in findings if each.detector == old_id}
        records = [record for record in index.records if record.findings in stored]
        used = [thresholds[record.name] for record in records if record.name in thresholds]
        # In a `lopo` folder, the likeliest detector is that of the recordings' patient.
        likely = [detectors.by_patient.get(record.patient) for record in records[-1:]]
        fitting = [d for d in (*likely, *own) if d and np.allclose(used, d.threshold, 1e-6, 0)]
        if at_hand := [each for each in stored.values() if each.content in audio]:
            test = max(at_hand, key=lambda each: (len(each.coughs), len(each.nearest)))
            _log.info("Counting %s again, to check the study's model.", audio[test.content].name)
            match = next((d for d in fitting if _finds_again(d, audio[test.content], test)), None)
        elif match := fitting[0] if fitting and last else None:
            _log.warning(
                "An earlier coughnet counted recordings in %s that are not at hand, so their model "
                "is known only by its name, method and threshold. Make sure that you gave the "
                "checkpoint that began this study.",
                index.folder,
            )
        if match and match.output is not None:
            index.detector_aliases[old_id] = match.id
            index.model_outputs.setdefault(match.id, match.output)
            index.save()


def _last_count(folder: Path) -> tuple[dict[str, Any], dict[str, float]]:
    """The summary, and each recording's threshold by name. A count that was cut off lacks them."""
    summary, thresholds = {}, {}
    with suppress(InputError):
        thresholds = open_recordings_table(folder).set_index("name")["threshold"].to_dict()
        summary = read_summary(folder, ["count"])
    return summary, thresholds


def _finds_again(detector: Detector, file: Path, stored: StoredFindings) -> bool:
    """Whether counting the file now gives nearly the stored sounds and scores."""
    with track_jobs("Checking the model", 1) as (progress,):
        job = CountJob(file, detector.finder, Compute(accelerator="cpu"), progress)
        found = count_recording(job)
    if isinstance(found, AudioError):
        return False
    old = np.concatenate([stored.coughs, stored.near_misses()])
    new = np.reshape(
        [astuple(each) for each in found.coughs + found.near_misses], (-1, len(FIELDS))
    )
    old, new = (sounds[sounds[:, START].argsort()] for sounds in (old, new))
    in_old, in_new = match_onsets(old, new, _SAME_ONSET_S).T
    before, now = old[in_old, SCORE], new[in_new, SCORE]
    # Scores crowd at both ends, so each is compared by its distance from 0 and from 1.
    same = np.isclose(before, now, *_SAME_SCORE) & np.isclose(1 - before, 1 - now, *_SAME_SCORE)
    return bool(same.sum() >= _SAME_SHARE * max(len(old), len(new)))
