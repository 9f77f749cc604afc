"""Time and memory of two folds of one epoch, at the paper's size and at ten times that.

The audio is simulated, and the snippets overlap. The larger size needs 10 GB of scratch disk.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from measure import checkouts, coughnet_of, run

import coughnet

PAPER_SNIPPETS, PATIENTS, MINUTES = 124_393, 28, 3


def two_folds(checkout: Path, folder: Path) -> str:
    lopo = ["lopo", folder / "m.csv", "--epochs", 1, "--workers", 2, "--patients", "sim01", "sim02"]
    with tempfile.TemporaryDirectory(dir=folder) as name:
        out = Path(name, "run")
        usage = run([*coughnet_of(checkout), *lopo, "--out", out], COUGHNET_CACHE=Path(name, "c"))
        fold = json.loads((out / "summary.json").read_text())["fold_seconds"]
    return (
        f"{usage.seconds:4.0f} s in all, {fold:4.0f} s a fold; private memory "
        f"{usage.worker_private_mb:.0f} MB per worker, {usage.private_mb:.0f} MB in the command"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--old", type=Path, help="A checkout of the release to compare with.")
    parser.add_argument("--times", type=float, nargs="+", default=[1, 10], help="The paper's size.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        scenes = coughnet.simulate(
            out=folder, design="demo", people=PATIENTS, sessions=1, minutes=MINUTES
        ).table
        for count in (round(times * PAPER_SNIPPETS) for times in options.times):
            rows = scenes[["path", "patient"]].iloc[np.arange(count) % PATIENTS]
            starts, labels = rng.uniform(0, 60 * MINUTES - 1, count), rng.random(count) < 0.4
            rows.assign(start=starts.round(4), label=labels.astype(int)).to_csv(
                folder / "m.csv", index=False
            )
            for release, checkout in checkouts(options.old).items():
                print(f"{release:5}{count:9,} snippets: {two_folds(checkout, folder)}", flush=True)


if __name__ == "__main__":
    main()
