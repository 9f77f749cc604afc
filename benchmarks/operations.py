"""How many operations a training step has, since a GPU waits for each of them to be launched.

They are counted on the CPU, on simulated audio, without views and without making the batch. `cnn`
runs as plain layers, because a GPU cannot use its compiled code. To count another release, run this
file with that release's Python.
"""

import statistics
import tempfile
from pathlib import Path

import pytorch_lightning as pl
from torch.utils._python_dispatch import TorchDispatchMode

import coughnet

SETTINGS = {
    "cnn": {"model.fast": False, "training.batch_size": 8},
    "detector": {"crops.per_epoch": 40, "training.batch_size": 8},
}


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += operation.namespace == "aten" and not operation.is_view
        return operation(*args, **(kwargs or {}))


class Steps(pl.Callback):
    """Notes each step's operations, and how many of them follow the backward pass."""

    def __init__(self) -> None:
        self.whole, self.optimiser = [], []

    def on_train_batch_start(self, *_) -> None:
        self.counter = Counter().__enter__()

    def on_before_optimizer_step(self, *_) -> None:
        self.before = self.counter.count

    def on_train_batch_end(self, *_) -> None:
        self.counter.__exit__(None, None, None)
        self.whole.append(self.counter.count)
        self.optimiser.append(self.counter.count - self.before)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        coughnet.simulate(out=folder, design="demo", people=2, sessions=1)
        for model, settings in SETTINGS.items():
            for precision in ("32-true", "bf16-mixed"):
                steps, compute = Steps(), {"compute.accelerator": "cpu"}
                coughnet.train(
                    folder / "recordings.csv",
                    model=model,
                    epochs=1,
                    out=folder / f"{model}-{precision}",
                    settings=settings | compute | {"compute.precision": precision},
                    callbacks=steps,
                )
                whole, optimiser = map(statistics.median_low, (steps.whole, steps.optimiser))
                print(f"{model:9}{precision:11}{whole:4} operations, {optimiser} the optimiser's")


if __name__ == "__main__":
    main()
