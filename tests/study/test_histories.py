"""After any history, a study's tables are those of a fresh count, and no correction is lost."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
import soundfile
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

import coughnet
from coughnet.formats.paths import content_of
from coughnet.study import counting, detectors
from coughnet.study.upgrade import open_index

NAMES = ["REC0001.WAV", "20260714_220000.wav", "card/20260714_220000.wav", "20260715_220000.wav"]
PATIENTS = ("007", "008")
PLACES = st.sampled_from([f"{patient}/{name}" for patient in PATIENTS for name in NAMES])
SOME = st.integers(0, 7)
TABLES = ("events", "bouts", "hourly", "nights", "night_hours", "uncertain", "recordings")


class History(RuleBasedStateMachine):
    def __init__(self, study):
        super().__init__()
        self.study, self.takes, self.corrections = study, 0, {}
        study.record("009/20260701_220000.wav", 1)  # So that every count shares a recording.
        (models := study.top / "models").mkdir()
        shutil.copy(study.model, models / "009.ckpt")
        self.flags = {"timezone": "Asia/Tokyo", "recorder_timezone": "UTC"}

    def files(self):
        files = self.study.cards.glob("00[78]/**/*.[wW]*")
        return sorted(file.relative_to(self.study.cards).as_posix() for file in files)

    def some(self, number):
        return self.files()[number % len(self.files())]

    def strike(self, place):
        """With kept snippets, a night leaves the tables only by a count without it."""
        if self.flags["keep_snippets"] and place in self.files():
            rest = [name for name in self.files() if name != place] + ["009/20260701_220000.wav"]
            rows = "".join(f"cards/{name},{name[:3]}\n" for name in rest)
            (manifest := self.study.top / "rest.csv").write_text(f"path,patient\n{rows}")
            coughnet.count(manifest, out=self.study.out, workers=1)

    @initialize(place=PLACES, keep=st.sampled_from([None, None, 2]), personal=st.booleans())
    def begin(self, place, keep, personal):
        checkpoint = self.study.top / "models" if personal else self.study.model
        self.flags |= {"keep_snippets": keep, "checkpoint": checkpoint}
        self.add_or_replace(place, 4)
        self.study.count(**self.flags)

    @rule(place=PLACES, coughs=st.integers(0, 4))
    def add_or_replace(self, place, coughs):
        self.takes += 1
        self.strike(place)
        self.study.record(place, coughs, self.takes)

    @precondition(files)
    @rule(number=SOME, place=PLACES, how=st.sampled_from([shutil.move, shutil.copy2]))
    def move_or_copy(self, number, place, how):
        if self.some(number) != place:
            self.strike(place)
            self.study.move(self.some(number), place, how)

    @precondition(files)
    @rule(number=SOME, patient=st.sampled_from(PATIENTS))
    def trim(self, number, patient):
        samples, rate = soundfile.read(self.study.cards / self.some(number))
        self.strike(place := f"{patient}/trimmed.wav")
        self.study.record(place, samples=samples[-6 * rate :])

    @rule(patient=st.sampled_from(PATIENTS), fold=st.sampled_from(PATIENTS))
    def give_own_model(self, patient, fold):
        model = self.study.model.parents[1] / fold / "model.ckpt"
        shutil.copy(model, self.study.top / "models" / f"{patient}.ckpt")

    @rule(patient=st.sampled_from(PATIENTS))
    def withdraw(self, patient):
        index = open_index(self.study.out)
        owners = [(each.content, each.patient) for each in index.records]
        owners += index.unlisted.items()
        if theirs := {content for content, who in owners if who == patient}:
            coughnet.forget(self.study.out, patient=patient)
            shutil.rmtree(self.study.cards / patient, ignore_errors=True)
            theirs -= {content for content, who in owners if who != patient}
            assert not self.study.traces(*theirs, f'"{patient}"', f",{patient},")
            self.corrections = {c: text for c, text in self.corrections.items() if c not in theirs}

    @rule()
    def refile(self):
        for old, new in (("007", "x"), ("008", "007"), ("x", "008")):
            with suppress(FileNotFoundError):
                self.study.move(old, new)

    @precondition(files)
    @rule(number=SOME)
    def delete(self, number):
        self.strike(place := self.some(number))
        (self.study.cards / place).unlink()

    @precondition(lambda self: (self.study.out / "summary.json").exists())
    @rule(number=SOME, coughs=st.integers(0, 9))
    def correct(self, number, coughs):
        """The track that the last count names, whatever has happened to its audio since."""
        rows = self.study.table("recordings")
        row = rows.iloc[number % len(rows)]
        text = "".join(f"{at / 2}\t{at / 2 + 0.3}\tcough\n" for at in range(coughs))
        self.corrections[row["audio_id"][-16:]] = text = f"{text}5\t5\tchecked\n"
        (self.study.out / row["labels"]).write_text(text)

    @precondition(lambda self: (self.study.out / "summary.json").exists())
    @rule(number=SOME)
    def fail_to_export(self, number):
        rows = self.study.table("recordings")
        row = rows.iloc[number % len(rows)]
        if row["audio_id"][-16:] in self.corrections:
            self.count()  # Else the export would write over the only copy of a correction.
        if (track := self.study.out / row["labels"]).exists():
            track.write_text("")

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
            self.count()

    @rule()
    def count(self):
        """Without any of the first count's flags."""
        summary = coughnet.count(self.study.cards, out=self.study.out, workers=1).summary
        assert not summary["unused_tracks"]

    def teardown(self):
        study, fresh = self.study, self.study.top / "fresh"
        self.count()
        study.count(out=fresh, **self.flags)
        for stem, track in open_index(fresh).tracks.items():
            if text := self.corrections.get(track.content):
                (fresh / "labels" / f"{stem}.txt").write_text(text)
        if self.corrections:
            study.count(out=fresh, **self.flags)
        for name in (*TABLES, "snippets") if self.flags["keep_snippets"] else TABLES:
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
