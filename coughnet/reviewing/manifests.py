"""The pool of a review of a snippet manifest, labelled or not, or of a run's predictions."""

import logging
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from coughnet.audio.decode import AudioError
from coughnet.audio.stream import stream
from coughnet.audio.windows import windows
from coughnet.common.errors import InputError, listed
from coughnet.common.files import StrPath
from coughnet.common.progress import progress_bar
from coughnet.common.runs import SUMMARY, read_summary
from coughnet.common.text import key
from coughnet.formats.columns import numbers, seconds_column
from coughnet.formats.ids import check_ids, require_patients
from coughnet.formats.manifest import UNSURE, class_of
from coughnet.formats.paths import follow_audio, local_path, resolve_files
from coughnet.formats.tables import read_table, row_problems
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import load_model
from coughnet.models.paths import checkpoints_for
from coughnet.reviewing.pool import ReviewPool, absolute
from coughnet.study.snippets import logit_margin

PREDICTIONS = "predictions.csv"
PREDICTING_RUNS = ("lopo", "train", "evaluate", "finetune")

_OPTIONAL = ("label", "start", "session", "phases", "sound")
_BATCH = 128
_REPLACED = " (replaced)"

_log = logging.getLogger(__name__)


def read_snippets(path: Path, folder: Path | None = None) -> pd.DataFrame:
    """A manifest in which labels may be empty, with its paths made absolute.

    A row whose file holds other audio by now gets a path that leads nowhere, and keeps its id.

    Args:
        folder: Where its paths begin, if not beside it.
    """
    table, folder = read_table(path, ["path", "patient"], _OPTIONAL), folder or path.parent
    headers, problems = table.attrs.pop("headers"), dict[int, str]()
    files = resolve_files(table["path"], folder.absolute(), problems)
    replaced = follow_audio(table, files, path)
    check_ids(table, problems)
    if "start" not in table and {"labels", "recorded_at"} & set(map(key, table)):
        raise InputError(f"{path} lists whole recordings. Count them, and review that folder.")
    starts = table.get("start", pd.Series("", table.index))
    for row in table.index[(starts == "") & files.duplicated(keep=False)]:
        problems.setdefault(
            row, "start is empty, but the file has several rows; give the seconds into the file"
        )
    labels = table.get("label", pd.Series("", table.index))
    for text in labels.unique():
        if text and class_of(text) is None and key(text) != UNSURE:
            problem = f"unknown label '{text}'; use cough, other, partner or unsure, or none"
            problems.update(dict.fromkeys(table.index[labels == text], problem))
    seconds = seconds_column(starts, headers.get("start", "start"), problems)
    if problems:
        raise row_problems(path, problems)
    if "phases" in table:
        table["phases"] = [text and absolute(local_path(text, folder)) for text in table["phases"]]
    paths = files.map({file: absolute(file) for file in files.unique()})
    if replaced:
        _log.warning(row_problems(path, replaced, "They keep their labels, but are not played."))
        paths[list(replaced)] += _REPLACED
    renamed = [theirs for ours, theirs in headers.items() if ours in _OPTIONAL]
    return table.drop(columns=renamed).assign(path=paths, start=seconds, label=labels)


def snippet_pool(path: Path, patients: Sequence[str], checkpoint: StrPath | None) -> ReviewPool:
    """The unlabelled snippets if there are any, and else those that no one has reviewed yet."""
    predicted = path.name == PREDICTIONS
    table = read_snippets(path, _manifest_folder(path.parent) if predicted else None)
    require_patients(patients, list(table["patient"].unique()), path)
    asked = table["patient"].isin(patients) if patients else pd.Series(True, table.index)
    asked &= ~table["path"].str.endswith(_REPLACED)
    if (unlabelled := asked & (table["label"] == "")).any():
        asked = unlabelled
    else:
        asked &= table["label"].map(class_of).isin([0, 1]) & (table.get("reviewed", "") != "yes")
    if not asked.any():
        raise InputError(f"{path} has no snippet that is left to review. Add some.")
    sounds = table[asked]
    if predicted and checkpoint is None and "score" in table:
        problems: dict[int, str] = {}
        scores, thresholds = numbers(sounds["score"], problems).to_numpy(), np.array(0.5)
        if problems:
            raise row_problems(path, problems)
    else:
        scores, thresholds = _scores(sounds, checkpoint)
    sounds = sounds.assign(
        model_score=scores, counted=scores >= thresholds, margin=logit_margin(scores, thresholds)
    )
    other_rows = table[~asked & (table["label"] != "")]
    sounds["stands_for"] = 1.0
    stale = [name for name in ("score", "score_before") if predicted and name in table]
    return ReviewPool(sounds.drop(columns=stale), other_rows.drop(columns=stale))


def _manifest_folder(run: Path) -> Path | None:
    """The folder of a run's manifest, where the paths in its predictions begin."""
    manifest = (
        read_summary(run, PREDICTING_RUNS).get("manifest") if (run / SUMMARY).exists() else ""
    )
    return Path(manifest).parent if manifest else None


def _scores(sounds: pd.DataFrame, checkpoint: StrPath | None) -> tuple[np.ndarray, np.ndarray]:
    """Each snippet's probability, and the threshold of the model that gave it."""
    paths = checkpoints_for(checkpoint, list(sounds["patient"].unique()))
    models = {path: load_model(path) for path in set(paths.values())}
    for path, model in models.items():
        model.card.warn_if_seen([patient for patient in paths if paths[patient] == path])
    scores, thresholds = np.zeros((2, len(sounds)))
    files, problems = sounds.groupby(["path", "patient"]).indices, []
    starts = sounds["start"].to_numpy()
    with progress_bar("Scoring snippets", len(files)) as advance:
        for done, ((name, patient), at) in enumerate(files.items(), 1):
            model, at = models[paths[patient]], at[starts[at].argsort()]
            try:
                scores[at] = _score_file(model, local_path(name, Path()), starts[at])
            except AudioError as error:
                problems.append(f"{name} {error.reason}")
            thresholds[at] = model.card.threshold()[1]
            advance(done)
    if problems:
        raise InputError(listed("Some audio cannot be read:", problems, "Mend or remove its rows."))
    return scores, thresholds


def _score_file(model: CoughModel, file: Path, starts: np.ndarray) -> np.ndarray:
    rate, scores = model.frontend.sample_rate, []
    cut = windows(stream(file, rate), (round(s * rate) for s in starts), model.frontend.samples)
    while batch := list(islice(cut, _BATCH)):
        scores.append(model.score(torch.from_numpy(np.stack(batch))))
    return np.concatenate(scores)
