"""`study.json`: where each recording was last seen, and which recording each label track describes.

A recording is its content. Its path, patient and start are only said of it, and may change.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from coughnet.audio.decode import AudioError
from coughnet.common.errors import InputError
from coughnet.common.files import safe_name, write_text
from coughnet.common.hashing import file_fingerprint, short_hash
from coughnet.compute.threads import map_on_threads
from coughnet.formats.paths import content_of, local_path
from coughnet.formats.recordings import Recording
from coughnet.study.findings import StoredFindings

INDEX_FILE, VERSION = "study.json", 3


@dataclass(frozen=True)
class FileRecord:
    """What `study.json` remembers of one audio file. The names of these fields are stored.

    Attributes:
        content: The content hash of the audio that the file held when it was last counted.
        path: The file, relative to the study's folder.
        findings: The stem of its file in `findings/`.
        name: What the tables call it. This and the next four are its `Recording`'s fields.
        kept: Whether the study keeps its snippets, so that it stays when its audio is deleted.
        current: Whether the last count had it. One that was left out does not return by deletion.
    """

    content: str
    path: str
    findings: str
    name: str = ""
    patient: str = ""
    session: str = ""
    recorded_at: str = ""
    time_source: str = ""
    kept: bool = False
    current: bool = True

    @property
    def stem(self) -> str:
        return safe_name(Path(self.path).stem)

    def recording(self, folder: Path) -> Recording:
        return Recording(
            local_path(self.path, folder),
            self.name,
            self.patient,
            self.session,
            recorded_at=datetime.fromisoformat(self.recorded_at) if self.recorded_at else None,
            time_source=self.time_source,
        )


@dataclass(frozen=True)
class TrackRecord:
    """What `study.json` remembers of one label track. The names of these fields are stored.

    Attributes:
        content: The content hash of the recording that the track describes.
        seconds: That recording's length.
        written: The hash of the track that the model wrote. A track that differs was edited.
    """

    content: str
    seconds: float
    written: str

    @classmethod
    def of(cls, findings: StoredFindings) -> "TrackRecord":
        return cls(findings.content, findings.seconds, short_hash(findings.track.encode()))


@dataclass
class StudyIndex:
    """The contents of a study's `study.json`.

    Attributes:
        records: Every file that the study has counted. Those of the last count come last.
        tracks: The label tracks, by the stem of their file in `labels/`.
        contents: Content hashes by `file_fingerprint`, so that unchanged files are not read again.
        keep_snippets: How many snippets of each night the folder keeps, if it keeps any.
        model_outputs: For each detector of a user's own class, its output for a fixed sound.
        detector_aliases: Today's id for each detector id that an earlier release stored.
        flags: The other options of `count` that shape the tables, as they were last given.
        unlisted: By content hash, whose recordings a count began with but did not get to record.
        format_version: That of the file that was read.
    """

    folder: Path
    records: list[FileRecord] = field(default_factory=list)
    tracks: dict[str, TrackRecord] = field(default_factory=dict)
    contents: dict[str, str] = field(default_factory=dict)
    keep_snippets: int | None = None
    model_outputs: dict[str, list[float]] = field(default_factory=dict)
    detector_aliases: dict[str, str] = field(default_factory=dict)
    flags: dict[str, Any] = field(default_factory=dict)
    unlisted: dict[str, str] = field(default_factory=dict)
    format_version: int = VERSION

    @classmethod
    def read(cls, folder: Path) -> "StudyIndex":
        """Read `study.json`. `upgrade.open_index` also opens a folder that has none."""
        path = folder / INDEX_FILE
        try:
            stored = json.loads(path.read_bytes())
            if stored["format_version"] <= VERSION:
                records = [FileRecord(**each) for each in stored.pop("sightings")]
                tracks = {stem: TrackRecord(**each) for stem, each in stored.pop("tracks").items()}
                return cls(folder, records, tracks, **stored)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} is damaged. Restore it from a backup. If you delete it instead, the "
                "findings and corrections stay, but nights whose audio is gone leave the tables."
            ) from error
        raise InputError(f"{folder} was written by a newer coughnet. Upgrade to open it.")

    def save(self) -> None:
        rest = {key: value for key, value in vars(self).items() if key not in ("folder", "records")}
        stored = {"sightings": self.records, **rest, "format_version": VERSION}
        write_text(self.folder / INDEX_FILE, json.dumps(stored, default=vars))

    def hash_files(self, files: Sequence[Path]) -> list[str | AudioError]:
        """Each file's content hash, or why it has none. Only new or changed files are read."""
        fingerprints = [_hashed(file_fingerprint, file) for file in files]
        new = {
            fingerprint: file
            for fingerprint, file in zip(fingerprints, files, strict=True)
            if isinstance(fingerprint, str) and fingerprint not in self.contents
        }
        read = partial(_hashed, content_of)
        hashes = map_on_threads(read, new.values(), "Reading new files") if new else ()
        found = dict(zip(new, hashes, strict=True))
        self.contents |= {key: each for key, each in found.items() if isinstance(each, str)}
        return [self.contents.get(f) or found[f] if isinstance(f, str) else f for f in fingerprints]

    def is_unchanged(self, file: Path, content: str) -> bool:
        """Whether a file is as it was when `hash_files` found this content in it."""
        fingerprint = _hashed(file_fingerprint, file)
        return isinstance(fingerprint, str) and self.contents.get(fingerprint) == content

    def is_in_place(self, record: FileRecord) -> bool:
        """Whether a record's path still leads to its audio."""
        return self.hash_files([local_path(record.path, self.folder)]) == [record.content]

    def is_deleted(self, record: FileRecord) -> bool:
        """Whether a record's audio is gone, and the study goes on with its snippets."""
        return record.kept and not self.is_in_place(record)


def _hashed(hash_of: Callable[[Path], str], file: Path) -> str | AudioError:
    try:
        if not file.is_file():
            return AudioError(file, "is not a file" if file.exists() else "does not exist")
        return hash_of(file)
    except OSError as error:
        return AudioError(file, f"cannot be opened ({error.strerror})")
