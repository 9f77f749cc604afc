"""What must hold for every model, through the same commands."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

import coughnet

QUICK = {
    "cnn": {},
    "rnn": {},
    "generic-solo": {
        "augment.copies": 3,
        "model.channels": [4, 8, 8, 8],
        "model.width": 8,
        "training.batch_size": 16,
    },
    "detector": {
        "model.channels": [8, 8, 8, 8],
        "model.width": 16,
        "model.dilations": [1, 2, 4],
        "crops.per_epoch": 160,
        "crops.label_every": 100,
        "training.batch_size": 8,
        "training.learning_rate": 0.01,
    },
    "svm": {},
    "knn": {"model.patience": 2},
    "hmm": {},
    "xgboost": {"model.trees": 20},
}


def one_fold(manifest, model, out):
    settings = QUICK[model] | {"compute.accelerator": "cpu", "compute.precision": "32-true"}
    options = {"patients": ["007"], "epochs": 8, "workers": 1, "settings": settings}
    return coughnet.lopo(manifest, model=model, out=out, **options)


@pytest.fixture(scope="module", params=QUICK)
def fold(request, cohort, tmp_path_factory):
    run = one_fold(cohort, request.param, tmp_path_factory.mktemp("fold"))
    return request.param, run, run.out / "folds" / "007" / "model.ckpt"


def test_it_learns(fold):
    assert fold[1].summary["mean_auc"] > 0.85


def test_the_left_out_labels_change_no_score_and_no_threshold(fold, edited, tmp_path, predictions):
    model, run, path = fold
    flipped = edited(
        lambda t: t.assign(label=np.where(t["patient"] == "007", 1 - t["label"], t["label"]))
    )
    other = one_fold(flipped, model, tmp_path)
    assert predictions(other.out)["score"].equals(predictions(run.out)["score"])
    assert coughnet.load_model(tmp_path / "folds" / "007").card == coughnet.load_model(path).card


@pytest.mark.filterwarnings("ignore:.*logging interval")
def test_a_users_own_trainer_gives_the_lopo_fold(fold, cohort, tmp_path, predictions):
    name, run, path = fold
    model = coughnet.new_model(name, settings=QUICK[name] | {"training.epochs": 8})
    data = coughnet.CoughDataModule(cohort, leave_out=["007"])
    best = ModelCheckpoint(monitor="val_auc", mode="max")
    trainer = pl.Trainer(
        max_epochs=8,
        accelerator="cpu",
        precision="32-true",
        logger=CSVLogger(tmp_path),
        callbacks=[EarlyStopping("val_loss", patience=8), best],
        enable_progress_bar=False,
    )
    trainer.fit(model, datamodule=data)
    (figures,) = trainer.test(model, datamodule=data, verbose=False)
    scores = torch.cat(trainer.predict(model, datamodule=data))
    assert np.allclose(scores, predictions(run.out)["score"], atol=1e-6)
    assert figures["test_auc"] == pytest.approx(run.summary["mean_auc"])
    logged = pd.read_csv(f"{trainer.logger.log_dir}/metrics.csv")
    assert logged[["train_loss", "val_loss", "val_auc", "test_auc"]].notna().any().all()
    coughnet.save_model(model, str(tmp_path / "mine.ckpt"))
    card, mine = (coughnet.load_model(file).card for file in (path, tmp_path / "mine.ckpt"))
    assert mine == card
    summary = coughnet.evaluate(cohort, checkpoint=best.best_model_path, out=tmp_path / "e").summary
    assert summary["seen_in_training"] == ["anna", "P3", "P4"] and summary["mean_auc"] > 0.5
    assert summary["operating_point"] == card.operating_point


def test_a_reloaded_checkpoint_scores_the_same(fold, cohort, tmp_path, predictions):
    _, run, path = fold
    summary = coughnet.evaluate(cohort, checkpoint=path, out=tmp_path).summary
    assert np.allclose(
        predictions(tmp_path)["score"][:32], predictions(run.out)["score"], atol=1e-5
    )
    assert summary["seen_in_training"] == ["anna", "P3", "P4"]
    assert torch.load(path, weights_only=True)["format_version"] == 2


def test_it_fine_tunes(fold, cohort, tmp_path):
    settings = {"finetune.guard": False, "finetune.augment.copies": 2, "finetune.steps": 12}
    summary = coughnet.finetune(
        cohort, patient="007", checkpoint=fold[2], out=tmp_path, settings=settings
    ).summary
    before, after = (coughnet.load_model(path).state_dict() for path in (fold[2], tmp_path))
    changed = {name for name in before if not torch.equal(before[name], after[name])} - {"card"}
    assert summary["outcome"] == "adapted" and summary["auc_after"] > 0.75 and changed
    assert not [name for name in changed if name in ("mean", "deviation") or "running" in name]


def test_it_counts(fold, cohort, tmp_path):
    methods = ["model", "frames"] if coughnet.load_model(fold[2]).decides_frames else ["model"]
    point = "even" if fold[0] in ("generic-solo", "detector") else None  # Too small to be surer.
    truth = list(pd.read_csv(cohort)[:16].query("label == 1")["start"])
    for method in methods:
        result = coughnet.count(
            cohort.parent / "007-night1.wav",
            checkpoint=fold[2],
            method=method,
            operating_point=point,
            out=tmp_path / method,
        )
        seconds = list(pd.read_csv(result.out / "events.csv")["start"].astype(int))
        if (fold[0], method) == (
            "knn",
            "frames",
        ):  # It marks every sharp rise, also within a cough.
            assert set(seconds) >= set(truth)
        elif fold[0] == "svm":  # It misses the cough with which the file begins.
            assert seconds in (truth, truth[1:])
        else:
            assert seconds == truth, method


def test_it_exports_or_says_why_not(fold, cohort, tmp_path):
    model = coughnet.load_model(fold[2])
    if fold[0] in ("knn", "hmm", "xgboost"):
        with pytest.raises(coughnet.InputError, match="no ONNX form"):
            coughnet.export(fold[2], out=tmp_path / "m.onnx")
        return
    session = onnxruntime.InferenceSession(coughnet.export(fold[2], out=tmp_path / "m.onnx").out)
    for count in (1, 5):
        waveforms = torch.randn(count, 8000) * torch.rand(count, 8000) ** 8
        (scores,) = session.run(["probability"], {"waveform": waveforms.numpy()})
        assert np.abs(scores - model.score(waveforms)).max() < 1e-4
