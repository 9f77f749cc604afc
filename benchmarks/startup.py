"""Counting a 10 s clip, which is nearly all start-up. The releases take turns."""

import argparse
import statistics
import tempfile
from pathlib import Path

import soundfile
from measure import DATA, checkouts, coughnet_of, run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--old", type=Path, help="A checkout of the release to compare with.")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    usages = {name: [] for name in checkouts(options.old)}
    with tempfile.TemporaryDirectory() as name:
        clip = Path(name, "clip.wav")
        samples, rate = soundfile.read(min((DATA / "homes" / "audio").glob("*.ogg")))
        soundfile.write(clip, samples[: 10 * rate], rate)
        for turn in range(options.repeats):
            for release, checkout in checkouts(options.old).items():
                count = ["count", clip, "--out", Path(name, f"{release}{turn}")]
                usages[release].append(run([*coughnet_of(checkout), *count]))
    for release, each in usages.items():
        seconds = statistics.median(usage.seconds for usage in each)
        cpu_seconds = statistics.median(usage.cpu_seconds for usage in each)
        print(f"{release:5}{seconds:6.1f} s {cpu_seconds:6.1f} CPU s")


if __name__ == "__main__":
    main()
