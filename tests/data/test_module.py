import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, WeightAveraging
from pytorch_lightning.loggers import CSVLogger

import coughnet

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def ready(manifest, **options):
    data = coughnet.CoughDataModule(manifest, **options)
    data.prepare_data()
    data.setup("fit")
    return data


def test_it_serves_a_plain_loop_and_shuffles_on_each_pass(cohort):
    loader = ready(cohort, leave_out=["007"], batch_size=16).train_dataloader()
    first, second = (torch.cat([batch[0] for batch in loader]) for _ in range(2))
    features, labels, *_ = next(iter(loader))
    assert features.shape == (16, 98, 20) and set(labels.tolist()) == {0, 1}
    assert not torch.equal(first, second)
    assert torch.equal(first.sum((1, 2)).sort().values, second.sum((1, 2)).sort().values)


def test_left_out_audio_never_trains_even_under_another_id(edited):
    twice = edited(lambda t: pd.concat([t, t[t["patient"] == "007"].assign(patient="copy")]))
    data = ready(twice, leave_out=["007"], settings={"augment.copies": 2})
    train, validation, test = (
        loader().examples
        for loader in (data.train_dataloader, data.val_dataloader, data.test_dataloader)
    )
    assert set(train.patients) | set(validation.patients) == {"anna", "P3", "P4"}
    assert (train.rows["origin"].nunique() + len(validation), len(test)) == (96, 32)


def test_its_folds_are_those_of_lopo(cohort, study):
    folds = [fold.leave_out for fold in coughnet.CoughDataModule(cohort).folds()]
    assert folds == [tuple(patients) for patients in study.summary["folds"].values()]
    paired = coughnet.CoughDataModule(cohort, settings={"protocol.folds": 2}).folds()
    assert [len(fold.test_dataloader().examples) for fold in paired] == [64, 64]


def test_a_model_that_knows_a_patient_cannot_leave_them_out(cohort, checkpoint):
    data = coughnet.CoughDataModule(cohort, leave_out=["anna"])
    with pytest.raises(coughnet.InputError, match="already trained on"):
        pl.Trainer(max_epochs=1, **QUIET).fit(coughnet.load_model(checkpoint), datamodule=data)


def test_mistakes_are_named(cohort):
    with pytest.raises(coughnet.InputError, match="no patient 'anne'"):
        ready(cohort, leave_out=["anne"])
    with pytest.raises(coughnet.InputError, match="nothing to test on"):
        ready(cohort).test_dataloader()
    with pytest.raises(coughnet.InputError, match="Give it to new_model"):
        coughnet.CoughDataModule(cohort, settings={"training.epochs": 3})


def test_each_fold_gets_its_own_callbacks_and_logger(cohort, tmp_path):
    saver, logger = ModelCheckpoint(tmp_path / "saved"), CSVLogger(tmp_path, "logs")
    options = {"patients": ["007", "anna"], "epochs": 2, "workers": 1}
    coughnet.lopo(cohort, out=tmp_path / "run", callbacks=[saver], logger=logger, **options)
    for patient in options["patients"]:
        (saved,) = (tmp_path / "saved" / patient).iterdir()
        own = coughnet.load_model(tmp_path / "run" / "folds" / patient)
        assert coughnet.load_model(saved).card == own.card
        logged = pd.read_csv(tmp_path / "logs" / patient / "version_0" / "metrics.csv")
        assert logged["val_auc"].count() == 2


class Loudness(coughnet.CoughModel):
    name = "loudness"

    def __init__(self) -> None:
        super().__init__(coughnet.LogMel())
        self.save_hyperparameters()

    def forward(self, features):
        return features[..., -1].amax(1)

    def diagnose(self, test):
        return {"loudest <band>": np.array([1234.5])}


def test_an_outside_models_diagnostics_reach_its_report(cohort, tmp_path):
    (tmp_path / "own.yaml").write_text("model: {name: loudness}")
    coughnet.lopo(cohort, model=tmp_path / "own.yaml", workers=1, out=tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text()
    assert "loudest &lt;band&gt;" in page and "234.5" in page


def test_folds_neither_ignore_leave_out_nor_remember_a_trainer(cohort):
    with pytest.raises(coughnet.InputError, match="cannot keep those in leave_out apart"):
        coughnet.CoughDataModule(cohort, leave_out=["007"]).folds()
    data = coughnet.CoughDataModule(cohort)
    pl.Trainer(max_epochs=1, **QUIET).fit(coughnet.new_model(), datamodule=data)
    assert len(list(data.folds())) == 4


def test_a_fit_that_goes_on_notes_and_checks_its_patients(cohort, tmp_path):
    def data(*leave_out):
        return coughnet.CoughDataModule(cohort, leave_out)

    model, trainer = coughnet.new_model(), pl.Trainer(max_epochs=1, **QUIET)
    trainer.fit(model, datamodule=data("007"))
    trainer.save_checkpoint(saved := tmp_path / "a.ckpt")
    with pytest.raises(coughnet.InputError, match="already trained on"):
        pl.Trainer(max_epochs=2, **QUIET).fit(coughnet.new_model(), data("anna"), ckpt_path=saved)
    pl.Trainer(max_epochs=2, **QUIET).fit(model := coughnet.new_model(), data(), ckpt_path=saved)
    assert model.card.warn_if_seen(["007"]) == ["007"]
    trainer.fit_loop.max_epochs = 2
    trainer.fit(fresh := coughnet.new_model(), datamodule=data())
    assert fresh.mean.abs().min() > 0


def test_another_front_ends_batches_are_refused(cohort):
    data, model = ready(cohort, leave_out=["007"]), coughnet.new_model("generic-solo")
    for run, loader in (("fit", data.train_dataloader), ("test", data.test_dataloader)):
        with pytest.raises(coughnet.InputError, match="datamodule=data"):
            getattr(pl.Trainer(max_epochs=1, **QUIET), run)(model, loader())


def test_clipping_and_weight_averaging_work_under_a_users_trainer(cohort, tmp_path):
    callbacks = [WeightAveraging(), ModelCheckpoint(tmp_path, monitor="val_loss")]
    options = {"precision": "bf16-mixed", "gradient_clip_val": 1.0, "callbacks": callbacks}
    trainer = pl.Trainer(max_epochs=2, logger=False, enable_progress_bar=False, **options)
    data, model = coughnet.CoughDataModule(cohort, leave_out=["007"]), coughnet.new_model()
    trainer.fit(model, datamodule=data)
    assert trainer.test(datamodule=data, ckpt_path="best")[0]["test_auc"] > 0.5
    assert len(model.card.trained_on) == 3


def test_a_new_model_follows_seed_everything_unless_it_is_given_a_seed(monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "7")
    models = [coughnet.new_model(**given) for given in ({}, {"seed": 0}, {"settings": {"seed": 3}})]
    assert [model.run_config.seed for model in models] == [7, 0, 3]
