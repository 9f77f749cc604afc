import os

import numpy as np
import pandas as pd
import pytest
import soundfile

import coughnet
from coughnet.formats.labels import read_labels
from coughnet.simulation.takes import read_takes


def write_bursts(path, onsets, seconds, floor=1e-3):
    rng, time = (
        np.random.default_rng([len(onsets), *path.name.encode()]),
        np.arange(round(seconds * 8000)) / 8000,
    )
    shape = sum(
        (time >= at) * (time < at + 0.3) * np.exp(-np.abs(time - at) / 0.06) for at in onsets
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, rng.normal(size=len(time)) * (0.2 * shape + floor), 8000)


def prepared(layout, source, **options):
    result = coughnet.prepare(layout, source, out=source.parent / "out" / "m.csv", **options)
    return pd.read_csv(result.out, dtype={"patient": str}), result


def test_labelled_recordings_follow_the_papers_rule(tmp_path):
    write_bursts(tmp_path / "in" / "007" / "n1.wav", [2, 2.5, 6, 10, 14, 14.4, 18, 18.35], 22)
    labels = "2\t2.3\tcough\n2.5\t2.5\tcough\n6\t6.3\tdoor\n14\t14.3\tcough\n14.4\t14.7\tpartner\n"
    (tmp_path / "in" / "007" / "n1.txt").write_text(
        labels + "18\t18.3\tcough\n18.35\t18.6\tdoor\n99\t99\tcough"
    )
    table, result = prepared("labelled", tmp_path / "in")
    assert list(table["onset"]) == pytest.approx([2, 2.5, 6, 10, 18], abs=0.03)
    assert list(table["sound"]) == ["cough", "cough", "door", "unlabelled", "cough"]
    assert (table["onset"] - table["start"]).between(0, 0.5).all()
    assert set(table["patient"]) == {"007"} and set(table["path"]) == {"../in/007/n1.wav"}
    assert "partner" in result.message and "past the end" in result.message


def test_folders_find_onsets_and_pass_over_padding_and_broken_files(tmp_path):
    top = tmp_path / "in"
    write_bursts(top / "A" / "Cough" / "1.WAV", [0.7, 1.6], 9, floor=0)
    write_bursts(top / "A" / "speech" / "2.wav", [0.2], 9, floor=0)
    write_bursts(top / "B" / "1" / "3.wav", [0.2], 0.6)
    write_bursts(top / "B" / "0" / "silent.wav", [], 3, floor=0)
    (top / "B" / "0" / "broken.mp3").write_text("x")
    table, result = prepared("folders", top)
    assert list(table["label"]) == [1, 1, 0, 1] and set(table["onset_source"]) == {"automatic"}
    assert list(table["onset"]) == pytest.approx([0.7, 1.6, 0.2, 0.2], abs=0.03)
    assert len(pd.read_csv(result.out.with_suffix(".skipped.csv"))) == 2
    with pytest.raises(coughnet.InputError, match="--overwrite"):
        prepared("folders", top)
    (top / "A" / "Cough").rename(top / "A" / "dry cough")
    with pytest.raises(coughnet.InputError, match="dry cough"):
        prepared("folders", top, overwrite=True)


def test_esc50_groups_clips_by_source_and_reads_licences_from_its_credits(tmp_path):
    top, names = tmp_path / "in", ["1-10-A-24.wav", "1-10-B-24.wav", "1-11-A-0.wav", "1-12-A-0.wav"]
    for name in names:
        write_bursts(top / "audio" / name, [0.5], 5, floor=0)
    (top / "meta").mkdir()
    meta = {
        "filename": names,
        "category": ["coughing"] * 2 + ["dog"] * 2,
        "src_file": [10, 10, 11, 12],
    }
    pd.DataFrame(meta).to_csv(top / "meta" / "esc50.csv", index=False)
    credits = zip(["1-10-A", "1-10-B", "1-11-A", "1-12-A"], ["CC0"] * 3 + ["CC-BY-NC"], strict=True)
    (top / "LICENSE").write_text("\n".join(f"- [{a}.ogg]: a clip [{b}]" for a, b in credits))
    table, _ = prepared("esc50", top, licences=["CC0"])
    assert list(table["patient"]) == ["esc50-10", "esc50-10", "esc50-11"]
    assert list(table["label"]) == [1, 1, 0]


def test_coswara_drops_what_its_quality_labels_reject(shared, tmp_path):
    result = coughnet.prepare("coswara", shared("data/coswara"), out=tmp_path / "m.csv")
    rejected = {path for path, reason in result.summary["skipped"] if "quality label 0" in reason}
    assert rejected and not rejected & set(pd.read_csv(result.out)["path"])
    assert result.summary["coughs"] > 400 and len(result.table) >= 45


def test_simulated_scenes_are_labelled_and_seeded(scenes, scene_snippets, tmp_path):
    table = pd.read_csv(scenes)
    assert len(table) == 6
    assert sum(e.label == "cough" for e in read_labels(scenes.parent / table["labels"][0])) == 16
    sources = {"coughs": [scene_snippets], "others": [scene_snippets], "people": 1, "minutes": 1}
    first, second = (
        coughnet.simulate(out=tmp_path / n, coughs_per_scene=5, **sources) for n in "ab"
    )
    for name in (*first.table["path"], *first.table["labels"]):
        assert (first.out / name).read_bytes() == (second.out / name).read_bytes()
    samples, rate = soundfile.read(first.out / first.table["path"][0])
    coughs = [e for e in read_labels(first.out / first.table["labels"][0]) if e.label == "cough"]
    assert len(coughs) == 5
    for cough in coughs:
        at = round(cough.start * rate)
        assert samples[at : at + rate // 20].std() > 1.5 * samples[at - rate // 20 : at].std()


def test_a_take_of_another_sound_stops_before_the_next_cough(tmp_path):
    write_bursts(tmp_path / "a.wav", [1.0, 2.6], 5)
    (tmp_path / "m.csv").write_text("path,start,label,patient\na.wav,0.8,0,A\na.wav,2.4,1,A")
    (take,) = read_takes(tmp_path / "m.csv", 0, 8000)
    assert len(take.samples) / 8000 == pytest.approx(1.44, abs=0.03)


def test_check_takes_a_recordings_manifest_as_lopo_does(scenes):
    summary = coughnet.check(scenes).summary
    assert (summary["patients"], summary["coughs"]) == (3, 96)


def test_a_label_track_that_keeps_its_size_and_time_is_still_read_anew(tmp_path):
    write_bursts(tmp_path / "a.wav", [1, 3, 5], 7)
    (tmp_path / "m.csv").write_text("path,patient,labels\na.wav,A,a.txt\n")
    coughs = []
    for word in ("cough", "other"):
        (tmp_path / "a.txt").write_text(f"1\t1.3\tcough\n3\t3.3\t{word}\n5\t5.3\tother\n")
        os.utime(tmp_path / "a.txt", (1_784_070_000, 1_784_070_000))
        coughs.append(coughnet.check(tmp_path / "m.csv").summary["coughs"])
    assert coughs == [2, 1]
