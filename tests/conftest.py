import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile

RATE = 8000


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["COUGHNET_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("COUGHNET_SHARED", Path(__file__).parents[2] / "shared"))
    if not folder.is_dir():
        pytest.skip("the public recordings are absent; point COUGHNET_SHARED at them")
    return folder


def toy_second(rng, cough):
    """A decaying noise burst with a voiced tail, or a hum, over faint noise."""
    time = np.arange(RATE) / RATE - rng.uniform(0.05, 0.4)
    if cough:
        voiced = np.sin(2 * np.pi * rng.uniform(200, 300) * time)
        sound = rng.normal(size=RATE) * np.exp(-np.abs(time) / 0.05)
        sound += 0.4 * voiced * np.exp(-(((time - 0.25) / 0.04) ** 2))
    else:
        sound = np.sin(2 * np.pi * rng.uniform(150, 1500) * time) * (time < rng.uniform(0.2, 0.6))
    return rng.uniform(0.1, 0.2) * sound * (time >= 0) + rng.normal(0, 0.002, RATE)


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """A toy manifest: 4 patients, 2 sessions each, of 6 coughs and 10 other sounds."""
    folder = tmp_path_factory.mktemp("cohort")
    rng = np.random.default_rng(0)
    rows = []
    for patient in ("007", "anna", "P3", "P4"):
        for session in ("night1", "night2"):
            labels = rng.permutation([1] * 6 + [0] * 10)
            name = f"{patient}-{session}.wav"
            seconds = [toy_second(rng, label) for label in labels]
            soundfile.write(folder / name, np.concatenate(seconds), RATE)
            rows += [(name, start, label, patient, session) for start, label in enumerate(labels)]
    table = pd.DataFrame(rows, columns=["path", "start", "label", "patient", "session"])
    table.to_csv(folder / "snippets.csv", index=False)
    return folder / "snippets.csv"
