import functools
import gc
import os
import shutil
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
from hypothesis import settings

import coughnet
from coughnet.detection.findings import Detection, Findings
from coughnet.formats.recordings import Recording
from coughnet.formats.start_times.zones import Zones
from coughnet.study.files import CountedFile
from coughnet.study.findings import write_findings
from coughnet.study.tables import write_tables

RATE = 8000

# The tests compare with a CPU's exact results, so they and their subprocesses see no real GPU.
os.environ["CUDA_VISIBLE_DEVICES"] = ""
torch.backends.mps.is_available = functools.cache(lambda: False)
# On any CPU, `auto` precision is then float32. A test of bf16 asks for it by name.
torch.cpu._is_avx512_bf16_supported = lambda: False
torch.set_num_threads(1)
gc.set_threshold(100_000)  # As the command line does, since it shortens imports.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["COUGHNET_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def shared():
    """Find one part of the public files, or skip the test if that part is absent."""
    top = Path(os.environ.get("COUGHNET_SHARED", Path(__file__).parents[2] / "shared"))

    def part(name):
        if not (top / name).exists():
            pytest.skip(f"needs {name}; point COUGHNET_SHARED at a folder that has it")
        return top / name

    return part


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


@pytest.fixture(scope="session")
def edited(cohort, tmp_path_factory):
    """Write a changed copy of the toy manifest."""

    def write(change):
        table = pd.read_csv(cohort, dtype={"patient": str})
        table["path"] = [str(cohort.parent / name) for name in table["path"]]
        path = tmp_path_factory.mktemp("edited") / "snippets.csv"
        change(table).to_csv(path, index=False)
        return path

    return write


@pytest.fixture(scope="session")
def study(cohort, tmp_path_factory):
    """A finished leave-one-patient-out run on the toy cohort."""
    return coughnet.lopo(cohort, out=tmp_path_factory.mktemp("study"), epochs=12, workers=1)


@pytest.fixture(scope="session")
def checkpoint(study):
    """The model that never saw patient 007."""
    return study.out / "folds" / "007" / "model.ckpt"


@pytest.fixture(scope="session")
def predictions():
    return lambda folder: pd.read_csv(Path(folder) / "predictions.csv", dtype={"patient": str})


@pytest.fixture(scope="session")
def scenes(tmp_path_factory):
    """Simulated recordings with labels: 3 patients, 2 nights each."""
    out = tmp_path_factory.mktemp("scenes")
    return coughnet.simulate(out=out, design="demo", people=3).out / "recordings.csv"


@pytest.fixture(scope="session")
def scene_snippets(scenes):
    return coughnet.prepare("labelled", scenes, out=scenes.parent / "snippets.csv").out


@pytest.fixture(scope="session")
def scene_model(scene_snippets, tmp_path_factory):
    """A network that knows the simulated sounds."""
    out = tmp_path_factory.mktemp("scene_model")
    return coughnet.train(scene_snippets, out=out, epochs=40).out / "model.ckpt"


@pytest.fixture(scope="session")
def count_of():
    """Write a count's folder from made-up findings, with no audio and no model.

    Each file is `(patient, start as text or None, seconds, onsets of its coughs)`. The gate passes
    every hundredth second, unless the onsets are None: that is a dead microphone.
    """

    def write(folder, files, home=None, recorder=None):
        counted = []
        for number, (patient, start, seconds, onsets) in enumerate(files):
            when, name = start and datetime.fromisoformat(start), f"f{number}.wav"
            recording = Recording(folder / name, name, patient, "", None, when, "manifest")
            coughs = [Detection(at, at + 0.3, 0.9, -20, 1.0) for at in onsets or []]
            found = Findings(
                seconds, coughs, [], [] if onsets is None else [*range(0, seconds, 100)]
            )
            stored = write_findings(folder, f"f{number}", f"{number:016}", "", found)
            counted.append(CountedFile(recording, name, stored, 0.5))
        return write_tables(folder, counted, Zones.named(home, recorder))

    return write


@pytest.fixture(scope="session")
def own_tracks(tmp_path_factory):
    """A manifest that gives copies of a count's tracks as a person's labels."""

    def write(count):
        folder = tmp_path_factory.mktemp("own_tracks")
        shutil.copytree(count / "labels", folder / "labels")
        table = pd.read_csv(count / "recordings.csv", dtype=str)[["path", "patient", "labels"]]
        table["path"] = [(count / path).resolve() for path in table["path"]]
        table.to_csv(folder / "recordings.csv", index=False)
        return folder / "recordings.csv"

    return write
