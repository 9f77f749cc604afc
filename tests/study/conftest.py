import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import soxr

import coughnet
from coughnet.study import counting

STORED = Path(__file__).parents[1] / "stored" / "v1"
SOUND, RATE = soundfile.read(STORED / "007.flac")  # A cough in each even second, else a hum.


class Study:
    """Cards of synthetic audio under `top`, and the commands that a user runs on them."""

    model = STORED / "lopo" / "folds" / "007" / "model.ckpt"

    def __init__(self, top):
        self.top, self.cards, self.out = top, top / "cards", top / "out"

    def sound(self, coughs, take=0):
        """Eight seconds with up to four coughs. No two takes are the same."""
        heard = np.repeat([n % 2 or n < 2 * coughs for n in range(8)], RATE)
        return SOUND * heard + np.random.default_rng([coughs, take]).normal(0, 0.001, len(SOUND))

    def other_sound(self, take):
        """Like `sound`, but slower for each take, so that it is no copy of another."""
        return soxr.resample(self.sound(4, take), RATE, RATE * (1 + take / 10))

    def record(self, name, coughs=4, take=0, samples=None):
        """All files agree in size and time, as those of recorders on one schedule do."""
        (file := self.cards / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(file, self.sound(coughs, take) if samples is None else samples, RATE)
        os.utime(file, (1784070000, 1784070000))
        return file

    def move(self, old, new, how=shutil.move):
        (self.cards / new).parent.mkdir(parents=True, exist_ok=True)
        how(self.cards / old, self.cards / new)

    def copy(self, old, new):
        self.move(old, new, shutil.copy2)

    def count(self, source=None, **options):
        usual = {"recorded_at": "auto", "workers": 1, "checkpoint": self.model, "out": self.out}
        return coughnet.count(source or self.cards, **usual | options).summary

    def table(self, name, folder=None):
        return pd.read_csv((folder or self.out) / f"{name}.csv", dtype={"patient": str})

    def column(self, name):
        """A column of recordings.csv, by the path below the cards."""
        rows = self.table("recordings")
        return dict(zip(rows["path"].str.removeprefix("../cards/"), rows[name], strict=True))

    def coughs(self):
        return list(self.table("recordings")["coughs"])

    def track(self, name):
        return self.out / self.column("labels")[name]

    def correct(self, name, coughs=1):
        text = "".join(f"{1 + at / 2}\t{1.3 + at / 2}\tcough\n" for at in range(coughs))
        self.track(name).write_text(text)
        return text

    def traces(self, *words):
        """The files of the study that have any of the words in their name or their bytes."""
        files = (file for file in self.out.rglob("*") if file.is_file())
        return [
            file.name
            for file in files
            for text in [bytes(file.relative_to(self.out)) + file.read_bytes()]
            if any(word.encode() in text for word in words)
        ]

    def review(self, name="review", **options):
        return coughnet.review(self.out, out=self.top / name, **options)

    def answer(self, review, name="answers.csv"):
        """What a faultless listener would save."""
        starts = review.table.get("cut_at", review.table["start"])
        labels = np.where((starts + 0.45).astype(int) % 2, "other", "cough")
        review.table.assign(label=labels).to_csv(self.top / name, index=False)
        return self.top / name

    def estimate(self, review, answers):
        return coughnet.estimate(review.out, answers, out=self.top / "estimate", overwrite=True)


@pytest.fixture
def cards(tmp_path, monkeypatch):
    """A study whose counts draw no report, which would take most of their time."""
    monkeypatch.setattr("coughnet.report.counts.write_count_report", lambda *_: None)
    return Study(tmp_path)


@pytest.fixture
def scanned(monkeypatch):
    names, scan = [], counting.count_recording
    monkeypatch.setattr(
        counting, "count_recording", lambda job: names.append(job.file.name) or scan(job)
    )
    return names
