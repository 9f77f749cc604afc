"""Nothing is reused once what made it has changed, and all else is."""

import gc
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest
import torch
from pytorch_lightning import callbacks
from pytorch_lightning.callbacks import LambdaCallback

import coughnet
from coughnet.common.runs import fold_checkpoints
from coughnet.data.cohort import open_cohort
from coughnet.data.extraction import extract
from coughnet.features.logmel import LogMel
from coughnet.models.ingredients import Ingredients
from coughnet.training.fingerprints import require_same_scores
from coughnet.training.fold import finished_fold
from coughnet.training.hooks import Hooks

NOTEBOOK = """
import os, pathlib, torch, coughnet

def number(name):
    return float(pathlib.Path(name + ".txt").read_text())

class Loudness(coughnet.FrontEnd):
    def __init__(self, power=1.0):
        super().__init__(8000, 1.0)
        self.power = power

    def forward(self, waveforms):
        import stale_helper
        level = waveforms.abs().mean(1, keepdim=True) ** self.power
        return level * number("gain") * stale_helper.GAIN

class Edited(coughnet.CoughModel):
    name = "edited"

    def __init__(self):
        super().__init__(Loudness())
        self.save_hyperparameters()
        self.slope = torch.nn.Parameter(torch.tensor(number("first")))

    def forward(self, features):
        return features[:, 0] * self.slope

    def training_step(self, batch, at):
        weight = number("weight") * float(os.environ.get("LOSS_WEIGHT", 1))
        return super().training_step(batch, at) * weight
"""
OTHER_CODE = r"other code.*--overwrite"


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    """Run the notebook's cell with an edit, among the files that it reads."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False, raising=False)
    monkeypatch.setitem(sys.modules, "notebook", ModuleType("__main__"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.chdir(tmp_path)
    for name in ("gain", "first", "weight"):
        Path(f"{name}.txt").write_text("1")
    Path("mine.yaml").write_text("model: edited")
    Path("stale_helper.py").write_text("GAIN = 1")
    monkeypatch.syspath_prepend(tmp_path)
    yield lambda old="", new="": exec(NOTEBOOK.replace(old, new), vars(sys.modules["notebook"]))
    sys.modules.pop("stale_helper", None)


@pytest.fixture
def lopo(notebook, cohort, predictions):
    def run(old="", new="", **options):
        notebook(old, new)
        options = {"model": "mine.yaml", "out": "run", "epochs": 1, "patients": ["007"]} | options
        return predictions(coughnet.lopo(cohort, **options).out)["score"]

    return run


def written(fold="007"):
    return Path("run/folds", fold, "model.ckpt").stat().st_mtime_ns


def test_an_edited_model_or_front_end_gets_new_figures(lopo):
    first, then = lopo(), written()
    assert lopo("import os", "# Only a comment.\nimport os").equals(first) and written() == then
    only_long_input = "return level", "return level * (waveforms.shape[1] < 9999)"
    edits = [("return features", "return -features"), ("* weight", "/ weight"), ("=1.0", "=0.5")]
    for edit in [*edits, only_long_input]:
        with pytest.raises(coughnet.InputError, match=OTHER_CODE):
            lopo(*edit)
    assert (lopo(".mean(1", ".amax(1", overwrite=True) != first).all()


def test_files_and_variables_that_the_code_reads_count(lopo, monkeypatch):
    first, then = lopo(), written()
    for name, told in [("gain", "gain.txt"), ("weight", "weight.txt"), ("first", "first weights")]:
        Path(f"{name}.txt").write_text("2")
        with pytest.raises(coughnet.InputError, match=told):
            lopo()
        Path(f"{name}.txt").write_text("1")
    assert lopo().equals(first) and written() == then
    monkeypatch.setenv("LOSS_WEIGHT", "2")
    with pytest.raises(coughnet.InputError, match="an environment variable"):
        lopo()


def test_a_module_counts_as_it_is_loaded(lopo):
    first = lopo()
    Path("stale_helper.py").write_text("GAIN = 20")
    assert lopo(overwrite=True).equals(first)
    importlib.reload(sys.modules["stale_helper"])
    with pytest.raises(coughnet.InputError, match=r"stale_helper\.GAIN"):
        lopo()


def test_a_users_front_end_is_never_cached_and_leaves_no_file(notebook, cohort):
    notebook()
    frontend, rows = sys.modules["notebook"].Loudness(), open_cohort(cohort)
    first = extract(rows, frontend)
    Path("gain.txt").write_text("2")
    assert torch.equal(extract(rows, frontend).features(), 2 * first.features())
    file = first.arrays[0].path
    del first
    gc.collect()
    assert not list(file.parent.glob(f"{file.name}*"))


def test_nor_is_a_built_in_one_that_was_patched(cohort, monkeypatch):
    rows, forward = open_cohort(cohort), LogMel.forward
    usual = extract(rows, LogMel()).features()
    monkeypatch.setattr(LogMel, "forward", lambda self, x: forward(self, x) + 1)
    assert torch.equal(extract(rows, LogMel()).features(), usual + 1)


def test_workers_and_a_new_process_go_on_with_the_same_code_only(lopo, cohort, tmp_path):
    lopo(patients=["007", "anna"], workers=2)
    then = written()
    call = f"coughnet.lopo({str(cohort)!r}, model='mine.yaml', out='run', epochs=1, patients=['P3']"
    script = f"{NOTEBOOK}\n{call}, settings={{'compute.precision': '32-true'}})"
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"PYTHONPATH": paths}
    )
    assert len(lopo()) == 3 * 32 and written() == then
    Path("weight.txt").write_text("2")
    with pytest.raises(coughnet.InputError, match=r"weight\.txt"):
        lopo()


def test_train_goes_on_only_with_the_same_files(notebook, cohort):
    epochs = []

    def press(trainer, _):
        epochs.append(trainer.current_epoch)
        if epochs == [0, 1]:
            raise KeyboardInterrupt

    def train():
        notebook()
        interrupt = LambdaCallback(on_train_epoch_start=press)
        coughnet.train(cohort, model="mine.yaml", out="run", epochs=2, callbacks=interrupt)

    with pytest.raises(KeyboardInterrupt):
        train()
    Path("weight.txt").write_text("2")
    with pytest.raises(coughnet.InputError, match=r"weight\.txt"):
        train()
    Path("weight.txt").write_text("1")
    train()
    assert epochs == [0, 1, 1]


def test_count_and_personalize_refuse_an_edited_model(lopo, notebook, cohort):
    def count(*edit):
        notebook(*edit)
        audio = cohort.parent / "007-night1.wav"
        return coughnet.count(audio, checkpoint="run/folds/007", out="count").summary

    lopo()
    assert [count()["newly_counted"] for _ in range(2)] == [1, 0]
    for edit in [("return features", "return -features"), (".mean(1", ".amax(1")]:
        with pytest.raises(coughnet.InputError, match="the model's code was edited"):
            count(*edit)
        with pytest.raises(coughnet.InputError, match="no longer gives the scores"):
            coughnet.personalize("run", out="personal")
    notebook()
    require_same_scores(fold_checkpoints("run"), open_cohort(cohort))
    Path("gain.txt").write_text("1.00001")
    with pytest.raises(coughnet.InputError, match="the model's code was edited"):
        count()


def test_the_starting_checkpoints_card_counts(notebook, cohort):
    model, options = coughnet.new_model("cnn"), {"out": "run", "epochs": 1, "patients": ["007"]}
    options["settings"] = {"training.start_from": "start.ckpt"}
    coughnet.save_model(model, "start.ckpt")
    coughnet.lopo(cohort, **options)
    model.card.operating_points["even"] = 0.4
    coughnet.save_model(model, "start.ckpt")
    with pytest.raises(coughnet.InputError, match="other settings or data"):
        coughnet.lopo(cohort, **options)


def test_the_weights_in_an_encoders_folder_count(tmp_path):
    transformers = pytest.importorskip("transformers")
    sizes = {"d_model": 12, "encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 8}
    published = transformers.WhisperModel(transformers.WhisperConfig(**sizes))

    def saved():
        published.save_pretrained(tmp_path)
        settings = {"model.encoder": tmp_path, "model.layers": 1, "model.frozen": 0}
        return Ingredients(coughnet.new_model("whisper", settings=settings))

    first = saved().record()
    assert not saved().changed_since(first)
    published.encoder.conv2.weight.data[0, 0, 0] += 0.001
    assert saved().changed_since(first) == ["the model's first weights"]


def test_auto_precision_counts_as_what_it_turned_out_to_be(lopo, monkeypatch):
    first = lopo()
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    with pytest.raises(coughnet.InputError, match=r"add --compute\.precision 32-true"):
        lopo()
    assert lopo(settings={"compute.precision": "32-true"}).equals(first)


def ingredients(*given):
    return Ingredients(coughnet.new_model("cnn"), Hooks(given).named())


OPTIONS = {"rate": 0.1}


def test_a_global_that_a_callback_reads_counts_but_not_what_it_has_collected(monkeypatch):
    seen = []
    noting = LambdaCallback(on_train_end=lambda *_: seen.append(OPTIONS["rate"]))
    with (first := ingredients(noting)).in_use():
        noting.on_train_end()
    assert not ingredients(noting).changed_since(first.record())
    assert ingredients().changed_since(first.record())
    monkeypatch.setitem(OPTIONS, "rate", 0.2)
    assert ingredients(noting).changed_since(first.record()) == ["OPTIONS"]


def test_a_new_callback_is_not_taken_for_one_that_has_moved_on():
    used = callbacks.EarlyStopping("val_loss", patience=3)
    with (first := ingredients(used)).in_use():
        used.patience = 2
    assert not ingredients(used).changed_since(first.record())
    assert ingredients(callbacks.EarlyStopping("val_loss", patience=2)).changed_since(
        first.record()
    )


@pytest.mark.parametrize(
    ("kind", "name", "one", "other"),
    [
        ("GradientAccumulationScheduler", "scheduling", {0: 1}, {0: 8}),
        ("StochasticWeightAveraging", "swa_lrs", 0.1, 0.2),
        ("EMAWeightAveraging", "decay", 0.9, 0.99),
        ("ModelCheckpoint", "every_n_epochs", 1, 2),
        ("Timer", "duration", "00:01:00:00", "00:02:00:00"),
        ("RichProgressBar", "refresh_rate", 1, 2),
    ],
)
def test_a_callbacks_arguments_count_however_it_keeps_them(kind, name, one, other):
    same, again, changed = (
        ingredients(getattr(callbacks, kind)(**{name: given})) for given in (one, one, other)
    )
    assert not again.changed_since(same.record()) and changed.changed_since(same.record())


def test_a_fold_of_another_run_is_not_taken_for_a_finished_one(study):
    folder = study.out / "folds" / "007"
    own = json.loads((folder / "fold.json").read_text())["fingerprint"]
    assert finished_fold(folder, own) and not finished_fold(folder, f"other {own}")


def test_a_checkpoint_that_a_callback_opens_counts(cohort, tmp_path):
    path = tmp_path / "teacher.ckpt"
    opening = LambdaCallback(on_fit_start=lambda *_: coughnet.load_model(path))
    options = {"patients": ["007"], "epochs": 1, "workers": 1, "out": tmp_path / "run"}
    coughnet.save_model(coughnet.new_model(seed=1), path)
    for _ in range(2):
        coughnet.lopo(cohort, callbacks=[opening], **options)
    coughnet.save_model(coughnet.new_model(seed=2), path)
    with pytest.raises(coughnet.InputError, match=r"teacher\.ckpt"):
        coughnet.lopo(cohort, callbacks=[opening], **options)
