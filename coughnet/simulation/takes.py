"""The sounds that scenes are built from: cut out of users' recordings, or synthesised.

Synthetic sounds are for trying out the software, and not for judging a classifier.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.signal import iirpeak, lfilter, sawtooth

from coughnet.audio.onsets import envelope_db, find_sounds, sharpest_onset_s
from coughnet.audio.stream import stream
from coughnet.audio.windows import windows
from coughnet.common.config import Extra
from coughnet.common.hashing import generator
from coughnet.common.text import number
from coughnet.compute.threads import map_on_threads
from coughnet.data.cohort import by_file
from coughnet.data.sources import open_source

_LEAD_S, _TAIL_S, _FADE_S = 0.04, 0.2, 0.02
_BOUT_PAUSE_S, _LONGEST_BOUT_S, _OTHER_S = 0.6, 5.0, 2.5

_BOUTS, _TAKES_PER_SOUND = 24, 6
_FORMANTS_HZ = np.array([500, 1400, 2500])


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
    """Each row's sound: as the manifest gives it, or else the sharpest in its first half."""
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
    """One file's takes. None runs into `stops`, the starts of the other class's snippets."""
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


@dataclass(frozen=True)
class _Person:
    """A voice and a home: what differs between simulated patients."""

    rate: int
    rng: np.random.Generator
    pitch_hz: float
    formants_hz: np.ndarray
    burst_s: float
    voicing: float

    def time(self, seconds: float) -> np.ndarray:
        return np.arange(round(seconds * self.rate)) / self.rate

    def resonate(
        self, source: np.ndarray, hertz: np.ndarray, quality: float, gains: ArrayLike = (1, 1, 1)
    ) -> np.ndarray:
        filters = (iirpeak(min(each, 0.47 * self.rate), quality, self.rate) for each in hertz)
        sound = np.dot(gains, [lfilter(b, a, source) for b, a in filters])
        return sound / sound.std()

    def air(self, seconds: float, quality: float = 2.0, shift: float = 1.0) -> np.ndarray:
        hertz = shift * self.formants_hz * self.rng.uniform(0.9, 1.1, 3)
        return self.resonate(self.rng.normal(size=len(self.time(seconds))), hertz, quality)

    def voice(self, seconds: float, pitch: float) -> np.ndarray:
        time = self.time(seconds)
        glide = pitch * self.pitch_hz * time * (1 - 0.1 * time / seconds)
        hertz = self.formants_hz * self.rng.uniform(0.7, 1.3, 3)
        return self.resonate(sawtooth(2 * np.pi * glide), hertz, 5.0) * np.hanning(len(time))

    def cough(self) -> np.ndarray:
        """An explosion, a quieter flow of air, and a voiced end."""
        time = self.time(self.rng.uniform(0.28, 0.36))
        hertz = 0.85 * np.sqrt(self.formants_hz * _FORMANTS_HZ) * self.rng.uniform(0.95, 1.05, 3)
        blast, rush, jitter = self.rng.normal(size=(3, len(time)))
        pitch = (200 + self.pitch_hz / 2) * (1.15 - 0.6 * time) * (1 + 0.05 * jitter)
        pulses = sawtooth(2 * np.pi * pitch.cumsum() / self.rate)
        burst = self.resonate(blast, hertz, 6, (4, 1, 0.4)) * np.exp(-((time / self.burst_s) ** 4))
        flow = self.resonate(rush, hertz, 15, (0.5, 1, 0.4)) * np.cos(np.pi / 2 * time / time[-1])
        ending = np.exp(-(((time - time[-1] + 0.06) / 0.025) ** 2))
        voiced = self.resonate(pulses, hertz, 3, (2, 0.7, 0.3)) * ending
        return (burst + 0.3 * flow) * np.minimum(time / 0.025, 1) + self.voicing * voiced

    def speech(self) -> np.ndarray:
        lengths = self.rng.uniform(0.1, 0.3, self.rng.integers(3, 7))
        return np.concatenate([self.voice(s, self.rng.uniform(0.85, 1.2)) for s in lengths])

    def laughter(self) -> np.ndarray:
        voices = (self.voice(0.13, 1.8) for _ in range(self.rng.integers(3, 6)))
        fall = np.exp(-self.time(0.13) / 0.06)
        return np.concatenate([np.pad(v + self.air(0.13) * fall, (0, len(v) // 2)) for v in voices])

    def breathing(self) -> np.ndarray:
        air = self.air(self.rng.uniform(0.5, 1.2), 1.0, 1.3)
        return air * np.hanning(len(air))

    def door(self) -> np.ndarray:
        decay = np.exp(-self.time(0.6) / self.rng.uniform(0.03, 0.15))
        return self.air(0.6, self.rng.uniform(1, 6), self.rng.uniform(0.3, 1.1)) * decay

    def dishes(self) -> np.ndarray:
        return self.air(0.5, 60.0, self.rng.uniform(1.2, 2.0)) * np.exp(-self.time(0.5) / 0.08)

    def alarm(self) -> np.ndarray:
        time = self.time(1.2)
        return np.sin(2 * np.pi * self.formants_hz[1] * time) * (time % 0.3 < 0.15)


def synthetic_takes(people: int, sample_rate: int, seed: int) -> tuple[list[Take], list[Take]]:
    """Coughs and other sounds of made-up patients, named `sim01` and on."""
    coughs, others = [], []
    for index in range(people):
        name, rng = f"sim{index + 1:02}", generator(seed, "person", index)
        formants = _FORMANTS_HZ * rng.uniform(0.7, 1.35, 3)
        traits = rng.uniform(95, 230), formants, rng.uniform(0.045, 0.07), rng.uniform(0.2, 0.7)
        person = _Person(sample_rate, rng, *traits)
        for take in range(_BOUTS):
            samples, spans = np.zeros(sample_rate // 25), []
            for place in range(rng.integers(1, 4)):
                cough = person.cough() * 0.8**place
                spans.append(
                    (len(samples) / sample_rate, (len(samples) + len(cough)) / sample_rate)
                )
                pause = np.zeros(round(rng.uniform(0.08, 0.25) * sample_rate))
                samples = np.concatenate([samples, cough, pause])
            coughs.append(Take(samples.astype(np.float32), tuple(spans), "cough", name, str(take)))
        makers = (person.speech, person.laughter, person.breathing)
        for make in (*makers, person.door, person.dishes, person.alarm):
            for take in range(_TAKES_PER_SOUND):
                samples = faded(np.pad(make(), sample_rate // 25), sample_rate).astype(np.float32)
                span = (0.04, len(samples) / sample_rate - 0.04)
                others.append(Take(samples, (span,), make.__name__, name, str(take)))
    return coughs, others
