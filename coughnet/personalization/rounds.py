"""Split one patient's snippets into those to adapt on and those to test on."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, suggestion
from coughnet.data.leakage import MARGIN_S, clusters, shares_audio, shares_coughs
from coughnet.formats.dates import dates_in
from coughnet.formats.ids import side_of_split
from coughnet.formats.paths import KEPT_SNIPPET

_MOST_IN_ONE_CHAIN = 0.75
_LEAST_TESTED, _MOST_TESTED = 0.2, 0.5  # Shares of the patient's rows.

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Round:
    """One split of a patient's rows, as positions. `split_by` is session, recording or time."""

    adapt: np.ndarray
    test: np.ndarray
    split_by: str


def _ranks(names: pd.Series, times: pd.Series | None = None) -> np.ndarray:
    """Each name's place: `train` before `test`, then by date, and then night2 before night10.

    Dates count if all have one, in the name or else in the rows' `times`.
    """
    unique = list(names.unique())
    given = {} if times is None else times.astype(object).groupby(names).min().to_dict()
    days = _days(unique) or _days([given.get(name, "") for name in unique]) or [0] * len(unique)
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in unique]
    ordered = sorted(zip(map(side_of_split, unique), days, padded, unique, strict=True))
    return names.map({each[-1]: place for place, each in enumerate(ordered)}).to_numpy(int)


def _days(texts: list[str]) -> list[int]:
    """The day in each text, or none at all. The day comes first, unless one text rules that out."""
    found = [next((day for day in dates_in(text) if day.readings), None) for text in texts]
    dated = [(text, day) for text, day in zip(texts, found, strict=True) if day]
    month_first = any(re.match(r"\d\d?[-/.](1[3-9]|[23]\d)[-/.]", t[d.start :]) for t, d in dated)
    return [day.readings[-month_first].toordinal() for _, day in dated] if all(found) else []


def as_recorded(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with each snippet that `count` saved put back at its place in its recording.

    Such snippets are files of their own, so nothing else would show that two of them overlap.
    """
    origins = (
        rows["file"].astype(object).str.extract(f"{KEPT_SNIPPET}$") if "file" in rows else None
    )
    if origins is None or origins[0].isna().all():
        return rows
    kept = origins[0].notna().to_numpy()
    recording = np.where(kept, -1 - pd.factorize(origins[0])[0], rows["recording"])
    return rows.assign(
        recording=recording, start=rows["start"] + origins[1].astype(float).fillna(0) / 1000
    )


def _parts(rows: pd.DataFrame) -> tuple[np.ndarray, str]:
    """Number the rows by session, or else into two halves by recording, or else by time.

    Neither labels nor row order play a part, so that the labels of the test side cannot
    shape the adapted model.
    """
    if rows["session"].nunique() > 1:
        return _ranks(rows["session"], rows.get("recorded_at")), "session"
    if rows["recording"].nunique() > 1:
        names = rows["file"].astype(str).groupby(rows["recording"]).transform("min")
        return _ranks(names) % 2, "recording"
    return (rows["start"] > rows["start"].median()).to_numpy(int), "time"


def _round(rows: pd.DataFrame, adapting: np.ndarray, split_by: str, within_s: float) -> Round:
    """Test on the rows outside the mask. Adapt on those in it that share no audio with them."""
    test = rows[~adapting]
    near, coughs = shares_audio(rows, test, within_s), adapting & (rows["label"] == 1).to_numpy()
    if within_s == np.inf and near[coughs].all():
        copied = shares_coughs(rows, test)
        if not copied[coughs].all():
            near = copied
            _log.warning(
                "The recordings to adapt on share background samples with the test recordings, as "
                "mixed scenes do. They share no cough, so they are used, but the test may flatter."
            )
    return Round(np.flatnonzero(adapting & ~near), np.flatnonzero(~adapting), split_by)


def swapped_rounds(rows: pd.DataFrame, within_s: float, most: int) -> list[Round]:
    """Adapt on each part in turn, up to `most` spread over the study, and test on the others."""
    rows = as_recorded(rows)
    parts, split_by = _parts(rows)
    if not parts.any() or (split_by == "time" and within_s == np.inf):
        return []
    turns = np.unique(np.linspace(0, parts.max(), min(most, parts.max() + 1)).round())
    return [_round(rows, parts == turn, split_by, within_s) for turn in turns]


def single_round(rows: pd.DataFrame, within_s: float, sessions: Sequence[str] = ()) -> Round:
    """Adapt on the named sessions, or on all parts but the last few, and test on the rest.

    No snippet is adapted on that starts less than `within_s` from a test snippet. If that is
    infinite, recordings stay whole, and a single one is all adapted on.
    """
    rows, present = as_recorded(rows), list(rows["session"].unique())
    for session in sessions:
        if session not in present:
            raise InputError(
                f"The patient has no session '{session}'. {suggestion(session, present)}"
            )
    if sessions:
        return _round(rows, rows["session"].isin(sessions).to_numpy(), "session", within_s)
    parts, split_by = _parts(rows)
    if split_by == "time" and within_s == np.inf:
        return Round(np.arange(len(rows)), np.arange(0), "recording")
    return _round(rows, ~np.isin(parts, _last_parts(parts)), split_by, within_s)


def _last_parts(parts: np.ndarray) -> list[int]:
    """The parts to test on: the last, and more before it while they hold too few of the rows."""
    shares = np.bincount(parts) / len(parts)
    tested = [len(shares) - 1] if len(shares) > 1 else []
    for part in range(len(shares) - 2, -1, -1):
        share = shares[tested].sum().round(9)
        if share < _LEAST_TESTED and share + shares[part] <= _MOST_TESTED:
            tested.append(part)
    return tested


def halves(rows: pd.DataFrame, duration_s: float) -> np.ndarray:
    """The guard's split of the adaptation snippets: a mask with about half of each class.

    Snippets whose augmented copies would hold each other's audio stay together, unless such a
    chain is most of the data. Then it is cut in two, and the caller must leave out its middle.
    """
    rows = as_recorded(rows)
    cluster, labels = clusters(rows, duration_s + MARGIN_S), rows["label"].to_numpy()
    longest = cluster == np.bincount(cluster).argmax()
    if longest.mean() > _MOST_IN_ONE_CHAIN:
        starts = rows["start"].to_numpy()
        cluster[longest & (starts > np.median(starts[longest]))] = cluster.max() + 1
    sides, counts = np.zeros(len(rows), bool), np.zeros((2, 2))
    for members in sorted(rows.groupby(cluster).indices.values(), key=lambda at: -labels[at].sum()):
        side = int(counts[labels[members].max()].argmin())
        sides[members] = side
        counts[:, side] += np.bincount(labels[members], minlength=2)
    return sides
