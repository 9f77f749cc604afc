import numpy as np
import pandas as pd
import pytest

import coughnet
from coughnet.cli.main import main
from coughnet.common.runs import RunFolder

HOUR = 3600
COLUMNS = ["hours", "coughs", "bouts", "cough_seconds"]


@pytest.fixture
def tallied(count_of, tmp_path):
    """The `COLUMNS` of some rows of periods, in a study of made-up files."""

    def run(files, *rows, home=None, change=None):
        study = RunFolder(tmp_path / "study", "count", [], True)
        study.start()
        study.finish(count_of(study.path, files, home))
        if change:
            change(study.path)
        return tally(study.path, rows)

    return run


def tally(study, rows):
    (periods := study.parent / "periods.csv").write_text("\n".join(["patient,start,end", *rows]))
    table = coughnet.tally(study, periods, out=study.parent / "out.csv", overwrite=True).table
    return table[COLUMNS].astype(object).where(table[COLUMNS].notna(), None).to_numpy().tolist()


def test_periods_cross_files_and_nights_and_may_be_empty(tallied, caplog):
    files = [
        ("p", "2026-03-14 23:00", HOUR, [10, 10.5, 1800, 3599.5]),
        ("p", "2026-03-15 00:00", HOUR, [0.2, 50]),
        ("p", "2026-03-15 23:00", 2 * HOUR, [5]),
        ("q", "2026-03-14 23:00", HOUR, [7]),
    ]
    assert tallied(
        files,
        "p,2026-03-14 23:30,2026-03-15 23:30",
        "p,2026-03-14 12:00,2026-03-14 23:30",
        "p,2026-03-15 08:00,2026-03-15 20:00",
        "p,2026-03-16 00:00,2026-03-16 09:00",
        "r,2026-03-14 23:00,2026-03-15 07:00",
    ) == [[2, 5, 4, 5], [0.5, 2, 1, 1], [0, None, None, None], [1, 0, 0, 0], [0, None, None, None]]
    assert "no timed recording of these patients:\n  r" in caplog.text


def test_the_command_shows_a_dash_for_a_period_without_audio(tallied, tmp_path, capsys):
    tallied([("p", "2026-03-14 23:00", HOUR, [10])], "p,2026-03-15 08:00,2026-03-15 20:00")
    paths = [str(tmp_path / name) for name in ("study", "periods.csv", "shown.csv")]
    assert main(["tally", *paths[:2], "--out", paths[2]]) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[-3:] == ["-"] * 3


def test_overlaps_silent_nights_and_a_partners_coughs_are_left_out(tallied):
    files = [
        ("p", "2026-03-14 23:00", 2 * HOUR, [10, 4000]),
        ("p", "2026-03-15 00:00", 2 * HOUR, [400, 5000]),
        ("p", "2026-03-15 23:00", 8 * HOUR, None),
    ]
    rows = "p,2026-03-14 12:00,2026-03-17 12:00", "p,2026-03-16 00:00,2026-03-16 01:00"
    assert tallied(files, *rows) == [[3, 3, 3, 3], [0, None, None, None]]

    def give_one_away(study):
        events = pd.read_csv(study / "events.csv")
        events["whose"] = ["partner", "unsure", "patient", "patient"]
        events.to_csv(study / "events.csv", index=False)

    assert tallied(files, rows[0], change=give_one_away)[0][1] == 2


@pytest.mark.parametrize(
    ("evening", "morning", "hours"), [("03-28", "03-29", 7), ("10-24", "10-25", 9)]
)
def test_a_night_of_daylight_saving_has_its_true_length(tallied, evening, morning, hours):
    files = [("p", f"2026-{evening} 23:00", 10 * HOUR, [hours * HOUR - 5, hours * HOUR + 5])]
    row = f"p,2026-{evening} 23:00,2026-{morning} 07:00"
    assert tallied(files, row, home="Europe/Amsterdam") == [[hours, 1, 1, 1]]


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ("2026-10-25 02:30,2026-10-25 07:00", r"twice.*02:30\+02:00 or 2026-10-25 02:30\+01:00"),
        ("2026-03-29 02:30,2026-03-29 07:00", "skipped"),
        ("2026-03-14 23:00,2026-03-14 07:00", "next date"),
        ("23:00,07:00", "not a date with a time"),
        ("03/04/2026 23:00,04/04/2026 07:00", "day or month first"),
    ],
)
def test_an_unclear_time_is_refused(tallied, times, cause):
    with pytest.raises(coughnet.InputError, match=cause):
        tallied([("p", "2026-03-14 23:00", HOUR, [1])], f"p,{times}", home="Europe/Amsterdam")


def test_digital_silence_is_no_time_and_the_users_columns_stay(cards):
    sound = cards.sound(4)
    cards.record("007/20260314_230000.wav", samples=np.r_[sound, np.zeros(120 * 8000), sound])
    cards.count()
    (periods := cards.top / "periods.csv").write_text(
        "arm,patient,start,end\n=b,007,2026-03-14 23:01,2026-03-14 23:02\n"
        "01,007,2026-03-14 12:00,2026-03-15 12:00\n"
    )
    out = coughnet.tally(cards.out, periods, out=cards.top / "tally.csv").out
    assert out.read_text().splitlines()[1] == "'=b,007,2026-03-14 23:01,2026-03-14 23:02,0.0,,,,"
    names = ["hours", "coughs", "coughs_per_hour", "bouts"]
    whole, night = pd.read_csv(out).iloc[1][names], cards.table("nights").iloc[0][names]
    assert list(whole) == pytest.approx(list(night), rel=1e-3)
    assert whole["hours"] == pytest.approx(16 / HOUR, rel=0.1)
