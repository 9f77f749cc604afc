"""The host's share of making a batch of crops, and the CPU time of training on them.

The host's share is all but the time inside torch's operations, which a GPU would take over. Torch's
profiler gives that time. Each operation costs the host a launch as well, so their number is given
too. No GPU is used.
"""

import argparse
import ctypes
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from unittest import mock

from measure import DATA, checkouts

BATCHES, PASSES = 30, 7
M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4


def measure(size: int) -> str:
    import torch

    import coughnet

    torch.set_num_threads(1)
    manifest = DATA / "coughvid" / "train.csv"
    settings = {"crops.per_epoch": size * BATCHES, "training.batch_size": size}
    with tempfile.TemporaryDirectory() as out:
        began, settings = time.process_time(), settings | {"compute.threads": 1}
        coughnet.train(manifest, model="detector", epochs=3, out=out, settings=settings)
        train_s = time.process_time() - began
    # A GPU's allocator keeps its memory, so handing pages back to Linux is not the host's work.
    ctypes.CDLL(None).mallopt(M_MMAP_MAX, 0)
    ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 1 << 30)
    model = coughnet.new_model("detector", settings=settings)
    loader = coughnet.CoughDataModule(manifest, model=model).train_dataloader()
    # As on a GPU that has room for the audio, where a release can keep it there.
    with suppress(AttributeError), mock.patch("coughnet.data.audio.free_bytes", lambda _: 1 << 40):
        loader.use_device(torch.device("cpu"), 1.0)
        list(loader)
    list(loader)
    shares = []
    for _ in range(PASSES):
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
            began = time.perf_counter()
            list(loader)
            seconds = time.perf_counter() - began
        operations = [event for event in profile.events() if event.cpu_parent is None]
        shares.append(seconds - sum(event.cpu_time_total for event in operations) / 1e6)
    return (
        f"the host takes {1000 * median(shares) / BATCHES:.1f} ms and {len(operations) // BATCHES} "
        f"operations for {size} crops; {3 * size * BATCHES / train_s:.0f} crops train a second"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--old", type=Path, help="A checkout of the release to compare with.")
    parser.add_argument("--batch-size", type=int, default=32)
    parser.add_argument("--here", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return print(f"{options.here}: {measure(options.batch_size)}")
    for release, checkout in checkouts(options.old).items():
        variables = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        words = [__file__, "--here", release, "--batch-size", str(options.batch_size)]
        subprocess.run([sys.executable, *words], env=variables, check=True)


if __name__ == "__main__":
    main()
