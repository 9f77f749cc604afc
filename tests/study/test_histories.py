"""After any history, a study's tables are those of a fresh count, and no correction is lost."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from coughnet.formats.paths import content_of
from coughnet.study import counting, detectors

NAMES = ["REC0001.WAV", "20260714_220000.wav", "card/20260714_220000.wav", "20260715_220000.wav"]
PLACES = st.sampled_from([f"{patient}/{name}" for patient in ("007", "008") for name in NAMES])
SOME = st.integers(0, 7)
TABLES = ("events", "bouts", "hourly", "nights", "night_hours", "uncertain", "recordings")


class History(RuleBasedStateMachine):
    def __init__(self, study):
        super().__init__()
        self.study, self.takes, self.corrections = study, 0, {}
        study.record("009/20260701_220000.wav", 1)  # So that every count shares a recording.

    def files(self):
        files = self.study.cards.glob("00[78]/**/*.[wW]*")
        return sorted(file.relative_to(self.study.cards).as_posix() for file in files)

    def some(self, number):
        return self.files()[number % len(self.files())]

    @initialize(place=PLACES)
    def begin(self, place):
        self.add_or_replace(place, 4)
        self.study.count()

    @rule(place=PLACES, coughs=st.integers(0, 4))
    def add_or_replace(self, place, coughs):
        self.takes += 1
        self.study.record(place, coughs, self.takes)

    @precondition(files)
    @rule(number=SOME, place=PLACES, how=st.sampled_from([shutil.move, shutil.copy2]))
    def move_or_copy(self, number, place, how):
        if self.some(number) != place:
            self.study.move(self.some(number), place, how)

    @rule()
    def refile(self):
        for old, new in (("007", "x"), ("008", "007"), ("x", "008")):
            with suppress(FileNotFoundError):
                self.study.move(old, new)

    @precondition(files)
    @rule(number=SOME)
    def delete(self, number):
        (self.study.cards / self.some(number)).unlink()

    @precondition(lambda self: (self.study.out / "summary.json").exists())
    @rule(number=SOME, coughs=st.integers(0, 9))
    def correct(self, number, coughs):
        """The track that the last count names, whatever has happened to its audio since."""
        rows = self.study.table("recordings")
        row = rows.iloc[number % len(rows)]
        text = "".join(f"{at / 2}\t{at / 2 + 0.3}\tcough\n" for at in range(coughs))
        self.corrections[row["audio_id"][-16:]] = text = f"{text}7\t7\tchecked\n"
        (self.study.out / row["labels"]).write_text(text)

    @rule(writes=st.integers(0, 12))
    def interrupt(self, writes):
        left = iter(range(writes))

        def failing(act):
            def step(path, *arguments, **options):
                if next(left, None) is None:
                    raise KeyboardInterrupt
                return act(path, *arguments, **options)

            return lambda path, *a, **o: (
                act if act is unlink and ".partial" in path.name else step
            )(path, *a, **o)

        unlink = Path.unlink
        with pytest.MonkeyPatch.context() as patch, suppress(KeyboardInterrupt):
            patch.setattr(Path, "replace", failing(Path.replace))
            patch.setattr(Path, "unlink", failing(unlink))
            self.study.count()

    @rule()
    def count(self):
        assert not self.study.count()["unused_tracks"]

    def teardown(self):
        study, fresh = self.study, self.study.top / "fresh"
        self.count()
        study.count(out=fresh)
        for row in study.table("recordings", fresh).itertuples():
            if text := self.corrections.get(content_of(fresh / row.path)):
                (fresh / row.labels).write_text(text)
        if self.corrections:
            study.count(out=fresh)
        for name in TABLES:
            grown, new = (study.table(name, out) for out in (study.out, fresh))
            columns = grown.columns.drop("labels", errors="ignore")
            assert grown[columns].equals(new[columns]), name
        tracks = [file.read_text() for file in study.out.glob("labels/*")]
        assert all(text in tracks for text in self.corrections.values())


def test_any_history_gives_the_tables_of_a_fresh_count(cards, monkeypatch):
    found, scan, model = {}, counting.count_recording, detectors.open_for_counting(cards.model)

    def remembered(job):
        content = content_of(job.file)
        return found.get(content) or found.setdefault(content, scan(job))

    monkeypatch.setattr(counting, "count_recording", remembered)
    for module in ("study.detectors", "study.job"):
        monkeypatch.setattr(f"coughnet.{module}.open_for_counting", lambda _: model)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    run_state_machine_as_test(
        lambda: History(type(cards)(Path(tempfile.mkdtemp(dir=cards.top)))),
        settings=settings(
            max_examples=int(os.environ.get("COUGHNET_HISTORIES", 12)),
            stateful_step_count=16,
            phases=[Phase.generate],  # Shrinking a history would take many minutes.
            suppress_health_check=list(HealthCheck),
        ),
    )
