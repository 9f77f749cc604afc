"""The audio on which `detector.py` measures: a test part, and a development part.

No shipped model trained on the test part, except for the nights' room tone. The development part is
taken from the training data. `python held_out.py FOLDER` writes a manifest and the shipped recipe
without its people, to train the models that are compared on it.
"""

import sys
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
import yaml
from measure import DATA
from scipy.signal import butter, fftconvolve, sosfilt

import coughnet
from coughnet.audio.acoustics import loudest_rms
from coughnet.audio.stream import read
from coughnet.data.sources import open_source
from coughnet.formats.labels.vocabulary import read_track
from coughnet.metrics.events import spans_of

RATE = 8000
COUGHVID = DATA / "coughvid" / "test.csv"
MEETINGS = DATA / "meetings" / "test.csv"
CONFUSABLES = DATA / "confusables" / "test"
VOCAL = ("laughing", "sneezing")
STEADY = ("rain", "wind", "washing_machine", "vacuum_cleaner", "engine")
ROOMS_EACH = 3
PAUSE_S = 0.3
# The people of the largest group of meetings gave most of the coughs, so they must train.
TRAINING_MEETINGS = ("EN", "ES2011", "IS1003", "IS1006", "TS3003")


@dataclass(frozen=True)
class Clip:
    """Audio at 8 kHz with its coughs' spans. Clips of one `source` are resampled together."""

    samples: np.ndarray
    source: str
    coughs: np.ndarray
    throat_clearings: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))


@dataclass(frozen=True)
class Part:
    """Named sets of clips.

    They have hand-labelled spontaneous or voluntary coughs, or are known to hold a cough, or none.
    """

    spontaneous: dict[str, list[Clip]]
    labelled: dict[str, list[Clip]]
    holding_coughs: dict[str, list[Clip]]
    cough_free: dict[str, list[Clip]]


def esc50() -> pd.DataFrame:
    table = pd.read_csv(DATA / "esc50" / "meta" / "esc50.csv")
    table["file"] = [(DATA / "esc50" / "audio" / name).resolve() for name in table["filename"]]
    return table.assign(trains=table["licence"].isin(["CC0", "CC-BY"]))


def restricted() -> pd.DataFrame:
    """The clips of ESC-50 whose licence keeps them out of training.

    Those cut from the same Freesound recording as a training clip would have its licence too.
    """
    return esc50().query("not trains and category != 'coughing'")


def household(table: pd.DataFrame) -> pd.DataFrame:
    """The clips of a part of ESC-50 that are no laughs, sneezes or cries."""
    return table[~table["category"].isin([*VOCAL, "crying_baby"])]


def audio_in(folder: Path) -> list[Path]:
    return sorted(folder.resolve().rglob("*.o[gp]*"))


def labelled(table: pd.DataFrame, folder: Path) -> list[Clip]:
    """The rows of a recordings manifest. A speaker's clips are one source, on any microphone."""
    clips = []
    for row in table.to_dict("records"):
        track, samples = read_track(folder / row["labels"]), read(folder / row["path"], RATE)
        clearings = [sound for sound in track.others if sound.label == "throat clearing"]
        source = row.get("speaker", row["patient"])
        clips.append(Clip(samples, source, spans_of(track.coughs), spans_of(clearings)))
    return clips


def by_microphone(table: pd.DataFrame) -> dict[str, list[Clip]]:
    each = {name: labelled(own, MEETINGS.parent) for name, own in table.groupby("microphone")}
    return {"meetings": each["headset"] + each["table"], **each}


def unlabelled(files: Iterable[Path], pause_s: float = 0.0) -> list[Clip]:
    pause = round(pause_s * RATE)
    return [Clip(np.pad(read(file, RATE), pause), str(file), np.empty((0, 2))) for file in files]


def across_a_room(clips: list[Clip], muffled: bool, table: pd.DataFrame) -> list[Clip]:
    """A tail 3 dB above the direct sound, and rain, wind or a machine 10 to 25 dB below.

    Muffled audio also passes a second-order low-pass at 400 to 900 Hz, and has 5 dB less noise.
    The noises are from `table`, a part of ESC-50.
    """
    rng, time = np.random.default_rng(0), np.arange(RATE) / RATE
    noises = [read(file, RATE) for file in table["file"][table["category"].isin(STEADY)]]
    moved = []
    for clip in clips * ROOMS_EACH:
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
        moved.append(replace(clip, samples=sound.astype(np.float32)))
    return moved


def over_a_fan(clips: list[Clip], gain_control: bool) -> list[Clip]:
    """With a rumble about 37 dB under the peak, and perhaps through a recorder's gain control.

    That has an attack of 5 ms and a release of 0.3 s, and lifts quiet moments by up to 30 dB.
    """
    rng, frame, recorded = np.random.default_rng(0), RATE // 200, []
    for clip in clips:
        size = len(clip.samples) // frame * frame
        rumble = np.convolve(rng.normal(0, 4e-3, size), 0.81 ** np.arange(50), "same")
        sound = 0.5 * clip.samples[:size] / np.abs(clip.samples).max() + rumble
        if gain_control:
            levels = np.sqrt(np.square(sound).reshape(-1, frame).mean(1))
            for at in range(1, len(levels)):
                keep = np.exp(-0.005 / (0.005 if levels[at] > levels[at - 1] else 0.3))
                levels[at] += keep * (levels[at - 1] - levels[at])
            followed = np.interp(np.arange(size), (np.arange(len(levels)) + 0.5) * frame, levels)
            sound = np.clip(sound * np.minimum(0.1 / followed, 31.6), -1, 1)
        recorded.append(replace(clip, samples=sound.astype(np.float32)))
    return recorded


def everywhere(clips: list[Clip], noises: pd.DataFrame) -> dict[str, list[Clip]]:
    return {
        "near": clips,
        "across a room": across_a_room(clips, False, noises),
        "muffled": across_a_room(clips, True, noises),
    }


def voluntary(table: pd.DataFrame, noises: pd.DataFrame) -> dict[str, list[Clip]]:
    clips = labelled(table, COUGHVID.parent)
    fan = {"over a fan": over_a_fan(clips, False), "gain control": over_a_fan(clips, True)}
    return everywhere(clips, noises) | fan


def test_part() -> Part:
    table = restricted()
    laughs, sneezes = (list(table["file"][table["category"] == kind]) for kind in VOCAL)
    groups = {
        "vocal bursts": audio_in(DATA / "bursts" / "test"),
        "speech": audio_in(DATA / "voices" / "test"),
        "household sounds": household(table)["file"],
        "music": audio_in(DATA / "music" / "test"),
        "crying": audio_in(DATA / "cries"),
        "laughs": laughs + audio_in(CONFUSABLES / "laughs"),
        "sneezes": sneezes + audio_in(CONFUSABLES / "sneezes"),
        "cries and screams": audio_in(CONFUSABLES / "cries"),
        "breaths": audio_in(CONFUSABLES / "breaths"),
        "bangs": audio_in(CONFUSABLES / "bangs"),
    }
    return Part(
        by_microphone(pd.read_csv(MEETINGS)),
        voluntary(pd.read_csv(COUGHVID), table),
        everywhere(unlabelled(audio_in(CONFUSABLES / "coughs"), PAUSE_S), table),
        {name: unlabelled(files) for name, files in groups.items()},
    )


def in_development(person: str) -> bool:
    """A quarter of the people."""
    return zlib.crc32(person.encode()) % 100 < 25


def development_people() -> tuple[pd.DataFrame, pd.DataFrame, list[Path]]:
    """Their rows of the meetings and of COUGHVID, and their folders of vocal bursts."""
    meetings, coughvid = (pd.read_csv(path.with_name("train.csv")) for path in (MEETINGS, COUGHVID))
    bursts = sorted((DATA / "bursts" / "train").iterdir())
    return (
        meetings[~meetings["patient"].isin(TRAINING_MEETINGS)],
        coughvid[coughvid["patient"].map(in_development)],
        [folder for folder in bursts if in_development(f"bursts-{folder.name}")],
    )


def development_sounds(folder: str) -> pd.DataFrame:
    """The `file` and `patient` of their cough-free clips in one of the recipe's corpora."""
    extras = coughnet.new_model("detector-shipped").run_config.data.extra
    (extra,) = (each for each in extras if each.source.resolve() == (DATA / folder).resolve())
    rows = open_source(extra.model_copy(update={"id_prefix": ""}), skip_bad=True).cohort.rows
    rows = rows[rows["patient"].map(in_development).astype(bool) & (rows["label"] == 0)]
    return rows[["file", "patient"]].drop_duplicates()


def development_part() -> Part:
    meetings, coughvid, bursts = development_people()
    names = [Path(file).name for file in development_sounds("esc50")["file"]]
    groups = {
        "vocal bursts": [file for folder in bursts for file in audio_in(folder)],
        "speech": map(Path, development_sounds("voices/train")["file"]),
        "household sounds": household(esc50().set_index("filename").loc[names])["file"],
    }
    voluntary_sets = voluntary(coughvid, esc50().query("trains"))
    cough_free = {name: unlabelled(files) for name, files in groups.items()}
    return Part(by_microphone(meetings), voluntary_sets, {}, cough_free)


def write_development_recipe(folder: Path) -> None:
    """Write `train.csv` and `recipe.yaml`, which train on none of the development part."""
    folder.mkdir(parents=True, exist_ok=True)
    meetings, coughvid, bursts = development_people()
    table = pd.read_csv(COUGHVID.with_name("train.csv")).drop(index=coughvid.index)
    table[["path", "labels"]] = table[["path", "labels"]].map(COUGHVID.resolve().parent.joinpath)
    table.to_csv(folder / "train.csv", index=False)
    rows = pd.concat([meetings, development_sounds("voices/train"), development_sounds("esc50")])
    people = pd.Series([*rows["patient"], *(each.name for each in bursts)], name="patient")
    people.drop_duplicates().to_csv(folder / "people.csv", index=False)
    extras = coughnet.new_model("detector-shipped").run_config.model_dump(mode="json")["data"]
    for extra in extras["extra"]:
        extra["without"].append(str(folder.resolve() / "people.csv"))
    recipe = {"base": "detector-shipped", "data": extras}
    (folder / "recipe.yaml").write_text(yaml.safe_dump(recipe))


def room_tone(path: Path) -> Path:
    """A steady stretch of one background. The others hold knocks and voices every few seconds."""
    soundfile.write(path, read(DATA / "noise" / "bg_noise8.ogg", 16000)[: 15 * 16000], 16000)
    return path


def nights(folder: Path, count: int) -> Path:
    """Nights of the `night` design, in which about a fifth of the other sounds are talk."""
    sounds, talk = household(restricted()), audio_in(DATA / "voices" / "test")[::5]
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


if __name__ == "__main__":
    write_development_recipe(Path(sys.argv[1]))
