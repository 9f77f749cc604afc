import numpy as np
import pandas as pd
import pytest
import soundfile

import coughnet
from coughnet.formats.labels.vocabulary import read_track
from coughnet.formats.recordings import read_recordings

TEST_ID = "3278e364-afdd-4c39-9126-b8b4a4caf1c5"


def test_coughvid_is_split_by_its_datasheet_and_our_list(tmp_path):
    (data := tmp_path / "clone" / "Data").mkdir(parents=True)
    rows = [(TEST_ID, 1, 0), ("quiet", 0, 0), ("last", 1, 1), ("gone", 0, 0), ("bare", 1, 0)]
    columns = ["ID", "Cough (Yes (1)/No (0))", "Test Recording (Yes (1)/No (0))"]
    pd.DataFrame(rows, columns=columns).to_excel(data.parent / "Datasheet.xlsx", index=False)
    for name in TEST_ID, "quiet", "last", "bare":
        soundfile.write(data / f"{name}.wav", np.zeros(24000), 8000)
    for name in TEST_ID, "last":
        (data / f"{name}.txt").write_text("0.5\t0.9\t\r\n1.5\t1.8\t\r\n")
    result = coughnet.corpus("coughvid", data.parent, out=tmp_path / "out")
    for part, patient, coughs in ("train", "quiet", 0), ("test", TEST_ID, 2), ("final", "last", 2):
        (row,) = read_recordings(result.out / f"{part}.csv", need_labels=True)
        assert row.patient == patient and row.file.exists()
        assert row.labels.read_text().count("\tcough\n") == coughs
    assert all(text in result.message for text in ("gone.wav", "bare.txt", "parts differ"))


def test_overlapping_clips_of_ami_are_joined(tmp_path):
    meeting = np.random.default_rng(0).integers(-999, 999, 20_000, np.int16)
    sounds = [(2, 5.5, 6, 0, "throat clear"), (1, 4, 4.5, 1, "dry"), (3, 12, 13, "", "")]
    lines = ["File number,Meeting ID,Speaker ID,Start,End,Cough,Type"]
    (clips := tmp_path / "preview_headset").mkdir()
    for number, start, end, cough, kind in sounds:
        lines.append(f"{number},ES2002a,A,{start},{end},{cough},{kind}")
        clip = meeting[round(start * 1000) - 1000 : round(end * 1000) + 1000]
        soundfile.write(clips / f"{number}.wav", clip, 1000)
    (labels := tmp_path / "master.csv").write_text("\n".join(lines))
    result = coughnet.corpus("ami", tmp_path, labels=labels, out=tmp_path / "out")
    joined, single = read_recordings(result.out / "test.csv", need_labels=True)
    assert (soundfile.read(joined.file, dtype="int16")[0] == meeting[3000:7000]).all()
    events = [(e.start, e.end, e.label) for e in read_track(joined.labels).as_written]
    assert events == [(1, 1.5, "cough"), (2.5, 3, "throat clearing")]
    assert single.patient == "ES2002" and "unsure" in single.labels.read_text()
    assert len(result.summary["skipped"]) == 3 and "preview_array" in result.message


def test_a_wrong_folder_or_missing_labels_are_refused(tmp_path):
    with pytest.raises(coughnet.InputError, match="Datasheet"):
        coughnet.corpus("coughvid", tmp_path, out=tmp_path / "out")
    with pytest.raises(coughnet.InputError, match="--labels"):
        coughnet.corpus("ami", tmp_path, out=tmp_path / "out")
