"""`coughnet lopo --model cnn` against Keras: whole processes, the same folds, equal epochs.

Keras is handed finished features. coughnet starts with an empty cache and also writes its report.
With --old, another release of coughnet takes the place of Keras.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import COUGHNET, DATA, checkouts, coughnet_of, run

from coughnet.data.cohort import open_cohort
from coughnet.data.extraction import extract
from coughnet.features.logmel import LogMel
from coughnet.metrics.classification import auc

HERE = Path(__file__).parent


def keras_python(folder: Path) -> Path:
    """TensorFlow gets an environment of its own."""
    if not (folder / "bin" / "python").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "-q", "tensorflow-cpu"], check=True)
    return folder / "bin" / "python"


def against_release(old: Path, lopo: list[object], folder: Path) -> None:
    for turn in range(2):
        for name, checkout in checkouts(old).items():
            out = folder / f"{name}{turn}"
            usage = run(
                [*coughnet_of(checkout), *lopo, "--out", out], COUGHNET_CACHE=f"{out}-cache"
            )
            area = json.loads((out / "summary.json").read_text())["mean_auc"]
            times = f"{usage.seconds:6.1f} s {usage.cpu_seconds:6.1f} CPU s"
            print(f"{name:5}{times}  mean AUC {area:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--manifest", type=Path, default=DATA / "homes" / "snippets.csv")
    parser.add_argument("--epochs", type=int, default=80)
    parser.add_argument("--patients", type=int, default=4, help="How many folds to run.")
    parser.add_argument("--precision", default="auto", help="32-true is that of most laptops.")
    parser.add_argument("--keras-env", type=Path, default=HERE.parent / ".venv-keras")
    parser.add_argument("--old", type=Path, help="A checkout of the release to compare with.")
    options = parser.parse_args()
    cohort = open_cohort(options.manifest)
    examples, patients = extract(cohort, LogMel()), cohort.patients[: options.patients]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        arrays = {"labels": examples.labels, "patients": examples.patients.astype(str)}
        np.savez(folder / "in.npz", mels=examples.features().numpy(), **arrays)
        lopo = ["lopo", options.manifest, "--epochs", options.epochs, "--patients", *patients]
        lopo += ["--compute.accelerator", "cpu", "--compute.precision", options.precision]
        if options.old:
            return against_release(options.old, lopo, folder)
        python = keras_python(options.keras_env)
        ours = run([*COUGHNET, *lopo, "--out", folder / "run"], COUGHNET_CACHE=folder / "cache")
        arguments = [folder / "in.npz", options.epochs, folder / "out.npz", *patients]
        theirs = run([python, HERE / "keras_lopo.py", *arguments], TF_CPP_MIN_LOG_LEVEL=3)
        scores = np.load(folder / "out.npz")
        areas = {
            "coughnet": json.loads((folder / "run" / "summary.json").read_text())["mean_auc"],
            "Keras": np.mean(
                [auc(examples.labels[examples.patients == p], scores[p]) for p in patients]
            ),
        }
    passes = (
        sum(0.9 * (examples.patients != patient).sum() for patient in patients) * options.epochs
    )
    for (name, area), usage in zip(areas.items(), (ours, theirs), strict=True):
        print(
            f"{name:9}{usage.seconds:7.0f} s {passes / usage.seconds:7.0f} snippets/s  "
            f"mean AUC {area:.3f}  largest process {usage.peak_mb:.0f} MB"
        )
    print(f"coughnet is {theirs.seconds / ours.seconds:.1f} times as fast.")


if __name__ == "__main__":
    main()
