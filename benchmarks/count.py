"""The speed of `count` on a clip, on hours of talk and on quiet nights. The releases take turns."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import soxr
from measure import DATA, checkouts, coughnet_of, run

from coughnet.audio.folders import audio_files
from coughnet.audio.stream import read

RATE = 16000
SOUND_EVERY_S = 300


def talk(path: Path, voices: np.ndarray, hours: float) -> Path:
    """The voices again and again."""
    with soundfile.SoundFile(path, "w", RATE, 1) as out:
        for first in range(0, size := round(hours * 3600 * RATE), len(voices)):
            out.write(voices[: size - first])
    return path


def quiet_nights(folder: Path, voices: np.ndarray, nights: int, hours: float) -> Path:
    """Simulated, as 16-bit WAV: steady hiss, and two seconds of talk every five minutes."""
    rng = np.random.default_rng(0)
    hiss = rng.normal(0, 0.001, SOUND_EVERY_S * RATE).astype(np.float32)
    folder.mkdir()
    for night in range(nights):
        with soundfile.SoundFile(folder / f"{night}.wav", "w", RATE, 1) as out:
            for _ in range(round(hours * 3600 / SOUND_EVERY_S)):
                piece, at = hiss.copy(), rng.integers(len(hiss) - 2 * RATE)
                piece[at:][: 2 * RATE] += 0.3 * voices[at % len(voices) :][: 2 * RATE]
                out.write((piece * 32767).astype(np.int16))
    return folder


def decoding_cpu_seconds(source: Path) -> float:
    """The limit: soundfile and soxr alone, in a process that has started already."""
    began = time.process_time()
    for file in sorted(source.iterdir()) if source.is_dir() else [source]:
        resampler = soxr.ResampleStream(RATE, 8000, 1)
        for block in soundfile.blocks(file, 1 << 16, dtype="float32"):
            resampler.resample_chunk(block)
    return time.process_time() - began


def compare(job: str, source: Path, old: Path | None, repeats: int) -> None:
    usages, coughs = {name: [] for name in checkouts(old)}, {}
    for _ in range(repeats):
        for release, checkout in checkouts(old).items():
            with tempfile.TemporaryDirectory() as out:
                usages[release].append(run([*coughnet_of(checkout), "count", source, "--out", out]))
                coughs[release] = len(Path(out, "events.csv").read_text().splitlines()) - 1
    limit, seconds = decoding_cpu_seconds(source), {}
    print(f"{job}; decoding and resampling alone take {limit:.1f} CPU s")
    for release, each in usages.items():
        seconds[release] = statistics.median(usage.seconds for usage in each)
        cpu_seconds = statistics.median(usage.cpu_seconds for usage in each)
        over = f", {cpu_seconds / limit:.1f} times the decoding" if limit > 0.1 else ""
        print(
            f"  {release:5}{seconds[release]:6.1f} s, {cpu_seconds:.1f} CPU s{over}, "
            f"{max(usage.peak_mb for usage in each):.0f} MB, {coughs[release]} coughs"
        )
    if old:
        print(f"  {seconds['old'] / seconds['this']:.2f} times as fast")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--old", type=Path, help="A checkout of the release to compare with.")
    parser.add_argument("--talk-hours", type=float, default=4)
    parser.add_argument("--nights", type=int, default=4, help="Each takes 0.9 GB for a while.")
    parser.add_argument("--night-hours", type=float, default=8)
    parser.add_argument("--repeats", type=int, nargs=3, default=[5, 2, 1], help="For each job.")
    options = parser.parse_args()
    voices = np.concatenate([read(file, RATE) for file in audio_files(DATA / "voices" / "test")])
    voices, old, repeats = voices.clip(-1, 1), options.old, options.repeats
    with tempfile.TemporaryDirectory() as name:
        clip = Path(name, "clip.wav")
        soundfile.write(clip, read(min(DATA.glob("homes/audio/*.ogg")), RATE)[: 10 * RATE], RATE)
        compare("A clip of 10 s", clip, old, repeats[0])
        long = talk(Path(name, "talk.flac"), voices, options.talk_hours)
        compare(f"{options.talk_hours:g} h of talk in FLAC", long, old, repeats[1])
        nights = quiet_nights(Path(name, "nights"), voices, options.nights, options.night_hours)
        compare(
            f"{options.nights} quiet nights of {options.night_hours:g} h", nights, old, repeats[2]
        )


if __name__ == "__main__":
    main()
