"""A correction follows its audio, goes to no other, and is never lost."""

import shutil

import numpy as np
import pytest
import soundfile

import coughnet
from coughnet.study import counting

FIRST, SECOND, THIRD = (f"{patient}/REC0001.WAV" for patient in ("007", "008", "009"))
OTHER = "009/20260701_220000.wav"


@pytest.fixture
def counted(cards):
    cards.record(FIRST), cards.record(OTHER, 2)
    cards.count()
    return cards


def test_it_is_used_but_never_scored_as_the_models(counted, own_tracks):
    counted.track(OTHER).write_bytes(b"7.5\t7.9\tCough\r\n1\t2\tother\r\n")
    assert not counted.count()["uncounted_labels"]
    assert counted.table("nights")[["coughs", "corrected_files"]].values.tolist() == [[1, 1]]
    scores = coughnet.score(counted.out, own_tracks(counted.out), out=counted.top / "s")
    assert list(scores.table["detected"]) == [4, 2]


def test_a_name_that_is_used_again_takes_no_other_weeks_track(cards):
    cards.record(FIRST), cards.record(SECOND, 2)
    cards.count()
    cards.move(FIRST, "007/week1/REC0001.WAV")
    cards.count()
    cards.record(FIRST, 0)
    assert [cards.count()["corrected_tracks"] for _ in range(2)] == [0, 0]
    assert cards.coughs() == [0, 4, 2]


def test_a_bare_name_that_fits_two_recordings_is_given_to_neither(counted):
    bare = counted.out / "labels" / "REC0001.txt"
    assert counted.track(FIRST) == bare
    counted.correct(FIRST, 3)
    counted.record(SECOND, 2, take=1)
    assert "fits another file too" in counted.count()["track_notes"][0] and not bare.exists()
    bare.write_text("1\t1.3\tcough\n")
    counted.record(THIRD, 0)
    (line,) = counted.count()["unused_tracks"]
    assert all(name in line for name in (FIRST, SECOND, THIRD))
    assert counted.coughs() == [3, 2, 2, 0] and bare.read_text() == "1\t1.3\tcough\n"
    assert counted.track(OTHER).name == "20260701_220000.txt"


def test_an_interrupted_change_of_name_leaves_no_track_behind(counted, monkeypatch):
    counted.correct(FIRST)
    counted.copy(OTHER, SECOND)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("coughnet.study.index.StudyIndex.save", lambda _: 1 / 0)
        counted.count()
    (counted.cards / SECOND).unlink()
    assert not counted.count()["unused_tracks"] and counted.coughs() == [1, 2]


def test_files_that_swap_names_leave_no_track_under_the_wrong_one(cards):
    cards.record("007/a.wav"), cards.record("007/b.wav", 2)
    cards.count()
    for old, new in ("ax", "ba", "xb"):
        cards.move(f"007/{old}.wav", f"007/{new}.wav")
    cards.count()
    assert [cards.track(f"007/{name}.wav").name[:2] for name in "ab"] == ["a-", "b-"]


def test_it_outlasts_the_original_of_a_copy(counted):
    counted.correct(FIRST)
    counted.copy(FIRST, "007/copy.wav")
    counted.count()
    (counted.cards / FIRST).unlink()
    assert not counted.count()["no_longer_given"] and counted.coughs() == [1, 2]


def test_it_follows_a_card_to_another_patient_and_their_model(cards):
    cards.record(FIRST)
    options = {"checkpoint": cards.model.parents[2]}
    cards.count(**options)
    cards.correct(FIRST)
    cards.move("007", "008")
    assert cards.count(**options)["newly_counted"] == 1
    assert cards.column("coughs") == {SECOND: 1}


def test_it_follows_its_audio_into_another_format(counted):
    counted.correct(OTHER)
    samples, _ = soundfile.read(counted.cards / OTHER, dtype="int16")
    counted.record(OTHER.replace("wav", "flac"), samples=samples)
    (counted.cards / OTHER).unlink()
    counted.count()
    assert counted.coughs() == [4, 1]


def test_it_waits_while_other_audio_has_its_path(counted):
    counted.correct(FIRST)
    counted.record(FIRST, 2)
    assert "had a corrected track" in counted.count()["replaced"][0] and counted.coughs() == [2, 2]
    counted.record("007/found-again.wav")
    assert not counted.count()["replaced"] and counted.coughs() == [2, 1, 2]


@pytest.mark.parametrize("lost", [["findings"], ["study.json"], ["findings", "study.json"]])
def test_it_outlasts_the_folders_own_files_and_overwrite(counted, lost):
    text = counted.correct(FIRST)
    counted.count()
    for name in lost:
        shutil.move(counted.out / name, counted.top)
    with pytest.raises(coughnet.InputError, match="added or corrected"):
        counted.count(overwrite=True)
    (counted.out / "summary.json").unlink()
    with pytest.raises(coughnet.InputError, match="added or corrected"):
        counted.count(overwrite=True)
    counted.count()
    assert counted.coughs() == [1, 2] and counted.track(FIRST).read_text() == text


def test_a_leftover_track_is_no_correction_of_a_namesake(counted):
    shutil.rmtree(counted.cards / "007")
    (counted.out / "findings" / "REC0001.npz").unlink()
    counted.record(SECOND, 0)
    assert counted.count()["corrected_tracks"] == 0 and counted.coughs() == [0, 2]


def test_one_that_is_saved_over_another_files_track_is_named(counted):
    counted.track(OTHER).write_text("".join(counted.track(FIRST).read_text().splitlines(True)[2:]))
    (line,) = counted.count()["misplaced_tracks"]
    assert OTHER in line and FIRST in line


def test_score_and_finetune_take_no_track_for_other_audio(counted):
    counted.correct(FIRST)
    counted.correct(OTHER)
    counted.count()
    counted.record(FIRST, 3)
    table = counted.out / "recordings.csv"
    assert (
        "was not counted"
        in coughnet.score(counted.out, table, out=counted.top / "s").summary["skipped"][0]
    )
    with pytest.raises(coughnet.InputError, match="holds other audio"):
        coughnet.finetune(table, patient="007", checkpoint=counted.model, out=counted.top / "f")


def test_a_track_that_was_only_saved_again_is_none(counted):
    lines = counted.track(FIRST).read_text().replace("000\t", "\t").title().splitlines()
    counted.track(FIRST).write_bytes("\r\n".join([*lines[::-1], "", ""]).encode("utf-8-sig"))
    assert counted.count()["corrected_tracks"] == 0


def test_the_label_checked_marks_a_track_as_right(counted):
    counted.track(FIRST).write_text(counted.track(FIRST).read_text() + "0\t0\tChecked\n")
    summary = counted.count()
    assert counted.column("corrected")[FIRST] and counted.coughs() == [4, 2]
    assert not summary["uncounted_labels"]


def test_labels_that_are_not_counted_are_named(counted):
    counted.track(FIRST).write_text("1\t1.3\tcough\n2\t2.3\thoest\n8.2\t8.5\tcough\n")
    late, unknown = counted.count()["uncounted_labels"]
    assert "8.2 s" in late and "'hoest'" in unknown and counted.coughs() == [1, 2]
    counted.track(FIRST).write_text("1\t1.3\tcoguh\n")
    with pytest.raises(coughnet.InputError, match="Rename it to 'cough' or 'other'"):
        counted.count()


def test_a_deleted_track_is_restored_until_its_copy_goes_too(counted):
    text = counted.correct(FIRST)
    counted.count()
    counted.track(FIRST).unlink()
    (note,) = counted.count()["track_notes"]
    assert counted.coughs() == [1, 2] and counted.track(FIRST).read_text() == text
    (copy,) = counted.out.glob("corrections/*.txt")
    assert str(copy) in note
    copy.unlink(), counted.track(FIRST).unlink()
    assert counted.count()["corrected_tracks"] == 0 and counted.coughs() == [4, 2]


def test_going_back_to_the_models_track_is_said_and_loses_nothing(counted):
    own, text = counted.track(FIRST).read_text(), counted.correct(FIRST)
    counted.count()
    counted.track(FIRST).write_text(own)
    assert "the model's coughs again" in counted.count()["track_notes"][0]
    assert [file.read_text() for file in counted.out.glob("corrections/earlier/*")] == [text]


def test_one_that_is_saved_during_a_count_is_taken_in(counted, monkeypatch):
    counted.record(SECOND, 3)
    scan = counting.count_recording
    monkeypatch.setattr(counting, "count_recording", lambda j: counted.correct(FIRST) and scan(j))
    counted.count()
    assert counted.coughs() == [1, 3, 2]


def test_a_count_of_a_counts_table_takes_its_corrections(counted):
    counted.correct(FIRST)
    table, out = counted.out / "recordings.csv", counted.top / "again"
    for _ in range(2):
        summary = counted.count(table, out=out, operating_point="0.4")
        assert summary["corrected_tracks"] == 1 and not summary["unused_tracks"]
    assert counted.table("recordings", out)["coughs"][0] == 1
    counted.record(FIRST, 3)
    summary = counted.count(table, out=counted.top / "third")
    assert summary["corrected_tracks"] == 0 and "REC0001.txt" in summary["unused_tracks"][0]


@pytest.mark.parametrize("place", ["cards/007", "out"])
def test_one_that_is_exported_to_another_folder_is_named(cards, place):
    cards.record("007/a.wav")
    cards.count()
    file, edited = (
        cards.top / place / "a.txt",
        cards.track("007/a.wav").read_text().split("\n", 1)[1],
    )
    file.write_text("0.2\t0.5\tcough\n")  # A person's own labels.
    assert cards.count()["unused_tracks"] == []
    file.write_text(edited)
    assert str(file) in cards.count()["unused_tracks"][0]
    cards.track("007/a.wav").write_text(edited)
    assert cards.count()["unused_tracks"] == []


def test_own_labels_that_share_one_cough_by_chance_are_no_correction(cards):
    audio = cards.record("007/a.wav", samples=np.concatenate([cards.sound(4, n) for n in range(3)]))
    cards.count()
    same = cards.track("007/a.wav").read_text().splitlines(keepends=True)[0]
    own = [f"{start + 0.013}\t{start + 0.3}\tcough\n" for start in cards.table("events")["start"]]
    audio.with_suffix(".txt").write_text("".join([same, *own[1:]]))
    assert len(own) == 12 and cards.count()["unused_tracks"] == []


def test_only_a_cough_that_stayed_in_place_keeps_the_models_score(counted):
    model = counted.table("events").query("patient == '009'")
    first, second = model["start"] + [0.05, 0.5]
    counted.track(OTHER).write_text("".join(f"{s}\t{s + 0.3}\tcough\n" for s in (first, second)))
    counted.count()
    scores = counted.table("events").query("patient == '009'")["score"]
    assert scores.iloc[0] == model["score"].iloc[0] and scores.isna().iloc[1]


def test_a_second_correction_keeps_a_copy_of_the_first(counted):
    first = counted.correct(OTHER, 1)
    counted.count()
    counted.correct(OTHER, 3)
    counted.count()
    assert counted.column("coughs")[OTHER] == 3
    assert [file.read_text() for file in counted.out.glob("corrections/earlier/*")] == [first]


@pytest.mark.parametrize("empty", [b"", b"\xef\xbb\xbf\r\n", bytes(64)])
def test_an_empty_track_is_no_correction_and_undoes_none(counted, empty):
    counted.record(SECOND.replace("0001", "0002"), 0)
    counted.count()
    quiet, own = SECOND.replace("0001", "0002"), counted.track(FIRST).read_text()
    text = counted.correct(quiet, 3)
    counted.count()
    for name in (FIRST, quiet):
        counted.track(name).write_bytes(empty)
    notes = counted.count()["track_notes"]
    assert sum("was empty" in note for note in notes) == 2 and counted.coughs() == [4, 3, 2]
    assert [counted.track(name).read_text() for name in (FIRST, quiet)] == [own, text]


def test_an_empty_correction_that_an_earlier_release_stored_stays_and_is_named(counted):
    counted.correct(FIRST)
    counted.count()
    for file in (counted.track(FIRST), *counted.out.glob("corrections/*.txt")):
        file.write_text("")
    assert "an earlier coughnet" in counted.count()["track_notes"][0] and counted.coughs() == [0, 2]
