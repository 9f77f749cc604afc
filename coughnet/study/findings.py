"""What one detector found in one recording: a file in `findings/`, which is written once."""

import json
import zipfile
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.common.files import atomic
from coughnet.common.hashing import digest, jsonable
from coughnet.detection.attribution import WHOSE_CODES, whose_words
from coughnet.detection.findings import Detection, Findings
from coughnet.formats.labels import Event, track_text
from coughnet.formats.paths import CONTENT_DIGITS
from coughnet.models.speakers import PARTNER

FINDINGS = "findings"
FIELDS = tuple(field.name for field in fields(Detection))
"""The columns of an array of sounds. One that was added since a file was written is NaN in it."""
START, SCORE, WHOSE = map(FIELDS.index, ("start", "score", "whose"))
NEAREST = 15

_FIRST_FIELDS = ("start", "end", "score", "peak_db", "energy")


@dataclass(frozen=True)
class Entry:
    """One file of findings.

    Attributes:
        content: The beginning of the SHA-256 of the recording's file, by which it is known.
        detector: A fingerprint of the model and threshold that counted it.
        coughs: A row of `FIELDS` for each, by start. A partner's are among them.
        nearest: Likewise the `NEAREST` near misses that scored highest.
        gate: One bit per second, set where the gate let it through; None if there was no gate.
        muted: The start and end of each stretch of digital silence.
        activation_peaks: As in `Findings`.
        faults: As in `Findings`; likewise `attributed`.
        first_path: Only in the first layout, which had no ledger: the audio, from the folder.
    """

    file: Path
    content: str
    detector: str
    seconds: float
    coughs: np.ndarray
    nearest: np.ndarray
    gate: np.ndarray | None
    muted: Sequence[Sequence[float]]
    activation_peaks: Sequence[Sequence[float]]
    faults: Sequence[str]
    attributed: bool
    first_path: str | None

    @cached_property
    def track(self) -> str:
        """An unsure cough counts as the patient's, and so has that label."""
        labels = np.where(given_to(PARTNER, self.coughs), PARTNER, "cough").tolist()
        return track_text(list(map(Event, *self.coughs[:, :2].T.tolist(), labels)))

    @property
    def silent(self) -> bool:
        return self.gate is not None and not len(self.coughs) and not self.gate.any()

    @cached_property
    def sound(self) -> str:
        """The same for the same audio in another format or with other tags, if it has coughs."""
        return (
            digest(self.seconds, self.coughs.tobytes().hex()) if self.coughs.size else self.content
        )

    def near_misses(self) -> np.ndarray:
        """All the sounds that stayed under the threshold. A study's would fill the memory."""
        with np.load(self.file) as arrays:
            return _sounds(arrays["near_misses"], json.loads(arrays["facts"].tobytes()))


def whose(sounds: np.ndarray) -> np.ndarray:
    """For each row of `FIELDS`: patient, partner, unsure, or nothing."""
    return whose_words(sounds[:, WHOSE])


def given_to(who: str, sounds: np.ndarray) -> np.ndarray:
    return sounds[:, WHOSE] == WHOSE_CODES[who]


def _sounds(rows: np.ndarray, facts: dict[str, Any]) -> np.ndarray:
    if (names := tuple(facts.get("fields", _FIRST_FIELDS))) == FIELDS:
        return rows
    stored = dict(zip(names, rows.T, strict=True))
    absent = np.full(len(rows), np.nan)
    return np.column_stack([stored.get(name, absent) for name in FIELDS])


def read_entry(file: Path) -> Entry | None:
    """None if the findings are absent or damaged, so that the recording is counted again."""
    try:
        with np.load(file) as arrays:
            facts = json.loads(arrays["facts"].tobytes())
            misses = _sounds(arrays["near_misses"], facts)
            return Entry(
                file,
                facts.get("state", facts)["content"][:CONTENT_DIGITS],
                facts["detector"],
                facts["seconds"],
                _sounds(arrays["coughs"], facts),
                misses[(-misses[:, SCORE]).argsort(kind="stable")[:NEAREST]],
                arrays["gate"] if facts["gated"] else None,
                facts.get("muted", ()),
                facts["activation_peaks"],
                facts.get("faults", ()),
                facts.get("attributed", False),
                facts.get("path"),
            )
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def read_entries(folder: Path) -> list[Entry]:
    return list(filter(None, map(read_entry, sorted(folder.glob(f"{FINDINGS}/[!.]*.npz")))))


def write_entry(folder: Path, stem: str, content: str, detector: str, found: Findings) -> Entry:
    """Store findings. Their file is named after the recording only for a person's sake."""
    file = folder / FINDINGS / f"{stem}.npz"
    if file.exists():
        file = file.with_stem(f"{stem}-{content}-{detector[:8]}")
    facts = {
        "content": content,
        "detector": detector,
        "fields": FIELDS,
        "seconds": found.seconds,
        "gated": found.gated_seconds is not None,
        "muted": found.muted,
        "activation_peaks": found.activation_peaks,
        "faults": found.faults,
        "attributed": found.attributed,
    }
    gate = np.isin(np.arange(int(found.seconds) + 1), found.gated_seconds or [])
    with atomic(file) as scratch:
        np.savez(
            scratch,
            facts=np.frombuffer(json.dumps(jsonable(facts)).encode(), np.uint8),
            coughs=_rows(found.coughs),
            near_misses=_rows(found.near_misses),
            gate=np.packbits(gate),
        )
    entry = read_entry(file)
    assert entry is not None
    return entry


def _rows(detections: list[Detection]) -> np.ndarray:
    return np.array([astuple(each) for each in detections], float).reshape(-1, len(FIELDS))
