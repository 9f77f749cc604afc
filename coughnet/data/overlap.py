"""Find snippets that share audio, which must never sit on both sides of a split."""

import numpy as np
import pandas as pd

from coughnet.data.augment import MARGIN_S

_ROUNDING_S = 1e-6


def shares_audio(rows: pd.DataFrame, others: pd.DataFrame, within_s: float) -> np.ndarray:
    """Which `rows` are a copy of one of `others`, or start this near it in the same recording."""
    audible = others[others["snippet"] != 0]
    shared = rows["snippet"].isin(audible["snippet"]).to_numpy(copy=True)
    candidates = np.flatnonzero(rows["recording"].isin(audible["recording"]))
    theirs = audible.groupby("recording")["start"]
    for recording, at in rows.iloc[candidates].groupby("recording").indices.items():
        starts = np.sort(theirs.get_group(recording).to_numpy())
        own, reach = rows["start"].to_numpy()[candidates[at]], within_s - _ROUNDING_S
        near = np.searchsorted(starts, own + reach) > np.searchsorted(starts, own - reach)
        shared[candidates[at]] |= near
    return shared


def copies_reach(rows: pd.DataFrame, held: pd.DataFrame, duration_s: float) -> np.ndarray:
    """Which `rows` lie so near one of `held` that their augmented copies may hold its audio."""
    return shares_audio(rows, held, duration_s + MARGIN_S)


def clusters(rows: pd.DataFrame, duration_s: float) -> np.ndarray:
    """A number for each row, the same for snippets that a chain of overlaps joins."""
    order = np.lexsort((rows["start"], rows["recording"]))
    starts, recordings = (rows[name].to_numpy()[order] for name in ("start", "recording"))
    apart = (np.diff(starts) >= duration_s - _ROUNDING_S) | (np.diff(recordings) != 0)
    numbers = np.zeros(len(rows), np.int64)
    numbers[order[1:]] = apart.cumsum()
    return pd.factorize(numbers)[0]  # In row order, so that no decoder's rounding shows in it.


def under_two_patients(rows: pd.DataFrame, within_s: float = 1.0) -> dict[int, str]:
    """A problem, by row number, for each snippet whose audio an earlier patient has too."""
    audible = rows[rows["snippet"] != 0]
    several = [
        audible.groupby(column)["patient"].transform("nunique") > 1
        for column in ("snippet", "recording")
    ]
    suspects = audible[several[0] | several[1]]
    problems = {}
    for patient in suspects["patient"].unique():
        own = suspects["patient"] == patient
        theirs, suspects = suspects[own], suspects[~own]
        for row in suspects[shares_audio(suspects, theirs, within_s)].itertuples():
            problems[row.row] = (
                f"the same audio is under patients '{row.patient}' and '{patient}'; "
                "keep it under one"
            )
    return problems
