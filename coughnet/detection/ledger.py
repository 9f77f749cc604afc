"""What a count keeps of each recording, so that none is counted twice and no correction is lost.

Each recording has one file in `findings/`, written as soon as it is counted, and a label track of
the same name in `labels/`. A track that differs from its findings has been corrected.
"""

import hashlib
import json
import zipfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.common.files import atomic, digest, plain, relative, remove, safe_name, write_text
from coughnet.detection.detections import Detection, Findings
from coughnet.formats.labels import Event, track_text
from coughnet.formats.recordings import Recording

FINDINGS, LABELS = "findings", "labels"
FIELDS = ("start", "end", "score", "peak_db", "energy")
"""The columns of an array of sounds."""


def content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class FileState:
    """What tells whether a file is still the one that was counted."""

    size: int
    modified_ns: int
    content: str
    inode: int = 0

    @classmethod
    def of(cls, path: Path) -> "FileState":
        stat = path.stat()
        return cls(stat.st_size, stat.st_mtime_ns, content_hash(path), stat.st_ino)


@dataclass(frozen=True)
class Entry:
    """One counted recording.

    Attributes:
        stem: The name of its findings and of its track.
        path: Its audio, from the count's folder.
        detector: A fingerprint of the model and threshold that counted it.
        coughs: A row of `FIELDS` for each, by start.
        gate: One bit per second, set where the gate let it through; None if there was no gate.
        activation_peaks: As in `Findings`.
        faults: As in `Findings`.
    """

    stem: str
    path: str
    state: FileState
    detector: str
    seconds: float
    coughs: np.ndarray
    gate: np.ndarray | None
    activation_peaks: Sequence[Sequence[float]]
    faults: Sequence[str] = ()

    @property
    def track(self) -> str:
        return track_text([Event(start, end, "cough") for start, end in self.coughs[:, :2]])


def _rows(detections: list[Detection]) -> np.ndarray:
    rows = [[getattr(each, name) for name in FIELDS] for each in detections]
    return np.array(rows, float).reshape(-1, len(FIELDS))


def read_near_misses(folder: Path, stem: str) -> np.ndarray:
    """A recording's sounds that stayed under the threshold, as rows of `FIELDS`."""
    with np.load(folder / FINDINGS / f"{stem}.npz") as arrays:
        return arrays["near_misses"]


def read_entry(folder: Path, stem: str) -> Entry | None:
    """None if the findings are absent or damaged, so that the recording is counted again."""
    try:
        with np.load(folder / FINDINGS / f"{stem}.npz") as arrays:
            facts = json.loads(arrays["facts"].tobytes())
            gate = arrays["gate"] if facts["gated"] else None
            known = facts["path"], FileState(**facts["state"]), facts["detector"], facts["seconds"]
            found = arrays["coughs"], gate, facts["activation_peaks"], facts.get("faults", ())
            return Entry(stem, *known, *found)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


class Ledger:
    """The entries of one count's folder, by their stem."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        stored = (read_entry(folder, file.stem) for file in folder.glob(f"{FINDINGS}/[!.]*.npz"))
        self.entries = {entry.stem: entry for entry in stored if entry}

    def track_path(self, stem: str) -> Path:
        return self.folder / LABELS / f"{stem}.txt"

    def is_corrected(self, entry: Entry) -> bool:
        track = self.track_path(entry.stem)
        if not track.is_file():
            return False
        return track.read_bytes().replace(b"\r\n", b"\n") != entry.track.encode()

    def users_files(self) -> list[Path]:
        """The tracks that were corrected, and whatever else was put beside them."""
        corrected = [self.track_path(e.stem) for e in self.entries.values() if self.is_corrected(e)]
        return sorted([*corrected, *self.strays()])

    def strays(self) -> list[Path]:
        """The files in `labels/` that are no recording's track."""
        tracks = {self.track_path(stem) for stem in self.entries}
        return sorted(set(self.folder.glob(f"{LABELS}/[!.]*")) - tracks)

    def find(self, recordings: Sequence[Recording]) -> tuple[dict[int, Entry], dict[int, Entry]]:
        """By place: the entries that still hold, and those whose file has changed since.

        A file that was copied, moved or renamed is known by its content.
        """
        paths = [relative(each.file, self.folder) for each in recordings]
        by_path = {entry.path: entry for entry in self.entries.values()}
        unclaimed: dict[int, list[Entry]] = {}
        for path in sorted(set(by_path) - set(paths)):
            unclaimed.setdefault(by_path[path].state.size, []).append(by_path[path])
        # Recorders on one schedule write files of one size and time, which can change places.
        twins = Counter((e.state.size, e.state.modified_ns) for e in self.entries.values())
        holding, changed = {}, {}
        for place, (recording, path) in enumerate(zip(recordings, paths, strict=True)):
            entry = by_path.get(path)
            try:
                stat = recording.file.stat()
                marks = stat.st_size, stat.st_mtime_ns
                if (
                    entry
                    and (entry.state.size, entry.state.modified_ns) == marks
                    and (twins[marks] == 1 or entry.state.inode == stat.st_ino)
                ):
                    holding[place] = entry
                    continue
                alike = [entry] if entry else unclaimed.get(stat.st_size, [])
                state = FileState.of(recording.file) if alike and recording.file.is_file() else None
            except OSError:  # Counting it will say what is wrong.
                state = None
            same = [e for e in alike if e.state.content == state.content] if state else []
            if state and same:
                alike[:] = [each for each in alike if each is not same[0]]
                holding[place] = replace(same[0], path=path, state=state)
            elif entry:
                changed[place] = entry
        return holding, changed

    def new_stems(self, recordings: Sequence[Recording]) -> list[str]:
        """A name for each new recording: its own, with a suffix where two would clash."""
        stems = [safe_name(each.file.stem) for each in recordings]
        uses = Counter(stem.casefold() for stem in [*stems, *self.entries])
        suffixes = (digest(relative(each.file, self.folder))[:8] for each in recordings)
        # A track under the longer name has outlived its findings, and may hold corrections.
        return [
            f"{stem}-{suffix}"
            if uses[stem.casefold()] > 1 or self.track_path(f"{stem}-{suffix}").exists()
            else stem
            for stem, suffix in zip(stems, suffixes, strict=True)
        ]

    def add(self, stem: str, file: Path, state: FileState, detector: str, found: Findings) -> Entry:
        """Store what was found in a new file, or in one that has changed."""
        gate = None
        if found.gated_seconds is not None:
            seconds = np.arange(int(found.seconds) + 1)
            gate = np.packbits(np.isin(seconds, found.gated_seconds))
        known = stem, relative(file, self.folder), state, detector, found.seconds
        entry = Entry(*known, _rows(found.coughs), gate, found.activation_peaks, found.faults)
        if stem in self.entries and not self.is_corrected(self.entries[stem]):
            remove(self.track_path(stem))
        self._store(entry, _rows(found.near_misses))
        return self.keep(entry)

    def keep(self, entry: Entry) -> Entry:
        """Note where an entry's file now is, and write its track if there is none."""
        before = self.entries[entry.stem]
        if (before.path, before.state) != (entry.path, entry.state):
            self._store(entry, read_near_misses(self.folder, entry.stem))
        if not self.track_path(entry.stem).exists():
            write_text(self.track_path(entry.stem), entry.track)
        return entry

    def _store(self, entry: Entry, near_misses: np.ndarray) -> None:
        facts: dict[str, Any] = {
            "path": entry.path,
            "state": asdict(entry.state),
            "detector": entry.detector,
        }
        facts |= {"seconds": entry.seconds, "gated": entry.gate is not None, "faults": entry.faults}
        text = json.dumps(plain(facts | {"activation_peaks": entry.activation_peaks}))
        with atomic(self.folder / FINDINGS / f"{entry.stem}.npz") as scratch:
            np.savez(
                scratch,
                facts=np.frombuffer(text.encode(), np.uint8),
                coughs=entry.coughs,
                near_misses=near_misses,
                gate=np.empty(0, np.uint8) if entry.gate is None else entry.gate,
            )
        self.entries[entry.stem] = entry
