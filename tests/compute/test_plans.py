import logging
import shutil
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import joblib
import pytest
import torch

import coughnet
from coughnet.common.config import Compute
from coughnet.compute import plans, workers
from coughnet.compute.precision import full_precision
from coughnet.data.cohort import open_cohort
from coughnet.data.extraction import extract
from coughnet.models.registry import build_model

LARGE = torch.nn.Linear(2000, 1000, device="meta")


def plan(model, ray=None, workers=None, **settings):
    model = build_model({"name": model}) if isinstance(model, str) else model
    with plans.plan_jobs(Compute(**settings), model, 28, workers, ray) as made:
        return made


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_workers_are_planned_by_what_the_job_uses(kind, fake_gpu, monkeypatch):
    fake_gpu(kind)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 64)
    for name in ("svm", "knn", "hmm", "xgboost", None):
        assert (plan(name).facts.device, plan(name).workers) == ("cpu", workers.Workers(28))
    assert (plan("cnn").facts.device, plan("cnn").workers.count) == (kind, 4)
    assert plan("cnn", accelerator="cpu").workers == workers.Workers(28)
    assert [plan(model).workers.count for model in ("rnn", "detector", LARGE)] == [4, 4, 1]
    assert plan(LARGE, workers_per_gpu=2).workers.count == 2


def test_all_gpus_are_used_and_each_job_gets_one(fake_gpu, monkeypatch):
    fake_gpu("cuda").capabilities *= 3
    monkeypatch.setattr(joblib, "cpu_count", lambda: 32)
    assert plan("cnn").workers == workers.Workers(12, gpus=3)
    assert plan("cnn", devices=2).workers == workers.Workers(8, gpus=2)
    assert plan("cnn", devices=2).compute.devices == 1
    with pytest.raises(coughnet.InputError, match="finds 3 GPU"):
        plan("cnn", devices=4)


def test_the_precision_that_is_named_is_the_one_that_runs(fake_gpu, monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False, raising=False)
    wanted = ("auto", "bf16-mixed", "16-mixed")
    given = [plan("cnn", precision=each).compute.precision for each in wanted]
    assert given == ["32-true", "bf16-mixed", "bf16-mixed"]
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    assert plan("cnn").compute.precision == "bf16-mixed"
    gpu, recurrent = fake_gpu("cuda"), torch.nn.GRU(1000, 1000, device="meta")
    given = [plan(model).compute.precision for model in (LARGE, recurrent, "cnn", "svm")]
    assert given == ["bf16-mixed", "32-true", "32-true", "32-true"]
    gpu.capabilities = [(7, 5)]  # It only emulates bf16.
    assert plan(LARGE).compute.precision == "32-true"
    with pytest.raises(coughnet.InputError, match="has no bf16"):
        plan(LARGE, precision="bf16-mixed")


def test_a_card_that_torch_has_no_code_for_is_passed_over(fake_gpu, monkeypatch):
    gpu = fake_gpu("cuda")
    for capability, cure in (((7, 0), "built for CUDA 12.6"), ((12, 0), "a newer torch")):
        gpu.capabilities = [capability]
        assert plan("cnn").facts.device == "cpu" and cure in plan("cnn").warning
        with pytest.raises(coughnet.InputError, match=cure):
            plan("cnn", accelerator="gpu")
    gpu.capabilities = [(8, 6), (7, 5), (6, 1)]
    assert plan("cnn").workers.gpus == 2 and not plan("cnn").warning
    gpu.capabilities = [(12, 0)]
    for built in (["sm_80", "compute_90"], ["sm_120a"], ["gfx90a"]):
        monkeypatch.setattr(torch.cuda, "get_arch_list", built.copy)
        assert plan("cnn").facts.device == "cuda"


def test_a_driver_that_torch_cannot_use_is_named(monkeypatch, caplog):
    monkeypatch.setattr("shutil.which", lambda name: f"/usr/bin/{name}")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert not plan("cnn").warning  # The GPUs are hidden on purpose.
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    assert not plan("svm").warning and not plan("cnn", accelerator="cpu").warning
    for build, cause in ((None, "built without CUDA"), ("13.0", "a CUDA version below 13.0")):
        monkeypatch.setattr(torch.version, "cuda", build)
        plan("cnn").announce()
        assert cause in caplog.text
        with pytest.raises(coughnet.InputError, match=cause):
            plan("cnn", accelerator="gpu")


def test_the_device_is_printed_and_recorded(study, caplog):
    made = plan("cnn", precision="32-true", threads=10_000)
    with caplog.at_level(logging.INFO, "coughnet"):
        made.announce()
    assert caplog.messages == [f"Device cpu ({made.device_name}), precision 32-true, 1 worker(s)."]
    recorded = [study.summary[key] for key in ("device", "compute_precision", "workers")]
    assert recorded == ["cpu", plan("cnn").compute.precision, 1]


def test_on_ray_the_clusters_gpus_count_and_not_the_drivers(fake_gpu, monkeypatch):
    resources = {"CPU": 64.0, "GPU": 2.0}
    cluster = SimpleNamespace(cluster_resources=lambda: resources)

    def on_a_node(self, task, jobs):
        if self.gpu_share:
            fake_gpu("cuda")
        return enumerate(map(task, jobs))

    monkeypatch.setattr(plans, "ray_connection", lambda address: nullcontext(cluster))
    monkeypatch.setattr(workers.Workers, "map", on_a_node)
    assert plan("svm", "cluster").workers == workers.Workers(28, "cluster")
    assert not torch.cuda.is_available()
    made = plan("cnn", "cluster", accelerator="cuda")
    assert made.workers == workers.Workers(8, "cluster", gpu_share=0.25)
    assert made.facts == plans.DeviceFacts("cuda", "Fake GPU", "32-true", 8)
    assert plan(LARGE, "cluster").workers == workers.Workers(2, "cluster", gpu_share=1)
    assert plan("cnn", "cluster", 16).workers == workers.Workers(16, "cluster", gpu_share=1 / 8)
    assert plan("svm", "cluster", 3).workers == workers.Workers(3, "cluster")
    del resources["GPU"]  # And now it is the driver that has one.
    assert plan("cnn", "cluster").facts.device == "cpu"
    with pytest.raises(coughnet.InputError, match="cluster has no GPU"):
        plan("cnn", "cluster", accelerator="cuda")


@pytest.mark.parametrize("place", ["notebook", "mps", "Windows"])
def test_two_devices_are_refused_before_anything_is_overwritten(
    place, fake_gpu, cohort, checkpoint, tmp_path, monkeypatch
):
    shutil.copy(checkpoint, tmp_path)
    (tmp_path / "summary.json").write_text('{"kind": "train"}')
    if place == "notebook":
        monkeypatch.setattr(sys, "ps1", "In :", raising=False)
    elif place == "mps":
        fake_gpu("mps")
    else:
        fake_gpu("cuda").capabilities *= 2
        monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: False)
    with pytest.raises(coughnet.InputError, match=place):
        coughnet.train(cohort, out=tmp_path, overwrite=True, settings={"compute.devices": 2})
    assert (tmp_path / "model.ckpt").exists() and (tmp_path / "summary.json").exists()


def test_tf32_is_off_until_the_last_scorer_leaves():
    def flags():
        return torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()

    torch.set_float32_matmul_precision("high")
    try:
        first, second = (full_precision(torch.device("cuda")) for _ in range(2))
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert flags() == (False, "highest")
        second.__exit__(None, None, None)
        assert flags() == (True, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_features_and_scores_on_a_cpu_ignore_a_lowered_matmul_precision(cohort):
    seen, model = set(), coughnet.new_model("cnn")

    class Noting(coughnet.LogMel):
        def forward(self, waveforms):
            if len(waveforms) > 1:  # A single one only tells the shape.
                seen.add(torch.get_float32_matmul_precision())
            return super().forward(waveforms)

    model.frontend = Noting()
    torch.set_float32_matmul_precision("medium")
    try:
        extract(open_cohort(cohort), model.frontend)
        model.score(torch.zeros(2, 8000)), model.embed(torch.zeros(2, 8000))
        assert seen == {"highest"} and torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
