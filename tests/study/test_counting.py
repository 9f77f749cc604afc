"""Counting a folder again, whatever has happened to its cards."""

import shutil
import threading

import numpy as np
import pandas as pd
import pytest
import soundfile

import coughnet
from coughnet.detection.scan import Scanner
from coughnet.formats.recordings import gather_recordings
from coughnet.report.counts import write_count_report
from coughnet.study import counting, index

NIGHT, NEXT = "20260714_220000.wav", "20260715_220000.wav"


def test_only_new_files_are_read_and_counted(cards, scanned, monkeypatch):
    cards.record(f"007/{NIGHT}")
    cards.count()
    read, content_of = [], index.content_of
    monkeypatch.setattr(index, "content_of", lambda f: read.append(f.name) or content_of(f))
    cards.record(f"007/{NEXT}", 2)
    assert [cards.count()["newly_counted"] for _ in range(2)] == [1, 0]
    assert (scanned, read, cards.coughs()) == ([NIGHT, NEXT], [NEXT], [4, 2])
    shutil.copytree(cards.cards, cards.top / "elsewhere", copy_function=shutil.copy)
    assert cards.count(cards.top / "elsewhere")["newly_counted"] == 0


def test_a_card_under_the_wrong_patient_gives_way_to_its_twin(cards):
    cards.record(f"007/{NIGHT}")
    cards.count()
    cards.move("007", "008")
    cards.record(f"007/{NIGHT}", 0)
    assert "was 007's, and is 008's" in cards.count()["refiled"][0] and cards.coughs() == [0, 4]
    for old, new in (("007", "x"), ("008", "007"), ("x", "008")):
        cards.move(old, new)
    assert cards.count()["newly_counted"] == 0 and cards.coughs() == [4, 0]


def test_audio_that_is_replaced_in_place_is_named(cards, caplog):
    cards.record(f"007/{NIGHT}")
    cards.count()
    cards.record(f"007/{NIGHT}", 2)
    assert "began at 2026-07-14 22:00" in cards.count()["replaced"][0] and cards.coughs() == [2]
    assert "hold other audio than before" in caplog.text


@pytest.mark.parametrize("other", [f"008/{NIGHT}", f"007/{NEXT}", "008/20260714_220000.flac"])
def test_the_same_audio_for_two_patients_or_nights_is_named(cards, other):
    samples, _ = soundfile.read(cards.record(f"007/{NIGHT}"), dtype="int16")
    cards.record(other, samples=samples)
    (line,) = cards.count()["same_audio"]
    assert f"007/{NIGHT}" in line and other in line


def test_a_second_count_at_the_same_time_is_refused(cards, monkeypatch):
    cards.record(f"007/{NIGHT}"), cards.record(f"008/{NIGHT}", 0)
    scan, refusals = counting.count_recording, []

    def second():
        with pytest.raises(coughnet.InputError, match="Another `coughnet count`") as refusal:
            cards.count(cards.cards / "008")
        refusals.append(refusal)

    def meanwhile(job):
        (thread := threading.Thread(target=second)).start()
        thread.join()
        return scan(job)

    with monkeypatch.context() as patch:
        patch.setattr(counting, "count_recording", meanwhile)
        cards.count(cards.cards / "007")
    assert len(refusals) == 1
    assert cards.count()["corrected_tracks"] == 0 and cards.coughs() == [4, 0]


def test_an_interrupted_count_goes_on_with_its_own_threshold_alone(cards, scanned, monkeypatch):
    cards.record(f"007/{NIGHT}"), cards.record(f"008/{NEXT}", 2)
    scan = counting.count_recording

    def interrupted(job):
        if scanned:
            raise KeyboardInterrupt
        return scan(job)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(counting, "count_recording", interrupted)
        cards.count()
    with pytest.raises(coughnet.InputError, match="another model, method or threshold"):
        cards.count(cards.cards / "008", operating_point="0.9")
    assert cards.count()["recordings"] == len(scanned) == 2


def test_a_copy_without_hidden_files_outlasts_an_interruption(cards, monkeypatch):
    cards.record(f"007/{NIGHT}")
    cards.count()
    (cards.out / ".coughnet-run.json").unlink()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(counting, "write_tables", lambda *_: 1 / 0)
        cards.count()
    assert cards.count()["coughs"] == 4


def test_a_file_that_grows_while_it_is_counted_is_left_for_later(cards, monkeypatch):
    cards.record(f"007/{NIGHT}"), cards.record(f"007/{NEXT}", 1)
    scan = counting.count_recording

    def copying(job):
        if job.file.name == NEXT:
            cards.record(f"007/{NEXT}", 3)
        return scan(job)

    with monkeypatch.context() as patch:
        patch.setattr(counting, "count_recording", copying)
        assert "changed while it was counted" in cards.count()["skipped"][0]
    assert not cards.count()["replaced"] and cards.coughs() == [4, 3]


def test_nothing_is_mixed_or_replaced_unasked(cards):
    first, second = cards.record(f"007/{NIGHT}"), cards.record(f"007/{NEXT}", 2)
    cards.count()
    with pytest.raises(coughnet.InputError, match="another model, method or threshold"):
        cards.count(operating_point="0.9")
    second.unlink()
    assert cards.count()["no_longer_given"] == [f"../cards/007/{NEXT}"]
    first.unlink()
    cards.record("007/20260720_220000.wav", 3)
    with pytest.raises(coughnet.InputError, match=r"cannot be added to.*20260720"):
        cards.count()
    assert not cards.count(overwrite=True)["no_longer_given"]
    assert len(list(cards.out.glob("labels/*"))) == 1


def test_two_spellings_are_one_patient_in_every_table(cards):
    cards.record(f"p07/{NIGHT}")
    (other := cards.top / "more" / "P07").mkdir(parents=True)
    shutil.move(cards.record(f"x/{NEXT}", 2), other)
    cards.count([cards.cards, other.parent])
    for name in ("recordings", "events", "bouts", "hourly", "nights", "requirements"):
        assert len(set(cards.table(name)["patient"])) == 1, name


def test_a_clock_that_was_reset_is_named_and_adds_no_missing_nights(count_of, tmp_path):
    starts = ["2010-01-01 00:05", "2026-07-14 22:00", "2026-07-16 22:00"]
    summary = count_of(tmp_path, [("p", start, 3600, [5]) for start in starts])
    assert summary["nights"]["missing"] == 1
    (line,) = summary["doubtful_times"]
    assert line.startswith("f0.wav began on 2010-01-01")
    write_count_report(tmp_path, summary | {"method": "isa"}, False)
    assert "6038 nights not recorded" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("suffix", ["flac", "aiff"])
def test_digital_silence_is_no_recorded_time(cards, suffix, own_tracks):
    sound = np.r_[cards.sound(4), np.zeros(8000 * 40), cards.sound(1)]
    cards.record(f"007/20260714_220000.{suffix}", samples=sound)
    cards.record(f"008/{NIGHT}", samples=np.zeros(8000 * 20))
    summary, nights = cards.count(), cards.table("nights")
    assert list(nights["hours"] * 3600) == pytest.approx([16, 0])
    assert list(nights["status"]) == ["partial", "silent"] and nights["coughs"][0] == 5
    assert "has 0:00:40 of it, first at 0:00:08" in summary["muted"][0]
    assert summary["silent_nights"] == ["patient 008, 2026-07-14"]
    write_count_report(cards.out, summary, False)
    scores = coughnet.score(cards.out, own_tracks(cards.out), out=cards.top / "score")
    assert scores.summary["labelled"] == 5


def test_a_dead_input_does_not_hide_the_live_one(count_of, tmp_path):
    files = [("p", "2026-07-14 22:00", 3600, onsets) for onsets in (None, [5, 60])]
    assert count_of(tmp_path, files)["overlapping"]
    assert list(pd.read_csv(tmp_path / "nights.csv")["coughs"]) == [2]


@pytest.mark.parametrize(
    ("folders", "named"),
    [(["Leeds/011", "Leeds/012"], True), (["20 July/011/DATA", "20 July/012/DATA"], True)]
    + [([f"anna/{kind}{n}" for n in (1, 2)], False) for kind in ("card", "week", "2026-07-2")]
    + [([f"{outer}/011", f"{outer}/012"], outer != "007") for outer in ("007", "V1", "2026")],
)
def test_a_folder_that_may_hold_several_patients_is_named(cards, caplog, folders, named):
    for folder in folders:
        cards.record(f"{folder}/{NIGHT}")
    gather_recordings([cards.cards], None, "auto")
    assert ("but has the subfolders 011" in caplog.text) == named == bool(caplog.text)


def test_a_score_is_the_same_after_a_spreadsheet_saved_the_events(cards, own_tracks):
    cards.record(f"007/{NIGHT}")
    cards.count()
    manifest = own_tracks(cards.out)
    clean = coughnet.score(cards.out, manifest, out=cards.top / "a").table
    cards.table("events").to_csv(cards.out / "events.csv", sep=";", decimal=",", index=False)
    assert coughnet.score(cards.out, manifest, out=cards.top / "b").table.equals(clean)


def test_a_score_at_the_threshold_is_a_cough(cards):
    model, samples = coughnet.load_model(cards.model), [cards.sound(4).astype(np.float32)]
    least = min(cough.score for cough in Scanner(model.finder(), 0.5).scan(samples).coughs)
    thresholds = least, float(np.nextafter(least, 1))
    assert [len(Scanner(model.finder(), each).scan(samples).coughs) for each in thresholds] == [
        4,
        3,
    ]


@pytest.mark.parametrize(("kind", "named"), [("Site", True), ("ward ", True), ("card", False)])
def test_one_id_under_two_sites_is_named(cards, caplog, kind, named):
    for letter in "AB":
        cards.record(f"{kind}{letter}/01/{NIGHT}")
    gather_recordings([cards.cards], None, "auto")
    assert ("'01' is taken as one patient" in caplog.text) == named


def test_ids_that_look_like_years_are_named_under_a_place(cards, caplog):
    for patient in ("2001", "2002"):
        cards.record(f"Leeds/{patient}/{NIGHT}")
    gather_recordings([cards.cards], None, "auto")
    assert "but has the subfolders 2001, 2002" in caplog.text


def test_a_study_remembers_its_flags_until_it_is_given_others(cards):
    file = cards.record("night/14-07-2026_2200.wav")
    flags = {"timezone": "Asia/Tokyo", "recorder_timezone": "UTC", "operating_point": "0.4"}
    cards.count(recorded_at="%d-%m-%Y_%H%M", patient="anna", keep_snippets=2, **flags)
    before = cards.table("recordings")
    assert coughnet.count(cards.cards, out=cards.out).summary["newly_counted"] == 0
    assert cards.table("recordings").equals(before)
    file.unlink()
    coughnet.count(cards.cards, out=cards.out)
    assert cards.table("recordings").equals(before.assign(deleted=True))
    assert list(before["recorded_at"]) == ["2026-07-15 07:00:00+09:00"]
    coughnet.count(cards.cards, out=cards.out, recorder_timezone="")
    assert list(cards.table("recordings")["recorded_at"]) == ["2026-07-14 22:00:00+09:00"]


def test_a_patient_and_a_typed_start_are_remembered_for_their_own_files_alone(cards):
    file = cards.record("007/a.wav")
    cards.count(file, patient="anna", recorded_at="2026-07-14 22:00")
    assert cards.count(file, recorded_at=None)["nights"]["partial"] == 1
    cards.record("008/b.wav", 2)
    cards.count(recorded_at=None)
    assert list(cards.table("recordings")["patient"]) == ["007", "008"]


def test_the_method_is_remembered_with_its_settings(cards):
    cards.record(f"007/{NIGHT}")
    first = cards.count(checkpoint=None, method="isa", deviations=3.0)
    again = cards.count(checkpoint=None)
    assert (again["newly_counted"], again["isa"]) == (0, first["isa"])
    with pytest.raises(coughnet.InputError, match="isa uses no model"):
        cards.count()


@pytest.mark.parametrize("deleted", [False, True])
@pytest.mark.parametrize(("name", "first_s"), [("a.flac", 0), ("cut.wav", 3)])
def test_a_converted_or_trimmed_copy_without_a_start_time_counts_once(
    cards, name, first_s, deleted
):
    original = cards.record("007/a.wav")
    cards.count(keep_snippets=3)
    cards.record(f"007/{name}", samples=0.7 * cards.sound(4)[first_s * 8000 :])
    if deleted:
        original.unlink()
    summary = cards.count()
    assert (summary["coughs"], summary["snippets"]) == (4, 3)
    assert len(summary["copies"]) == (not deleted or name == "cut.wav")


def test_only_a_patient_with_an_untimed_file_needs_signatures(cards):
    cards.record(f"007/{NIGHT}"), cards.record(f"008/{NIGHT}", 2)
    cards.count()
    assert not list(cards.out.glob("findings/*.signature"))
    cards.record("007/excerpt.wav", samples=cards.sound(4)[24000:])
    assert cards.count()["coughs"] == 6 and len(list(cards.out.glob("findings/*.signature"))) == 2
