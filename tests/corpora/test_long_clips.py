import numpy as np
import pandas as pd
import pytest
import soundfile

import coughnet
from coughnet.data.cohort import check_clip_length, open_cohort

COUGHS, PARTNER, KNOCKS = [10, 11, 12.5, 58], 42, [2, 7.5, 20, 22, 30, 39]


def write_bursts(path, seconds, onsets):
    rng = np.random.default_rng(0)
    sound = rng.normal(0, 0.001, seconds * 8000)
    for onset in onsets:
        sound[round(onset * 8000) :][:2000] += rng.normal(0, 0.2, 2000) * np.geomspace(
            1, 0.01, 2000
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, sound, 8000)


@pytest.fixture
def night(tmp_path):
    write_bursts(tmp_path / "p" / "a.wav", 60, [*COUGHS, PARTNER, *KNOCKS])
    lines = [f"{at}\t{at + 0.3}\tcough\n" for at in COUGHS]
    (tmp_path / "p" / "a.txt").write_text("".join(lines) + f"{PARTNER}\t{PARTNER + 0.3}\tpartner")
    return tmp_path


def test_long_clips_hold_coughs_or_none_and_neither_overlap_nor_run_past_the_end(night):
    manifest = coughnet.prepare("labelled", night, duration_s=5, out=night / "s.csv").out
    table = pd.read_csv(manifest)
    assert list(table["onset"]) == pytest.approx([2, 10, 20, 30, 58], abs=0.05)
    assert list(table["label"]) == [0, 1, 0, 0, 1] and table["start"].iloc[-1] == 55
    with pytest.raises(coughnet.InputError, match="clips of 5 s, but this model listens to 1 s"):
        coughnet.train(manifest, model="svm", out=night / "out")


def test_a_five_second_file_is_one_clip(tmp_path):
    write_bursts(tmp_path / "in" / "p" / "cough" / "a.wav", 5, [1.5, 3, 4.2])
    write_bursts(tmp_path / "in" / "p" / "door" / "b.wav", 5, [2, 4])
    out = coughnet.prepare("folders", tmp_path / "in", duration_s=5, out=tmp_path / "s.csv").out
    assert pd.read_csv(out)[["start", "label"]].to_numpy().tolist() == [[0, 1], [0, 0]]


def test_a_long_model_on_one_second_labels_is_warned_of(night, caplog):
    cohort = open_cohort(coughnet.prepare("labelled", night, out=night / "s.csv").out)
    check_clip_length(cohort, 1)
    assert "also hold a cough" not in caplog.text
    check_clip_length(cohort, 5)
    assert "so 1 of the other sounds" in caplog.text
