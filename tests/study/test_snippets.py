"""A study that keeps a few seconds of each night, and no recording."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import coughnet
from coughnet.data.sources import open_manifest
from coughnet.personalization.rounds import halves, single_round
from coughnet.report.counts import write_count_report

NIGHTS = [f"007/2026071{day}_220000.wav" for day in range(3)]


def snippets(cards):
    return sorted(file.name for file in cards.out.glob("snippets/*.wav"))


def test_review_estimate_and_finetune_need_nothing_else(cards):
    for take, name in enumerate(NIGHTS):
        cards.record(name, take=take)
    assert cards.count(keep_snippets=6)["snippets"] == len(snippets(cards)) == 18
    assert {soundfile.info(file).duration for file in cards.out.glob("snippets/*")} == {1}
    before = {name: cards.table(name) for name in ("events", "nights")}
    shutil.rmtree(cards.cards / "007")
    summary = cards.count()
    assert summary["deleted_recordings"] == 3 and not summary["no_longer_given"]
    assert cards.table("events").equals(before["events"])
    assert cards.table("nights").equals(before["nights"].assign(deleted_files=1))
    write_count_report(cards.out, summary, True)
    assert "18 in all" in (cards.out / "report.html").read_text()

    with pytest.raises(coughnet.InputError, match="all that is left of"):
        cards.count(overwrite=True)

    review = cards.review(random_share=1)
    answers = cards.answer(review)
    (row,) = cards.estimate(review, answers).table.itertuples()
    assert (len(review.table), row.counted, row.precision) == (18, 12, 1)
    settings = {"finetune.steps": 2, "finetune.augment.copies": 1, "finetune.guard": False}
    options = {"patient": "007", "checkpoint": cards.model, "settings": settings}
    tuned = coughnet.finetune(answers, out=cards.top / "own", **options).summary
    assert tuned["test_coughs"] + tuned["test_others"] == 6 and tuned["auc_before"] > 0.8


def test_a_night_keeps_the_same_snippets_in_whatever_order_its_files_come(cards):
    cards.record(NIGHTS[0])
    cards.count(keep_snippets=4)
    cards.record("007/20260711_010000.wav", take=1)
    cards.count()
    grown = snippets(cards)
    cards.count(keep_snippets=4, overwrite=True)
    assert grown == snippets(cards) and len(grown) == 4


def test_a_snippet_stays_once_it_was_asked_about_or_its_audio_is_gone(cards):
    cards.record(NIGHTS[0]), cards.record(NIGHTS[1], take=1)
    cards.count(keep_snippets=4)
    (cards.cards / NIGHTS[0]).unlink()
    asked = cards.review(items=5).table["path"]
    cards.count(keep_snippets=0)
    gone = cards.column("audio_id")[NIGHTS[0]][-16:]
    assert sum(name.startswith(gone) for name in snippets(cards)) == 4
    assert {path.rpartition("/")[2] for path in asked} <= set(snippets(cards))


@pytest.mark.parametrize("options", [{}, {"method": "isa", "checkpoint": None}])
def test_silent_and_untimed_recordings_stay_too(cards, options):
    files = [cards.record("007/a.wav"), cards.record("008/b.wav", samples=np.zeros(16000))]
    assert 0 < cards.count(keep_snippets=2, **options)["snippets"] <= 2
    for file in files:
        file.unlink()
    assert cards.count(**options)["deleted_recordings"] == 2
    assert set(cards.review().table["patient"]) == {"007"}


def test_a_manifest_refiles_a_deleted_recording(cards):
    file = cards.record(NIGHTS[0])
    cards.count(keep_snippets=2)
    file.unlink()
    (manifest := cards.top / "right.csv").write_text(f"path,patient\n{file},p8\n")
    assert not cards.count(manifest)["skipped"]
    cards.record("P8/20260711_220000.wav", 2)
    cards.count()
    assert cards.table("nights")[["patient", "coughs"]].values.tolist() == [["P8", 4], ["P8", 2]]


def test_snippets_are_not_counted_as_recordings(cards):
    cards.record(NIGHTS[0])
    counts = [cards.count(out=cards.cards / "out", keep_snippets=2) for _ in range(2)]
    assert [summary["recordings"] for summary in counts] == [1, 1]


def test_a_recorder_may_use_one_name_every_week(cards):
    for coughs in (4, 2, 1):
        cards.record("007/REC0001.WAV", coughs)
        cards.count(keep_snippets=3)
    assert sorted(cards.coughs()) == [1, 2, 4] and cards.table("recordings")["name"].is_unique


def test_the_table_of_such_a_study_serves_as_a_manifest(cards):
    for coughs in (4, 2, 1):
        cards.record("007/REC0001.WAV", coughs)
        cards.count(keep_snippets=3)
    table = cards.table("recordings")
    table.assign(patient="p" + table["coughs"].astype(str)).to_csv(cards.out / "m.csv")
    assert not cards.count(cards.out / "m.csv")["skipped"]
    table = cards.table("recordings")
    assert sorted(zip(table["patient"], table["coughs"], strict=True)) == [
        ("p1", 1),
        ("p2", 2),
        ("p4", 4),
    ]
    elsewhere = cards.count(cards.out / "m.csv", out=cards.top / "other")
    assert elsewhere["coughs"] == 1 and len(elsewhere["skipped"]) == 2


@pytest.mark.parametrize("parts", [2, 3])
def test_later_parts_stay_in_their_night_when_the_first_is_deleted(cards, parts):
    files = [cards.record(f"007/20260710_220000_part{n + 1}.wav", take=n) for n in range(parts)]
    cards.count(keep_snippets=3)
    for file in files:
        file.unlink()
        cards.count()
        assert list(cards.table("nights")["coughs"]) == [4 * parts]


@pytest.mark.parametrize("name", [NIGHTS[0], "007/REC0001.WAV"])
def test_an_unfinished_copy_does_not_stay_beside_the_whole_file(cards, name):
    cards.record(name, samples=cards.sound(4)[:48000])
    cards.count(keep_snippets=3)
    whole = cards.record(name)
    assert cards.count()["coughs"] == 4
    whole.unlink()
    assert cards.count()["coughs"] == 4


def test_snippets_that_overlap_in_their_recording_stay_on_one_side(cards):
    cards.record(NIGHTS[0])
    cards.count(keep_snippets=100)
    rows = open_manifest(cards.answer(cards.review())).cohort.rows
    starts = rows["file"].astype(str).str.extract(r"-(\d+)ms")[0].astype(int).to_numpy() / 1000
    assert np.diff(np.sort(starts)).min() < 1
    split = single_round(rows, 1.0)
    assert np.abs(starts[split.adapt, None] - starts[split.test]).min() >= 1
    assert len(halves(rows, 1.0)) == len(rows)


def test_a_busy_nights_snippets_stand_for_more_sounds(cards):
    cards.record(NIGHTS[0], 4), cards.record(NIGHTS[1], 1)
    cards.count(keep_snippets=1)
    assert list(cards.table("snippets")["stands_for"]) == [4, 1]


def test_a_count_that_has_moved_away_from_its_answers_is_named(cards, caplog):
    cards.record(NIGHTS[0])
    cards.count(keep_snippets=3)
    answers = cards.answer(cards.review())
    cards.out.rename(cards.top / "nights")
    with pytest.raises(coughnet.InputError, match="does not exist"):
        open_manifest(answers)
    assert "put its new path into the column 'count_folder'" in caplog.text
    answers.write_text(answers.read_text().replace(f"{cards.out},", "nights,"))
    assert len(open_manifest(answers).cohort) == 3


def test_a_night_that_was_struck_from_the_manifest_does_not_return_by_deletion(cards):
    files = [cards.record(name, take=take) for take, name in enumerate(NIGHTS[:2])]

    def count(listed):
        rows = "".join(f"{file},007\n" for file in listed)
        (manifest := cards.top / "m.csv").write_text(f"path,patient\n{rows}")
        return cards.count(manifest, keep_snippets=2)["recordings"]

    assert (count(files), count(files[:1])) == (2, 1)
    files[1].unlink()
    assert (count(files[:1]), count(files), count(files[:1])) == (1, 2, 2)


@pytest.mark.parametrize("names", ["007/REC000{}.WAV", "007/20260710_220{}00.wav"])
def test_a_night_of_many_files_keeps_no_more_than_was_asked_for(cards, names):
    for take in range(4):
        file = cards.record(names.format(take), samples=cards.other_sound(take))
        assert cards.count(keep_snippets=3)["snippets"] == len(snippets(cards)) == 3
        file.unlink()
    assert len(cards.table("recordings")) == 4


def test_a_full_disk_says_to_keep_the_recordings_and_the_next_run_cuts_them(cards, monkeypatch):
    files = [cards.record(name, take=take) for take, name in enumerate(NIGHTS[:2])]
    write = Path.write_bytes

    def full(path, data):
        if path.parent.name == "snippets":
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        with pytest.raises(coughnet.InputError, match=r"No space left.*Do not delete any"):
            cards.count(keep_snippets=3)
    files[1].unlink()
    summary = cards.count()
    assert (summary["snippets"], summary["without_snippets"]) == (3, ["patient 007, 2026-07-11"])


@pytest.mark.parametrize("name", ["snippets/mine.wav", "snippets/notes/a.wav", "findings/a.csv"])
def test_overwrite_deletes_no_file_that_a_count_did_not_write(cards, name):
    cards.record(NIGHTS[0])
    cards.count(keep_snippets=2)
    (own := cards.out / name).parent.mkdir(exist_ok=True)
    own.write_text("mine")
    cards.count()
    with pytest.raises(coughnet.InputError, match="which you added"):
        cards.count(overwrite=True)
    assert own.exists()


def test_overwrite_deletes_no_snippet_that_a_review_has_asked_about(cards):
    cards.record(NIGHTS[0])
    cards.count(keep_snippets=3)
    cards.review()
    cards.count()
    with pytest.raises(coughnet.InputError, match="a review has asked about"):
        cards.count(overwrite=True)
