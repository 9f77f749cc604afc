"""Find snippets that share audio, which must never sit on both sides of a split.

`rows` and `others` are rows of a `Cohort`, with the hashes that `fingerprints` explains.
"""

import numpy as np
import pandas as pd

from coughnet.data.leakage.fingerprints import has_any_hash, ranked_hashes, without_rank

MARGIN_S = 0.8
"""How much audio on either side of a snippet its augmented copies may hold."""

_ROUNDING_S = 1e-6


def shares_recording(rows: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """Which `rows` lie in a file of `others`, in a copy of one, or in one that overlaps one."""
    return has_any_hash(rows, np.sort(without_rank(ranked_hashes(others))))


def shares_coughs(rows: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """Which `rows` lie in a recording of `others`, or in one with a cough that those hold too."""
    heard = np.isin(rows.get("landmark", 0), without_rank(ranked_hashes(others))) & (
        rows["label"] == 1
    )
    return rows["recording"].isin([*others["recording"], *rows["recording"][heard]]).to_numpy()


def shares_audio(rows: pd.DataFrame, others: pd.DataFrame, within_s: float) -> np.ndarray:
    """Which `rows` are a copy of one of `others`, or start this near it in the same recording."""
    audible = others[others["snippet"] != 0]
    shared = rows["snippet"].isin(audible["snippet"]).to_numpy(copy=True)
    same = rows["recording"].isin(audible["recording"]).to_numpy()
    if "landmark" in rows:
        shared |= (
            rows["landmark"].isin(others["landmark"][others["landmark"] != 0]).to_numpy() & ~same
        )
    if within_s == np.inf:
        shared |= shares_recording(rows, others)
    candidates = np.flatnonzero(same)
    theirs = audible.groupby("recording")["start"]
    for recording, at in rows[["recording"]].iloc[candidates].groupby("recording").indices.items():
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
    """The snippets whose audio an earlier patient has too, as problems by row number."""
    audible = rows[rows["snippet"] != 0]
    several = [
        audible.groupby(column)["patient"].transform("nunique") > 1
        for column in ("snippet", "recording", "landmark")
    ]
    suspects = audible[several[0] | several[1] | (several[2] & (audible["landmark"] != 0))]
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
