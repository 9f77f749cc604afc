"""How many coughs go to the right one of two people, learnt from six labelled coughs each.

Two people of Coswara share one measured room. Every cough gets a random level and a random
frequency response, but each person still has their own phone, which flatters the result. The
features were chosen on every second person, and this measures the others. --chosen-on measures
the first half instead.
"""

import argparse
import tempfile
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
from measure import DATA
from scipy.signal import butter, fftconvolve, lfilter

from coughnet.audio.acoustics import coloured_noise, loudest_rms, read_rooms
from coughnet.audio.stream import read
from coughnet.audio.windows import padded
from coughnet.detection.attribution import PARTNER, PATIENT, RATE, UNSURE
from coughnet.models.speakers import Speakers
from coughnet.personalization.partner import Attribution, attribute

LABELLED, SLOT_S, ONSET_S = 6, 3, 0.5
CORNERS_HZ = {"open": None, "covered": (900, 2000), "muffled": (400, 900)}

rng = np.random.default_rng(0)


def people(chosen_on: bool) -> list[list[np.ndarray]]:
    """Each one's coughs: the heavy ones first, and then the shallow ones of another recording."""
    events = pd.read_csv(DATA / "coswara" / "events.csv").sort_values(["path", "start"])
    events = events[events["label"] == "cough"]
    found = []
    for _, own in events.groupby(events["path"].str.split("/").str[2]):
        if len(own) >= LABELLED + 2:
            audio = {path: read(DATA / "coswara" / path, RATE) for path in own["path"].unique()}
            spans = np.rint((own[["start", "end"]].to_numpy() + np.array([-0.03, 0.08])) * RATE)
            spans = zip(own["path"], spans.astype(int).tolist(), strict=True)
            found.append([padded(audio[path], a, b - a) for path, (a, b) in spans])
    return found[not chosen_on :: 2]


def heard(cough: np.ndarray, room: np.ndarray, corners: tuple[int, int] | None) -> np.ndarray:
    faded = cough * np.linspace(len(cough) / 300, 0, len(cough)).clip(0, 1)
    spectrum = np.fft.rfft(padded(faded, round((0.03 - ONSET_S) * RATE), SLOT_S * RATE))
    pitch = np.log1p(np.linspace(0, 10, len(spectrum)))
    colour_db = np.interp(pitch, np.linspace(0, pitch[-1], 6), rng.uniform(-4, 4, 6))
    sound = np.fft.irfft(spectrum * 10 ** (colour_db / 20))
    if corners:
        sound = lfilter(*butter(2, rng.uniform(*corners), fs=RATE), sound)
    sound = fftconvolve(sound, room)[: len(sound)]
    noise = coloured_noise(rng, len(sound), 1.5) * 10 ** (-rng.uniform(25, 40) / 20)
    level = 10 ** (rng.uniform(-35, -20) / 20)
    return ((sound / loudest_rms(sound, RATE) + noise) * level).astype(np.float32)


def learnt(labelled: list[np.ndarray], room: np.ndarray, file: Path) -> Attribution:
    soundfile.write(file, np.concatenate([heard(c, room, None) for c in labelled]), RATE, "FLOAT")
    places = np.arange(2 * LABELLED)
    columns = {"file": str(file), "session": "", "start": places * SLOT_S + ONSET_S - 0.09}
    return attribute(pd.DataFrame(columns | {"within_s": 0.18, "partner": places >= LABELLED}), 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chosen-on", action="store_true")
    everyone = people(parser.parse_args().chosen_on)
    rooms, rows, alone = read_rooms(DATA / "rooms", RATE), [], []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "couple.wav")
        for couple in combinations(everyone, 2):
            room = rooms[rng.integers(len(rooms))]
            result = learnt([cough for own in couple for cough in own[:LABELLED]], room, file)
            row = {"attributes": bool(result.speakers), "its own estimate": result.accuracy}
            for name, corners in CORNERS_HZ.items() if result.speakers else ():
                whose = Speakers(**result.speakers).whose
                said = [
                    [whose(heard(c, room, corners), ONSET_S) for c in own[LABELLED:]]
                    for own in couple
                ]
                credit = [
                    np.mean([{right: 1, UNSURE: 0.5}.get(each, 0) for each in answers])
                    for answers, right in zip(said, (PATIENT, PARTNER), strict=True)
                ]
                row |= {
                    name: np.mean(credit),
                    f"{name}, unsure": np.mean(np.concatenate(said) == UNSURE),
                }
            rows.append(row)
        for own in [own for own in everyone if len(own) >= 2 * LABELLED] * 6:
            dealt = [own[at] for at in rng.permutation(len(own))[: 2 * LABELLED]]
            alone.append(bool(learnt(dealt, rooms[rng.integers(len(rooms))], file).speakers))
    table = pd.DataFrame(rows)
    print(f"{len(table)} couples of {len(everyone)} people:", table.mean().round(3), sep="\n")
    print("With half marks where nothing is attributed:")
    print(table[list(CORNERS_HZ)].fillna(0.5).mean().round(3))
    print(f"One person taken for two: {sum(alone)} of {len(alone)}")


if __name__ == "__main__":
    main()
