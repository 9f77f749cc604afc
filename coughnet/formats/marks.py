"""The marks by which a file's audio is known again, in a copy or in a clip that was cut from it.

They are the hash of all its decoded samples, and its landmarks. A file's marks are one `bytes`,
which all its rows share in the column `marks`, so that they go wherever the rows go.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from coughnet.audio.landmarks import BITS

ESSENTIAL, IN_SNIPPET, ELSEWHERE = (rank << BITS for rank in range(3))
"""Added to a mark, so that those that matter most sort first."""

_MOST_ELSEWHERE = 4096
_FEWEST_SHARING = 4


def chosen(
    landmarks: np.ndarray, firsts: np.ndarray, length: int, whole: int
) -> tuple[bytes, np.ndarray]:
    """A file's marks, and the strongest landmark of each of its snippets, or 0.

    The essential ones are those and the hash of the `whole`, which is 0 for digital silence.
    """
    places, strengths, hashes = landmarks.T
    ranks, strongest = np.full(len(hashes), ELSEWHERE), np.zeros(len(firsts), np.int64)
    for number, (low, high) in enumerate(places.searchsorted(firsts[:, None] + [0, length])):
        if high > low:
            ranks[low:high] = IN_SNIPPET
            strongest[number] = hashes[low + strengths[low:high].argmax()]
    ranks[np.isin(hashes, strongest)] = ESSENTIAL
    others = np.flatnonzero(ranks == ELSEWHERE)
    weakest = others[np.argsort(-strengths[others], kind="stable")[_MOST_ELSEWHERE:]]
    marks = np.append(np.delete(hashes + ranks, weakest), np.full(int(whole != 0), whole))
    return marks.astype("<i8").tobytes(), strongest


def ranked(files: Iterable[bytes]) -> np.ndarray:
    """These files' marks end to end, each with its rank added."""
    return np.frombuffer(b"".join(files), "<i8")


def bare(marks: np.ndarray) -> np.ndarray:
    return marks & ((1 << BITS) - 1)


def among(marks: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Like `np.isin`, for `known` ones that are sorted."""
    if not len(known):
        return np.zeros(len(marks), bool)
    return known.take(known.searchsorted(marks), mode="clip") == marks


def of_rows(rows: pd.DataFrame) -> np.ndarray:
    """The ranked marks of these rows' files."""
    return ranked(rows["marks"].unique() if "marks" in rows else ())


def holding(rows: pd.DataFrame, known: np.ndarray) -> np.ndarray:
    """Which rows' files have one of these bare, sorted marks."""
    if "marks" not in rows or not len(known):
        return np.zeros(len(rows), bool)
    codes, files = pd.factorize(rows["marks"])
    hits = np.flatnonzero(among(bare(ranked(files)), known))
    ends = np.cumsum([len(file) // 8 for file in files])
    return np.isin(codes, ends.searchsorted(hits, "right"))


def without_common(files: list[bytes], patients: list[str]) -> list[bytes]:
    """Drop the sounds that most patients' files have, like a recorder's jingle."""
    owners = dict(zip(files, patients, strict=True))
    by_patient: dict[str, list[bytes]] = {}
    for file, patient in owners.items():
        by_patient.setdefault(patient, []).append(file)
    least = max(len(by_patient) // 2 + 1, _FEWEST_SHARING)
    if len(by_patient) < least:
        return files
    marks = np.concatenate([np.unique(bare(ranked(own))) for own in by_patient.values()])
    marks.sort()
    common = marks[least - 1 :][marks[least - 1 :] == marks[: max(len(marks) - least + 1, 0)]]
    if not len(common):
        return files
    return [own[~among(bare(own), common)].tobytes() for own in (ranked([f]) for f in files)]
