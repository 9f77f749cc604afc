"""A model remembers what it learnt from, through every way of saving, loading and nesting."""

import copy
import pickle

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, WeightAveraging
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import coughnet
from coughnet.data.cohort import open_cohort

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
TRAINED = ["anna", "P3", "P4"]


def trainer(*callbacks, epochs=1):
    saves = any(isinstance(each, ModelCheckpoint) for each in callbacks)
    return pl.Trainer(
        max_epochs=epochs, callbacks=list(callbacks), enable_checkpointing=saves, **QUIET
    )


@pytest.fixture(scope="module")
def known(cohort):
    """Whom a model knows by their audio alone."""
    rows = open_cohort(cohort).rows
    rows = rows.assign(patient=rows["patient"].map("x{}".format), content=0)
    return lambda model: [patient[1:] for patient in model.card.knows(rows)]


def stored(path):
    return torch.load(path, weights_only=True)["state_dict"]


def loaded(weights, into=None, **options):
    model = into or coughnet.new_model()
    model.load_state_dict(weights, **options)
    return model


def through_a_file(weights, folder):
    torch.save(weights, folder / "weights.pt")
    return torch.load(folder / "weights.pt", weights_only=True)


@pytest.mark.parametrize(
    "route",
    [
        lambda path, model, tmp: loaded(stored(path)),
        lambda path, model, tmp: loaded(dict(model.state_dict())),
        lambda path, model, tmp: loaded(copy.deepcopy({**model.state_dict()})),
        lambda path, model, tmp: loaded(through_a_file({**model.state_dict()}, tmp)),
        lambda path, model, tmp: loaded({k: x.clone() for k, x in model.state_dict().items()}),
        lambda path, model, tmp: copy.deepcopy(model),
        lambda path, model, tmp: pickle.loads(pickle.dumps(model)),
        lambda path, model, tmp: type(model).load_from_checkpoint(path),
    ],
)
def test_the_card_goes_with_the_weights(route, checkpoint, known, tmp_path):
    model = coughnet.load_model(checkpoint)
    arrived = route(checkpoint, model, tmp_path)
    assert arrived.card == model.card and known(arrived) == TRAINED
    assert arrived.card.training_data == "known"


class Holder(coughnet.MelNetwork):
    name = "holder"

    def __init__(self, path: str = "", how: str = "whole") -> None:
        super().__init__()
        self.save_hyperparameters()
        self.head = nn.Linear(20, 1)
        trained = coughnet.load_model(path) if path else coughnet.new_model()
        if how == "loaded":
            self.part = coughnet.new_model().last_layer()
            self.part.load_state_dict(trained.last_layer().state_dict())
        else:
            self.part = {
                "whole": trained,
                "part": trained.last_layer(),
                "copy": nn.Sequential(copy.deepcopy(trained.last_layer())),
                "front end": trained.frontend,
            }[how]

    def logits(self, mels):
        return self.head(mels.amax(1)).squeeze(1)


@pytest.mark.parametrize("how", ["whole", "part", "copy", "loaded", "front end"])
def test_a_model_knows_what_its_backbone_knows(how, checkpoint, known, tmp_path):
    model, expected = Holder(str(checkpoint), how), [] if how == "front end" else TRAINED
    coughnet.save_model(model, tmp_path / "a.ckpt")
    assert known(model) == known(loaded(stored(tmp_path / "a.ckpt"), Holder("", how))) == expected


def test_lopo_leaves_out_no_patient_of_a_backbone(cohort, checkpoint, tmp_path):
    (tmp_path / "own.yaml").write_text(f"model: {{name: holder, path: '{checkpoint}'}}")
    run = coughnet.lopo(
        cohort, model=tmp_path / "own.yaml", epochs=1, workers=1, out=tmp_path / "o"
    )
    assert list(run.summary["folds"]) == ["007"] and run.summary["not_left_out"] == TRAINED


def test_a_frozen_backbone_serves_every_fold(cohort, known):
    backbone = coughnet.new_model().requires_grad_(False)
    for patient in ("007", "anna"):
        model = Holder()
        model.part = backbone
        trainer().fit(model, coughnet.CoughDataModule(cohort, [patient]))
    assert known(backbone) == [] and known(model) == ["007", "P3", "P4"]


def test_other_weights_replace_the_provenance_and_some_of_them_add_to_it(study, checkpoint, known):
    other = stored(study.out / "folds" / "anna" / "model.ckpt")
    assert known(loaded(other, coughnet.load_model(checkpoint))) == ["007", "P3", "P4"]
    assert known(loaded(coughnet.new_model().state_dict(), coughnet.load_model(checkpoint))) == []
    *most, last = other  # The card is among the first.
    some = {name: other[name] for name in most}
    assert len(known(loaded(some, coughnet.load_model(checkpoint), strict=False))) == 4
    bare = loaded({last: other[last]}, coughnet.load_model(checkpoint), strict=False)
    assert bare.card.training_data == "unknown" and known(bare) == TRAINED


def test_weights_without_provenance_are_unknown_and_erase_nothing(study, checkpoint, known):
    def bare(path):
        return {name: value for name, value in stored(path).items() if name != "card"}

    assert loaded(bare(checkpoint)).card.training_data == "unknown"
    model = coughnet.load_model(checkpoint)
    model = loaded(bare(study.out / "folds" / "anna" / "model.ckpt"), model)
    assert model.card.training_data == "unknown" and known(model) == TRAINED


def test_averaged_weights_have_the_provenance(cohort, known, tmp_path):
    data, saver = coughnet.CoughDataModule(cohort, ["007"]), ModelCheckpoint(tmp_path, "a")
    trainer(WeightAveraging(), saver).fit(coughnet.new_model(), data)
    path = tmp_path / "a.ckpt"
    assert known(loaded(stored(path))) == TRAINED
    for callbacks in ([], [WeightAveraging()]):
        data = coughnet.CoughDataModule(cohort, ["anna"])
        with pytest.raises(coughnet.InputError, match="already trained on"):
            trainer(*callbacks, epochs=2).fit(coughnet.new_model(), data, ckpt_path=path)


def test_a_bare_loader_is_refused_too_and_a_validation_loader_is_noted(cohort, checkpoint, known):
    data = coughnet.CoughDataModule(cohort, ["anna"])
    with pytest.raises(coughnet.InputError, match="already trained on"):
        trainer().fit(coughnet.load_model(checkpoint), data.train_dataloader())
    trainer().fit(model := coughnet.new_model(), data.train_dataloader(), data.test_dataloader())
    assert len(known(model)) == 4


@pytest.mark.parametrize("own", ["training", "validation", "loop"])
def test_a_users_own_loader_is_unknown_and_every_test_says_so(own, cohort, tmp_path, caplog):
    data, model = coughnet.CoughDataModule(cohort, ["007"]), coughnet.new_model()
    loader = DataLoader(TensorDataset(torch.randn(8, 98, 20), torch.arange(8) % 2), 4)
    if own != "loop":
        trainer().fit(
            model, *([loader] if own == "training" else [data.train_dataloader(), loader])
        )
        assert model.card.training_data == "unknown"
    trainer().test(model, loader, verbose=False)
    assert "training data is unknown" in caplog.text
    coughnet.save_model(model, tmp_path / "a.ckpt")
    assert coughnet.load_model(tmp_path / "a.ckpt").card.training_data == "unknown"


class Wrapper(pl.LightningModule):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def training_step(self, batch, _):
        return (self.inner(batch.features) - batch.labels).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-6)


def test_a_model_inside_a_users_own_module_is_checked_and_noted(cohort, checkpoint, known):
    model = Wrapper(coughnet.load_model(checkpoint))
    with pytest.raises(coughnet.InputError, match="already trained on"):
        trainer().fit(model, coughnet.CoughDataModule(cohort, ["anna"]))
    trainer().fit(model, coughnet.CoughDataModule(cohort))
    assert len(known(model.inner)) == 4


def test_every_result_of_an_unknown_model_says_so(cohort, tmp_path):
    coughnet.save_model(coughnet.new_model(), start := tmp_path / "a.ckpt")
    tested = coughnet.evaluate(cohort, checkpoint=start, out=tmp_path / "a")
    assert tested.summary["training_data"] == "unknown"
    assert "training data is unknown" in (tested.out / "report.html").read_text()


def test_weights_that_learn_in_a_users_own_loop_are_unknown(checkpoint, known):
    assert Holder(str(checkpoint), "loaded").card.training_data == "known"
    model = coughnet.load_model(checkpoint)
    assert copy.deepcopy(model).bfloat16().card.training_data == "known"
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    model(torch.randn(4, 98, 20)).sum().backward()
    optimizer.step(), optimizer.zero_grad()
    assert model.card.training_data == "unknown" and known(model) == TRAINED
