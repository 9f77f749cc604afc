import struct
from datetime import date, datetime, time

import av
import numpy as np
import openpyxl
import pytest
import soundfile

from coughnet import InputError
from coughnet.formats.recordings import gather_recordings
from coughnet.formats.start_times import read_clues
from coughnet.formats.start_times.names import name_pattern
from coughnet.formats.start_times.zones import Zones


def read_stamp(file, pattern=None):
    return read_clues(file, pattern).start_time()


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + b"\0" * (len(content) % 2)


def wav(path, before=b"", after=b"", size=70_000):
    form = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 1, 8000, 16000, 2, 16))
    body = b"WAVE" + form + before + chunk(b"data", bytes(size)) + after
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
        ("20122026_2230", "2026-12-20 22:30:00"),
        ("15_07_2026_02_10_00_01", "2026-07-15 02:10:00"),
        ("2026-7-4 22-00", "2026-07-04 22:00:00"),
        ("16Mar2026_223000", "2026-03-16 22:30:00"),
        ("March 16, 2026 at 10.30 PM", "2026-03-16 22:30:00"),
        ("20260714_220000(UTC)", "2026-07-14 22:00:00+00:00"),
        ("20260714_220000_Z", "2026-07-14 22:00:00+00:00"),
        ("2026-07-14T22-00-00-123Z", "2026-07-14 22:00:00+00:00"),
        ("GMT20260714-220000_Recording", "2026-07-14 22:00:00+00:00"),
        ("20260714_220000_+0200", "2026-07-14 22:00:00+02:00"),
        ("20260714_220000_UTC_+2", "2026-07-14 22:00:00+02:00"),
        ("20260714_220000_CEST", "2026-07-14 22:00:00+02:00"),
        ("Home_20260714_220000(-0500)", "2026-07-14 22:00:00-05:00"),
        ("S20260714T220000.000000-0500_E20260714T230000.000000-0500", "2026-07-14 22:00:00-05:00"),
        ("20260714T220000+1000_REC [-27.3866 152.8761]", "2026-07-14 22:00:00+10:00"),
        ("JST_0+1_20260714_220000_TEST", "2026-07-14 22:00:00"),
        ("20260714_2200-0600", "2026-07-14 22:00:00"),
        ("2026-07-14 22.00-06.00", "2026-07-14 22:00:00"),
        ("20260714_220000_060000", "2026-07-14 22:00:00"),
        ("20260714_220000_20260715_060000", "2026-07-14 22:00:00"),
        ("2026-07-14_20260715_020000", "2026-07-15 02:00:00"),
        ("P01_20190512_20260714_220000", "2026-07-14 22:00:00"),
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
        ("2026-07-14_2026-07-15", "no date and time"),
        ("14-07-2026_15-07-2026", "no date and time"),
        ("20260714_150726", "next morning's date"),
        ("2026-07-14_2026-07-15_2200", "do not give one start"),
        ("20260715_060000_20260714_220000", "do not give one start"),
        ("20260714_1234_220000", "do not give one start"),
        ("2026-07-14_01_22-30-00", "do not give one start"),
        ("20260714_1030_REC_PM", "do not give one start"),
        ("20260714_220000_IST", "'IST' in its name, which may be a time zone"),
        ("20260714_220000-0500", "may be a time zone"),
        ("20260714T220000-05", "may be a time zone"),
        ("20260714_220000_UTCp2", "may be a time zone"),
        ("20260714_220000_Europe-Amsterdam", "may be a time zone"),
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


def starts(folder, how="auto"):
    found = gather_recordings([folder], None, how)
    return [each.recorded_at and f"{each.recorded_at:%H:%M:%S%z}" for each in found], [
        each.time_note for each in found
    ]


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("20260714_000001", [None]),
        ("20260714_000000 20260715_000001", [None, None]),
        ("20260714_1001 20260715_1002 20260716_1003", [None] * 3),
        ("20260714_0159 20260714_0160", [None, None]),
        ("20260714_000000", ["00:00:00"]),
        ("20260714_001500", ["00:15:00"]),
        ("20260714T000001", ["00:00:01"]),
        ("20260714_230002 20260715_000002", ["23:00:02", "00:00:02"]),
        ("20260714_2230 20260714_2231 20260714_2232", ["22:30:00", "22:31:00", "22:32:00"]),
        ("20100101_000512 20100102_220000 20260714_220000", [None, None, "22:00:00"]),
        ("20240714_210000 20260714_220000", ["21:00:00", "22:00:00"]),
    ],
)
def test_a_patients_other_names_show_counters_and_reset_clocks(names, times, tmp_path):
    for name in names.split():
        wav(tmp_path / "007" / f"{name}.wav", size=2)
    found, notes = starts(tmp_path)
    assert found == times and [bool(note) for note in notes] == [not time for time in times]


@pytest.mark.parametrize(
    ("name", "how"), [("20260314_0007", "auto"), ("260314_0007", "%y%m%d_%H%M")]
)
def test_a_running_number_gives_way_to_the_broadcast_time(name, how, tmp_path):
    wav(tmp_path / "007" / f"{name}.WAV", bext("2026-03-1422:30:00"))
    assert starts(tmp_path, how) == (["22:30:00"], [""])


def test_a_pattern_gets_the_same_checks(tmp_path):
    def read(name, before=b"", pattern="%y%m%d_%H%M"):
        return read_stamp(wav(tmp_path / f"{name}.wav", before), name_pattern(pattern))

    assert "expand it" in read("260304_2230T", moth("(UTC) ")).note
    assert str(read("260304_2230", moth("(UTC+1) ")).when) == "2026-03-04 22:30:00+01:00"
    assert str(read("260304_2230_CET").when) == "2026-03-04 22:30:00+01:00"
    assert str(read("260304_2230-0500", pattern="%y%m%d_%H%M%z").when).endswith("22:30:00-05:00")
    assert "by its AudioMoth" in read("260304_2100", moth("(UTC) ")).note
    assert "'IST'" in read("260304_2230_IST").note
    assert read("260304_2026-03-05").when is None


def test_parts_that_repeat_the_first_ones_start(tmp_path):
    for part, clock in enumerate(["223000", "223010", "223020"], 1):
        wav(tmp_path / "a" / f"20260304_223000_part{part}.wav", size=160_000)
        wav(tmp_path / "b" / f"20260304_{clock}.wav", moth("(UTC+1) "))
    times = ["22:30:00", "22:30:10", "22:30:20"]
    assert starts(tmp_path) == ([*times, *(f"{each}+0100" for each in times)], [""] * 6)
    (tmp_path / "a" / "20260304_223000_part2.wav").unlink()
    found, notes = starts(tmp_path / "a")
    assert found == ["22:30:00", None] and "earlier part, which is missing" in notes[1]
    (tmp_path / "a" / "20260304_223000_part1.wav").unlink()
    assert "later part without its first" in starts(tmp_path / "a")[1][0]


def test_a_recorders_inputs_are_not_taken_for_parts(tmp_path):
    for number in (1, 2):
        wav(tmp_path / "a" / f"TAKE0001_{number}.WAV", bext("2026-07-1422:00:00"))
    found, notes = starts(tmp_path)
    assert found == ["22:00:00"] * 2 and "keep the microphone's alone" in notes[1]


def test_zones_and_times_in_metadata_are_never_dropped_unsaid(tmp_path):
    def read(before):
        return read_stamp(wav(tmp_path / "20260714_060000.wav", before))

    assert str(read(chunk(b"guan", b"Timestamp: 2026-07-14 06:00:00-5:00")).when)[-6:] == "-05:00"
    assert "cannot be read" in read(chunk(b"guan", b"Timestamp: soon")).note
    assert "in UTC" in read(chunk(b"LIST", b"Split from 20260714_050000.WAV as file 2 of 8.")).note
    with av.open(tmp_path / "memo.m4a", "w") as box:
        box.metadata["creation_time"] = "2026-07-14T20:00:00Z"
        stream = box.add_stream("aac", rate=8000, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 4000), "float32"), "fltp", "mono")
        frame.sample_rate = 8000
        box.mux([*stream.encode(frame), *stream.encode()])
    memo = read_stamp(tmp_path / "memo.m4a")
    assert memo.when is None and "made at 2026-07-14T20:00:00Z" in memo.note


def test_a_stated_zone_that_contradicts_the_flag_is_noted_and_can_be_overruled():
    home, when = "Australia/Brisbane", datetime.fromisoformat("2026-07-14T22:00:00Z")
    zones, overruled = Zones.named(home, home), Zones.named(home, f"always {home}")
    assert zones.readings(when)[0].hour == 8 and f"'always {home}'" in zones.doubt(when)
    assert overruled.readings(when)[0].hour == 22 and not overruled.doubt(when)
    assert not Zones.named(home, None).doubt(when) and not Zones.named(home, "UTC").doubt(when)


@pytest.mark.parametrize("how", ["auto", None])
@pytest.mark.parametrize(
    "layout",
    [
        "2026-07-20/{}/DATA",
        "20-07-2026/{}/RECORD/VOICE",
        "2026/07/20/{}",
        "July 2026/week 2/{}/bedroom",
        "card1/{}/FOLDER01",
        "2026-07-20_download/{}",
        "{}/2026-07-20/001",
    ],
)
def test_the_patient_is_the_first_folder_that_names_someone(layout, how, tmp_path, caplog):
    for patient in ("011", "012"):
        wav(tmp_path / layout.format(patient) / "20260304_223000.wav", size=2)
    assert [each.patient for each in gather_recordings([tmp_path], None, how)] == ["011", "012"]
    assert not caplog.text


def test_patients_above_a_cards_own_folders_and_in_two_spellings(tmp_path, caplog):
    folders = [tmp_path / "p07" / "DATA", tmp_path / "b" / "P07" / "DATA", tmp_path / "8" / "Data"]
    for folder in folders:
        wav(folder / "20260304_223000.wav", size=2)
    for sources in (folders, [folder.parent for folder in folders]):
        assert [r.patient for r in gather_recordings(sources, None, "auto")] == ["P07", "P07", "8"]
    assert "'P07' and 'p07' are taken as one patient" in caplog.text
    wav(tmp_path / "9" / "card1" / "a.wav", size=2)
    gather_recordings([tmp_path / "9"], None, "auto")
    assert "may be cards or batches: 'card1'" in caplog.text


@pytest.mark.parametrize("header", ["recorded_at", "Start time"])
@pytest.mark.parametrize(
    "cell",
    [
        "16 Mar 2026 22:30:00",
        "16-Mar-26 22:30",
        "16MAR2026:22:30:00",
        "Monday, March 16, 2026 10:30 PM",
        "Mon Mar 16 22:30:00 2026",
        "16. März 2026 22:30",
        "2026:03:16 22:30:00",
        "46097.9375",
        "46097,937500",
    ],
)
def test_dates_as_tables_spell_them(header, cell, tmp_path):
    (tmp_path / "m.csv").write_text(f"path;patient;{header}\na.wav;a;{cell}", "utf-8")
    (found,) = gather_recordings([tmp_path / "m.csv"], None, None)
    assert found.recorded_at == datetime(2026, 3, 16, 22, 30)


@pytest.mark.parametrize("cell", [date(2026, 3, 16), 46097, 46097.94, "2026-03-16 22:30 IST"])
def test_a_cell_that_gives_no_certain_minute_is_refused(cell, tmp_path):
    book = openpyxl.Workbook()
    for row in (["path", "patient", "recorded_at"], ["a.wav", "a", cell]):
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    with pytest.raises(InputError, match="write it like"):
        gather_recordings([tmp_path / "m.xlsx"], None, None)
