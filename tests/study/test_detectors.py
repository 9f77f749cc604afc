"""A study keeps its detector, whether that is shipped or a user's own class."""

import shutil

import pytest
import torch
from torch import nn

import coughnet
from coughnet.common import files
from coughnet.common.hashing import digest
from coughnet.study import counting, detectors

NIGHT, NEXT = "20260714_220000.wav", "20260715_220000.wav"


class Own(coughnet.MelNetwork):
    name = "study-own"
    offset, noise = 0.0, 0.0

    def __init__(self) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.output = nn.Linear(20, 1)

    def logits(self, mels):
        return self.output(mels.mean(1)).squeeze(1) + self.offset + self.noise * torch.rand(1)


@pytest.fixture
def own(cards):
    cards.model = cards.top / "own.ckpt"
    coughnet.save_model(coughnet.new_model("study-own"), cards.model)
    cards.record(f"007/{NIGHT}")
    return cards


def test_only_an_edit_that_changes_the_output_is_refused(own, monkeypatch):
    own.count()
    monkeypatch.setattr(Own, "offset", 1e-5)
    assert own.count()["newly_counted"] == 0
    monkeypatch.setattr(Own, "offset", 0.5)
    with pytest.raises(coughnet.InputError, match="the model's code was edited"):
        own.count()
    assert [own.count(overwrite=each)["newly_counted"] for each in (True, False)] == [1, 0]


def test_other_weights_are_refused(own):
    own.count()
    model = coughnet.load_model(own.model)
    nn.init.constant_(model.output.bias, 3)
    coughnet.save_model(model, own.model)
    with pytest.raises(coughnet.InputError, match="another model, method or threshold"):
        own.count()


def test_a_model_with_random_output_goes_on(own, monkeypatch):
    monkeypatch.setattr(Own, "noise", 1.0)
    assert [own.count()["newly_counted"] for _ in range(2)] == [1, 0]


def test_a_study_goes_on_with_the_shipped_model_that_began_it(cards, monkeypatch):
    (package := cards.top / "package" / "checkpoints").mkdir(parents=True)
    shutil.copytree(files.shipped("configs"), package.with_name("configs"))
    monkeypatch.setattr(files, "_PACKAGE", package.parent)
    shutil.copy(cards.model, package / "detector.ckpt")
    cards.record(f"007/{NIGHT}")
    cards.count(checkpoint=None)
    (package / "detector.ckpt").rename(package / "detector-1.ckpt")
    shutil.copy(cards.model.parents[3] / "generic.ckpt", package / "detector.ckpt")
    cards.record(f"007/{NEXT}", 2)
    result = coughnet.count(cards.cards, recorded_at="auto", workers=1, out=cards.out)
    assert "the shipped detector-1.ckpt" in result.message
    assert (result.summary["newly_counted"], cards.coughs()) == (1, [4, 2])
    assert cards.count(checkpoint=package / "detector.ckpt")["newly_counted"] == 0
    with pytest.raises(coughnet.InputError, match=r"another model.* code was edited"):
        cards.count(checkpoint=None, operating_point="0.9")
    anew = cards.count(checkpoint=None, overwrite=True)
    assert (anew["shipped_checkpoint"], anew["model"]) == ("detector.ckpt", "generic")


def test_each_old_id_of_a_lopo_folder_goes_to_its_own_patients_model(cards, monkeypatch):
    monkeypatch.setattr("coughnet.models.registry.is_built_in", lambda _: False)
    cards.model = cards.model.parents[2]
    cards.record(f"007/{NIGHT}"), cards.record(f"008/{NIGHT}", 2)
    with monkeypatch.context() as patch:  # An earlier release had other ids, and kept no outputs.
        patch.setattr(detectors, "digest", lambda *parts: digest("old", *parts))
        patch.setattr(counting, "require_same_outputs", lambda *_: None)
        cards.count(operating_point="0.5")
    assert cards.count(cards.cards / "008", operating_point="0.5")["newly_counted"] == 0
    assert cards.count(operating_point="0.5")["newly_counted"] == 0


@pytest.fixture
def models(cards):
    """A folder with patient 007's own model, as `finetune` leaves it under any name."""
    (run := cards.top / "models" / "first-try").mkdir(parents=True)
    shutil.copy(cards.model, run / "model.ckpt")
    (run / "summary.json").write_text('{"kind": "finetune", "format_version": 1, "patient": "007"}')
    cards.record(f"007/{NIGHT}"), cards.record(f"008/{NIGHT}", 2)
    return run.parent


def test_each_patient_is_counted_by_their_own_model_or_the_shipped_one(cards, models):
    shutil.copy(cards.model, models / "7.ckpt")
    summary = cards.count(checkpoint=models)
    assert summary["own_models"] == ["007"] and summary["unused_models"] == [str(models / "7.ckpt")]
    for name in ("recordings", "nights"):
        assert list(cards.table(name)["model"]) == ["first-try/model.ckpt", "shipped detector.ckpt"]
    assert cards.count(checkpoint=None)["newly_counted"] == 0
    (models / "7.ckpt").rename(models / "007.ckpt")
    with pytest.raises(coughnet.InputError, match="both models of patient 007"):
        cards.count(checkpoint=models)
    with pytest.raises(coughnet.InputError, match="holds no model of these patients"):
        cards.count(checkpoint=cards.cards)
    shutil.rmtree(models), models.mkdir()
    assert cards.count(checkpoint=None)["new_models"] == ["007: shipped detector.ckpt"]


def test_a_new_model_counts_all_of_its_patients_nights_or_none(cards, models, scanned):
    cards.record(f"007/{NEXT}", 3)
    cards.count(checkpoint=None, keep_snippets=2)
    cards.correct(f"007/{NEXT}")
    summary = cards.count(checkpoint=models)
    assert (summary["newly_counted"], summary["new_models"]) == (2, ["007: first-try/model.ckpt"])
    assert cards.coughs()[:2] == [4, 1] and not cards.count(checkpoint=None)["new_models"]
    (cards.cards / "008" / NIGHT).unlink()
    shutil.copy(cards.model, models / "008.ckpt")
    with pytest.raises(coughnet.InputError, match="may not mix two models"):
        cards.count(checkpoint=models)
    (models / "008.ckpt").unlink()
    assert cards.count(checkpoint=models)["recordings"] == 3 and len(scanned) == 5
