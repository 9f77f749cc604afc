"""Time and memory of two folds of one epoch, at the paper's size and at ten times that.

The audio is simulated, and the snippets overlap. The larger size needs 10 GB of scratch disk.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from measure import COUGHNET, run

import coughnet

PAPER_SNIPPETS, PATIENTS, MINUTES = 124_393, 28, 3


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        scenes = coughnet.simulate(
            out=folder, design="demo", people=PATIENTS, sessions=1, minutes=MINUTES
        ).table
        for count in (PAPER_SNIPPETS, 10 * PAPER_SNIPPETS):
            rows = scenes[["path", "patient"]].iloc[np.arange(count) % PATIENTS]
            starts, labels = rng.uniform(0, 60 * MINUTES - 1, count), rng.random(count) < 0.4
            rows.assign(start=starts.round(4), label=labels.astype(int)).to_csv(
                folder / "m.csv", index=False
            )
            lopo = [
                "lopo",
                folder / "m.csv",
                "--epochs",
                1,
                "--workers",
                2,
                "--patients",
                "sim01",
                "sim02",
            ]
            usage = run(
                [*COUGHNET, *lopo, "--out", folder / str(count)], COUGHNET_CACHE=folder / "cache"
            )
            fold = json.loads((folder / str(count) / "summary.json").read_text())["fold_seconds"]
            print(
                f"{count:9,} snippets: {usage.seconds:4.0f} s in all, {fold:4.0f} s a fold, "
                f"{usage.child_private_mb:.0f} MB private per worker"
            )


if __name__ == "__main__":
    main()
