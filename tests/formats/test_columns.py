"""Manifests whose columns and times are written in the user's own way."""

import datetime

import numpy as np
import openpyxl
import pytest
import soundfile

from coughnet import InputError
from coughnet.data.cohort import open_cohort
from coughnet.formats.labels.vocabulary import read_track
from coughnet.formats.manifest import read_manifest
from coughnet.formats.recordings import read_recordings


def manifest(folder, header, *rows):
    (folder / "m.csv").write_text("\n".join([header, *rows]))
    return read_manifest(folder / "m.csv")


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        *((name, "2.6", "65") for name in ("onset", "Begin (s)", "Start time", "t_start")),
        ("StartTime", "00:00:02.6", "0:01:05"),
        ("start", "0:02.600", '"1:05,0"'),
        ("Start (mm:ss)", "0:02.6", "1:05"),
        ("start_ms", "2600", "65000"),
    ],
)
def test_starts_under_other_names_and_in_other_notations(tmp_path, name, first, second):
    header = f"File name,{name},Class,Subject ID,Night"
    found = manifest(tmp_path, header, f"a.wav,{first},1,007,n1", f"a.wav,{second},0,007,n1")
    assert found.problems == {}
    assert found.table[["path", "start", "label", "patient", "session"]].values.tolist() == [
        ["a.wav", 2.6, 1, "007", "n1"],
        ["a.wav", 65, 0, "007", "n1"],
    ]
    assert "Night" in found.table


def test_our_own_names_win_over_other_ones(tmp_path):
    found = manifest(tmp_path, "path,file,start,onset,label,patient", "a.wav,x,1,1.3,1,A")
    assert found.table[["path", "start", "onset"]].values.tolist() == [["a.wav", 1, "1.3"]]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("x,y", r"several rows for a\.wav, but no column 'start'"),
        ("x,timestamp", "If 'timestamp' holds the start"),
        ("onset,begin", "'onset' and 'begin' could each be 'start'"),
    ],
)
def test_rows_that_cannot_be_told_apart_are_refused(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        manifest(tmp_path, f"path,label,patient,{columns}", "a.wav,1,A,1,1", "./a.wav,0,A,2,2")


@pytest.mark.parametrize(
    ("name", "cell", "message"),
    [
        ("start", "12:30", "hours or minutes"),
        ("start", "0:61:00", "not a time"),
        ("start_sample", "8000", "in samples"),
    ],
)
def test_unclear_starts_are_refused(tmp_path, name, cell, message):
    assert message in manifest(tmp_path, f"path,label,patient,{name}", f"a,1,A,{cell}").problems[2]


def test_columns_that_are_not_used_are_queried(tmp_path, caplog):
    manifest(tmp_path, "path,label,patient,time,duration", "a.wav,1,A,3,2.5")
    assert "If 'time' holds the start" in caplog.text and "'duration' is not used" in caplog.text


def test_a_tier_that_says_partner_is_used(tmp_path):
    rows = ["a,1,A,Partner", "b,1,A,patient", "c,0,A,partner"]
    found = manifest(tmp_path, "path,label,patient,tier", *rows)
    assert (list(found.table["path"]), len(found.partner)) == (["b", "c"], 1)


def test_a_column_that_says_who_has_a_partner_takes_no_coughs_away(tmp_path, caplog):
    rows = ["a,1,A,yes", "b,0,A,yes", "c,1,B,no", "d,0,B,no"]
    found = manifest(tmp_path, "path,label,patient,partner", *rows)
    assert (len(found.table), len(found.partner)) == (
        4,
        0,
    ) and "not taken to mark a partner's coughs" in caplog.text
    found = manifest(tmp_path, "path,label,patient,partner", *rows, "e,1,A,no")
    assert list(found.table["path"]) == ["b", "c", "d", "e"]


def test_excel_time_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["path", "start", "label", "patient"])
    cells = [
        (datetime.time(0, 0, 2, 600_000), "mm:ss.0"),
        (datetime.time(0, 1), "h:mm:ss"),
        (datetime.timedelta(hours=25, seconds=10), "[h]:mm:ss"),
        (25 / 24, "h:mm:ss"),
        (datetime.time(12, 30), "h:mm"),
    ]
    for row, (value, form) in enumerate(cells, 2):
        book.active.append(["a.wav", value, 1, "A"])
        book.active.cell(row, 2).number_format = form
    book.save(tmp_path / "m.xlsx")
    found = read_manifest(tmp_path / "m.xlsx")
    assert list(found.table["start"]) == [2.6, 60, 90_010, 90_000]
    assert "hours or minutes" in found.problems[6]


@pytest.mark.parametrize("second", ["a.wav", "b.wav"])
def test_starts_in_fractions_of_a_day_are_refused(tmp_path, second):
    for name in ("a.wav", second):
        soundfile.write(tmp_path / name, np.zeros(80_000), 8000)
    manifest(tmp_path, "path,start,label,patient", "a.wav,3e-05,1,A", f"{second},8e-05,0,A")
    with pytest.raises(InputError, match="fractions of a day"):
        open_cohort(tmp_path / "m.csv")


def test_a_recordings_manifest_under_other_names(tmp_path, caplog):
    path = tmp_path / "r.csv"
    path.write_text("Recording,Participant,Label file,Start time\na.wav,A,a.txt,2026-03-14 22:30")
    (found,) = read_recordings(path, need_labels=True)
    assert (found.name, found.patient, found.labels.name) == ("a.wav", "A", "a.txt")
    assert found.recorded_at == datetime.datetime(2026, 3, 14, 22, 30)
    path.write_text("path,patient,Start time\na.wav,A,22:30")
    assert read_recordings(path)[0].recorded_at is None and "'Start time'" in caplog.text


def test_a_fault_of_many_files_is_told_briefly_and_kept_whole(tmp_path, caplog):
    for number in range(60):
        soundfile.write(tmp_path / f"{number}.wav", np.full(4000, 0.1 + number / 100), 8000)
    (tmp_path / "z.wav").write_bytes((tmp_path / "0.wav").read_bytes()[:1000])
    manifest(tmp_path, "path,label,patient", *(f"{name}.wav,1,A" for name in [*range(60), "z"]))
    assert len(open_cohort(tmp_path / "m.csv").mended) == 61
    assert caplog.text.count("offset") == 3 and "57 more" in caplog.text and "z.wav" in caplog.text


@pytest.mark.parametrize(
    "text",
    ["Start time,Start (s),label\n01:15:00,900,cough", "onset,start,end,label\n0.2,30,31,cough"],
)
def test_two_start_columns_that_differ_are_queried(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match="could each be the start"):
        read_track(tmp_path / "a.csv")
