"""What users stored with format version 1 must open whole, for good. Never rewrite `v1/`.

Its audio is synthetic, and `scores.json` holds what each checkpoint scored when it was saved.
"""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch

import coughnet
from coughnet.common.settings import load_config

STORED = Path(__file__).parent / "v1"
SCORES = json.loads((STORED / "scores.json").read_text())


@pytest.mark.parametrize("name", SCORES)
def test_a_checkpoint_scores_the_manifest_as_it_did(name, tmp_path, predictions):
    coughnet.evaluate(STORED / "snippets.csv", checkpoint=STORED / name, out=tmp_path)
    # A neighbour that is nearly as close as another may swap places with it on another CPU.
    assert list(predictions(tmp_path)["score"]) == pytest.approx(
        SCORES[name], abs=0.05 if "knn" in name else 1e-3
    )


def test_a_lopo_folder_is_compared_personalised_and_counted_with(tmp_path):
    run, manifest = STORED / "lopo", STORED / "snippets.csv"
    assert load_config(run / "config.yaml").training.epochs == 30
    fresh = coughnet.evaluate(manifest, checkpoint=STORED / "svm.ckpt", out=tmp_path / "a")
    assert coughnet.compare([run, fresh.out], out=tmp_path / "b").table["parameters"][0] == 22_049
    options = {"manifest": manifest, "events": STORED / "count", "curve": [0], "workers": 1}
    summary = coughnet.personalize(run, out=tmp_path / "c", **options).summary
    assert summary["patients"] == 2 and summary["events_assumed_for"] == []
    counted = coughnet.count(
        STORED / "recordings.csv", checkpoint=run, workers=1, out=tmp_path / "d"
    )
    assert counted.summary["recordings"] == 2


def test_a_count_folder_is_scored(tmp_path):
    summary = coughnet.score(STORED / "count", STORED / "recordings.csv", out=tmp_path).summary
    assert summary["labelled"] == 8 and summary["recall"] > 0.5


def test_a_checkpoint_knows_whom_it_did():
    card = coughnet.load_model(path := STORED / "lopo" / "folds" / "007" / "model.ckpt").card
    assert card.training_data == "known" and card.warn_if_seen(["007", "008"]) == ["008"]
    fresh = coughnet.new_model()
    fresh.load_state_dict(torch.load(path, weights_only=True)["state_dict"])
    assert fresh.card.training_data == "unknown"  # These weights carry no record of their own.
    card = coughnet.load_model("detector-1").card
    rows = pd.DataFrame({"patient": ["a", "b"], "content": [card.trained_files[0], 1]})
    assert card.knows(rows) == ["a"]
