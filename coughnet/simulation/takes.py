"""The sounds that scenes are built from, cut out of users' recordings."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from coughnet.audio.onsets import envelope_db, find_sounds, sharpest_onset_s
from coughnet.audio.stream import stream, windows
from coughnet.common.config import Extra
from coughnet.common.text import number
from coughnet.compute.threads import map_on_threads
from coughnet.corpora.sources import open_source
from coughnet.formats.cohort import by_file

_LEAD_S, _TAIL_S, _FADE_S = 0.04, 0.2, 0.02
_BOUT_PAUSE_S, _LONGEST_BOUT_S, _OTHER_S = 0.6, 5.0, 2.5


@dataclass(frozen=True)
class Take:
    """A bout of coughs, or one other sound.

    Attributes:
        spans: Each labelled sound's start and end, in seconds into `samples`.
        origin: Takes with the same origin stay in the same session.
    """

    samples: np.ndarray
    spans: tuple[tuple[float, float], ...]
    sound: str
    person: str
    origin: str


def read_takes(source: Path, label: int, sample_rate: int) -> list[Take]:
    """The coughs (1) or other sounds (0) of a snippet manifest, or of a folder of such clips."""
    clips = Extra(source=source, layout="clips", label="cough" if label else "other")
    cohort = open_source(clips if source.is_dir() else Extra(source=source)).cohort
    wanted = cohort.rows["label"].to_numpy() == label
    unwanted = cohort.rows[~wanted]
    stops = {file: unwanted["start"].to_numpy()[at] for file, at in by_file(unwanted)}
    cohort = cohort.take(wanted)
    names = cohort.table.get("sound", pd.Series("", index=cohort.rows.index))
    rows = cohort.rows.assign(sound="cough" if label else names.replace("", "other"))
    for name in ("onset", "offset"):
        rows[name] = (
            cohort.table[name].map(number).astype(float) if name in cohort.table else np.nan
        )

    def cut(group: tuple[Path, np.ndarray]) -> list[Take]:
        return _cut(
            group[0], rows.iloc[group[1]], stops.get(group[0], np.empty(0)), label, sample_rate
        )

    found = map_on_threads(cut, by_file(rows, "patient"), "Cutting sounds")
    return [take for takes in found for take in takes if take.samples.any()]


def _spans(file: Path, rows: pd.DataFrame, rate: int) -> list[tuple[float, float, str]]:
    """Each row's sound: as the manifest gives it, or else the most marked in its first half."""
    if rows[["onset", "offset"]].notna().to_numpy().all():
        return sorted(zip(rows["onset"], rows["offset"], rows["sound"], strict=True))
    firsts = [round((start - 0.2) * rate) for start in rows["start"]]
    spans = []
    for row, window in zip(
        rows.itertuples(), windows(stream(file, rate), firsts, 2 * rate), strict=True
    ):
        level = envelope_db(window, rate)
        onset = sharpest_onset_s(level, 0.2, 0.7)
        ends = [sound.end for sound in find_sounds(level) if abs(sound.start - onset) < 0.1]
        spans.append(
            (row.start - 0.2 + onset, row.start - 0.2 + max([*ends, onset + 0.2]), row.sound)
        )
    return sorted(spans)


def _cut(file: Path, rows: pd.DataFrame, stops: np.ndarray, label: int, rate: int) -> list[Take]:
    """`stops` are the starts of the other class's snippets, which no take may run into."""
    groups: list[list[tuple[float, float, str]]] = []
    for start, end, sound in _spans(file, rows, rate):
        if groups and start - groups[-1][-1][0] < (0.1 if label else _OTHER_S):
            continue
        joins = groups and start - groups[-1][-1][1] < _BOUT_PAUSE_S
        if label and joins and start - groups[-1][0][0] < _LONGEST_BOUT_S - 1:
            groups[-1].append((start, end, sound))
        else:
            groups.append([(start, end if label else start + _OTHER_S, sound)])
    firsts = [round((group[0][0] - _LEAD_S) * rate) for group in groups]
    limits = [group[0][0] - _LEAD_S for group in groups[1:]] + [np.inf]
    stretches = windows(stream(file, rate), firsts, round(_LONGEST_BOUT_S * rate))
    takes = []
    for group, first, limit, stretch in zip(groups, firsts, limits, stretches, strict=True):
        limit = stops[stops > (group[-1][1] if label else group[0][0])].min(initial=limit)
        samples = stretch[: round(min(group[-1][1] + _TAIL_S, limit) * rate) - first]
        zero, length = first / rate, len(samples) / rate
        spans = tuple((start - zero, min(end - zero, length)) for start, end, _ in group)
        person = rows["patient"].iloc[0]
        takes.append(Take(faded(samples, rate), spans, group[0][2], person, str(file)))
    return takes


def faded(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """With soft edges, so that a cut makes no click."""
    steps = np.arange(len(samples), dtype=np.float32)
    return samples * np.minimum(np.minimum(steps, steps[::-1]) / (_FADE_S * sample_rate), 1)
