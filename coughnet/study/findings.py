"""What one detector found in one recording: a file in `findings/`, which is written once."""

import json
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.common.files import atomic
from coughnet.common.hashing import digest, jsonable
from coughnet.detection.attribution import PARTNER, WHOSE_CODES, whose_words
from coughnet.detection.findings import Detection, Findings
from coughnet.formats.labels import Event, track_text

FINDINGS, SIGNATURE = "findings", ".signature"
FIELDS = tuple(field.name for field in fields(Detection))
"""The columns of every array of sounds: start, end, score, levels, and whose cough it is."""
START, SCORE, WHOSE = map(FIELDS.index, ("start", "score", "whose"))
NEAREST = 15
"""How many sounds on either side of the threshold `uncertain.csv` lists."""


@dataclass(frozen=True)
class StoredFindings:
    """The sounds that one detector found in one recording, as read from their file.

    Attributes:
        content: The recording's content hash: the beginning of the SHA-256 of its file.
        detector: The id of the detector that counted it.
        seconds: The recording's length.
        coughs: A row of `FIELDS` for each cough, in order of time. A partner's are among them.
        nearest: The rows of the `NEAREST` sounds that scored highest under the threshold.
        gate: One bit per second, set where the gate found an event; None for ISA, which has none.
        muted: The start and end of each stretch of digital silence.
        activation_peaks: For ISA, the activation, start and score of each peak.
        faults: What was wrong with the audio file, but did not stop it from being read.
        attributed: Whether the model tells the patient's coughs from a partner's.
        stored_fields: The columns that the file has. The other `FIELDS` are read as NaN.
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
    stored_fields: Sequence[str]

    @cached_property
    def track(self) -> str:
        """The text of the model's label track. An unsure cough is labelled as the patient's."""
        labels = np.where(given_to(PARTNER, self.coughs), PARTNER, "cough").tolist()
        return track_text(list(map(Event, *self.coughs[:, :2].T.tolist(), labels)))

    @property
    def silent(self) -> bool:
        """Whether the recording holds no sound event at all, as from a dead microphone."""
        return self.gate is not None and not len(self.coughs) and not self.gate.any()

    @cached_property
    def sound_fingerprint(self) -> str:
        """Equal for the same audio in another format or with other tags, if it has coughs."""
        return (
            digest(self.seconds, self.coughs.tobytes().hex()) if self.coughs.size else self.content
        )

    def near_misses(self) -> np.ndarray:
        """Read all the sounds under the threshold. A whole study's would not fit in memory."""
        with np.load(self.file) as arrays:
            return _with_fields(arrays["near_misses"], self.stored_fields)

    @property
    def signature_file(self) -> Path:
        """The file of the signature by which copies are recognised. Not all recordings have one."""
        return self.file.with_name(self.content + SIGNATURE)

    def store_signature(self, signature: bytes) -> None:
        with atomic(self.signature_file) as scratch:
            scratch.write_bytes(signature)


def whose(sounds: np.ndarray) -> np.ndarray:
    """For each sound: patient, partner, unsure, or empty if it was not attributed."""
    return whose_words(sounds[:, WHOSE])


def given_to(who: str, sounds: np.ndarray) -> np.ndarray:
    """A mask of the sounds that were attributed to `who`."""
    return sounds[:, WHOSE] == WHOSE_CODES[who]


def _with_fields(rows: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Turn rows with the columns `names` into rows of `FIELDS`."""
    if tuple(names) == FIELDS:
        return rows
    stored = dict(zip(names, rows.T, strict=True))
    absent = np.full(len(rows), np.nan)
    return np.column_stack([stored.get(name, absent) for name in FIELDS])


def read_findings(file: Path, upgrade: Callable[[Any], dict[str, Any]] = dict) -> StoredFindings:
    """Read a file of findings. `upgrade` brings the JSON part of an older one up to date."""
    with np.load(file) as arrays:
        facts = upgrade(json.loads(arrays["facts"].tobytes()))
        misses = _with_fields(arrays["near_misses"], facts["fields"])
        return StoredFindings(
            file,
            facts["content"],
            facts["detector"],
            facts["seconds"],
            _with_fields(arrays["coughs"], facts["fields"]),
            misses[(-misses[:, SCORE]).argsort(kind="stable")[:NEAREST]],
            arrays["gate"] if facts["gated"] else None,
            facts["muted"],
            facts["activation_peaks"],
            facts["faults"],
            facts["attributed"],
            facts["fields"],
        )


def write_findings(
    folder: Path, stem: str, content: str, detector: str, found: Findings
) -> StoredFindings:
    """Store findings as `stem`.npz. The name is only for people: the file says what it is of."""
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
    stored = read_findings(file)
    if found.signature:
        stored.store_signature(found.signature)
    return stored


def _rows(detections: list[Detection]) -> np.ndarray:
    return np.array([astuple(each) for each in detections], float).reshape(-1, len(FIELDS))
