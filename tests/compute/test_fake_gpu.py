"""Whole commands on a fake GPU. No real one has been met; `coughnet selftest` is for that."""

import ast
import gc
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import soundfile
import torch
from torch import nn

import coughnet
from coughnet.cli.main import main

SMALL = {
    "cnn": {"training.hard_negative_share": 0.2},
    "rnn": {},
    "generic-solo": {"augment.copies": 1, "model.channels": [4, 4, 4, 4], "model.width": 8},
    "detector": {
        "model.channels": [4, 4, 4, 4],
        "model.width": 8,
        "model.dilations": [1],
        "crops.per_epoch": 12,
        "crops.label_every": 1,
        "training.batch_size": 4,
    },
}
TUNING = {"finetune.steps": 2, "finetune.batch_size": 4, "finetune.augment.copies": 1}


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    """They take most of the time, and use no device."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr("coughnet.report.counts.write_count_report", lambda *_, **__: {})


@pytest.fixture(scope="module")
def pair(edited):
    return edited(lambda t: t[t["patient"].isin(["007", "anna"]) & (t["start"] < 10)])


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_training_tuning_scoring_and_counting(
    name, kind, fake_gpu, pair, cohort, tmp_path, predictions
):
    night, fold = cohort.parent / "007-night1.wav", tmp_path / "lopo" / "folds" / "007"
    options = {"patients": ["007"], "epochs": 2, "settings": SMALL[name]}
    tuning = {"patient": "007", "settings": TUNING | {"finetune.guard": name == "cnn"}}
    commands = {
        "lopo": lambda out: coughnet.lopo(pair, model=name, out=out, **options),
        "finetune": lambda out: coughnet.finetune(pair, checkpoint=fold, out=out, **tuning),
        "evaluate": lambda out: coughnet.evaluate(pair, checkpoint=fold, out=out),
        "count": lambda out: coughnet.count(night, checkpoint=fold, out=out),
    }
    gpu = fake_gpu(kind)
    for command, run in commands.items():
        gpu.ran.clear()
        with gpu:
            summary = run(tmp_path / command).summary
        assert summary["device"] == kind and "linear" in gpu.ran, command
        assert not gpu.inexact and torch.backends.cudnn.allow_tf32, command
    on_cpu = {"compute.accelerator": "cpu"}
    coughnet.evaluate(pair, checkpoint=fold, out=tmp_path / "cpu", settings=on_cpu)
    scores = [predictions(tmp_path / each)["score"][:20] for each in ("lopo", "evaluate", "cpu")]
    assert np.allclose(scores[0], scores[2], atol=1e-5) and np.allclose(*scores[1:], atol=1e-5)


def test_personalize_scores_on_the_gpu_and_trees_stay_off_it(fake_gpu, pair, tmp_path, monkeypatch):
    run = coughnet.lopo(pair, patients=["007"], epochs=1, out=tmp_path / "cnn")
    devices, scored = set(), coughnet.CoughModel.probabilities

    def noted(model, batches):
        devices.add((model.name, model.device.type))
        return scored(model, batches)

    monkeypatch.setattr(coughnet.CoughModel, "probabilities", noted)
    with fake_gpu("cuda"):
        result = coughnet.personalize(
            run.out, curve=[0], rounds=1, out=tmp_path / "p", settings=TUNING
        )
    assert devices == {("cnn", "cuda"), ("xgboost", "cpu")} and result.summary["device"] == "cuda"


def test_a_classical_model_never_touches_the_gpu(fake_gpu, pair, tmp_path):
    with fake_gpu("cuda") as gpu:
        summary = coughnet.lopo(pair, model="hmm", patients=["007"], out=tmp_path).summary
    assert summary["device"] == "cpu" and not gpu.ran


class Watch(pl.Callback):
    """Notes the waits at the start of every step, and the memory in use."""

    def __init__(self, gpu):
        self.gpu, self.waits, self.held = gpu, [], 0

    def on_train_batch_start(self, *_):
        self.waits.append(self.gpu.waits)
        self.held = self.gpu.bytes_held()


@pytest.mark.parametrize(("name", "room"), [("cnn", 1 << 34), ("cnn", 0), ("detector", 0)])
def test_no_step_waits_and_nothing_stays_behind(name, room, fake_gpu, pair, tmp_path):
    gpu, settings = fake_gpu("cuda"), SMALL[name] | {"training.batch_size": 4}
    gpu.free_bytes, gpu.random_state, watch = room, 123, Watch(gpu)
    gc.disable()
    try:
        with gpu:
            coughnet.train(
                pair, model=name, epochs=1, out=tmp_path, settings=settings, callbacks=watch
            )
        left = gpu.bytes_held()
    finally:
        gc.enable()
    assert len(watch.waits) >= 3 and len(set(watch.waits[1:])) == 1
    assert watch.held > 100_000 and left < 1000
    assert gpu.seeds and gpu.random_state == 123
    assert "index_add_" in gpu.ran and not gpu.unordered
    assert not torch.are_deterministic_algorithms_enabled()
    assert torch.utils.deterministic.fill_uninitialized_memory


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 MiB."),
        RuntimeError("CUDA error: CUDA-capable device(s) is/are busy or unavailable"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("MPS backend out of memory (MPS allocated: 5.05 GB)"),
    ],
)
def test_a_full_gpu_gets_a_message(error, fake_gpu, pair, checkpoint, tmp_path, capsys):
    def full(*_):
        raise error

    night, gpu = pair.parent / "night.wav", fake_gpu("cuda")
    soundfile.write(night, np.random.default_rng(0).normal(0, 0.1, 16000), 8000)
    gpu.place = full
    with gpu:
        with pytest.raises(coughnet.InputError, match=r"Lower compute\.workers_per_gpu"):
            coughnet.train(pair, out=tmp_path / "train")
        with pytest.raises(coughnet.InputError, match="--workers 1"):
            coughnet.count(night, checkpoint=checkpoint, out=tmp_path / "count")
        words = ["evaluate", pair, "--checkpoint", checkpoint, "--out", tmp_path / "evaluate"]
        assert main(list(map(str, words))) == 2 and "The GPU is full" in capsys.readouterr().err


def test_the_manuals_trainers_take_one_of_two_gpus(fake_gpu):
    fake_gpu("cuda").capabilities *= 2
    page = (Path(__file__).parents[2] / "docs" / "lightning.md").read_text()
    code = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    calls = [x for x in ast.walk(code) if isinstance(x, ast.Call)]
    trainers = [call for call in calls if ast.unparse(call.func) == "pl.Trainer"]
    assert len(trainers) >= 2 and pl.Trainer(logger=False).num_devices == 2
    for call in trainers:
        given = {x.arg: x.value.value for x in call.keywords if isinstance(x.value, ast.Constant)}
        assert pl.Trainer(**given).num_devices == 1


def test_a_classical_model_on_two_devices_is_refused():
    model = coughnet.new_model("svm")
    with pytest.raises(coughnet.InputError, match="devices=1"):
        model.configure_callbacks()[0].setup(pl.Trainer(accelerator="cpu", devices=2), model, "fit")


def test_opening_or_making_a_model_leaves_the_callers_generators_alone(fake_gpu):
    gpu, state = fake_gpu("cuda"), torch.get_rng_state()
    coughnet.load_model(), coughnet.new_model("rnn")
    assert not gpu.seeds and torch.equal(state, torch.get_rng_state())


def test_the_rnn_is_safe_under_a_users_own_bf16(fake_gpu):
    with fake_gpu("cuda") as gpu, torch.autocast("cuda", torch.bfloat16):
        coughnet.new_model("rnn").cuda()(torch.zeros(2, 98, 20, device="cuda"))
    assert "gru" in gpu.ran


def _channels_last(x):
    return x.view(1, 2, 2, 2).permute(0, 3, 1, 2)


def _gru_under_bf16(x):
    with torch.autocast("cuda", torch.bfloat16):
        nn.GRU(8, 2).to(x.device)(x[None])


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("cuda", lambda x: x + torch.ones(8)),
        ("cuda", lambda x: (x * 2).numpy()),
        ("cuda", lambda x: pd.Series(np.asarray(x[:2]))),
        ("cuda", lambda x: torch.arange(8)[x.long()]),
        ("cuda", lambda x: nn.Linear(8, 1)(x)),
        ("cuda", lambda x: torch.cat([x, x.cpu()])),
        ("cuda", _gru_under_bf16),
        ("mps", lambda x: x.double()),
        ("mps", lambda x: nn.BatchNorm2d(2).to(x.device)(_channels_last(x))),
        ("mps", lambda x: nn.MaxPool2d(2)(_channels_last(x))),
    ],
)
def test_the_fake_refuses_what_a_gpu_would(kind, fault, fake_gpu):
    reasons = "two devices|numpy array|loss scaler|float64|channels last"
    with fake_gpu(kind), pytest.raises((RuntimeError, TypeError, AssertionError), match=reasons):
        fault(torch.zeros(8, device=kind))
