"""A call leaves its caller's process as it found it."""

import subprocess
import sys

# It needs a process of its own, since a trace that an earlier test left would hide a new one. The
# libraries are imported first: some set variables and warning filters of their own as they load.
PROGRAM = """
import csv, gc, logging, os, random, signal, sys, warnings
import matplotlib.figure, numpy, pandas, pytorch_lightning, scipy.stats, sklearn.svm, threadpoolctl
import torch, torch.utils.tensorboard

torch.set_num_threads(2)
loggers = [logging.getLogger(name) for name in ["", "coughnet", *logging.root.manager.loggerDict]]

def state():
    return {
        "environment": dict(os.environ),
        "loggers": {each.name: (each.level, each.propagate, [*each.handlers]) for each in loggers},
        "warnings": dict.fromkeys(warnings.filters),
        "csv": csv.field_size_limit(),
        "gc": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "signals": [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)],
        "working folder": os.getcwd(),
        "plot style": {name: dict.get(matplotlib.rcParams, name) for name in matplotlib.rcParams},
        "numpy errors": numpy.geterr(),
        "torch threads": torch.get_num_threads(),
        "BLAS threads": {each["num_threads"] for each in threadpoolctl.threadpool_info()},
        "torch flags": (
            torch.is_grad_enabled(), torch.get_default_dtype(), torch.backends.cudnn.benchmark,
            torch.get_float32_matmul_precision(), torch.are_deterministic_algorithms_enabled(),
        ),
        "python random": random.getstate(),
        "numpy random": str(numpy.random.get_state()),
        "torch random": torch.get_rng_state().tolist(),
    }

before = state()
import coughnet
from coughnet.cli.main import main

manifest, audio, out = sys.argv[1:]
calls = {
    "lopo": lambda: coughnet.lopo(manifest, out=f"{out}/lopo", epochs=1, patients=["007"]),
    "finetune": lambda: coughnet.finetune(
        manifest, patient="007", checkpoint=f"{out}/lopo", out=f"{out}/tuned",
        settings={"finetune.steps": 2, "finetune.guard": False},
    ),
    "count": lambda: main(["count", audio, "--out", f"{out}/count"]) == 0 or sys.exit(1),
}
for name, call in calls.items():
    call()
    for key, now in state().items():
        if now != before[key]:
            parts = now.items() if isinstance(now, dict) else []
            print("TRACE", name, key, [k for k, v in parts if v != before[key].get(k, ())])
    before = state()
"""


def test_a_call_leaves_no_trace(cohort, tmp_path):
    command = [sys.executable, "-c", PROGRAM, cohort, cohort.parent / "007-night1.wav", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert not [line for line in done.stdout.splitlines() if line.startswith("TRACE")]
