import itertools
import logging
import os
import signal
import threading

import pytest

import coughnet
from coughnet.compute.threads import map_on_threads
from coughnet.compute.workers import Workers


@pytest.fixture(scope="module")
def cluster():
    """A real one-node Ray cluster on loopback."""
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    from ray.cluster_utils import Cluster

    head = {"num_cpus": 1, "node_ip_address": "127.0.0.1", "include_dashboard": False}
    with pytest.MonkeyPatch.context() as patch:
        # Even with statistics off, Ray's API server asks cloud metadata hosts where it runs.
        patch.setattr("ray._private.node.Node.start_api_server", lambda *_, **__: None)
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


def test_on_ray_a_killed_worker_costs_one_retry(cluster, tmp_path):
    def task(job):
        with (tmp_path / str(job)).open("a") as attempts:
            attempts.write("x")
        if job == 1 and (tmp_path / "1").read_text() == "x":
            os.kill(os.getpid(), signal.SIGKILL)
        return job * 10

    assert dict(Workers(ray=cluster).map(task, range(3))) == {0: 0, 1: 10, 2: 20}
    assert [(tmp_path / str(job)).read_text() for job in range(3)] == ["x", "xx", "x"]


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
