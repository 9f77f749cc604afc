"""Augmentation reads beyond a snippet, and must never reach audio that is held out."""

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch

from coughnet.common.settings import load_config
from coughnet.data.dataset import Sources
from coughnet.data.leakage import MARGIN_S
from coughnet.data.sources import open_manifest
from coughnet.data.splits import fold_without, make_folds
from coughnet.data.tasks import Task
from coughnet.features.logmel import LogMel
from coughnet.models.registry import build_model
from coughnet.personalization.patient_data import CohortData
from coughnet.personalization.rounds import halves, single_round


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """One recording, with a snippet every 1.1 s."""
    folder = tmp_path_factory.mktemp("dense")
    soundfile.write(folder / "a.wav", np.random.default_rng(0).normal(0, 0.1, 45 * 8000), 8000)
    table = {"path": "a.wav", "start": np.arange(40) * 1.1, "label": [0, 1] * 20, "patient": "a"}
    pd.DataFrame(table).to_csv(folder / "snippets.csv", index=False)
    return open_manifest(folder / "snippets.csv")


def gap_s(copies, held):
    """From the edge of what the copies were made from to the nearest held-out snippet."""
    assert len(copies) and len(held)
    return (
        np.abs(copies["start"].to_numpy()[:, None] - held["start"].to_numpy()).min() - 1 - MARGIN_S
    )


@pytest.mark.parametrize(
    "protocol", [{}, {"holdout_per_class": 3}, {"folds": 8, "fold_by": "snippet"}]
)
def test_no_copy_reaches_a_validation_or_test_snippet(protocol, source):
    config, rows = (
        load_config("cnn", {"augment.copies": 1, "protocol": protocol}),
        source.cohort.rows,
    )
    fold = fold_without(rows, (), config.protocol, 0)
    if "folds" in protocol:
        fold = make_folds(rows, config.protocol, 0)[0]
    split = Sources(source, config, Task(LogMel()), False).dataset(torch.device("cpu")).split(fold)
    copies = split.train.rows[split.train.rows["origin"].duplicated()]
    assert gap_s(copies, pd.concat([split.validation.rows, split.test.rows])) >= 0


def test_nor_the_test_side_or_the_other_half_in_fine_tuning(source):
    config = load_config("cnn", {"finetune.gap_s": 0, "finetune.augment.copies": 1})
    data = CohortData(source, build_model(config.model), config).of("a")
    split = single_round(data.rows, 1.0)
    adapting = data.with_copies([split], 100, config, "cpu", 1).take(split.adapt)
    assert gap_s(adapting.copies.rows, data.rows.iloc[split.test]) >= 0
    sides = halves(adapting.rows, 1.0)
    for held in (sides, ~sides):
        assert gap_s(adapting.without(held).copies.rows, adapting.rows[held]) >= 0


def test_nor_the_surroundings_with_which_a_detector_learns_a_snippet(source):
    config = load_config("detector", {"finetune.gap_s": 0})
    data = CohortData(source, build_model(config.model), config).of("a")
    heard = data.learnt.features()
    assert heard.shape[1] == 178 and np.allclose(heard[:, 40:138], data.plain.features(), atol=1e-4)
    held = np.arange(40) == 20
    assert set(range(40)) - set(data.without(held).learnt.rows["origin"]) == {19, 20, 21}
    split = single_round(data.rows, data.duration_s)
    assert split.test.min() - split.adapt.max() == 2
