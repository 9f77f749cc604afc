"""The pool of sounds from which a review is drawn, and how to get one from a count."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, listed
from coughnet.common.files import read_result_table
from coughnet.common.hashing import generator
from coughnet.common.runs import read_summary
from coughnet.common.text import encodable
from coughnet.detection.attribution import PARTNER
from coughnet.formats.ids import require_patients
from coughnet.formats.paths import AUDIO_ID, COUNT_FOLDER, ID_PREFIX, SNIPPETS_TABLE, local_path
from coughnet.study.findings import FINDINGS, START, StoredFindings
from coughnet.study.index import StudyIndex
from coughnet.study.periods import findings_of, open_counted
from coughnet.study.snippets import SNIPPET_S, sound_table, sounds_of
from coughnet.study.upgrade import open_index

_COUNT_AGAIN = "Run `coughnet count` again with the same --out, which costs little."
_MOST_UNSCORED = 300  # From one recording. A whole study's would not fit in memory.
_ONSET_ERROR_S = 0.08
_ERROR_LEAD_S = 0.1  # Short, so that the cough before an error is not in its second.
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReviewPool:
    """Sounds that can be put to a listener, with what a model made of them.

    Attributes:
        sounds: A row per sound, with `path` (absolute), `start` (of its second), `patient`,
            `model_score`, `counted`, `margin` (its distance from the threshold), `label`, which
            is empty unless it has one, and `stands_for`: how many sounds it stands for, or 0 if it
            cannot be played. In the count of a model that attributes coughs, also `whose`. Any
            other columns go into the saved answers. Rows without a score are a random part of
            the `unscored` sounds.
        other_rows: Labelled rows that are not asked about, but go into the saved answers.
        known_coughs: By patient, the coughs of corrected tracks, whose sounds are not in the pool.
        has_rejected: Whether the sounds that stayed under the threshold are known.
        unheard: The files whose sounds cannot be played, though they should be there.
        unscored: By patient, the half seconds of sound in which the model proposed no cough.
    """

    sounds: pd.DataFrame
    other_rows: pd.DataFrame = field(default_factory=pd.DataFrame)
    known_coughs: dict[str, int] = field(default_factory=dict)
    has_rejected: bool = True
    unheard: list[str] = field(default_factory=list)
    unscored: dict[str, int] = field(default_factory=dict)

    @property
    def labelled(self) -> bool:
        """Whether the review looks for wrong labels, and not for new ones."""
        return bool((self.sounds["label"] != "").all())


def absolute(path: Path) -> str:
    """A path as the saved answers give it."""
    return encodable(os.fspath(path.parent.resolve() / path.name))


def count_pool(folder: Path, patients: Sequence[str]) -> ReviewPool:
    """The counted, rejected and unscored sounds of a `count` run, for these patients or all."""
    summary, index = read_summary(folder, ["count"]), open_index(folder)
    recordings = open_counted(folder)
    require_patients(patients, list(recordings["patient"].unique()), folder)
    if patients:
        recordings = recordings[recordings["patient"].isin(patients)]
    if not recordings[AUDIO_ID].any() and summary.get("overlapping"):
        _log.warning(
            "%s does not say where its files overlap, so `estimate` will count that twice. %s",
            folder,
            _COUNT_AGAIN,
        )
    events = read_result_table(folder / "events.csv", ["start", "score"])
    by_isa, found = summary["method"] == "isa", (folder / FINDINGS).is_dir()
    rows = list(recordings[~recordings["corrected"]].itertuples())
    stored = [_findings_of(folder, row) if found else None for row in rows]
    parts, unscored = [], Counter[str]()
    for row, findings in zip(rows, stored, strict=True):
        if findings:
            sounds, audio_id = sounds_of(findings, row.threshold), ID_PREFIX + findings.content
        else:  # A folder without findings has the counted coughs alone.
            own = events[events["path"] == row.name].reset_index()
            onsets, scores = own[["start", "score"]].to_numpy().T
            sounds = sound_table(onsets, scores, np.ones(len(onsets), bool), row.threshold, by_isa)
            sounds = sounds.join(own.filter(["whose"]))
            audio_id = row.audio_id
        sounds = sounds[sounds["onset"] >= row.overlap_s].drop(columns="onset")
        sounds["stands_for"] = 1.0
        if findings and len(starts := unscored_starts(findings, row.overlap_s)):
            unscored[row.patient] += len(starts)
            if index.keep_snippets is None:  # No snippet of them is kept, as most are speech.
                sounds = pd.concat([sounds, some_unscored(starts, findings)], ignore_index=True)
        known = {"path": row.path, "patient": row.patient, "session": row.session}
        parts.append(
            pd.DataFrame(known, sounds.index, dtype=object)
            .join(sounds)
            .assign(**{AUDIO_ID: audio_id})
        )
    if not sum(map(len, parts)):
        raise InputError(f"{folder} holds no sound that is left to review. Count more recordings.")
    table = pd.concat(parts, ignore_index=True)
    if index.keep_snippets is None:
        table, gone = _from_recordings(index, table, recordings)
    else:
        table, gone = _from_snippets(folder, table)
    heading = "These files are not where they were counted, or hold other audio now"
    if not table["stands_for"].any():
        raise InputError(
            listed(f"{heading}:", gone, _COUNT_AGAIN)
            if gone
            else f"{folder} keeps no snippet to ask about. Count with a higher --keep-snippets."
        )
    if gone:
        heading += ". Their sounds are not asked about, but `estimate` will cover them:"
        _log.warning(listed(heading, gone, _COUNT_AGAIN))
    paths = {path: absolute(local_path(path, folder)) for path in table["path"].unique()}
    table = table.assign(path=table["path"].map(paths), label="")
    table[COUNT_FOLDER] = absolute(Path(os.path.normpath(folder.absolute())))
    coughs = _known_coughs(recordings, events)
    return ReviewPool(table, pd.DataFrame(), coughs, found and not by_isa, gone, unscored)


def unscored_starts(findings: StoredFindings, first_s: float) -> np.ndarray:
    """The starts of the half seconds that the gate passed, and in which no scored sound begins."""
    if findings.gate is None:
        return np.empty(0)
    half_s = SNIPPET_S / 2
    halves = np.flatnonzero(np.unpackbits(findings.gate).repeat(round(1 / half_s)))
    onsets = np.concatenate([findings.coughs, findings.near_misses()])[:, START]
    scored = (onsets[:, None] + [-_ONSET_ERROR_S, _ONSET_ERROR_S]) // half_s
    starts = np.setdiff1d(halves, scored) * half_s
    return starts[(first_s <= starts) & (starts < findings.seconds)]


def some_unscored(starts: np.ndarray, findings: StoredFindings) -> pd.DataFrame:
    """Rows of the pool for a random part of one recording's unscored sounds."""
    some = generator("unscored", findings.content).permutation(starts)[:_MOST_UNSCORED]
    columns = {"start": some, "model_score": np.nan, "counted": False, "margin": np.inf}
    return pd.DataFrame(columns | {"stands_for": len(starts) / len(some)})


def _findings_of(folder: Path, row: Any) -> StoredFindings:
    if findings := findings_of(folder, row):
        return findings
    raise InputError(f"The findings of {row.name} are missing from {folder}. {_COUNT_AGAIN}")


def _known_coughs(recordings: pd.DataFrame, events: pd.DataFrame) -> dict[str, int]:
    """By patient, their own coughs in the corrected tracks, without those of an overlap."""
    if "whose" in events:
        events = events[events["whose"] != PARTNER]
    corrected = recordings[recordings["corrected"]]
    own = events[events["start"] >= events["path"].map(corrected.set_index("name")["overlap_s"])]
    coughs = corrected["name"].map(own["path"].value_counts()).fillna(0).astype(int)
    return coughs.groupby(corrected["patient"]).sum().to_dict()


def _from_recordings(
    index: StudyIndex, sounds: pd.DataFrame, recordings: pd.DataFrame
) -> tuple[pd.DataFrame, list[str]]:
    """Point each sound to a file that still holds its audio, and name those that have none."""
    paths, gone = {}, []
    names = dict(zip(recordings["path"], recordings["name"], strict=True))
    wanted = sounds[["path", AUDIO_ID]].drop_duplicates()
    contents = index.hash_files([local_path(path, index.folder) for path in wanted["path"]])
    for (path, audio_id), content in zip(wanted.to_numpy(), contents, strict=True):
        if isinstance(content, str) and audio_id in ("", ID_PREFIX + content):
            paths[path] = path
            continue
        same = (record for record in index.records if ID_PREFIX + record.content == audio_id)
        if copy := next((record.path for record in same if index.is_in_place(record)), None):
            paths[path] = copy
        else:
            gone.append(names[path])
    now = sounds["path"].map(paths).astype(object)
    weights = sounds["stands_for"] * now.notna()
    return sounds.assign(path=now.where(now.notna(), sounds["path"]), stands_for=weights), gone


def _from_snippets(folder: Path, sounds: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Point each kept sound to its snippet, and name the snippets that are missing.

    Only these are asked about, so that the answers outlast the recordings.
    """
    kept = read_result_table(folder / SNIPPETS_TABLE, ["cut_at", "stands_for"])
    there = np.array([local_path(path, folder).is_file() for path in kept["path"]], bool)
    keys = ["patient", "session", "cut_from", "cut_at"]
    sounds = sounds.assign(cut_from=sounds[AUDIO_ID], cut_at=sounds["start"])
    own = sounds[keys].merge(kept[there].drop_duplicates(keys), "left", keys).set_axis(sounds.index)
    weight = own["stands_for"].fillna(0).mask(sounds.duplicated(keys), 0)
    snippet = {"path": own["path"], "start": 0.0, AUDIO_ID: own[AUDIO_ID]}
    moved = {name: sounds[name].mask(weight > 0, value) for name, value in snippet.items()}
    return sounds.assign(**moved, stands_for=weight), list(kept["path"][~there])


def error_pool(folder: Path, patients: Sequence[str]) -> ReviewPool:
    """The missed and the false coughs of a `score` run, with the class that the labels give."""
    errors = read_result_table(folder / "errors.csv", ["start", "score"])
    if patients:
        scored = read_result_table(folder / "scores.csv")["patient"]
        require_patients(patients, list(scored.unique()), folder)
        errors = errors[errors["patient"].isin(patients)]
    if errors.empty:
        raise InputError(f"{folder} has no missed or false cough, so there is nothing to review.")
    home = Path(read_summary(folder, ["score"])["manifest"]).parent
    false, scores = errors["error"] == "false", errors["score"].fillna(0)
    sounds = errors[["patient", "error"]].assign(
        path=[absolute(local_path(path, home)) for path in errors["path"]],
        start=(errors["start"] - _ERROR_LEAD_S).clip(0).round(3),
        label=np.where(false, "other", "cough"),
        model_score=scores,
        counted=false,
        # Ranks within each kind, so that a short review has the firmest errors of both.
        margin=scores.where(false, -scores).groupby(false).rank(method="first", pct=True),
        stands_for=1.0,
    )
    return ReviewPool(sounds)
