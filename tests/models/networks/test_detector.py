"""The detector's network, with its default settings and with those of the shipped file."""

import numpy as np
import pandas as pd
import pytest
import torch

import coughnet
from coughnet.models.networks.detector import running_mean

CONFIGS = ["detector", "detector-shipped"]


@pytest.mark.parametrize("frames", [1, 50, 400])
def test_the_running_mean_counts_only_frames_that_exist(frames):
    levels = torch.randn(1, 3, frames)
    expected = pd.DataFrame(levels[0].T.numpy()).rolling(128, 1, center=True).mean()
    assert running_mean(levels)[0].T.numpy() == pytest.approx(expected.to_numpy(), abs=1e-5)


@pytest.mark.parametrize("config", CONFIGS)
def test_nothing_beyond_its_reach_changes_a_step(config):
    model = coughnet.new_model(config).eval()
    quiet = np.random.default_rng(0).normal(0, 0.01, (1, 10 * 8000)).astype(np.float32)
    bang = quiet.copy()
    bang[0, 5 * 8000] = 100
    before, after = (model.step_finder().logits(audio)[0] for audio in (quiet, bang))
    changed_s = model.step_grid.times_s(quiet.size)[(before != after).any(1)]
    assert model.reach_s / 2 < np.abs(changed_s - 5).max() <= model.reach_s


@pytest.mark.parametrize("config", CONFIGS)
def test_the_recording_level_does_not_count(config):
    model = coughnet.new_model(config).eval()
    sound = np.random.default_rng(0).normal(0, 0.3, (1, 16000)) * np.linspace(0.1, 1, 16000)
    loud, faint = (model.step_finder().logits(gain * sound) for gain in (1, 0.01))
    assert faint == pytest.approx(loud, abs=1e-4)


@pytest.mark.parametrize("bands", [5, 21, 40])
def test_any_strides_fit_any_number_of_bands(bands):
    settings = {"model.bands": bands, "model.channels": [4, 4, 4], "model.band_strides": [3, 1, 2]}
    assert coughnet.new_model("detector", settings=settings).score(torch.zeros(2, 8000)).shape == (
        2,
    )


def test_each_block_needs_a_stride():
    with pytest.raises(coughnet.InputError, match="one stride for each block"):
        coughnet.new_model("detector", settings={"model.channels": [8, 8]})
