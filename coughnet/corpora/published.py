"""Turn clones of two public corpora into recordings manifests, in the manual's three parts."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
import yaml

from coughnet.common.errors import InputError
from coughnet.common.files import atomic, relative, safe_name, write_csv
from coughnet.formats.columns import numbers
from coughnet.formats.labels import Event, open_labels, write_labels
from coughnet.formats.tables import read_table, row_problems

_SPLITS = yaml.safe_load(Path(__file__).with_name("splits.yaml").read_text(encoding="utf-8"))
_HAS_COUGHS, _IS_FINAL = "cough_yes_1_no_0", "test_recording_yes_1_no_0"
_MICROPHONES = {"headset": "preview_headset", "table": "preview_array"}
_MARGIN_S = 1.0  # An AMI clip holds so much before and after its sound.
_SOUNDS = {
    **dict.fromkeys(["throat clear", "ahem", "phlegm"], "throat clearing"),
    **dict.fromkeys(["breath", "breath noise", "breathin", "breathing"], "breath"),
    **dict.fromkeys(["exhale", "expiration", "nose exhale", "sigh"], "breath"),
    **{word: word for word in ("laugh", "sneeze", "unsure")},
}


@dataclass(frozen=True)
class Entry:
    """One row of a manifest.

    Attributes:
        clips: The files of its audio, each with the second at which it begins.
        columns: Its `patient`, and any further cells.
    """

    name: str
    part: str
    clips: list[tuple[Path, float]]
    events: list[Event]
    columns: dict[str, str]


@dataclass
class Corpus:
    """What a clone holds.

    Attributes:
        published: The coughs in each part of a whole clone.
        lacking: The files that the clone lacks, each with the reason.
    """

    published: dict[str, int]
    entries: list[Entry] = field(default_factory=list)
    lacking: list[tuple[Path, str]] = field(default_factory=list)

    def has(self, files: list[Path]) -> bool:
        """Whether all these files are there. Those that are not are noted."""
        absent = [(file, "is missing") for file in files if not file.is_file()]
        self.lacking += absent
        return not absent

    def write(self, folder: Path) -> pd.DataFrame:
        """Write the manifests and their tracks, and return what each part holds."""
        totals = []
        for part, published in self.published.items():
            own = [entry for entry in self.entries if entry.part == part]
            rows = [_write_entry(folder, entry) for entry in own]
            columns = ["path", *self.entries[0].columns, "labels"]
            write_csv(folder / f"{part}.csv", pd.DataFrame(rows, columns=columns))
            coughs = sum(event.label == "cough" for entry in own for event in entry.events)
            totals.append((part, len(own), coughs, published))
        return pd.DataFrame(totals, columns=["part", "recordings", "coughs", "published_coughs"])


def coughvid(clone: Path) -> Corpus:
    """roneelsharan/CoughSegmentation. Its test part is `final`, and each recording a patient."""
    corpus, splits = Corpus(_SPLITS["coughvid"]["coughs"]), _SPLITS["coughvid"]
    sheet = read_table(clone / "Datasheet.xlsx", ["id", _HAS_COUGHS, _IS_FINAL])
    for name, has_coughs, is_final in sheet[["id", _HAS_COUGHS, _IS_FINAL]].to_numpy():
        audio, labels = (clone / "Data" / f"{name}{suffix}" for suffix in (".wav", ".txt"))
        if corpus.has([audio]) and (has_coughs != "1" or corpus.has([labels])):
            coughs = open_labels(labels).events_of(audio, ()) if has_coughs == "1" else []
            events = [Event(cough.start, cough.end, "cough") for cough in coughs]
            part = "final" if is_final == "1" else "test" if name in splits["test"] else "train"
            corpus.entries.append(Entry(name, part, [(audio, 0)], events, {"patient": name}))
    return corpus


def ami(clone: Path, annotations: Path) -> Corpus:
    """The clips of paulleamy.github.io. Meetings that may share people are one patient."""
    corpus, splits = Corpus(_SPLITS["ami"]["coughs"]), _SPLITS["ami"]
    parts = {group: part for part in corpus.published for group in splits[part]}
    for sounds in _excerpts(annotations):
        first = sounds.iloc[0]
        meeting = first["meeting_id"]
        group = meeting[:2] if meeting[:2] in parts else meeting[:6]
        if group not in parts:
            raise InputError(f"{annotations} names '{meeting}', which is no meeting of AMI.")
        zero = first["start"] - _MARGIN_S
        events = [Event(s.start - zero, s.end - zero, s.label) for s in sounds.itertuples()]
        for microphone, folder in _MICROPHONES.items():
            files = [clone / folder / f"{number}.wav" for number in sounds["file_number"]]
            if corpus.has(files):
                clips = list(zip(files, sounds["start"] - first["start"], strict=True))
                columns = {"patient": group, "session": meeting, "microphone": microphone}
                columns["speaker"] = f"{meeting[:6]}-{first['speaker_id']}"
                name = f"{first['file_number']}-{microphone}"
                corpus.entries.append(Entry(name, parts[group], clips, events, columns))
    return corpus


def _excerpts(annotations: Path) -> Iterator[pd.DataFrame]:
    """Each run of sounds whose clips overlap. Apart, each would hold the others unlabelled."""
    columns = ["file_number", "meeting_id", "speaker_id", "start", "end", "cough", "type"]
    table, problems = read_table(annotations, columns), dict[int, str]()
    table = table.assign(**{name: numbers(table[name], problems) for name in ("start", "end")})
    if problems:
        raise row_problems(annotations, problems)
    others = table["type"].map(_SOUNDS).fillna("other")
    table["label"] = table["cough"].map({"1": "cough", "": "unsure"}).fillna(others)
    for _, sounds in table.sort_values("start", kind="stable").groupby("meeting_id"):
        apart = sounds["start"] - sounds["end"].cummax().shift() >= 2 * _MARGIN_S
        yield from (excerpt for _, excerpt in sounds.groupby(apart.cumsum()))


def _write_entry(folder: Path, entry: Entry) -> dict[str, str]:
    """Write its track, and its audio if that is joined from several clips. Returns its row."""
    name, audio = safe_name(entry.name), entry.clips[0][0]
    if entry.clips[1:]:
        _join(entry.clips, audio := folder / "audio" / f"{name}.flac")
    write_labels(folder / "labels" / f"{name}.txt", entry.events)
    return {"path": relative(audio, folder), **entry.columns, "labels": f"labels/{name}.txt"}


def _join(clips: list[tuple[Path, float]], path: Path) -> None:
    parts = []
    for file, start_s in clips:
        try:
            samples, rate = soundfile.read(file, dtype="int16", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise InputError(f"{file} is not readable audio. Clone it again.") from error
        parts.append((round(start_s * rate), samples[:, 0]))
    joined = np.zeros(max(first + len(samples) for first, samples in parts), np.int16)
    for first, samples in parts:
        joined[first : first + len(samples)] = samples
    with atomic(path) as scratch:
        soundfile.write(scratch, joined, rate)
