"""Counting on simulated nights: accuracy, the gate, ISA, speed and memory.

The coughs, voices and household sounds are those of the homes cohort, and each patient is counted
by a model of LOPO_DIR that never saw them. Rooms and backgrounds are the ones used in training.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
import torch
from measure import COUGHNET, DATA, run

import coughnet
from coughnet.audio.stream import read, segments, stream
from coughnet.common.runs import fold_checkpoints
from coughnet.detection import gate
from coughnet.features.logmel import LogMel
from coughnet.formats.recordings import read_recordings
from coughnet.formats.vocabulary import read_track

HOMES = DATA / "homes" / "recordings.csv"


def decode_and_mel(path: Path) -> None:
    """The least that any counter must do."""
    torch.set_num_threads(1)
    frontend = LogMel()
    for _, _, minute, _ in segments(stream(path, 8000), 60 * 8000, 0):
        frontend(torch.from_numpy(minute).view(60, 8000))


def cohort_coughs(path: Path, patients: list[str]) -> Path:
    """A manifest of the dry Coswara coughs that the homes were made from."""
    events = pd.read_csv(DATA / "coswara" / "events.csv").rename(
        columns={"start": "onset", "end": "offset"}
    )
    events["patient"] = events["path"].str.split("/").str[2]
    events["path"] = [DATA.resolve() / "coswara" / name for name in events["path"]]
    events["start"] = (events["onset"] - 0.2).clip(0)
    events[events["patient"].isin(patients)].to_csv(path, index=False)
    return path


def room_tone(path: Path) -> Path:
    """A steady stretch of one background. The others hold knocks and voices every few seconds."""
    soundfile.write(path, read(DATA / "noise" / "bg_noise8.ogg", 16000)[: 15 * 16000], 16000)
    return path


def gate_recall() -> None:
    kept = []
    for recording in read_recordings(HOMES):
        active = gate.active_frames(read(recording.file, gate.RATE))
        firsts = [
            round(cough.start / gate.FRAME_S) for cough in read_track(recording.labels).coughs
        ]
        kept += [active[first : first + round(0.2 / gate.FRAME_S)].any() for first in firsts]
    print(f"Gate on homes: keeps {sum(kept)} of {len(kept)} coughs")


def counted(recordings: Path, out: Path, **options: object) -> dict:
    count = coughnet.count(recordings, out=out, **options)
    return coughnet.score(count.out, recordings, out=out / "score").summary


def accuracy(folder: Path, sounds: dict, lopo: Path, nights: int) -> Path:
    scenes = coughnet.simulate(out=folder / "nights", design="night", people=nights, **sounds).out
    counted(scenes / "recordings.csv", folder / "count", checkpoint=lopo)
    table = pd.read_csv(folder / "count" / "score" / "scores.csv")
    print(table[["patient", "labelled", "hits", "false"]].to_string(index=False))
    found, false = table["hits"].sum() / table["labelled"].sum(), table["false"].mean()
    print(f"8 h nights: {found:.1%} found, {false:.1f} false a night")
    return scenes / "recordings.csv"


def quiet_night(folder: Path, sounds: dict, lopo: Path) -> None:
    calm = {"coughs_per_scene": 20, "others_per_minute": 0.1}
    scenes = coughnet.simulate(out=folder / "quiet", design="night", **sounds | calm).out
    coughnet.count(scenes / "recordings.csv", checkpoint=lopo, out=folder / "quiet-count")
    events = pd.read_csv(folder / "quiet-count" / "recordings.csv")["gate_events"][0]
    print(f"Gate on a quiet night: {events} events, drops {1 - events / 28_800:.1%}")


def isa(folder: Path, sounds: dict) -> None:
    scenes = (
        coughnet.simulate(out=folder / "leamy", design="leamy", **sounds).out / "recordings.csv"
    )
    figures = np.zeros((3, 10, 2))
    for activation in range(3):
        out = folder / f"isa-{activation}"
        counted(scenes, out, method="isa", activation=activation + 1)
        table = pd.read_csv(out / "score" / "scores.csv")
        hits = table["overlap_hits"]
        figures[activation] = np.column_stack(
            [hits / table["labelled"], (table["detected"] - hits) / 10]
        )
    # The paper's best case picks each scene's activation by its labels.
    best = figures[(figures[..., 0] - 1e-6 * figures[..., 1]).argmax(0), np.arange(10)]
    for name, values in zip(("c1", "c2", "c3", "best case"), [*figures, best], strict=True):
        print("ISA {}: {:.1%} at {:.2f} false a minute".format(name, *values.mean(0)))


def cost(folder: Path, sounds: dict, lopo: Path, nights: Path) -> None:
    night = read_recordings(nights)[0]
    short = coughnet.simulate(
        out=folder / "short", design="night", minutes=48, coughs_per_scene=10, **sounds
    )
    floor = run([sys.executable, __file__, lopo, "--only-decode", night.file])
    model = ["--checkpoint", fold_checkpoints(lopo)[night.patient]]
    for name, options in (("model", model), ("isa", ["--method", "isa"])):
        brief, long = (
            run([*COUGHNET, "count", file, *options, "--out", folder / "timed", "--overwrite"])
            for file in (short.out / short.table["path"][0], night.file)
        )
        print(
            f"{name}: 8 h in {long.seconds:.0f} s, {long.seconds / floor.seconds:.1f} times the "
            f"{floor.seconds:.0f} s of decoding and mel frames; {long.peak_mb:.0f} MB at 8 h, "
            f"{brief.peak_mb:.0f} MB at 48 min"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lopo", type=Path, metavar="LOPO_DIR")
    parser.add_argument("--nights", type=int, default=6)
    parser.add_argument("--only-decode", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only_decode:
        return decode_and_mel(options.only_decode)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        gate_recall()
        coughs = cohort_coughs(folder / "coughs.csv", list(fold_checkpoints(options.lopo)))
        others = coughnet.prepare(
            "labelled", HOMES, most_unlabelled=0, out=folder / "others.csv"
        ).out
        sounds = {
            "coughs": coughs,
            "others": others,
            "rooms": DATA / "rooms",
            "backgrounds": room_tone(folder / "room.wav"),
        }
        nights = accuracy(folder, sounds, options.lopo, options.nights)
        quiet_night(folder, sounds, options.lopo)
        isa(folder, sounds)
        cost(folder, sounds, options.lopo, nights)


if __name__ == "__main__":
    main()
