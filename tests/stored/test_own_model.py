"""A study that release 334a75c began with a user's own model goes on. Never rewrite it.

`study2_own_model/` counted the synthetic cards of `study1/`. It has one corrected track and kept
snippets. Its detector's id covers that release's code and torch's version.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import soundfile
import torch
from torch import nn

import coughnet

STORED = Path(__file__).parent
STUDY = STORED / "study2_own_model"


class Loudness(coughnet.MelNetwork):
    name = "stored-loudness"
    gain = 1.0

    def __init__(self, width: int = 4) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.convolution = nn.Conv1d(20, width, 9)
        self.output = nn.Linear(width, 1)

    def logits(self, mels):
        pooled = self.convolution(mels.transpose(1, 2)).relu().amax(2)
        return self.gain * self.output(pooled).squeeze(1)


@pytest.fixture(autouse=True)
def opened(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STUDY, tmp_path / "study"))
    shutil.copytree(STORED / "study1" / "cards", "cards")
    monkeypatch.setattr("coughnet.report.counts.write_count_report", lambda *_: None)


def count(**options):
    usual = {"checkpoint": "model.ckpt", "recorded_at": "auto", "workers": 1, "out": "count"}
    return coughnet.count("cards", **usual | options).summary


def add_night(day):
    samples, rate = soundfile.read(STORED / "study1/cards/007/20260315_230000.flac")
    soundfile.write(f"cards/008/202603{day}_230000.wav", (1 - day / 100) * samples, rate)


def delete_audio():
    for file in Path("cards").glob("*/*.flac"):
        file.unlink()


def assert_old_nights_unchanged():
    for name in ("events", "bouts", "hourly", "nights", "night_hours"):
        stored, now = (pd.read_csv(top / "count" / f"{name}.csv") for top in (STUDY, Path()))
        stored = stored.drop(columns="deleted_files", errors="ignore")
        pd.testing.assert_frame_equal(now[stored.columns].head(len(stored)), stored)


def test_it_goes_on_under_this_release_and_then_under_another_torch(monkeypatch):
    summary = count()
    assert (summary["newly_counted"], summary["corrected_tracks"]) == (0, 1)
    add_night(15)
    assert count()["newly_counted"] == 1
    # Another torch has another version and other private attributes, and rounds otherwise.
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("9.0.0"))
    monkeypatch.setattr(Loudness, "_added_later", 1, raising=False)
    monkeypatch.setattr(Loudness, "gain", 1.00001)
    add_night(16)
    assert count()["newly_counted"] == 1
    assert_old_nights_unchanged()
    for file in STUDY.glob("count/findings/*"):
        assert file.read_bytes() == file.relative_to(STUDY).read_bytes()


def test_it_goes_on_with_a_warning_if_only_its_snippets_are_left(caplog):
    delete_audio()
    add_night(15)
    assert count()["newly_counted"] == 1
    assert "known only by its name, method and threshold" in caplog.text
    assert_old_nights_unchanged()


@pytest.mark.parametrize("lost", ["summary.json", "study.json"])
def test_it_goes_on_after_an_interruption_or_without_its_index(lost):
    Path("count", lost).unlink()
    assert count()["newly_counted"] == 0
    assert_old_nights_unchanged()


@pytest.mark.parametrize("audio", [True, False])
@pytest.mark.parametrize(
    "other", [{"operating_point": "0.51"}, {"method": "seconds"}, {"checkpoint": None}]
)
def test_another_detector_is_refused(other, audio):
    if not audio:
        delete_audio()
    with pytest.raises(coughnet.InputError, match="another model, method or threshold"):
        count(**other)
    assert count()["newly_counted"] == 0


@pytest.mark.parametrize("upgraded", [False, True])
def test_an_edited_model_is_refused(monkeypatch, upgraded):
    if upgraded:
        count()
    with monkeypatch.context() as patch, pytest.raises(coughnet.InputError, match="was edited"):
        patch.setattr(Loudness, "gain", 0.8)
        count()
    assert count()["newly_counted"] == 0
