import struct
from datetime import date, datetime, time

import numpy as np
import openpyxl
import pytest
import soundfile

from coughnet import InputError
from coughnet.formats.recordings import gather_recordings
from coughnet.formats.stamps import name_pattern, read_stamp
from coughnet.formats.zones import Zones


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + b"\0" * (len(content) % 2)


def wav(path, before=b"", after=b""):
    form = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 1, 8000, 16000, 2, 16))
    body = b"WAVE" + form + before + chunk(b"data", bytes(70_000)) + after
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(chunk(b"RIFF", body))
    return path


def moth(zone):
    comment = f"Recorded at 22:30:00 04/03/2026 {zone}by AudioMoth 24F319055FDF2F5B at medium gain."
    return chunk(b"LIST", b"INFO" + chunk(b"ICMT", comment.encode()))


def bext(text):
    return chunk(b"bext", bytes(320) + text.encode() + bytes(264))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("20260304_223000", "2026-03-04 22:30:00"),
        ("S4A01234_20260304$223015", "2026-03-04 22:30:15"),
        ("007_20260304223015", "2026-03-04 22:30:15"),
        ("12345678_20260304_2230", "2026-03-04 22:30:00"),
        ("REC_20260304_2230_01", "2026-03-04 22:30:00"),
        ("20260304_223015_123", "2026-03-04 22:30:15"),
        ("20260304_223015123", "2026-03-04 22:30:15"),
        ("20260304_223000-0630", "2026-03-04 22:30:00"),
        ("night 2026-03-04 22.30.15", "2026-03-04 22:30:15"),
        ("2026_03_04_22_30_15", "2026-03-04 22:30:15"),
        ("2026-03-04_22h30m15s", "2026-03-04 22:30:15"),
        ("Audio 2026-03-04 at 10.30.15 PM", "2026-03-04 22:30:15"),
        ("WhatsApp Audio 2026-03-04 at 10.30.15 p.m.", "2026-03-04 22:30:15"),
        ("2026-03-04 10.30.15 p. m.", "2026-03-04 22:30:15"),
        ("2026-03-04_10-30-PM", "2026-03-04 22:30:00"),
        ("2026-03-04T22-30-00.123456Z", "2026-03-04 22:30:00+00:00"),
        ("20260304T223000Z-01", "2026-03-04 22:30:00+00:00"),
        ("20260304_223000_UTC-5", "2026-03-04 22:30:00-05:00"),
        ("20260304_223000 UTC+5_30", "2026-03-04 22:30:00+05:30"),
        ("2026-03-04 12.05 am", "2026-03-04 00:05:00"),
        ("2026-03-04T22-30-15Z", "2026-03-04 22:30:15+00:00"),
        ("20260304_223015_UTC", "2026-03-04 22:30:15+00:00"),
        ("20260304T223015-0500", "2026-03-04 22:30:15-05:00"),
        ("2026-03-04T22.30.15+0530", "2026-03-04 22:30:15+05:30"),
        ("20260304_223015_zoom", "2026-03-04 22:30:15"),
        ("14-03-2026 22-30", "2026-03-14 22:30:00"),
        ("3-14-2026_2230", "2026-03-14 22:30:00"),
        ("03032026_223000", "2026-03-03 22:30:00"),
    ],
)
def test_times_in_names(name, expected, tmp_path):
    stamp = read_stamp(tmp_path / f"{name}.wav")
    assert (str(stamp.when), stamp.source, stamp.note) == (expected, "file name", "")


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("04-03-2026 22-30", "day or month first"),
        ("04.03.2026_22.30.00", "day or month first"),
        ("260304_2230", "no date and time"),
        ("2026-03-04", "no date and time"),
        ("2026-03-04_001", "no date and time"),
        ("20260230_223000", "which is no date"),
        ("19700101_000512", "clock was not set"),
    ],
)
def test_names_that_give_no_certain_time(name, reason, tmp_path):
    stamp = read_stamp(tmp_path / f"{name}.wav")
    assert stamp.when is None and reason in stamp.note


def test_a_pattern_settles_the_order_and_may_span_folders(tmp_path):
    for pattern, name in [
        ("%y%m%d_%H%M", "260304_2230.mp3"),
        ("%d-%m-%Y %I.%M %p", "04-03-2026 10.30 pm.wav"),
        ("%d-%m-%Y_%H%M", "20260304_223000.wav"),
        ("%Y-%m-%d/%H%M%S", "2026-03-04/223000.wav"),
    ]:
        stamp = read_stamp(tmp_path / name, name_pattern(pattern))
        assert stamp.when == datetime(2026, 3, 4, 22, 30)
    for pattern in ("%Y%m%d", "%Y%m%d%I%M", "%Y%m%d%H%M%q", "%Y%m%d%H%M%M", "%Y%m%d%H%M%"):
        with pytest.raises(InputError, match="must have the year"):
            name_pattern(pattern)


@pytest.mark.parametrize(
    ("before", "after", "source", "offset"),
    [
        (moth("(UTC) "), b"", "AudioMoth", "+00:00"),
        (moth(""), b"", "AudioMoth", "+00:00"),
        (moth("(UTC-3:30) "), b"", "AudioMoth", "-03:30"),
        (moth("(UTC+10) "), b"", "AudioMoth", "+10:00"),
        (bext("2026-03-0422:30:00"), b"", "Broadcast WAV", ""),
        (b"", bext("2026:03:0422-30-00"), "Broadcast WAV", ""),
        (b"", chunk(b"guan", b"GUANO|Version:1.0\nTimestamp: 2026-03-04T22:30:00\0"), "GUANO", ""),
        (
            b"",
            chunk(b"guan", b"GUANO|Version:1.0\r\nTimestamp:2026-03-04T22:30:00Z\r\n"),
            "GUANO",
            "+00:00",
        ),
    ],
    ids=range(8),
)
def test_times_in_metadata(before, after, source, offset, tmp_path):
    stamp = read_stamp(wav(tmp_path / "a.wav", before, after))
    assert (str(stamp.when), stamp.source) == (f"2026-03-04 22:30:00{offset}", source)


def test_an_audiomoth_comment_survives_in_flac(tmp_path):
    with soundfile.SoundFile(tmp_path / "a.flac", "w", 8000, 1) as file:
        file.comment = "Recorded at 22:30:00 04/03/2026 (UTC) during deployment 0123456789ABCDEF"
        file.write(np.zeros(100))
    assert str(read_stamp(tmp_path / "a.flac").when) == "2026-03-04 22:30:00+00:00"


def test_stamps_that_disagree_are_named(tmp_path):
    assert read_stamp(wav(tmp_path / "20260304_213000.wav", moth("(UTC+1) "))).note == ""
    exported = read_stamp(wav(tmp_path / "20260304_223000.wav", bext("2026-06-0109:00:00")))
    assert exported.when == datetime(2026, 3, 4, 22, 30) and "2026-06-01 09:00" in exported.note
    assert read_stamp(wav(tmp_path / "a.wav", bext("0000-00-0000:00:00"))).when is None
    triggered = read_stamp(wav(tmp_path / "20260304_223000T.WAV", moth("(UTC) ")))
    assert triggered.when is None and "expand it" in triggered.note


def test_whose_timed_files_are(tmp_path):
    for name in ("007/20260304_223000", "007/20260305/20260305_223000", "008/20260304_223000"):
        wav(tmp_path / f"{name}.wav")

    def patients(*sources, patient=None):
        return [each.patient for each in gather_recordings(sources, patient, "auto")]

    assert patients(tmp_path) == ["007", "007", "008"]
    assert patients(tmp_path / "007", tmp_path / "008") == ["007", "007", "008"]
    wav(tmp_path / "008" / "009_20260304_223000.wav")
    with pytest.raises(InputError, match="two patients' files"):
        patients(tmp_path / "008")
    assert patients(tmp_path / "008", patient="x") == ["x", "x"]


def test_a_running_number_is_no_time(tmp_path):
    names = "a/20260304_0001", "a/20260305_0002", "b/20260304_2307", "b/20260305_0007"
    for name in names:
        wav(tmp_path / f"{name}.wav")
    found = gather_recordings([tmp_path], None, "auto")
    assert [each.recorded_at and each.recorded_at.minute for each in found] == [None, None, 7, 7]
    assert all(each.recorded_at for each in gather_recordings([tmp_path], None, "%Y%m%d_%H%M"))


def test_a_manifests_own_times_go_before_those_of_its_files(tmp_path):
    (tmp_path / "m.csv").write_text(
        "path,patient,recorded_at\n20260304_2230.wav,a,2026-03-04 23:00\n20260305_2230.wav,a,"
    )
    found = gather_recordings([tmp_path / "m.csv"], None, "auto")
    assert [(r.recorded_at.hour, r.time_source) for r in found] == [
        (23, "manifest"),
        (22, "file name"),
    ]


def test_names_of_time_zones():
    assert str(Zones.named("america/new york", "UTC-5").recorder) == "UTC-05:00"
    with pytest.raises(InputError, match="Did you mean 'Europe/Amsterdam'"):
        Zones.named("Europe/Amsterdm", None)
    with pytest.raises(InputError, match="needs --timezone"):
        Zones.named(None, "UTC")


@pytest.mark.parametrize("name", ["04-03-2026_2230", "260304_2230", "2026-03-04", "01_260304"])
def test_an_export_time_that_contradicts_the_name_is_noted(name, tmp_path):
    for text, noted in (("2026-03-2014:05:00", True), ("2026-03-0422:30:00", False)):
        assert bool(read_stamp(wav(tmp_path / f"{name}.wav", bext(text))).note) == noted
    assert not read_stamp(wav(tmp_path / "ZOOM000123.wav", bext(text))).note


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_date_and_a_time_in_columns_of_their_own_are_joined(suffix, tmp_path, caplog):
    wav(tmp_path / "a.wav")
    rows = [
        ["File name", "Patient", "Date", "Start time"],
        ["a.wav", "a", date(2026, 3, 14), time(22, 30)],
    ]
    for columns, expected in ((4, datetime(2026, 3, 14, 22, 30)), (3, None)):
        path, book = tmp_path / f"m.{suffix}", openpyxl.Workbook()
        for row in rows:
            book.active.append(row[:columns])
        book.save(path)
        if suffix == "csv":
            path.write_text("\n".join(",".join(map(str, row[:columns])) for row in rows))
        assert gather_recordings([path], None, None)[0].recorded_at == expected
    assert "'Date' is not used" in caplog.text


def test_two_folders_whose_subfolders_share_a_name_are_queried(tmp_path, caplog):
    for patient in ("007", "008"):
        wav(tmp_path / patient / "card1" / "20260304_223000.wav")
    gather_recordings([tmp_path], None, "auto")
    assert not caplog.text
    gather_recordings([tmp_path / "007", tmp_path / "008"], None, "auto")
    assert "'card1' is taken as one patient" in caplog.text
