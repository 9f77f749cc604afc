"""The audio on which `detector.py` measures. Of all this, only the nights' room tone trained."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
from measure import DATA
from scipy.signal import butter, fftconvolve, sosfilt

import coughnet
from coughnet.audio.acoustics import loudest_rms
from coughnet.audio.stream import read
from coughnet.formats.labels.vocabulary import read_track
from coughnet.formats.recordings import read_recordings
from coughnet.metrics.events import spans_of

RATE = 8000
COUGHVID = DATA / "coughvid" / "test.csv"
CONFUSABLES = DATA / "confusables" / "test"
VOCAL = ("laughing", "sneezing")
STEADY = ("rain", "wind", "washing_machine", "vacuum_cleaner", "engine")
ROOMS_EACH = 3
PAUSE_S = 0.3


@dataclass(frozen=True)
class Clip:
    """Audio at 8 kHz with its coughs' spans. Clips of one `source` are resampled together."""

    samples: np.ndarray
    source: str
    coughs: np.ndarray


@dataclass(frozen=True)
class Part:
    """Named sets of clips: with hand-labelled coughs, known to hold a cough, and without any."""

    labelled: dict[str, list[Clip]]
    holding_coughs: dict[str, list[Clip]]
    cough_free: dict[str, list[Clip]]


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


def labelled(manifest: Path) -> dict[Path, Clip]:
    clips = {}
    for recording in read_recordings(manifest):
        spans = spans_of(read_track(recording.labels).coughs)
        clips[recording.file.resolve()] = Clip(read(recording.file, RATE), recording.name, spans)
    return clips


def unlabelled(files: Iterable[Path], pause_s: float = 0.0) -> list[Clip]:
    pause = round(pause_s * RATE)
    return [Clip(np.pad(read(file, RATE), pause), str(file), np.empty((0, 2))) for file in files]


def across_a_room(clips: list[Clip], muffled: bool = False, times: int = ROOMS_EACH) -> list[Clip]:
    """A tail 3 dB above the direct sound, and rain, wind or a machine 10 to 25 dB below.

    Muffled audio also passes a second-order low-pass at 400 to 900 Hz, and has 5 dB less noise.
    """
    rng, table, time = np.random.default_rng(0), restricted(), np.arange(RATE) / RATE
    noises = [read(file, RATE) for file in table["file"][table["category"].isin(STEADY)]]
    moved = []
    for clip in clips * times:
        response = (
            rng.normal(size=RATE) * 10 ** (-3 * time / rng.uniform(0.4, 0.8)) * (time > 0.005)
        )
        response *= 10 ** (3 / 20) / np.linalg.norm(response)
        response[0] = 1
        sound = fftconvolve(clip.samples, response)[: len(clip.samples)]
        if muffled:
            sound = sosfilt(butter(2, rng.uniform(400, 900), fs=RATE, output="sos"), sound)
        noise = np.resize(noises[rng.integers(len(noises))], len(sound))
        snr_db = rng.uniform(10, 25) + 5 * muffled
        sound += noise / noise.std() * loudest_rms(sound, RATE) * 10 ** (-snr_db / 20)
        moved.append(Clip(sound.astype(np.float32), clip.source, clip.coughs))
    return moved


def everywhere(clips: list[Clip], times: int = ROOMS_EACH) -> dict[str, list[Clip]]:
    return {
        "near": clips,
        "across a room": across_a_room(clips, False, times),
        "muffled": across_a_room(clips, True, times),
    }


def test_part() -> Part:
    table = restricted()
    laughs, sneezes = (list(table["file"][table["category"] == kind]) for kind in VOCAL)
    groups = {
        "speech": audio_in(DATA / "voices" / "test"),
        "household sounds": household()["file"],
        "music": audio_in(DATA / "music" / "test"),
        "crying": audio_in(DATA / "cries"),
        "laughs": laughs + audio_in(CONFUSABLES / "laughs"),
        "sneezes": sneezes + audio_in(CONFUSABLES / "sneezes"),
        "cries and screams": audio_in(CONFUSABLES / "cries"),
        "breaths": audio_in(CONFUSABLES / "breaths"),
        "bangs": audio_in(CONFUSABLES / "bangs"),
    }
    return Part(
        everywhere(list(labelled(COUGHVID).values())),
        everywhere(unlabelled(audio_in(CONFUSABLES / "coughs"), PAUSE_S)),
        {name: unlabelled(files) for name, files in groups.items()},
    )


def development_part() -> Part:
    """The validation split of the shipped recipe, on which recipes and thresholds are compared."""
    manifest = COUGHVID.with_name("train.csv")
    data = coughnet.CoughDataModule(manifest, model=coughnet.new_model("detector-shipped"))
    rows, tracks = data.val_dataloader().examples.rows, labelled(manifest)
    files = rows.groupby([Path(file).resolve() for file in rows["file"]])["label"].max()
    clips = files[~files.index.isin(list(tracks))]
    others = everywhere(unlabelled(clips.index[clips == 0], PAUSE_S), 2)
    return Part(
        everywhere([tracks[file] for file in files.index if file in tracks], 10),
        everywhere(unlabelled(clips.index[clips == 1], PAUSE_S)),
        {f"other sounds, {where}": each for where, each in others.items()},
    )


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
