"""The audio that the shipped detector never trained on, arranged for `detector.py`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
from measure import DATA
from scipy.signal import fftconvolve

import coughnet
from coughnet.audio.acoustics import loudest_rms
from coughnet.audio.stream import read
from coughnet.formats.recordings import read_recordings
from coughnet.formats.vocabulary import read_track
from coughnet.metrics.events import spans_of

RATE = 8000
COUGHVID = DATA / "coughvid" / "test.csv"
VOCAL = ("laughing", "sneezing")
STEADY = ("rain", "wind", "washing_machine", "vacuum_cleaner", "engine")
ROOMS_EACH = 3


@dataclass(frozen=True)
class Clip:
    """Audio at 8 kHz with its coughs' spans. Clips of one `source` are resampled together."""

    samples: np.ndarray
    source: str
    coughs: np.ndarray


def restricted() -> pd.DataFrame:
    """The clips of ESC-50 whose licence keeps them out of training.

    Those cut from the same Freesound recording as a training clip would have its licence too.
    """
    table = pd.read_csv(DATA / "esc50" / "meta" / "esc50.csv")
    table["file"] = [(DATA / "esc50" / "audio" / name).resolve() for name in table["filename"]]
    return table[~table["licence"].isin(["CC0", "CC-BY"]) & (table["category"] != "coughing")]


def household() -> pd.DataFrame:
    table = restricted()
    return table[~table["category"].isin([*VOCAL, "crying_baby"])]


def audio_in(folder: Path) -> list[Path]:
    return sorted(folder.resolve().rglob("*.ogg"))


def near() -> list[Clip]:
    clips = []
    for recording in read_recordings(COUGHVID):
        spans = spans_of(read_track(recording.labels).coughs)
        clips.append(Clip(read(recording.file, RATE), recording.name, spans))
    return clips


def across_a_room(clips: list[Clip]) -> list[Clip]:
    """A tail 3 dB above the direct sound, and rain, wind or a machine 10 to 25 dB below."""
    rng, table, time = np.random.default_rng(0), restricted(), np.arange(RATE) / RATE
    noises = [read(file, RATE) for file in table["file"][table["category"].isin(STEADY)]]
    moved = []
    for clip in clips * ROOMS_EACH:
        response = (
            rng.normal(size=RATE) * 10 ** (-3 * time / rng.uniform(0.4, 0.8)) * (time > 0.005)
        )
        response *= 10 ** (3 / 20) / np.linalg.norm(response)
        response[0] = 1
        sound = fftconvolve(clip.samples, response)[: len(clip.samples)]
        noise = np.resize(noises[rng.integers(len(noises))], len(sound))
        sound += noise / noise.std() * loudest_rms(sound, RATE) * 10 ** (-rng.uniform(10, 25) / 20)
        moved.append(Clip(sound.astype(np.float32), clip.source, clip.coughs))
    return moved


def cough_free() -> dict[str, list[Clip]]:
    table = restricted()
    groups = {
        "speech": audio_in(DATA / "voices" / "test"),
        "household sounds": household()["file"],
        "music": audio_in(DATA / "music" / "test"),
        "crying": audio_in(DATA / "cries"),
        "laughs and sneezes": table["file"][table["category"].isin(VOCAL)],
    }
    return {
        name: [Clip(read(file, RATE), str(file), np.empty((0, 2))) for file in files]
        for name, files in groups.items()
    }


def room_tone(path: Path) -> Path:
    """A steady stretch of one background. The others hold knocks and voices every few seconds."""
    soundfile.write(path, read(DATA / "noise" / "bg_noise8.ogg", 16000)[: 15 * 16000], 16000)
    return path


def nights(folder: Path, count: int) -> Path:
    """Nights of the `night` design, in which about a fifth of the other sounds are talk."""
    sounds, talk = household(), audio_in(DATA / "voices" / "test")[::5]
    others = folder / "others.csv"
    rows = [(file, kind) for file, kind in zip(sounds["file"], sounds["category"], strict=True)]
    rows += [(file, f"talk {file.parent.name}") for file in talk]
    table = pd.DataFrame(rows, columns=["path", "sound"])
    table["start"] = [_loudest_s(file) for file in table["path"]]
    table.assign(label="other", patient="nobody").to_csv(others, index=False)
    design = folder / "night.yaml"
    night = (Path(__file__).parents[1] / "configs" / "scenes" / "night.yaml").read_text()
    design.write_text(f"{night}sample_rate: {RATE}\n")
    sources = {"coughs": COUGHVID, "others": others, "backgrounds": room_tone(folder / "tone.wav")}
    scenes = coughnet.simulate(out=folder / "nights", design=design, people=count, **sources)
    return scenes.out / "recordings.csv"


def _loudest_s(file: Path) -> float:
    samples = read(file, RATE)
    return max(min(np.abs(samples).argmax() / RATE - 0.4, len(samples) / RATE - 1), 0)


def talk(path: Path, hours: float) -> Path:
    """The test voices one after the other, again and again, as a FLAC file at 16 kHz."""
    voices = np.concatenate([read(file, 16000) for file in audio_in(DATA / "voices" / "test")])
    with soundfile.SoundFile(path, "w", 16000, 1) as out:
        for first in range(0, size := round(hours * 3600 * 16000), len(voices)):
            out.write(voices[: size - first].clip(-1, 1))
    return path
