"""Provenance: whose ids and which audio a model has learnt from, as hashes."""

import base64
import functools
import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, listed
from coughnet.data.leakage.fingerprints import IN_SNIPPET, has_any_hash, ranked_hashes, without_rank
from coughnet.formats.ids import hashed

KNOWN, UNKNOWN = "known", "unknown"

_FILES_PER_PATIENT = 4
_ENOUGH_HASHES = 100_000


class Provenance(NamedTuple):
    """The fields of a `Card` that say what its model was trained on. `|` gives the union of two."""

    trained_on: tuple[str, ...] = ()
    trained_files: tuple[int, ...] = ()
    trained_audio: str = ""
    training_data: str = KNOWN

    @classmethod
    def of_rows(cls, rows: pd.DataFrame, mixed_in: pd.DataFrame | None = None) -> "Provenance":
        """Of manifest rows, and of the files of any backgrounds and rooms.

        It keeps the hashes that tell whole files and snippets, and others up to a fixed number.
        """
        audible = rows[rows["fingerprint"] != b""] if "fingerprint" in rows else rows
        files = audible[["patient", "content"]].drop_duplicates().sort_values("content")
        few = files.groupby("patient", observed=True).head(_FILES_PER_PATIENT)["content"]
        every = [ranked_hashes(each) for each in (rows, mixed_in) if each is not None]
        ranked = np.unique(np.concatenate(every))
        kept = ranked[: max(int(ranked.searchsorted(IN_SNIPPET)), _ENOUGH_HASHES)]
        ids = sorted(set(map(hashed, rows["patient"].unique())))
        return cls(tuple(ids), tuple(sorted(set(few.tolist()))), _packed(without_rank(kept)))

    def __deepcopy__(self, _: Any) -> "Provenance":
        """It never changes and may be large, so all layers of a model's copy share it."""
        return self

    def __or__(self, other: "Provenance") -> "Provenance":
        return self if other in (self, Provenance()) else _union(self, other)

    def knows(self, rows: pd.DataFrame) -> list[str]:
        """The patients of these manifest rows whose id or audio it has."""
        heard = has_any_hash(rows, _unpacked(self.trained_audio))
        by_audio = set(rows["patient"][heard | rows["content"].isin(self.trained_files)])
        ids = set(self.trained_on)
        return [p for p in rows["patient"].unique() if p in by_audio or hashed(p) in ids]

    def require_unseen(self, left_out: pd.DataFrame) -> None:
        """Refuse to test on the patients of these manifest rows, if it knows any of them."""
        if seen := self.knows(left_out):
            cure = "Start from other weights, or make a new model for each fold."
            heading = "The model was already trained on patients who are to be left out and tested:"
            raise InputError(listed(heading, seen, cure))


UNKNOWN_DATA = Provenance(training_data=UNKNOWN)
"""Of weights that have learnt from data that names no patients."""


@functools.lru_cache(maxsize=8)
def _union(first: Provenance, second: Provenance) -> Provenance:
    audio = first.trained_audio or second.trained_audio
    if second.trained_audio not in ("", audio):
        audio = _packed(np.concatenate([_unpacked(audio), _unpacked(second.trained_audio)]))
    return Provenance(
        tuple(sorted({*first.trained_on, *second.trained_on})),
        tuple(sorted({*first.trained_files, *second.trained_files})),
        audio,
        UNKNOWN if UNKNOWN in (first.training_data, second.training_data) else KNOWN,
    )


def _packed(hashes: np.ndarray) -> str:
    """The steps between the sorted hashes, a byte of each at a time, compressed."""
    steps = np.diff(np.unique(hashes), prepend=0).astype("<i8")
    planes = steps.view(np.uint8).reshape(-1, 8).T.tobytes()
    return base64.b64encode(zlib.compress(planes, 1)).decode() if planes else ""


def _unpacked(text: str) -> np.ndarray:
    planes = np.frombuffer(zlib.decompress(base64.b64decode(text)) if text else b"", np.uint8)
    return planes.reshape(8, -1).T.copy().view("<i8").cumsum()
