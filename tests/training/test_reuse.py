"""Finished work is reused if all that made it agrees, and otherwise never."""

import gc
import importlib
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from pytorch_lightning import callbacks

import coughnet
from coughnet.common.runs import RunFolder
from coughnet.data.cohort import open_cohort
from coughnet.data.extraction import extract
from coughnet.features.logmel import LogMel
from coughnet.training.experiment import read_fold
from coughnet.training.reuse import Fingerprint

SOURCE = """
import pathlib, torch, coughnet

def number(name):
    return float(pathlib.Path(name + ".txt").read_text())

class Loudness(coughnet.FrontEnd):
    def __init__(self, power=1.0):
        super().__init__(8000, 1.0)
        self.power = power

    def forward(self, waveforms):
        return waveforms.abs().mean(1, keepdim=True) ** self.power * number("gain")

class Edited(coughnet.CoughModel):
    name = "edited"

    def __init__(self):
        super().__init__(Loudness())
        self.save_hyperparameters()
        self.slope = torch.nn.Parameter(torch.tensor(number("first")))

    def forward(self, features):
        return features[:, 0] * self.slope

    def training_step(self, batch, at):
        return super().training_step(batch, at) * loss_weight()

def loss_weight():
    return number("weight")
"""


@pytest.fixture
def define(tmp_path, monkeypatch):
    """Import a user's module with an edit, among the files that it reads."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("gain", "first", "weight"):
        Path(f"{name}.txt").write_text("1")
    Path("mine.yaml").write_text("model: edited")

    def run(old="", new=""):
        Path("my_model.py").write_text(SOURCE.replace(old, new))
        importlib.invalidate_caches()
        sys.modules.pop("my_model", None)
        return importlib.import_module("my_model")

    yield run
    sys.modules.pop("my_model", None)


@pytest.fixture
def lopo(define, cohort, predictions):
    def run(old="", new="", **options):
        define(old, new)
        options = {"model": "mine.yaml", "out": "run", "epochs": 1, "patients": ["007"]} | options
        return predictions(coughnet.lopo(cohort, **options).out)["score"]

    return run


def written(fold="007"):
    return Path("run/folds", fold, "model.ckpt").stat().st_mtime_ns


def test_an_edited_model_or_front_end_is_never_reused(lopo):
    first, then = lopo(), written()
    assert lopo("import path", "# A comment.\nimport path").equals(first) and written() == then
    only_in_training = 'number("weight")', '1 / number("weight")'
    for edit in [("return features", "return -features"), ("=1.0", "=0.5"), only_in_training]:
        with pytest.raises(coughnet.InputError, match=r"other code.*source.*--overwrite"):
            lopo(*edit)
    assert (lopo(".mean(1", ".amax(1", overwrite=True) != first).all()


def test_a_file_counts_by_the_first_weights_and_the_output(lopo):
    lopo()
    for name, told in [("gain", "the model's output"), ("first", "first weights")]:
        Path(f"{name}.txt").write_text("2")
        with pytest.raises(coughnet.InputError, match=told):
            lopo()
        Path(f"{name}.txt").write_text("1")


def test_reusing_a_users_model_names_overwrite_for_what_cannot_be_seen(lopo, caplog):
    lopo()
    assert "--overwrite" not in caplog.text
    Path("weight.txt").write_text("2")
    lopo(patients=["anna"])
    assert "Reusing 1 finished fold(s) of your own" in caplog.text and "--overwrite" in caplog.text


def test_a_model_without_source_is_trained_again(define, cohort, caplog):
    exec(SOURCE.replace('"edited"', '"in_a_cell"'), cell := {"__name__": "__main__"})
    times = []
    for _ in range(2):
        coughnet.lopo(cohort, model=cell["Edited"].name, out="run", epochs=1, patients=["007"])
        times.append(written())
    assert times[0] != times[1] and "cannot read the model's source" in caplog.text


def test_workers_and_a_new_process_go_on_with_the_same_run(lopo, cohort, tmp_path):
    lopo(patients=["007", "anna"], workers=2)
    then = written()
    script = (
        f"import coughnet, my_model; coughnet.lopo({str(cohort)!r}, model='mine.yaml', out='run', "
        "epochs=1, patients=['P3'], settings={'compute.precision': '32-true'})"
    )
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"PYTHONPATH": paths}
    )
    assert len(lopo()) == 3 * 32 and written() == then


def test_train_goes_on_only_with_the_same_model(define, cohort):
    epochs = []

    def press(trainer, _):
        epochs.append(trainer.current_epoch)
        if epochs == [0, 1]:
            raise KeyboardInterrupt

    def train(*edit):
        define(*edit)
        interrupt = callbacks.LambdaCallback(on_train_epoch_start=press)
        coughnet.train(cohort, model="mine.yaml", out="run", epochs=2, callbacks=interrupt)

    with pytest.raises(KeyboardInterrupt):
        train()
    with pytest.raises(coughnet.InputError, match="the model's source"):
        train("* loss_weight()", "/ loss_weight() / 2")
    train()
    assert epochs == [0, 1, 1]


def test_personalize_refuses_an_edited_model(lopo, define):
    lopo()
    define("return features", "return -features")
    with pytest.raises(coughnet.InputError, match="no longer gives the scores"):
        coughnet.personalize("run", out="personal")
    define()
    options = {"rounds": 1, "curve": [0], "settings": {"finetune.steps": 2}}
    assert coughnet.personalize("run", out="personal", **options).summary["patients"] == 1


def test_a_users_front_end_is_never_cached_and_leaves_no_file(define, cohort):
    frontend, rows = define().Loudness(), open_cohort(cohort)
    cache = Path(os.environ["COUGHNET_CACHE"])
    before = set(cache.rglob("*.npy"))
    first = extract(rows, frontend)
    Path("gain.txt").write_text("2")
    assert torch.equal(extract(rows, frontend).features(), 2 * first.features())
    assert set(cache.rglob("*.npy")) - before
    del first
    gc.collect()
    assert not set(cache.rglob("*.npy")) - before


def test_a_built_in_front_end_whose_table_was_changed_gets_new_features(cohort):
    rows, frontend = open_cohort(cohort), LogMel()
    usual = extract(rows, frontend).features()
    next(frontend.buffers()).mul_(2)
    assert not torch.equal(extract(rows, frontend).features(), usual)


def test_the_starting_checkpoints_card_counts(define, cohort):
    model, options = coughnet.new_model("cnn"), {"out": "run", "epochs": 1, "patients": ["007"]}
    options["settings"] = {"training.start_from": "start.ckpt"}
    coughnet.save_model(model, "start.ckpt")
    coughnet.lopo(cohort, **options)
    model.card.operating_points["even"] = 0.4
    coughnet.save_model(model, "start.ckpt")
    with pytest.raises(coughnet.InputError, match="other settings or data"):
        coughnet.lopo(cohort, **options)


def test_auto_precision_counts_as_what_it_turned_out_to_be(lopo, monkeypatch):
    first = lopo()
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    with pytest.raises(coughnet.InputError, match=r"add --compute\.precision 32-true"):
        lopo()
    assert lopo(settings={"compute.precision": "32-true"}).equals(first)


def test_a_fold_of_another_run_is_not_taken_for_a_finished_one(study):
    folder = study.out / "folds" / "007"
    own = json.loads((folder / "fold.json").read_text())["fingerprint"]
    assert read_fold(folder, own) and not read_fold(folder, f"other {own}")


@pytest.fixture
def run_id(tmp_path):
    """Start a run in one folder, which holds finished work from then on."""

    def start(*given, model=None):
        run = RunFolder(tmp_path / "run", "lopo", ["work"], False, resumable=True)
        fingerprint = Fingerprint([], model or coughnet.new_model(), "32-true", given)
        started = fingerprint.start(run, "work")
        (run.path / "work").touch()
        return started

    return start


def test_weights_may_differ_by_rounding_alone(run_id):
    model, first = coughnet.new_model(), run_id()
    weight = next(model.parameters()).data
    weight *= 1 + 2e-7
    assert run_id(model=model) == first
    weight[0, 0, 0, 0] += 0.001
    with pytest.raises(coughnet.InputError, match="the model's first weights"):
        run_id(model=model)


def stopping_after(patience):
    return lambda _: [callbacks.EarlyStopping("val_loss", patience=patience)]


@pytest.mark.parametrize(
    ("make", "one", "other"),
    [
        (callbacks.GradientAccumulationScheduler, {0: 1}, {0: 8}),
        (callbacks.StochasticWeightAveraging, 0.1, 0.2),
        (lambda decay: callbacks.EMAWeightAveraging(decay=decay), 0.9, 0.99),
        (lambda epochs: callbacks.ModelCheckpoint(every_n_epochs=epochs), 1, 2),
        (callbacks.Timer, "00:01:00:00", "00:02:00:00"),
        (stopping_after, 1, 2),
    ],
)
def test_a_callbacks_arguments_count(make, one, other, run_id):
    assert run_id(make(one)) == run_id(make(one))
    for given in ([make(other)], []):
        with pytest.raises(coughnet.InputError, match="the callbacks"):
            run_id(*given)


def test_a_callback_without_source_allows_no_reuse(run_id):
    assert run_id(partial(print)) != run_id(partial(print))


def test_a_folder_of_the_first_release_is_refused_for_its_code(cohort, tmp_path):
    (tmp_path / "folds" / "007").mkdir(parents=True)
    (tmp_path / ".coughnet-run.json").write_text('{"kind": "lopo", "fingerprint": "a b 32-true"}')
    with pytest.raises(coughnet.InputError, match=r"coughnet or a library.*--overwrite"):
        coughnet.lopo(cohort, out=tmp_path, epochs=1)
