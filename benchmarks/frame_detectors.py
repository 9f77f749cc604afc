"""Train frame detectors on COUGHVID's training part, and count its test part with each.

It uses public names only. `three-layers` is a detector of one's own, with the recipe of `detector`.
All run on one thread, and the times are CPU seconds.
"""

import argparse
import tempfile
import time
from pathlib import Path

from measure import DATA
from torch import Tensor, nn

import coughnet


class ThreeLayers(coughnet.FrameDetector):
    name = "three-layers"

    def __init__(self, width: int = 48) -> None:
        super().__init__(coughnet.LogMel(range_db=60, sample_rate=16000, bands=64))
        self.save_hyperparameters()
        self.first = nn.Sequential(nn.BatchNorm1d(64), nn.Conv1d(64, width, 9, 2, 4), nn.ReLU())
        self.second = nn.GRU(width, width, batch_first=True, bidirectional=True)
        self.output = nn.Linear(2 * width, 2)

    def frame_logits(self, features: Tensor) -> Tensor:
        steps = self.first(features.transpose(1, 2)).transpose(1, 2)
        return self.output(self.second(steps)[0])


RUNS = {
    "three-layers": ("detector", {"model.name": "three-layers", "training.epochs": 3}),
    "detector": ("detector", {"training.epochs": 2}),
    "whisper": ("whisper", {}),
    "wav2vec2": ("wav2vec2", {"training.epochs": 1, "training.batch_size": 8}),
    "shipped": None,
}
ONE_THREAD = {"compute.threads": 1}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=RUNS, default=list(RUNS))
    train, test = (DATA / "coughvid" / f"{part}.csv" for part in ("train", "test"))
    for name in parser.parse_args().models:
        with tempfile.TemporaryDirectory() as scratch:
            folder, began, checkpoint = Path(scratch), time.process_time(), None
            if run := RUNS[name]:
                options = {"model": run[0], "settings": run[1] | ONE_THREAD}
                checkpoint = coughnet.train(train, out=folder / "model", **options).out
            trained = time.process_time()
            options = {"checkpoint": checkpoint, "workers": 1, "settings": ONE_THREAD}
            count = coughnet.count(test, out=folder / "count", **options)
            counted = time.process_time()
            found = coughnet.score(count.out, test, out=folder / "score").summary
            size, minutes = coughnet.load_model(checkpoint).size(), 60 * count.summary["hours"]
            print(
                f"{name}: {size:,} parameters, F1 {found['f1']:.3f}, recall {found['recall']:.3f};",
                f"{trained - began:.0f} s to train,",
                f"{counted - trained:.1f} s to count {minutes:.0f} minutes",
                flush=True,
            )


if __name__ == "__main__":
    main()
