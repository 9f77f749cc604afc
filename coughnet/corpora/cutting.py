"""What the recipes share: finding snippets in a clip, and the manifest they end in."""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from coughnet.audio.decode import AudioError
from coughnet.audio.onsets import STEP_S, Sound, envelope_db, find_coughs, find_sounds
from coughnet.audio.stream import stream
from coughnet.audio.windows import segments
from coughnet.common.files import relative
from coughnet.common.hashing import generator
from coughnet.compute.threads import map_on_threads
from coughnet.formats.labels import Event
from coughnet.formats.labels.vocabulary import Track
from coughnet.formats.manifest import CLIP_COLUMN
from coughnet.formats.recordings import Recording

Item = TypeVar("Item")
AUDIBLE_DB = -85.0
_RATE = 8000
_LEAD_S = (0.05, 0.45)
_READY_CUT_S = 1.05


@dataclass(frozen=True)
class Options:
    """The flags of `coughnet prepare`, which explains them.

    Attributes:
        training_only: Nobody in the corpus is tested, so its ids need not be one for each person.
    """

    label: str | None = None
    licences: Sequence[str] = ()
    folds: Sequence[int] = ()
    min_quality: int = 1
    others_per_clip: int = 3
    most_unlabelled: int = 200
    cough_labels: Sequence[str] = ()
    other_labels: Sequence[str] = ()
    patient_pattern: str | None = None
    skip_bad: bool = False
    training_only: bool = False
    seed: int = 0
    duration_s: float = 1.0


@dataclass
class FoundSnippets:
    """Manifest rows with `path` absolute, what was passed over and why, and any label tracks."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[tuple[Path, str]] = field(default_factory=list)
    tracks: list[tuple[Recording, Track]] = field(default_factory=list)

    def gather(
        self, cut: Callable[[Item], "FoundSnippets"], items: Sequence[Item]
    ) -> "FoundSnippets":
        """Add what `cut` finds in each item; unreadable audio is noted and passed over."""

        def attempt(item: Item) -> FoundSnippets:
            try:
                return cut(item)
            except AudioError as error:
                return FoundSnippets(skipped=[(error.path, error.reason)])

        for part in map_on_threads(attempt, items, "Finding snippets"):
            self.rows += part.rows
            self.skipped += part.skipped
            self.tracks += part.tracks
        return self

    def table(self, folder: Path) -> pd.DataFrame:
        """The manifest, with paths relative to the folder that it will be saved in."""
        table = pd.DataFrame(self.rows)
        for column in table.columns.intersection(["path", "phases"]):
            cells = table[column].fillna("")
            table[column] = cells.map({p: p and relative(p, folder) for p in cells.unique()})
        return table


@dataclass(frozen=True)
class Clip:
    """A file that is labelled as a whole."""

    file: Path
    label: int
    patient: str
    sound: str
    columns: dict[str, str] = field(default_factory=dict)


def file_envelope(path: Path) -> np.ndarray:
    """The level of a file of any length, every 10 ms."""
    step = round(STEP_S * _RATE)
    parts = segments(stream(path, _RATE), 6000 * step, step)
    levels = (envelope_db(part.samples, _RATE)[1 : 1 + part.size // step] for part in parts)
    return np.concatenate([np.empty(0), *levels])


def window_start(onset: float, rng: np.random.Generator) -> float:
    """A random start for a snippet, such that the sound begins in its first half."""
    return round(max(onset - rng.uniform(*_LEAD_S), 0.0), 3)


def sharpest(sounds: Sequence[Sound], most: int) -> list[Sound]:
    """The loudest, sharpest audible sounds that are a second apart."""
    chosen: list[Sound] = []
    for sound in sorted(sounds, key=lambda s: s.peak_db + min(s.rise_db, 30.0), reverse=True):
        apart = all(abs(sound.start - other.start) >= 1.0 for other in chosen)
        if len(chosen) == most:
            break
        if apart and sound.peak_db > AUDIBLE_DB:
            chosen.append(sound)
    return sorted(chosen, key=lambda sound: sound.start)


def cut_clip(clip: Clip, options: Options) -> FoundSnippets:
    """A snippet for each cough of a cough clip, or for the sharpest sounds of any other."""
    level = file_envelope(clip.file)
    if level.max(initial=AUDIBLE_DB) <= AUDIBLE_DB:
        return FoundSnippets(skipped=[(clip.file, "is silent")])
    # A quiet step in front lets a sound that begins with the file count as an onset.
    led = np.concatenate([[np.quantile(level, 0.1)], level])
    if clip.label:
        sounds = [sound for sound in find_coughs(led) if sound.peak_db > AUDIBLE_DB]
    else:
        loud = np.flatnonzero(level > max(level.max() - 15, AUDIBLE_DB))
        steady = [Sound(at * STEP_S, at * STEP_S + 0.5, level[at], 0.0) for at in loud[::50]]
        sounds = sharpest([*find_sounds(led), *steady], options.others_per_clip)
    rng = generator(options.seed, clip.patient, clip.file.name)
    starts = [window_start(sound.start, rng) for sound in sounds]
    if len(level) * STEP_S <= _READY_CUT_S:
        sounds, starts = sounds[:1] or [Sound(0.0, len(level) * STEP_S, 0.0, 0.0)], [0.0]
    if not sounds:
        return FoundSnippets(skipped=[(clip.file, "has no clear cough onset")])
    rows = [
        {"path": clip.file, "start": start, "label": clip.label, "patient": clip.patient}
        | {**clip.columns, "sound": clip.sound, "onset_source": "automatic"}
        | {"onset": round(sound.start, 3), "offset": round(sound.end, 3)}
        for sound, start in zip(sounds, starts, strict=True)
    ]
    return FoundSnippets(lengthened(rows, len(level) * STEP_S, options.duration_s))


def cut_clips(
    clips: Sequence[Clip], options: Options, skipped: list[tuple[Path, str]]
) -> FoundSnippets:
    return FoundSnippets(skipped=skipped).gather(lambda clip: cut_clip(clip, options), clips)


def lengthened(
    rows: list[dict[str, Any]],
    audio_s: float,
    duration_s: float,
    coughs: Sequence[Event] = (),
    partner: Sequence[Event] = (),
) -> list[dict[str, Any]]:
    """Turn one file's one-second snippets into clips of `duration_s` that do not overlap.

    A clip is a cough if it holds one anywhere, as in Chen et al. One near the end of the file
    begins earlier, since padding would be a clue to its class. Of two that overlap, a cough stays,
    and otherwise the earlier one.
    """
    if duration_s == 1:
        return rows
    kept: dict[float, dict[str, Any]] = {}
    taken: list[float] = []
    for row in sorted(rows, key=lambda row: (-row["label"], row["start"])):
        start = round(max(min(row["start"], audio_s - duration_s), 0.0), 3)
        place = bisect.bisect(taken, start)
        if any(abs(start - other) < duration_s for other in taken[max(place - 1, 0) : place + 1]):
            continue
        avoid = partner if row["label"] else (*coughs, *partner)
        if not any(start < event.end and event.start < start + duration_s for event in avoid):
            taken.insert(place, start)
            kept[start] = row | {"start": start, CLIP_COLUMN: duration_s}
    return [kept[start] for start in taken]
