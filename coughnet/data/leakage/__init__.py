"""Find snippets that share audio, which must never sit on both sides of a split.

`rows` and `others` are rows of a `Cohort`, with the hashes that `fingerprints` explains.
"""

import numpy as np
import pandas as pd

from coughnet.data.leakage.fingerprints import has_any_hash, ranked_hashes, without_rank
from coughnet.data.leakage.signatures import find_copies

MARGIN_S = 0.8
"""How much audio on either side of a snippet its augmented copies may hold."""

_ROUNDING_S = 1e-6
_SAME_SNIPPET_S = 0.5


def with_copies_linked(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, with each copy at another level, rate or codec given hashes of its original.

    Its fingerprint gets the original's own hash, and each snippet the landmark of the original's
    snippet at that place. So all else here treats it like an exact copy.
    """
    places = list(rows.groupby("recording", sort=False).indices.values())
    files = rows.iloc[[at[0] for at in places]]
    if not (copies := find_copies(list(files["signature"]))):
        return rows
    starts, landmarks = rows["start"].to_numpy(), rows["landmark"].to_numpy(copy=True)
    fingerprints = rows["fingerprint"].to_numpy(object, copy=True)
    for copy in copies:
        own, theirs = places[copy.part], places[copy.whole]
        original = files.iloc[[copy.whole]]
        fingerprints[own] = fingerprints[own[0]] + original["recording"].to_numpy("<i8").tobytes()
        theirs = theirs[starts[theirs].argsort()]
        borders = (starts[theirs][1:] + starts[theirs][:-1]) / 2
        nearest = theirs[borders.searchsorted(starts[own] + copy.start_s)]
        same = np.abs(starts[nearest] - starts[own] - copy.start_s) <= _SAME_SNIPPET_S
        same &= ~np.isin(landmarks[own], without_rank(ranked_hashes(original)))
        landmarks[own[same]] = landmarks[nearest[same]]
    return rows.assign(fingerprint=pd.Categorical(fingerprints), landmark=landmarks)


def shared_between_patients(rows: pd.DataFrame) -> np.ndarray:
    """Which rows lie in a file that has audio in common with a file of another patient."""
    by_patient = rows[["patient", "fingerprint"]].groupby("patient", observed=True)
    every = np.sort(
        np.concatenate([np.unique(without_rank(ranked_hashes(own))) for _, own in by_patient])
    )
    return has_any_hash(rows, every[1:][every[1:] == every[:-1]])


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
