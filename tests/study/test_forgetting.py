"""A patient who withdraws leaves no trace in the folder, and the others lose nothing."""

import json
import shutil

import pytest

import coughnet
from coughnet.cli.main import main
from coughnet.study import counting

ID = "Zoe-17"
THEIRS = [f"{ID}/{ID}_2026071{day}_220000.wav" for day in range(3)]
OTHER = "Ann-18/20260710_220000.wav"
TABLES = ("events", "bouts", "hourly", "nights", "night_hours", "recordings")


@pytest.mark.parametrize("options", [{}, {"method": "isa", "checkpoint": None}])
def test_the_folder_is_as_if_they_had_never_been_counted(cards, options):
    files = [cards.record(name, take=take) for take, name in enumerate(THEIRS)]
    cards.record(OTHER, 2)
    cards.count(keep_snippets=3, **options)
    hashes = [cards.column("audio_id")[name][-16:] for name in THEIRS]
    cards.review()
    for coughs in (1, 2):
        cards.correct(THEIRS[0], coughs)
        cards.count(**options)
    files[1].unlink()
    cards.count([files[0], cards.cards / OTHER], **options)  # The third is left out.
    (cards.out / "mine.txt").write_text("notes")
    assert cards.traces(ID, *hashes)

    result = coughnet.forget(cards.out, patient=ID.lower())
    assert cards.traces(ID, *hashes) == []
    assert result.summary["recordings"] == [str(files[0]), str(files[2])]
    assert result.summary["removed"]["correction"] == 2 and "mine.txt" in result.message
    shutil.rmtree(cards.cards / ID)
    fresh = cards.count(out=cards.top / "fresh", keep_snippets=3, **options)
    summary = json.loads((cards.out / "summary.json").read_text())
    for key in ("recordings", "coughs", "hours", "nights", "snippets", "time_sources"):
        assert summary[key] == fresh[key], key
    for name in (*TABLES, "snippets"):
        left, new = cards.table(name), cards.table(name, cards.top / "fresh")
        assert left.equals(new), name
    assert cards.count(**options)["newly_counted"] == 0


def test_it_reaches_what_an_interrupted_count_left(cards, monkeypatch):
    file = cards.record(THEIRS[0])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(counting, "update_records", lambda *_: 1 / 0)
        cards.count(file.parent, patient=ID)
    assert coughnet.forget(cards.out, patient=ID).summary["removed"]["findings file"] == 1
    assert cards.traces(ID) == []


def test_audio_that_is_another_patients_too_stays_for_them(cards):
    cards.record(f"{ID}/20260710_220000.wav"), cards.record(OTHER)
    cards.count(keep_snippets=2)
    assert "another patient's too" in coughnet.forget(cards.out, patient=ID).message
    assert cards.traces(ID) == [] and len(cards.review().table) == 2


def test_a_mistyped_id_or_folder_changes_nothing(cards, capsys):
    cards.record(THEIRS[0])
    cards.count()
    assert main(["forget", str(cards.out), "--patient", "Zoe17"]) == 2
    assert main(["forget", str(cards.cards), "--patient", ID]) == 2
    errors = capsys.readouterr().err
    assert f"Did you mean '{ID}'" in errors and "is not a run of" in errors
    assert cards.coughs() == [4]
