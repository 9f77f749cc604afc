"""Split one patient's snippets into those to adapt on and those to test on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, suggestion
from coughnet.data.overlap import shares_audio


@dataclass(frozen=True)
class Round:
    """Positions among the patient's rows, and what kept the two sides apart."""

    adapt: np.ndarray
    test: np.ndarray
    split_by: str


def _parts(rows: pd.DataFrame) -> tuple[np.ndarray, str]:
    """Each row's session, or else one of two halves of the recordings, or of the time.

    Labels play no part, so that those of the test side cannot shape the adapted model.
    """
    if rows["session"].nunique() > 1:
        return pd.factorize(rows["session"])[0], "session"
    if rows["recording"].nunique() > 1:
        return pd.factorize(rows["recording"])[0] % 2, "recording"
    return (rows["start"] > rows["start"].median()).to_numpy(int), "time"


def _round(rows: pd.DataFrame, adapting: np.ndarray, split_by: str, within_s: float) -> Round:
    near = shares_audio(rows, rows[~adapting], within_s)
    return Round(np.flatnonzero(adapting & ~near), np.flatnonzero(~adapting), split_by)


def swapped_rounds(rows: pd.DataFrame, within_s: float, most: int) -> list[Round]:
    """Adapt on each part in turn, up to `most` spread over the study, and test on the others."""
    parts, split_by = _parts(rows)
    turns = np.unique(np.linspace(0, parts.max(), min(most, parts.max() + 1)).round())
    return [_round(rows, parts == turn, split_by, within_s) for turn in turns if parts.any()]


def single_round(rows: pd.DataFrame, within_s: float, sessions: Sequence[str] = ()) -> Round:
    """Adapt on the named sessions, or on all parts but the last, and test on the rest."""
    present = list(rows["session"].unique())
    for session in sessions:
        if session not in present:
            raise InputError(
                f"The patient has no session '{session}'. {suggestion(session, present)}"
            )
    if sessions:
        return _round(rows, rows["session"].isin(sessions).to_numpy(), "session", within_s)
    parts, split_by = _parts(rows)
    return _round(rows, parts < max(parts.max(), 1), split_by, within_s)


def halves(rows: pd.DataFrame, duration_s: float) -> np.ndarray:
    """Deal adaptation snippets into two sides that share no audio and about half of each class."""
    order = np.lexsort((rows["start"], rows["recording"]))
    starts, recordings = (rows[name].to_numpy()[order] for name in ("start", "recording"))
    breaks = np.flatnonzero((np.diff(starts) >= duration_s) | (np.diff(recordings) != 0)) + 1
    labels, sides, counts = rows["label"].to_numpy(), np.zeros(len(rows), bool), np.zeros((2, 2))
    for cluster in sorted(np.split(order, breaks), key=lambda at: -int(labels[at].sum())):
        side = int(counts[labels[cluster].max()].argmin())
        sides[cluster] = side
        counts[:, side] += np.bincount(labels[cluster], minlength=2)
    return sides
