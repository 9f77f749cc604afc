"""Place takes in a home, and write each scene with its label track."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
from scipy.signal import fftconvolve, resample_poly

from coughnet.audio.acoustics import (
    coloured_noise,
    loudest_rms,
    read_rooms,
    read_sounds,
    synthetic_room,
)
from coughnet.common.config import Scenes
from coughnet.common.errors import InputError
from coughnet.common.files import atomic, safe_name, write_csv
from coughnet.common.hashing import digest, generator
from coughnet.common.progress import progress_bar
from coughnet.formats.labels import Event, write_labels
from coughnet.simulation.takes import Take, faded, read_takes, synthetic_takes

_COUGH_RMS = 0.04
_LEAST_PAUSE_S = 0.7
_BLOCK_S = 60


@dataclass(frozen=True)
class Palette:
    """The sounds, backgrounds and rooms from which scenes are mixed."""

    coughs: list[Take]
    others: list[Take]
    backgrounds: list[np.ndarray]
    rooms: list[np.ndarray]

    @classmethod
    def read(
        cls,
        design: Scenes,
        coughs: Sequence[Path] = (),
        others: Sequence[Path] = (),
        backgrounds: Path | None = None,
        rooms: Path | None = None,
    ) -> "Palette":
        """The given sounds. Whatever is not given is synthesised."""
        rate, takes = design.sample_rate, []
        for label, sources in ((1, coughs), (0, others)):
            found = [take for source in sources for take in read_takes(source, label, rate)]
            if sources and not found:
                kind = "cough" if label else "other sound"
                raise InputError(f"{sources[0]} holds no {kind}. Give a source that does.")
            takes.append(found or synthetic_takes(design.people, rate, design.seed)[1 - label])
        return cls(takes[0], takes[1], read_sounds(backgrounds, rate), read_rooms(rooms, rate))


def write_scenes(palette: Palette, design: Scenes, folder: Path) -> pd.DataFrame:
    """Write `audio/` and `recordings.csv`, and return the latter with each scene's counts."""
    people = sorted({take.person for take in palette.coughs}, key=lambda p: digest(design.seed, p))
    people = sorted(people[: design.people])
    rows = []
    with progress_bar("Mixing scenes", len(people) * design.sessions) as advance:
        for person in people:
            for session in range(design.sessions):
                name = f"audio/{safe_name(person)}-night{session + 1}"
                events, blocks = _scene(palette, design, person, session)
                with (
                    atomic(folder / f"{name}.flac") as scratch,
                    soundfile.SoundFile(scratch, "w", design.sample_rate, 1, "PCM_16") as file,
                ):
                    for block in blocks:
                        file.write(block.clip(-1, 1))
                write_labels(folder / f"{name}.txt", events)
                coughs = sum(event.label == "cough" for event in events)
                rows.append(
                    {"path": f"{name}.flac", "patient": person, "session": f"night{session + 1}"}
                    | {"labels": f"{name}.txt", "coughs": coughs, "others": len(events) - coughs}
                )
                advance(len(rows))
    table = pd.DataFrame(rows)
    write_csv(folder / "recordings.csv", table)
    return table


def _session_takes(takes: list[Take], session: int, sessions: int) -> list[Take]:
    """The takes for one session, so that no two sessions have the same if there are enough."""
    origins = sorted({take.origin for take in takes})
    if len(origins) >= sessions:
        own = set(origins[session::sessions])
        return [take for take in takes if take.origin in own]
    return takes[session::sessions] or takes


def _shuffled_forever(takes: list[Take], rng: np.random.Generator) -> Iterator[Take]:
    while True:
        yield from (takes[at] for at in rng.permutation(len(takes)))


def _bouts(takes: Iterator[Take], coughs: int, rate: int) -> Iterator[Take]:
    """Takes with exactly this many coughs in all. The last one may be cut short."""
    while coughs > 0:
        take = next(takes)
        if len(take.spans) > coughs:
            samples = take.samples[: round((take.spans[coughs][0] - 0.02) * rate)]
            take = replace(take, samples=faded(samples, rate), spans=take.spans[:coughs])
        coughs -= len(take.spans)
        yield take


def _household(palette: Palette, design: Scenes, person: str, session: int) -> list[list[Take]]:
    """The takes of each kind of sound in this person's home, their own voice first."""
    kinds: dict[str, list[Take]] = {}
    for take in palette.others:
        kinds.setdefault(take.sound, []).append(take)
    own = {kind: [take for take in takes if take.person == person] for kind, takes in kinds.items()}
    ranked = sorted(kinds, key=lambda kind: (not own[kind], digest(design.seed, person, kind)))
    chosen = ranked[: design.kinds_per_home]
    return [_session_takes(own[kind] or kinds[kind], session, design.sessions) for kind in chosen]


def _scene(
    palette: Palette, design: Scenes, person: str, session: int
) -> tuple[list[Event], Iterator[np.ndarray]]:
    """One night of one person: its labels, and its audio in blocks."""
    rate, seconds = design.sample_rate, design.minutes * 60
    home, rng = generator(design.seed, "home", person), generator(design.seed, person, session)
    rooms = palette.rooms or [synthetic_room(home, rate)]
    room = rooms[home.integers(len(rooms))] if design.reverb else np.ones(1, np.float32)
    noises = palette.backgrounds or [coloured_noise(home, 30 * rate, home.uniform(0.8, 2.0))]
    noise = noises[home.integers(len(noises))]
    if session:  # With the same samples in both, two sessions would pass for one recording.
        noise = resample_poly(noise, 500 + session, 500)
    noise = noise / noise.std() * _COUGH_RMS * 10 ** (-home.uniform(*design.snr_db) / 20)

    own = _session_takes(
        [t for t in palette.coughs if t.person == person], session, design.sessions
    )
    takes = list(_bouts(_shuffled_forever(own, rng), design.coughs, rate))
    levels_db = list(rng.uniform(-3, 3, len(takes)))
    kinds = [_shuffled_forever(kind, rng) for kind in _household(palette, design, person, session)]
    for _ in range(round(design.others_per_minute * design.minutes)):
        takes.append(next(kinds[rng.integers(len(kinds))]))
        levels_db.append(rng.uniform(*design.other_level_db))

    order = rng.permutation(len(takes))
    lengths = np.array([len(takes[at].samples) / rate + _LEAST_PAUSE_S for at in order])
    spare = seconds - lengths.sum() - 2 * _LEAST_PAUSE_S
    if spare < 0:
        raise InputError(
            f"The sounds need {lengths.sum() / 60:.1f} minutes and a scene has {design.minutes:g}. "
            "Raise --minutes, or lower --coughs-per-scene or --others-per-minute."
        )
    starts = (
        _LEAST_PAUSE_S + np.sort(rng.uniform(0, spare, len(takes))) + lengths.cumsum() - lengths
    )
    placed = [
        (round(s * rate), takes[at], levels_db[at]) for s, at in zip(starts, order, strict=True)
    ]
    events = [
        Event(first / rate + start, first / rate + end, take.sound)
        for first, take, _ in placed
        for start, end in take.spans
    ]
    offset = int(rng.integers(len(noise)))
    return events, _mix(placed, room, np.roll(noise, offset), round(seconds * rate), rate)


def _mix(
    placed: list[tuple[int, Take, float]],
    room: np.ndarray,
    noise: np.ndarray,
    total: int,
    rate: int,
) -> Iterator[np.ndarray]:
    loop = np.concatenate([noise, noise[::-1]])  # Forward and back, so that it has no seam.
    for begin in range(0, total, _BLOCK_S * rate):
        end = min(begin + _BLOCK_S * rate, total)
        block = loop[np.arange(begin, end) % len(loop)]
        for first, take, level_db in placed:
            if first < end and first + len(take.samples) + len(room) - 1 > begin:
                sound = fftconvolve(take.samples, room)
                sound *= _COUGH_RMS * 10 ** (level_db / 20) / (loudest_rms(sound, rate) + 1e-9)
                part = sound[max(begin - first, 0) : end - first]
                block[max(first - begin, 0) :][: len(part)] += part
        yield block
