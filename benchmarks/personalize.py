"""`personalize` with its defaults on one worker, with only the snippets' log-mels in the cache.

By default, 1,500 snippets of the benchmark cohort are dealt to three made-up patients, each of
whom is several real ones. With --paper, each has the paper's 4,443 snippets, cut from the same
recordings a little earlier or later; only time and cache mean anything then. Both releases
personalise the very same fold models.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import DATA, checkouts, coughnet_of, run

PATIENTS, USUAL_EACH, PAPER_EACH = 3, 500, 124_393 // 28


def write_manifest(path: Path, each: int) -> None:
    table = pd.read_csv(DATA / "homes" / "snippets.csv")
    table["path"] = [DATA / "homes" / name for name in table["path"]]
    groups, rng, parts = pd.factorize(table["patient"])[0] % PATIENTS, np.random.default_rng(0), []
    for group in range(PATIENTS):
        rows = table[groups == group].assign(patient=f"p{group}")
        rows = rows.iloc[np.arange(each) % len(rows)]
        shifts = rows.index.duplicated() * rng.uniform(-0.05, 0.05, each)
        parts.append(rows.assign(start=(rows["start"] + shifts).abs().round(4)))
    pd.concat(parts).to_csv(path, index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--old", type=Path, help="A checkout of the release to compare with.")
    parser.add_argument("--paper", action="store_true")
    parser.add_argument("--patients", type=int, default=PATIENTS, help="How many to personalise.")
    parser.add_argument("--epochs", type=int, default=40, help="Of the generic models.")
    options = parser.parse_args()
    releases = checkouts(options.old)
    with tempfile.TemporaryDirectory() as name:
        folder, patients = Path(name), [f"p{number}" for number in range(options.patients)]
        write_manifest(folder / "m.csv", PAPER_EACH if options.paper else USUAL_EACH)
        lopo = ["lopo", folder / "m.csv", "--epochs", options.epochs, "--patients", *patients]
        command = [*coughnet_of(next(iter(releases.values()))), *lopo, "--workers", 1]
        run([*command, "--out", folder / "lopo"], COUGHNET_CACHE=folder / "cache")
        for release, checkout in releases.items():
            out, cache = folder / release, folder / f"{release}-cache"
            scoring = ["evaluate", folder / "m.csv", "--checkpoint", folder / "lopo/folds/p0"]
            run([*coughnet_of(checkout), *scoring, "--out", f"{out}-warm"], COUGHNET_CACHE=cache)
            words = ["personalize", folder / "lopo", "--workers", 1, "--out", out]
            usage = run([*coughnet_of(checkout), *words], COUGHNET_CACHE=cache)
            summary = json.loads((out / "summary.json").read_text())
            megabytes = sum(file.stat().st_size for file in cache.rglob("*")) / 1e6
            areas = {key[9:]: round(summary[key], 4) for key in summary if key[:9] == "mean_auc_"}
            gains = pd.read_csv(out / "learning_curve.csv").set_index("coughs")["gain"]
            print(
                f"{release:5}{usage.seconds:5.0f} s {usage.cpu_seconds:5.0f} CPU s, "
                f"cache {megabytes:.0f} MB\n  mean AUC {areas}\n  curve {gains.round(4).to_dict()}",
                flush=True,
            )


if __name__ == "__main__":
    main()
