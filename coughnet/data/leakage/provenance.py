"""Whose ids and which audio a model has learnt from."""

import base64
import functools
import zlib
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import nn

from coughnet.common.errors import InputError, listed
from coughnet.data.leakage.fingerprints import IN_SNIPPET, has_any_hash, ranked_hashes, without_rank
from coughnet.formats.ids import hashed

KNOWN, UNKNOWN = "known", "unknown"

_FILES_PER_PATIENT = 4
_ENOUGH_HASHES = 100_000


class Record(NamedTuple):
    """The fields of a `Card` that say what it was trained on. It never changes, so is shared."""

    trained_on: tuple[str, ...] = ()
    trained_files: tuple[int, ...] = ()
    trained_audio: str = ""
    training_data: str = KNOWN

    @classmethod
    def of_rows(cls, rows: pd.DataFrame, mixed_in: pd.DataFrame | None = None) -> "Record":
        """Of manifest rows, and of the files of any backgrounds and rooms.

        It has all essential hashes, and the others as far as there is room.
        """
        audible = rows[rows["fingerprint"] != b""] if "fingerprint" in rows else rows
        files = audible[["patient", "content"]].drop_duplicates().sort_values("content")
        few = files.groupby("patient", observed=True).head(_FILES_PER_PATIENT)["content"]
        every = [ranked_hashes(each) for each in (rows, mixed_in) if each is not None]
        ranked = np.unique(np.concatenate(every))
        kept = ranked[: max(int(ranked.searchsorted(IN_SNIPPET)), _ENOUGH_HASHES)]
        ids = sorted(set(map(hashed, rows["patient"].unique())))
        return cls(tuple(ids), tuple(sorted(set(few.tolist()))), _packed(without_rank(kept)))

    @classmethod
    def of_fields(cls, fields: Mapping[str, Any]) -> "Record":
        ids, files, *rest = (fields.get(*each) for each in cls._field_defaults.items())
        return cls(tuple(ids), tuple(files), *rest)

    def fields(self) -> dict[str, Any]:
        lists = {"trained_on": list(self.trained_on), "trained_files": list(self.trained_files)}
        return self._asdict() | lists

    def __deepcopy__(self, _: Any) -> "Record":
        return self

    def __or__(self, other: "Record") -> "Record":
        return self if other in (self, Record()) else _union(self, other)

    def knows(self, rows: pd.DataFrame) -> list[str]:
        """The patients of these manifest rows whose id or audio it has."""
        heard = has_any_hash(rows, _unpacked(self.trained_audio))
        by_audio = set(rows["patient"][heard | rows["content"].isin(self.trained_files)])
        ids = set(self.trained_on)
        return [p for p in rows["patient"].unique() if p in by_audio or hashed(p) in ids]

    def require_unseen(self, left_out: pd.DataFrame) -> None:
        if seen := self.knows(left_out):
            cure = "Start from other weights, or make a new model for each fold."
            heading = "The model was already trained on patients who are to be left out and tested:"
            raise InputError(listed(heading, seen, cure))


def record_in(model: Any) -> Record:
    """What any module has learnt from: its own card's record, and that of each of its parts."""
    found: dict[int, Record] = {}
    seen, waiting = set(), [model] * isinstance(model, nn.Module)
    while waiting:
        if id(part := waiting.pop()) in seen:
            continue
        seen.add(id(part))
        if (card := vars(part).get("_card")) is not None:
            found[id(card)] = Record.of_fields(vars(card))
        if (record := vars(part).get("_learnt_from")) is not None:
            found[id(record)] = record
        for value in vars(part).values():  # A frozen part is often hidden from torch in a list.
            if isinstance(value, nn.Module):
                waiting.append(value)
            elif type(value) in (dict, OrderedDict, list, tuple) and value:
                held = value.values() if isinstance(value, dict) else value
                waiting += (each for each in held if isinstance(each, nn.Module))
    return functools.reduce(Record.__or__, found.values(), Record())


def note_in_parts(model: nn.Module, record: Record) -> None:
    """Tell the coughnet models that train inside another model, where none of their hooks run."""
    for part in model.modules():
        if "_card" in vars(part) and any(each.requires_grad for each in part.parameters()):
            for layer in map(vars, part.modules()):
                if "_learnt_from" in layer:
                    layer["_learnt_from"] |= record
                    layer.pop("_seal", None)


@functools.lru_cache(maxsize=8)
def _union(first: Record, second: Record) -> Record:
    audio = first.trained_audio or second.trained_audio
    if second.trained_audio not in ("", audio):
        audio = _packed(np.concatenate([_unpacked(audio), _unpacked(second.trained_audio)]))
    return Record(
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
