"""`study.json`: where each recording was last seen, and which recording each label track describes.

A recording is its content. Its path, patient and start are only said of it, and may change.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from coughnet.audio.decode import AudioError
from coughnet.common.errors import InputError
from coughnet.common.files import safe_name, write_text
from coughnet.common.hashing import file_mark, text_mark
from coughnet.compute.threads import for_each
from coughnet.formats.paths import content_of, local_path
from coughnet.formats.recordings import Recording
from coughnet.study.findings import Entry

LEDGER, VERSION = "study.json", 2


@dataclass(frozen=True)
class Sighting:
    """A file that held a recording, and what was said of it then.

    Attributes:
        path: From the study's folder.
        findings: The stem of the file of findings that counted for it.
        kept: Whether the folder keeps its snippets, so that it stays without its audio.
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

    @classmethod
    def of(cls, recording: Recording, path: str, entry: Entry, kept: bool) -> "Sighting":
        said = (
            recording.name,
            recording.patient,
            recording.session,
            str(recording.recorded_at or ""),
        )
        return cls(entry.content, path, entry.file.stem, *said, recording.time_source, kept)

    @property
    def stem(self) -> str:
        return safe_name(Path(self.path).stem)

    def file(self, folder: Path) -> Path:
        return local_path(self.path, folder)

    def recording(self, folder: Path) -> Recording:
        return Recording(
            self.file(folder),
            self.name,
            self.patient,
            self.session,
            recorded_at=datetime.fromisoformat(self.recorded_at) if self.recorded_at else None,
            time_source=self.time_source,
        )


@dataclass(frozen=True)
class TrackRecord:
    """The recording that a label track describes, and the mark of the model's own track for it."""

    content: str
    seconds: float
    written: str

    @classmethod
    def of(cls, entry: Entry) -> "TrackRecord":
        return cls(entry.content, entry.seconds, text_mark(entry.track.encode()))


@dataclass
class Ledger:
    """The books of one study.

    Attributes:
        sightings: The files of the last count come last.
        tracks: By the stem of their file in `labels/`.
        contents: By `file_mark`.
        keep_snippets: How many snippets of each night the folder keeps, if it keeps any.
    """

    folder: Path
    sightings: list[Sighting] = field(default_factory=list)
    tracks: dict[str, TrackRecord] = field(default_factory=dict)
    contents: dict[str, str] = field(default_factory=dict)
    keep_snippets: int | None = None

    @classmethod
    def read(cls, folder: Path, entries: Sequence[Entry] = ()) -> "Ledger":
        """In the first layout there is no file, and `entries` are named like their tracks."""
        path = folder / LEDGER
        if not path.exists():
            first = {entry.file.stem: entry for entry in entries if entry.first_path}
            sightings = [Sighting(e.content, e.first_path or "", stem) for stem, e in first.items()]
            return cls(folder, sightings, {stem: TrackRecord.of(e) for stem, e in first.items()})
        try:
            stored = json.loads(path.read_bytes())
            if stored["format_version"] <= VERSION:
                sightings = [Sighting(**each) for each in stored["sightings"]]
                tracks = {stem: TrackRecord(**each) for stem, each in stored["tracks"].items()}
                return cls(folder, sightings, tracks, stored["contents"], stored["keep_snippets"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is damaged. Restore it from a backup. If you delete it instead, the "
                "findings and corrections stay, but nights whose audio is gone leave the tables."
            ) from error
        raise InputError(f"{folder} was written by a newer coughnet. Upgrade to open it.")

    def save(self) -> None:
        books = {name: value for name, value in vars(self).items() if name != "folder"}
        text = json.dumps({"format_version": VERSION, **books}, default=vars)
        write_text(self.folder / LEDGER, text)

    def identify(self, files: Sequence[Path]) -> list[str | AudioError]:
        """Each file's content. Only files that are new, or may have changed, are read whole."""
        marks = [_mark(file) for file in files]
        new = {
            mark: file
            for mark, file in zip(marks, files, strict=True)
            if isinstance(mark, str) and mark not in self.contents
        }
        contents = for_each(_content, new.values(), "Reading new files") if new else ()
        read = dict(zip(new, contents, strict=True))
        self.contents |= {mark: each for mark, each in read.items() if isinstance(each, str)}
        return [self.contents.get(m) or read[m] if isinstance(m, str) else m for m in marks]

    def holds(self, file: Path, content: str) -> bool:
        """Whether a file is unchanged since `identify` found this content in it."""
        return isinstance(mark := _mark(file), str) and self.contents.get(mark) == content


def _unreadable(file: Path, error: OSError) -> AudioError:
    return AudioError(file, f"cannot be opened ({error.strerror})")


def _mark(file: Path) -> str | AudioError:
    try:
        if not file.is_file():
            return AudioError(file, "is not a file" if file.exists() else "does not exist")
        return file_mark(file)
    except OSError as error:
        return _unreadable(file, error)


def _content(file: Path) -> str | AudioError:
    try:
        return content_of(file)
    except OSError as error:
        return _unreadable(file, error)
