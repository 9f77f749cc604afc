"""The counted and the rejected sounds of a `count` run."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, listed
from coughnet.common.runs import read_result_table, read_summary
from coughnet.common.text import encodable
from coughnet.detection.ledger import FIELDS, FINDINGS, read_entry, read_near_misses
from coughnet.formats.ids import require_patients
from coughnet.formats.paths import local_path
from coughnet.reviewing.pool import SNIPPET_S, Pool, logit_margin

_HALF_S = SNIPPET_S / 2
_USUAL_LEAD_S, _LEAD_LIMITS_S = (0.1, 0.35), (0.04, 0.46)
_CLEARANCE_S = 0.08
_ONSET_AND_SCORE = [FIELDS.index("start"), FIELDS.index("score")]

_log = logging.getLogger(__name__)


def _lead_limits(onsets: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most lead that keep the sorted `others` out of each first half."""
    around = np.concatenate([[-np.inf], others, [np.inf]])
    before = onsets - around[around.searchsorted(onsets, "left") - 1]
    after = around[around.searchsorted(onsets, "right")] - onsets
    least, most = _LEAD_LIMITS_S
    return np.maximum(_HALF_S + _CLEARANCE_S - after, least), np.minimum(
        before - _CLEARANCE_S, most
    )


def snippet_starts(onsets: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Where each sound's second begins, so that no other sound begins in its first half.

    "A cough begins in the first half" is then an answer about this sound, and not about its
    neighbour in a fit. A rejected sound that cannot be parted from the counted ones gets NaN.
    """
    least, most = _lead_limits(onsets, np.sort(onsets))
    crowded = least > most
    least[crowded], most[crowded] = _lead_limits(onsets[crowded], np.sort(onsets[counted]))
    # The lead varies, so that a model does not learn one position, but is fixed for a sound.
    wanted = np.interp(onsets * 618.034 % 1, (0, 1), _USUAL_LEAD_S)
    leads = np.where(least <= most, np.clip(wanted, least, most), (least + most) / 2)
    starts = np.maximum(onsets - leads.clip(*_LEAD_LIMITS_S), 0).round(3)
    return np.where((least <= most) | counted, starts, np.nan)


def count_pool(folder: Path, patients: Sequence[str]) -> Pool:
    """The sounds of the given patients, or of all."""
    by_isa = read_summary(folder, ["count"])["method"] == "isa"
    recordings = read_result_table(
        folder / "recordings.csv", ["threshold", "coughs"], ["corrected"]
    )
    require_patients(patients, list(recordings["patient"].unique()), folder)
    if patients:
        recordings = recordings[recordings["patient"].isin(patients)]
    corrected = recordings["corrected"]
    known = recordings[corrected].groupby("patient")["coughs"].sum().astype(int).to_dict()
    events = None  # A folder without findings has the counted coughs alone.
    if not (folder / FINDINGS).is_dir():
        events = read_result_table(folder / "events.csv", ["start", "score"])
    parts, owners, gone = [], [], []
    for row in recordings[~corrected].itertuples():
        file = local_path(row.path, folder).parent.resolve() / local_path(row.path, folder).name
        if not file.is_file():
            gone.append(row.name)
            continue
        sounds, coughs = _sounds(folder, row, file, events)
        (onsets, scores), counted = sounds.T, np.arange(len(sounds)) < coughs
        margins = np.abs(scores - row.threshold) if by_isa else logit_margin(scores, row.threshold)
        parts.append(np.column_stack([snippet_starts(onsets, counted), scores, counted, margins]))
        owners.append((encodable(os.fspath(file)), row.patient, row.session))
    if gone:
        cure = "If they have moved, count them again with the same --out, which costs little."
        heading = "These recordings are not where they were counted"
        if not parts:
            raise InputError(listed(f"{heading}:", gone, cure))
        _log.warning(listed(f"{heading}, and are left out:", gone, cure))
    if not sum(map(len, parts)):
        raise InputError(f"{folder} holds no sound that is left to review. Count more recordings.")
    values = pd.DataFrame(
        np.concatenate(parts), columns=["start", "model_score", "counted", "margin"]
    )
    names = pd.DataFrame(owners, columns=["path", "patient", "session"], dtype=object)
    names = names.loc[names.index.repeat([len(part) for part in parts])].reset_index(drop=True)
    table = names.join(values.astype({"counted": bool})).dropna(subset="start").assign(label="")
    return Pool(table, known_coughs=known, has_rejected=events is None and not by_isa)


def _sounds(
    folder: Path, row: Any, file: Path, events: pd.DataFrame | None
) -> tuple[np.ndarray, int]:
    """A recording's rows of onset and score, and how many of them, the first, were counted."""
    if events is not None:
        coughs = events[events["path"] == row.name][["start", "score"]].to_numpy()
        return coughs, len(coughs)
    entry = read_entry(folder, Path(row.labels).stem)
    if entry is None or entry.state.size != file.stat().st_size:
        raise InputError(
            f"{row.name} or its findings have changed since {folder} was counted. Run "
            "`coughnet count` again with the same --out."
        )
    sounds = np.concatenate([entry.coughs, read_near_misses(folder, entry.stem)])
    return sounds[:, _ONSET_AND_SCORE], len(entry.coughs)
