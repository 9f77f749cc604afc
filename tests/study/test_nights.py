from datetime import datetime

import pandas as pd
import pytest

from coughnet.detection.findings import Detection, Findings
from coughnet.formats.recordings import Recording
from coughnet.formats.start_times.zones import Zones
from coughnet.study.files import CountedFile
from coughnet.study.findings import write_findings
from coughnet.study.nights import patient_overview
from coughnet.study.tables import write_tables

HOUR = 3600


@pytest.fixture
def table(tmp_path):
    def read(name, *columns):
        rows = pd.read_csv(tmp_path / f"{name}.csv")[list(columns)].astype(object)
        rows = rows.where(rows.notna(), None).to_numpy().tolist()
        return rows if columns[1:] else [cell for (cell,) in rows]

    return read


def test_bouts_fits_and_hours_in_clock_time(count_of, table, tmp_path):
    count_of(tmp_path, [("p", "2026-03-14 23:30", 2 * HOUR, [10, 10.5, 13, 1800.2, 5000])])
    assert table("bouts", "coughs", "energy") == [[2, 2], [1, 1], [1, 1], [1, 1]]
    assert table("hourly", "clock", "coughs") == [
        ["2026-03-14 23:30:00", 3],
        ["2026-03-15 00:00:00", 2],
        ["2026-03-15 01:00:00", 0],
    ]
    assert table("recordings", "fits", "cough_seconds", "events_per_night") == [[1, 4, 288]]


def test_hourly_files_join_and_a_bout_crosses_between_them(count_of, table, tmp_path):
    files = [
        ("p", "2026-03-15 00:00", HOUR, [0.5, 1.0, 50, 3599]),
        ("p", "2026-03-14 23:00", HOUR, [100, 3599.2]),
        ("p", "2026-03-15 01:00:05", HOUR, [0.1]),
        ("q", "2026-03-15 00:00", HOUR, [0.1]),
    ]
    summary = count_of(tmp_path, files)
    assert table("nights", "patient", "night", "hours", "coughs", "bouts", "gate_events") == [
        ["p", "2026-03-14", pytest.approx(3), 7, 5, 108],
        ["q", "2026-03-14", 1, 1, 1, 36],
    ]
    assert summary["bouts"] == 6 and summary["overlapping"] == []
    assert ["f1.wav", 3599.2, 3601.3, 3] in table("bouts", "path", "start", "end", "coughs")
    assert table("events", "bout")[:4] == [0, 0, 1, 2]
    assert set(table("recordings", "session")) == {"2026-03-14"}


def test_a_file_that_runs_past_noon_is_split(count_of, table, tmp_path):
    count_of(tmp_path, [("p", "2026-03-15 10:30", 2 * HOUR, [5399.9, 5400, 6000])])
    assert table("nights", "night", "hours", "coughs", "coughs_per_hour", "gate_events") == [
        ["2026-03-14", 1.5, 1, pytest.approx(2 / 3), 54],
        ["2026-03-15", 0.5, 2, 4, 18],
    ]


def test_only_a_full_night_can_be_a_quiet_one(count_of, table, tmp_path):
    lengths = {10: 8, 11: 8, 13: 5, 14: 1, 15: 8}
    files = [("p", f"2026-03-{day} 23:00", h * HOUR, []) for day, h in lengths.items()]
    count_of(tmp_path, [*files, ("p", "2026-03-16 23:00", 8 * HOUR, None)])
    assert table("nights", "status", "hours", "coughs", "coughs_per_hour") == [
        ["full", 8, 0, 0],
        ["full", 8, 0, 0],
        ["missing", 0, None, None],
        ["partial", 5, 0, 0],
        ["partial", 1, 0, 0],
        ["full", 8, 0, 0],
        ["silent", 8, None, None],
    ]
    assert table("night_hours", "coughs")[-9:] == [0, *[None] * 8]


def test_overlaps_are_named_and_counted_once(count_of, table, tmp_path):
    files = [
        ("p", "2026-03-14 23:00", HOUR, [10, 2000]),
        ("p", "2026-03-14 23:00", HOUR, [10, 2000]),
        ("p", "2026-03-14 23:30", HOUR + 40, [200, 3000]),
        ("p", "2026-03-15 00:30", HOUR, [20]),  # A name without seconds is no overlap.
        ("p", None, HOUR, [5]),
    ]
    summary = count_of(tmp_path, files)
    assert table("nights", "hours", "coughs") == [[pytest.approx(2.5 + 40 / HOUR), 4]]
    assert summary["overlapping"] == [
        "f1.wav overlaps f0.wav by 1:00:00",
        "f2.wav overlaps f0.wav by 0:30:00",
    ]
    assert summary["untimed"] == ["f4.wav has no recorded_at"]


def test_utc_stamps_fall_into_the_homes_nights(count_of, table, tmp_path):
    files = [("p", "2026-03-15 13:00+00:00", HOUR, [60])]
    assert count_of(tmp_path, files)["times_in_utc"] and table("nights", "night") == ["2026-03-15"]
    assert not count_of(tmp_path, files, "America/Los_Angeles")["times_in_utc"]
    assert table("nights", "night") == ["2026-03-14"]
    assert table("events", "clock") == ["2026-03-15 06:01:00-07:00"]


def test_the_night_that_clocks_go_forward(count_of, table, tmp_path):
    count_of(tmp_path, [("p", "2026-03-29 01:00", 2 * HOUR, [3700])], "Europe/Amsterdam")
    assert table("events", "clock") == ["2026-03-29 03:01:40+02:00"]
    assert table("night_hours", "hour", "hours") == [[1, 1], [3, 1]]
    unchanged = [("p", f"2026-03-29 0{hour}:00", HOUR, []) for hour in (1, 2, 3)]
    summary = count_of(tmp_path, unchanged, "Europe/Amsterdam")
    assert "--recorder-timezone" in summary["doubtful_times"][0] and summary["overlapping"]
    summary = count_of(tmp_path, unchanged, "Europe/Amsterdam", "UTC+1")
    assert table("night_hours", "hour") == [1, 3, 4]
    assert not summary["doubtful_times"] and not summary["overlapping"]


def test_the_night_that_clocks_go_back(count_of, table, tmp_path):
    files = [("p", f"2026-10-25 {start}", HOUR, [60]) for start in ("01:30", "02:30", "02:30")]
    summary = count_of(tmp_path, [*files, ("p", "2026-10-25 03:30", HOUR, [])], "Europe/Amsterdam")
    assert table("nights", "night", "hours", "coughs") == [["2026-10-24", 4, 3]]
    assert [clock[11:] for clock in table("events", "clock")] == [
        "01:31:00+02:00",
        "02:31:00+02:00",
        "02:31:00+01:00",
    ]
    assert table("night_hours", "hour", "hours") == [[1, 0.5], [2, 2], [3, 1], [4, 0.5]]
    assert summary["overlapping"] == [] and "showed twice" in summary["doubtful_times"][0]


def test_a_patients_usual_rate_is_that_of_the_full_nights(count_of, tmp_path):
    nights = {14: (8, 8), 15: (8, 24), 16: (1, 50)}
    files = [
        ("p", f"2026-03-{day} 23:00", hours * HOUR, range(10, 10 * coughs + 1, 10))
        for day, (hours, coughs) in nights.items()
    ]
    count_of(tmp_path, files)
    row = patient_overview(pd.read_csv(tmp_path / "nights.csv")).iloc[0]
    assert (row["median coughs per hour"], row["range"], row["partial"]) == (2, (1, 3), 1)


def nights_of(folder, events, coughs=()):
    """The nights of one patient, given the seconds at which each has a sound event."""
    files = []
    for day, seconds in enumerate(events):
        began = datetime(2026, 3, 10 + day, 23)
        found = [Detection(at, at + 0.3, 0.9, -20, 1.0) for at in coughs if at in seconds]
        stored = write_findings(
            folder, "f", f"{day:016}", "", Findings(8 * HOUR, found, [], seconds)
        )
        recording = Recording(folder / f"{day}.wav", f"{day}.wav", "p", recorded_at=began)
        files.append(CountedFile(recording, recording.name, stored, 0.5))
    return write_tables(folder, files, Zones())


def every(seconds, until_hours=8):
    return list(range(0, until_hours * HOUR, seconds))


def test_a_night_whose_sounds_stop_has_no_count_and_is_named(table, tmp_path):
    summary = nights_of(tmp_path, [every(20, 7), every(20, 5), [0, 1, 2]], [20])
    assert table("nights", "status", "coughs") == [["full", 1], *[["suspect", None]] * 2]
    assert summary["suspect_nights"][1].startswith("patient p, 2026-03-12: 3 second(s)")
    assert table("night_hours", "coughs")[8:] == [None] * 16
    row = patient_overview(pd.read_csv(tmp_path / "nights.csv")).iloc[0]
    assert (row["median coughs"], row["suspect"]) == (1, 2)


def test_far_fewer_sounds_than_usual_are_suspect_even_on_most_nights(table, tmp_path):
    nights_of(tmp_path, [every(20), every(100), every(20), *[every(900)] * 4])
    assert table("nights", "status") == ["full"] * 3 + ["suspect"] * 4


def test_a_cure_in_a_quiet_room_is_no_fault(table, tmp_path):
    coughs = [at + 1 for at in every(20)]
    nights_of(tmp_path, [*[sorted(every(900) + coughs)] * 2, every(900)], coughs)
    assert table("nights", "status", "coughs") == [["full", 1440], ["full", 1440], ["full", 0]]


def test_a_night_of_many_coughs_in_few_seconds_is_counted(table, tmp_path):
    fits = [at + 1 for at in every(60)]
    nights_of(tmp_path, [every(60), every(60), sorted(every(60) + fits)], sorted(3 * fits))
    assert table("nights", "status", "coughs") == [["full", 0], ["full", 0], ["full", 1440]]
