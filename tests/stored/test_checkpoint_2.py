"""A checkpoint of format 2 must open whole, for good. Never rewrite `checkpoint2.ckpt`."""

from pathlib import Path

import pytest
import torch

import coughnet

STORED = Path(__file__).parent


def test_it_has_the_scores_and_the_card_of_the_one_that_it_was_saved_from():
    assert torch.load(STORED / "checkpoint2.ckpt", weights_only=True)["format_version"] == 2
    model = coughnet.load_model(STORED / "checkpoint2.ckpt")
    first = coughnet.load_model(STORED / "v1" / "generic.ckpt")
    waveforms = torch.randn(4, 8000) * torch.rand(4, 8000) ** 8
    assert model.score(waveforms) == pytest.approx(first.score(waveforms), abs=1e-6)
    assert model.card == first.card and model.card.warn_if_seen(["007", "008"])
