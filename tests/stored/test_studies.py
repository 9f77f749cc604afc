"""Count and review folders of each layout go on with the same figures. Never rewrite them.

`study1/` is the first layout, as release 9907060 wrote it, and `study2/` has `study.json` and kept
snippets. Both hold synthetic audio, counted by the first shipped detector, with one corrected
track and made-up answers. `study3/` remembers its flags, and was counted by a personal model. All
its recordings are deleted, one of them after it was left out. Pages and pictures are not stored.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import soundfile

import coughnet
from coughnet.data.cohort import open_cohort

STORED = Path(__file__).parent
TABLES = ("events", "bouts", "hourly", "nights", "night_hours", "uncertain", "requirements")


@pytest.fixture
def opened(tmp_path, monkeypatch):
    def copy(name):
        monkeypatch.chdir(shutil.copytree(STORED / name, tmp_path / name))
        Path("cards").mkdir(exist_ok=True)

    monkeypatch.setattr("coughnet.report.counts.write_count_report", lambda *_: None)
    return copy


def count():
    return coughnet.count("cards", recorded_at="auto", workers=1, out="count").summary


def assert_same(name, table):
    stored = pd.read_csv(STORED / name / table)
    pd.testing.assert_frame_equal(pd.read_csv(table)[stored.columns], stored)


@pytest.mark.parametrize("name", ["study1", "study2"])
def test_a_study_goes_on_growing(opened, name):
    opened(name)
    coughnet.estimate("review", "answers.csv", out="estimate")
    shutil.copy("estimate/estimates.csv", ".")
    assert_same(name, "estimates.csv")
    summary = count()
    assert (summary["newly_counted"], summary["corrected_tracks"]) == (0, 1)
    for table in (*TABLES, "recordings", "uncorrected"):
        assert_same(name, f"count/{table}.csv")
    samples, rate = soundfile.read(STORED / "study1/cards/007/20260315_230000.flac")
    Path("cards/008").mkdir(exist_ok=True)
    soundfile.write("cards/008/20260316_230000.wav", 0.9 * samples, rate)
    assert count()["newly_counted"] == 1
    assert list(pd.read_csv("count/recordings.csv")["coughs"]) == [3, 4, 1, 4]


@pytest.mark.parametrize("counted_again", [False, True])
def test_answers_of_the_first_layout_are_found_in_a_study_that_has_moved(opened, counted_again):
    opened("study1")
    if counted_again:
        count()
    second = coughnet.review("count", answers="answers.csv", random_share=0, out="second")
    assert len(second.table) == second.summary["sounds"] - 6
    assert "/tmp/study/" not in (second.out / "review.html").read_text()


def test_an_edit_that_the_first_layout_had_not_seen_yet_is_a_correction(opened):
    opened("study1")
    Path("count/labels/20260315_230000.txt").write_text("0\t0\tchecked\n")
    assert count()["corrected_tracks"] == 2


def test_answers_to_kept_snippets_are_found_in_a_study_that_has_moved(opened):
    opened("study2")
    assert len(open_cohort("answers.csv")) == 2


def test_copies_that_the_first_layout_let_be_corrected_differently_are_named(opened):
    opened("study1")
    first, second = "20260315_230000", "20260316_230000"
    for file in ("cards/007/{}.flac", "count/findings/{}.npz"):
        shutil.copy(file.format(first), file.format(second))
    table = Path("count/recordings.csv")
    row = table.read_text().splitlines()[2]
    table.write_text(f"{table.read_text()}{row.replace(first, second).replace('03-15', '03-16')}\n")
    for stem, onset in ((first, 1), (second, 2)):
        Path(f"count/labels/{stem}.txt").write_text(f"{onset}\t{onset}.3\tcough\n")
    with pytest.raises(coughnet.InputError, match="corrected differently"):
        count()
    assert Path(f"count/labels/{second}.txt").read_text() == "2\t2.3\tcough\n"


def test_the_third_layout_goes_on_without_flags_and_knows_a_copy(opened):
    opened("study3")
    samples, rate = soundfile.read(STORED / "v1" / "008.flac")
    Path("cards/007").mkdir()
    soundfile.write("cards/007/trimmed.wav", samples[3 * rate :], rate)
    summary = coughnet.count("cards", workers=1, out="count").summary
    assert (summary["recordings"], summary["corrected_tracks"], len(summary["copies"])) == (2, 1, 1)
    for table in (*TABLES, "recordings", "uncorrected", "snippets"):
        assert_same("study3", f"count/{table}.csv")


def test_the_second_layout_remembers_that_it_looked_for_start_times(opened):
    opened("study2")
    samples, rate = soundfile.read(STORED / "v1" / "008.flac")
    Path("cards/008").mkdir()
    soundfile.write("cards/008/20260316_230000.wav", samples, rate)
    assert coughnet.count("cards", workers=1, out="count").summary["untimed"] == []


@pytest.mark.parametrize("name", ["study1", "study2"])
def test_a_patient_of_an_earlier_layout_can_be_forgotten(opened, name):
    opened(name)
    assert coughnet.forget("count", patient="007").summary["removed"]["findings file"] >= 2
    files = [file for file in Path("count").rglob("*") if file.is_file()]
    assert not [file for file in files if b"007/" in file.read_bytes()]
    assert "007" not in set(pd.read_csv("count/recordings.csv", dtype=str)["patient"])
