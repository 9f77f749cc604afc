"""Counting a folder again after it has grown."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import soundfile

import coughnet
from coughnet.detection import batch

STORED = Path(__file__).parents[1] / "stored" / "v1"


@pytest.fixture
def card(tmp_path):
    """Add a day's file: eight seconds with four coughs, a little softer in each take."""

    def add(day, take=0):
        (tmp_path / "cards" / "007").mkdir(parents=True, exist_ok=True)
        copy = tmp_path / "cards" / "007" / f"202603{day}_230000.wav"
        samples, rate = soundfile.read(STORED / "007.flac")
        soundfile.write(copy, samples * (1 - take / 10), rate)
        return copy

    return add


@pytest.fixture
def scanned(monkeypatch):
    names, scan = [], batch.count_recording
    monkeypatch.setattr(
        batch, "count_recording", lambda job: names.append(job.file.name) or scan(job)
    )
    return names


@pytest.fixture
def count(tmp_path):
    def run(out="out", source="cards", **options):
        options = {"recorded_at": "auto", "workers": 1, "checkpoint": STORED / "lopo"} | options
        return coughnet.count(tmp_path / source, out=tmp_path / out, **options)

    return run


def test_only_new_files_are_counted_and_the_tables_are_those_of_a_fresh_run(card, count, scanned):
    card(14)
    count()
    card(16, 1)
    grown = count()
    assert scanned == ["20260314_230000.wav", "20260316_230000.wav"]
    assert "1 recording(s) are new" in grown.message and "file name 2" in grown.message
    fresh = count("fresh")
    assert fresh.summary["coughs"] > 0
    for table in fresh.out.glob("*.csv"):
        assert table.read_text() == (grown.out / table.name).read_text(), table.name


def test_corrections_are_kept_and_used_but_never_scored_as_the_models(card, count, tmp_path):
    audio = card(14)
    first = count()
    track, corrected = (
        first.out / "labels" / f"{audio.stem}.txt",
        "7.5\t7.9\tCough\r\n1\t2\tdog\r\n",
    )
    track.write_bytes(corrected.encode())
    card(15, 1)
    second = count()
    nights = pd.read_csv(second.out / "nights.csv")
    assert nights["coughs"][0] == 1 and list(nights["corrected_files"]) == [1, 0]
    scores = coughnet.score(second.out, second.out / "recordings.csv", out=tmp_path / "score")
    assert scores.table["detected"][0] == first.summary["coughs"] > 1
    with pytest.raises(coughnet.InputError, match="added or corrected"):
        count(overwrite=True)
    card(14, 2)
    with pytest.raises(coughnet.InputError, match="changed or gone since"):
        count()
    assert track.read_bytes() == corrected.encode()


def test_a_file_is_known_by_its_content(card, count, scanned, tmp_path):
    card(14), card(15, 1)
    count()
    shutil.copytree(tmp_path / "cards", tmp_path / "moved", copy_function=shutil.copy)
    assert count(source="moved").summary["newly_counted"] == 0
    card(15, 2)
    assert count().summary["newly_counted"] == 1 and len(scanned) == 3


def test_an_interrupted_count_goes_on(card, count, scanned, monkeypatch):
    card(14), card(15, 1)
    scan = batch.count_recording

    def interrupted(job):
        if scanned:
            raise KeyboardInterrupt
        return scan(job)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(batch, "count_recording", interrupted)
        count()
    assert count().summary["recordings"] == len(scanned) == 2


def test_nothing_is_mixed_or_replaced_unasked(card, count):
    first, second = card(14), card(15, 1)
    count()
    with pytest.raises(coughnet.InputError, match="another model, method or threshold"):
        count(operating_point="0.9")
    second.unlink()
    assert count().summary["no_longer_given"] == ["../cards/007/20260315_230000.wav"]
    first.unlink()
    card(20, 2)
    with pytest.raises(coughnet.InputError, match="cannot be added to"):
        count()
    assert len(list(count(overwrite=True).out.glob("labels/*"))) == 1


def test_a_correction_outlasts_a_copy_and_a_misnamed_one_is_named(card, count, caplog):
    audio = card(14)
    labels = count().out / "labels"
    for name in (audio.stem, "Labels 1"):
        (labels / f"{name}.txt").write_text("1\t1.4\tcough\n")
    shutil.copy(audio, audio.with_stem(f"{audio.stem} (1)"))
    assert list(pd.read_csv(count().out / "nights.csv")["coughs"]) == [1]
    assert "no recording's track" in caplog.text and "Labels 1.txt" in caplog.text


def test_files_of_one_size_and_time_that_change_places_are_noticed(card, count, tmp_path):
    loud, cards = card(14), tmp_path / "cards"
    (cards / "008").mkdir()
    samples, rate = soundfile.read(loud)
    soundfile.write(silent := cards / "008" / loud.name, 0 * samples, rate)
    shutil.copystat(loud, silent)
    options = {"checkpoint": STORED / "lopo" / "folds" / "007"}
    before = list(pd.read_csv(count(**options).out / "recordings.csv")["coughs"])
    for old, new in (("007", "x"), ("008", "007"), ("x", "008")):
        (cards / old).rename(cards / new)
    assert (
        list(pd.read_csv(count(**options).out / "recordings.csv")["coughs"])
        == before[::-1]
        != before
    )


def test_a_score_is_the_same_after_a_spreadsheet_saved_the_events(card, count, tmp_path):
    card(14)
    out = count().out
    clean = coughnet.score(out, out / "recordings.csv", out=tmp_path / "a").table
    events = pd.read_csv(out / "events.csv", dtype={"patient": str})
    events.to_csv(out / "events.csv", sep=";", decimal=",", index=False)
    assert coughnet.score(out, out / "recordings.csv", out=tmp_path / "b").table.equals(clean)
