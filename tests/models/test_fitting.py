"""What Lightning's manual shows works on every kind of model, or is refused with the reason."""

from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    EMAWeightAveraging,
    LambdaCallback,
    ModelCheckpoint,
    ModelPruning,
)
from pytorch_lightning.tuner import Tuner
from torch.utils.data import DataLoader, TensorDataset

import coughnet
from coughnet.models.fitting import Fitting

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")

RECIPE = {"training.batch_size": 8, "training.schedule": "one-cycle", "seed": 5}
RECIPE |= {"training.operating_point": "youden", "protocol.validation_fraction": 0.3}
MINING = {"training.hard_negative_share": 0.3}
SETTINGS = {
    "cnn": RECIPE | MINING,
    "detector": RECIPE
    | MINING
    | {"model.channels": [4, 4, 4, 4], "model.width": 8, "model.dilations": [1]}
    | {"crops.per_epoch": 40, "crops.label_every": 2, "augment.reverb": 0},
    "svm": RECIPE,
}


class Case:
    """A kind of model, with two patients to train on and one to test."""

    def __init__(self, name, manifest, folder):
        self.name, self.manifest, self.folder, self.changes = name, manifest, folder, {}

    def model(self):
        return coughnet.new_model(self.name, settings=SETTINGS[self.name] | self.changes)

    def data(self):
        return coughnet.CoughDataModule(self.manifest, ["007"])

    def trainer(self, epochs=1, *callbacks, **options):
        saves = any(isinstance(each, ModelCheckpoint) for each in callbacks)
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        return pl.Trainer(
            max_epochs=epochs,
            callbacks=list(callbacks),
            enable_checkpointing=saves,
            default_root_dir=self.folder,
            **quiet | options,
        )

    def fitted(self, *arguments, ckpt_path=None, **options):
        self.trainer(*arguments, **options).fit(
            model := self.model(), self.data(), ckpt_path=ckpt_path
        )
        return model


def same_weights(first, second):
    pairs = zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


def tunes_the_learning_rate(case):
    model, trainer = case.model(), case.trainer(9, max_steps=1)
    Tuner(trainer).lr_find(model, case.data(), min_lr=1e-5, max_lr=0.1, num_training=15)
    assert model.lr == model.learning_rate != model.recipe.learning_rate
    trainer.fit(model, case.data())
    assert trainer.optimizers[0].defaults["lr"] == model.lr
    assert model.card.config["training"]["learning_rate"] == model.lr


def tunes_the_batch_size(case):
    model, data, sizes = case.model(), case.data(), []
    note = LambdaCallback(
        on_train_batch_start=lambda _, __, batch, ___: sizes.append(len(batch[0]))
    )
    trainer = case.trainer(1, note)
    found = Tuner(trainer).scale_batch_size(model, datamodule=data, init_val=3, max_trials=2)
    trainer.fit(model, data)
    assert sizes[0] == found == data.batch_size != 8


def resumes_in_mid_epoch(case):
    saver = ModelCheckpoint(case.folder, "{step}", every_n_train_steps=1, save_top_k=-1)
    unbroken = case.fitted(3, saver)
    steps = unbroken.trainer.num_training_batches
    for step in (2, steps, steps + 1, 2 * steps + 2):
        resumed = case.fitted(3, ckpt_path=case.folder / f"step={step}.ckpt")
        assert same_weights(resumed, unbroken) and resumed.card == unbroken.card, step


def resumes_where_max_steps_stopped_it(case):
    case.changes = {"training.schedule": "constant"}
    case.fitted(3, max_steps=7).trainer.save_checkpoint(case.folder / "a.ckpt")
    assert same_weights(case.fitted(3, ckpt_path=case.folder / "a.ckpt"), case.fitted(3))


def goes_on_for_more_epochs(case):
    for epochs in (1, 3):  # One is too short for a schedule.
        case.fitted(epochs).trainer.save_checkpoint(case.folder / "a.ckpt")
        trainer = case.fitted(4, ckpt_path=case.folder / "a.ckpt").trainer
        assert trainer.global_step == 4 * trainer.num_training_batches


def reloads_its_loaders(case):
    assert same_weights(case.fitted(4, reload_dataloaders_every_n_epochs=1), case.fitted(4))


def resumes_while_it_reloads(case):
    saver = ModelCheckpoint(case.folder, "{step}", every_n_train_steps=1, save_top_k=-1)
    unbroken = case.fitted(3, saver, reload_dataloaders_every_n_epochs=1)
    for more in (0, 2):
        path = case.folder / f"step={unbroken.trainer.num_training_batches + more}.ckpt"
        resumed = case.fitted(3, ckpt_path=path, reload_dataloaders_every_n_epochs=1)
        assert same_weights(resumed, unbroken)


def overfits_one_batch(case):
    case.changes, seen = {"training.hard_negative_share": 0, "crops.label_every": 9}, []
    note = LambdaCallback(on_train_batch_start=lambda _, __, batch, ___: seen.append(batch[0]))
    case.fitted(2, note, overfit_batches=1)
    assert torch.equal(*seen)


def is_pruned(case):
    model = case.fitted(1, ModelPruning("l1_unstructured", amount=0.5))
    weights = torch.cat([each.flatten() for each in model.parameters()])
    assert (weights == 0).float().mean() > 0.4


def averages_weights(case):
    saver = ModelCheckpoint(case.folder, "last")
    model = case.fitted(2, EMAWeightAveraging(decay=0.9), saver)
    saved = coughnet.load_model(case.folder / "last.ckpt")
    assert same_weights(saved, model) and saved.card == model.card
    case.trainer(3).fit(model := case.model(), case.data(), ckpt_path=case.folder / "last.ckpt")
    assert model.card.warn_if_seen(["anna"])


def trains_in_bf16(case):
    if case.name == "svm":
        with pytest.raises(coughnet.InputError, match="precision='32-true'"):
            case.fitted(precision="bf16-true")
        return
    model, waveforms = case.fitted(precision="bf16-true"), torch.randn(2, 8000) / 10
    assert 0 <= model.trainer.test(model, case.data(), verbose=False)[0]["test_auc"] <= 1
    coughnet.save_model(model, case.folder / "a.ckpt")
    scores = coughnet.load_model(case.folder / "a.ckpt").score(waveforms)
    assert np.allclose(scores, model.score(waveforms), atol=0.05)


def loads_every_checkpoint(case):
    model, waveforms = case.fitted(), torch.randn(2, 8000) / 10
    model.trainer.save_checkpoint(case.folder / "whole.ckpt")
    model.trainer.save_checkpoint(case.folder / "weights.ckpt", weights_only=True)
    coughnet.save_model(model, case.folder / "saved.ckpt")
    coughnet.save_model(torch.compile(model), case.folder / "compiled.ckpt")
    (expected,) = model.trainer.test(model, case.data(), verbose=False)
    for path in case.folder.glob("*.ckpt"):
        for loaded in (type(model).load_from_checkpoint(path), coughnet.load_model(path)):
            assert loaded.run_config == model.run_config and loaded.card == model.card
            assert np.array_equal(loaded.score(waveforms), model.score(waveforms))
        found = case.trainer().test(case.model(), case.data(), ckpt_path=path, verbose=False)
        assert found == [expected]


def takes_plain_loaders(case):
    model = case.model()
    data = coughnet.CoughDataModule(case.manifest, ["007"], model=model)
    examples = data.val_dataloader().examples
    features, labels = examples.features(), torch.tensor(examples.labels)
    loaders = [data.val_dataloader(), DataLoader(TensorDataset(features, 1 - labels), 4)]
    (trainer := case.trainer()).fit(model, data.train_dataloader(), loaders)
    logged = trainer.callback_metrics
    assert logged["val_auc"] == logged["val_auc/dataloader_idx_0"]
    assert logged["val_auc"] + logged["val_auc/dataloader_idx_1"] == pytest.approx(1)
    assert model.card.operating_points == case.fitted().card.operating_points
    waveforms = torch.randn(3, 8000) / 10
    for inputs in (model.frontend(waveforms), waveforms):
        scores = torch.cat(trainer.predict(model, DataLoader(inputs, batch_size=2)))
        assert np.allclose(scores, model.score(waveforms), atol=1e-5)
    with pytest.raises(coughnet.InputError, match="one loader"):
        case.trainer().fit(case.model(), {"a": loaders[1], "b": loaders[1]})


def overrides_every_hook_without_super(case):
    usual, hooks = case.fitted(2), [name for name in vars(Fitting) if name.startswith("on_")]
    calls = []
    own = {name: lambda *_, name=name: calls.append(name) for name in hooks}
    model = type("Careless", (type(usual),), own)(**usual.hparams)
    model.load_state_dict(case.model().state_dict())
    model.run_config = usual.run_config
    case.trainer(2, ModelCheckpoint(case.folder, "a", save_weights_only=True)).fit(
        model, case.data()
    )
    assert same_weights(model, usual) and model.card == usual.card and "on_train_end" in calls
    assert coughnet.load_model(case.folder / "a.ckpt").card == usual.card


def scores_in_the_middle_of_training(case):
    peek = LambdaCallback(on_train_batch_end=lambda _, model, *__: model.score(torch.ones(1, 8000)))
    assert same_weights(case.fitted(1, peek), case.fitted())


def follows_seed_everything(case):
    def validated_on(seed):
        pl.seed_everything(seed, verbose=False)
        data = coughnet.CoughDataModule(case.manifest, model=type(case.model())())
        return list(data.val_dataloader().examples.rows["origin"])

    assert validated_on(1) == validated_on(1) != validated_on(2)


OF_NETWORKS = [tunes_the_learning_rate, tunes_the_batch_size, resumes_in_mid_epoch]
OF_NETWORKS += [goes_on_for_more_epochs, reloads_its_loaders, averages_weights]
OF_NETWORKS += [resumes_where_max_steps_stopped_it, resumes_while_it_reloads]
OF_NETWORKS += [overfits_one_batch, is_pruned]
OF_ALL = [trains_in_bf16, loads_every_checkpoint, takes_plain_loaders, follows_seed_everything]
OF_ALL += [overrides_every_hook_without_super, scores_in_the_middle_of_training]


@pytest.fixture(scope="module")
def three(edited):
    return edited(lambda table: table[:96])


@pytest.mark.parametrize(
    ("name", "habit"),
    [(name, habit) for name in SETTINGS for habit in OF_ALL + OF_NETWORKS * (name != "svm")],
)
def test_lightning_habit(name, habit, three, tmp_path, monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # So that it is put back afterwards.
    habit(Case(name, three, tmp_path))


def test_lightning_opens_a_checkpoint_of_the_first_release():
    path = Path(__file__).parents[1] / "stored" / "v1" / "generic.ckpt"
    expected = coughnet.load_model(path)
    loaded = type(expected).load_from_checkpoint(path)
    assert same_weights(loaded, expected) and loaded.run_config == expected.run_config


def test_the_cnn_follows_its_dropout_layers_own_mode():
    model, features = coughnet.new_model("cnn").eval(), torch.randn(4, 98, 20)
    model.dropout.train()
    assert not torch.equal(model(features), model(features))
    model.train().dropout.eval()
    assert torch.equal(model(features), model(features))


def test_frozen_statistics_stay_as_they_are(three, tmp_path):
    case = Case("detector", three, tmp_path)
    (model := case.model()).freeze()
    model.last_layer().requires_grad_(True)
    case.trainer().fit(model, case.data())
    assert not model.spectral[0][1].running_mean.any()


def test_a_run_that_goes_on_with_another_seed_says_so(three, tmp_path, caplog):
    case = Case("cnn", three, tmp_path)
    case.fitted().trainer.save_checkpoint(path := tmp_path / "a.ckpt")
    case.fitted(2, ckpt_path=path)
    assert "another seed" not in caplog.text
    case.changes = {"seed": 1}
    case.fitted(2, ckpt_path=path)
    assert "another seed" in caplog.text


def test_a_users_batches_pass_the_transfer_hooks_or_are_refused(three, tmp_path):
    case, sounds = Case("cnn", three, tmp_path), torch.randn(8, 8000) / 10
    loader = DataLoader([{"sound": x, "label": n % 2} for n, x in enumerate(sounds)], 4)
    with pytest.raises(coughnet.InputError, match="features and labels, in that order"):
        case.trainer(num_sanity_val_steps=0).fit(case.model(), loader, loader)
    model = case.model()
    model.on_after_batch_transfer = lambda batch, _: (
        model.frontend(batch["sound"]),
        batch["label"],
    )
    case.trainer().fit(model, loader, loader)
    assert torch.allclose(model.mean, model.frontend(sounds).mean((0, 1)), atol=1e-4)
    assert "youden" in model.card.operating_points


def test_unfreezing_a_backbone_needs_a_constant_rate(three, tmp_path):
    def fitted(schedule):
        case = Case("cnn", three, tmp_path)
        case.changes = {"training.schedule": schedule}
        model = case.model()
        model.backbone = model.conv1
        case.trainer(2, pl.callbacks.BackboneFinetuning(1)).fit(model, case.data())
        return model

    assert len(fitted("constant").trainer.optimizers[0].param_groups) == 2
    with pytest.raises(coughnet.InputError, match="schedule to constant"):
        fitted("one-cycle")


def test_a_model_that_drops_the_callback_says_so(three, tmp_path):
    class Careless(type(coughnet.new_model())):
        def configure_callbacks(self):
            return [LambdaCallback()]

    case = Case("cnn", three, tmp_path)
    with pytest.raises(coughnet.InputError, match=r"super\(\)\.configure_callbacks"):
        case.trainer().fit(Careless(), case.data())


def test_the_tuner_tries_its_rates_on_standardised_input(three, tmp_path):
    case, means = Case("cnn", three, tmp_path), []
    (model := case.model()).register_forward_pre_hook(lambda m, _: means.append(m.mean.clone()))
    Tuner(case.trainer(9)).lr_find(model, case.data(), num_training=3, update_attr=False)
    assert torch.equal(means[0], case.fitted().mean)
