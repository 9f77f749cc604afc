import itertools
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from collections import Counter
from contextlib import closing
from subprocess import PIPE

import pytest

import coughnet
from coughnet.compute.threads import map_on_threads
from coughnet.compute.workers import Workers, early_workers


@pytest.fixture(scope="module")
def cluster():
    """A real one-node Ray cluster on loopback."""
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    from ray.cluster_utils import Cluster

    head = {
        "num_cpus": 1,
        "num_gpus": 1,
        "node_ip_address": "127.0.0.1",
        "include_dashboard": False,
    }
    with pytest.MonkeyPatch.context() as patch:
        # Even with statistics off, Ray's API server asks cloud metadata hosts where it runs.
        patch.setattr("ray._private.node.Node.start_api_server", lambda *_, **__: None)
        patch.setenv("CUDA_VISIBLE_DEVICES", "99")  # Ray only counts its GPU; there is none.
        started = Cluster(True, head_node_args=head | {"object_store_memory": 200 << 20})
    yield started.address
    started.shutdown()


def test_ray_gives_the_local_results(cluster, study, cohort, checkpoint, tmp_path, predictions):
    result = coughnet.lopo(cohort, out=tmp_path / "lopo", epochs=12, ray=cluster)
    assert predictions(result.out).equals(predictions(study.out))
    assert result.summary["device"] == "cpu"
    for name, options in (("local", {"workers": 1}), ("ray", {"ray": cluster})):
        coughnet.count(cohort.parent, checkpoint=checkpoint, out=tmp_path / name, **options)
    local, on_ray = ((tmp_path / name / "events.csv").read_text() for name in ("local", "ray"))
    assert local == on_ray and local.count("\n") > 20


@pytest.mark.parametrize("gpu_share", [0, 0.5])
def test_on_ray_a_killed_worker_costs_one_retry(gpu_share, cluster, tmp_path):
    def task(job):
        with (tmp_path / str(job)).open("a") as attempts:
            attempts.write("x")
        if job == 1 and (tmp_path / "1").read_text() == "x":
            os.kill(os.getpid(), signal.SIGKILL)
        return job * 10

    workers = Workers(ray=cluster, gpu_share=gpu_share)
    assert dict(workers.map(task, range(3))) == {0: 0, 1: 10, 2: 20}
    assert [(tmp_path / str(job)).read_text() for job in range(3)] == ["x", "xx", "x"]


def test_on_ray_a_gpus_worker_keeps_its_process_and_then_makes_room(cluster):
    """The cluster has room for one of the two, so the other's first job must wait to the end."""
    processes = dict(Workers(2, cluster, gpu_share=0.5).map(lambda _: os.getpid(), range(5)))
    assert sorted(Counter(processes.values()).values()) == [1, 4]


def test_on_ray_no_more_jobs_are_out_than_there_are_workers(cluster):
    jobs = itertools.count()
    with closing(Workers(1, cluster).map(str, jobs)) as outcomes:
        assert next(outcomes) == (0, "0") and next(jobs) == 1


@pytest.mark.parametrize(("gpus", "taken"), [(0, 2), (2, 0)])
def test_early_workers_get_the_jobs_unless_each_needs_its_own_gpu(gpus, taken):
    with early_workers(3, "wave") as started:
        outcomes = Workers(2, gpus=gpus).map(lambda _: "wave" in sys.modules, range(2), started)
        assert sum(imported for _, imported in outcomes) == taken
        assert not multiprocessing.active_children()


def test_lopo_starts_its_workers_before_it_imports_torch_and_they_end_with_it(tmp_path):
    program = """
import multiprocessing, sys
import coughnet
from coughnet.compute import workers

def paused(count, module, start=workers.early_workers):
    with start(count, "wave"):  # A quicker one to import.
        print(len(multiprocessing.active_children()), "torch" in sys.modules, flush=True)
        input()

workers.early_workers = paused
coughnet.lopo("none.csv", out=sys.argv[1], workers=3, patients=["a", "b"])
"""
    command = [sys.executable, "-c", program, tmp_path]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE, text=True) as process:
        assert process.stdout.readline() == "2 False\n"
        process.kill()
        process.communicate(timeout=60)  # The workers share its output, which ends when they do.


def test_each_local_worker_keeps_one_of_the_allotted_gpus_for_life(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,GPU-ab12,7")

    def task(job):
        return os.getpid(), os.environ["CUDA_VISIBLE_DEVICES"]

    seen = {outcome for _, outcome in Workers(4, gpus=2).map(task, range(40))}
    assert len(dict(seen)) == 4
    assert sorted(gpu for _, gpu in seen) == ["5", "5", "GPU-ab12", "GPU-ab12"]


def test_a_killed_local_worker_gets_a_clear_message():
    with pytest.raises(coughnet.InputError, match="fewer --workers"):
        list(Workers(2).map(lambda job: os._exit(9), range(2)))


@pytest.mark.parametrize("on_ray", [False, True])
def test_a_workers_warning_reaches_the_callers_log(on_ray, cluster, caplog):
    def task(job):
        logging.getLogger("coughnet.folds").warning("Fold %d is 100%% coughs.", job)

    list((Workers(ray=cluster) if on_ray else Workers(2)).map(task, range(2)))
    assert sorted(caplog.messages) == ["Fold 0 is 100% coughs.", "Fold 1 is 100% coughs."]


@pytest.mark.parametrize("on_ray", [False, True])
def test_a_workers_error_is_raised_as_it_was(on_ray, cluster):
    def task(job):
        raise coughnet.InputError("No coughs are left.")

    with pytest.raises(coughnet.InputError, match=r"^No coughs are left\.$"):
        list((Workers(ray=cluster) if on_ray else Workers(2)).map(task, range(2)))


def test_a_job_on_a_thread_ends_when_another_fails():
    begun = threading.Event()

    def job(endless):
        if not endless:
            begun.wait()
            raise KeyboardInterrupt
        for _ in map_on_threads(lambda _: begun.set(), itertools.count(), threads=1):
            pass

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        list(Workers(2, threaded=True).map(job, [False, True]))
    assert threading.active_count() == before
