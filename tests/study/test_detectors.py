"""A study that is counted with a user's own class."""

import pytest
import torch
from torch import nn

import coughnet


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
    cards.record("007/20260714_220000.wav")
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
