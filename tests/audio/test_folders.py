import os

import numpy as np
import pytest
import soundfile

import coughnet
from coughnet.audio.folders import audio_files, list_folder


def make(top, *names, data=b""):
    for name in names:
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_bytes(data)


def names(paths, top):
    return [path.relative_to(top).as_posix() for path in paths]


def test_containers_are_found_by_extension_or_by_content(tmp_path):
    known = [f"a.{suffix}" for suffix in ("MOV", "ac3", "avi", "m4v", "mkv", "ts", "wv")]
    make(tmp_path, *known, "a.txt", "LICENSE")
    for name, form in (("b", "WAV"), ("c.001", "FLAC"), ("d.wav.bak", "WAV")):
        soundfile.write(tmp_path / name, np.zeros(80), 8000, format=form)
    make(tmp_path, "e.dss", data=b"\x02dss\0\x90")
    found = list_folder(tmp_path)
    assert names(found.audio, tmp_path) == [*known, "b", "c.001"]
    assert names(dict(found.skipped), tmp_path) == ["d.wav.bak", "e.dss"]


@pytest.mark.parametrize(
    "folder", [".Trashes", ".Trash-1000", "$RECYCLE.BIN", "P1/@eaDir", "#recycle", "__MACOSX"]
)
def test_bins_and_indexes_are_passed_over_and_named(tmp_path, caplog, folder):
    top = tmp_path / ".card"
    make(top, f"{folder}/501/deleted.wav", "P1/night.wav", "P1/._night.wav", ".DS_Store")
    assert names(audio_files(top), top) == ["P1/night.wav"]
    assert folder in caplog.text and "._night" not in caplog.text


def test_links_are_followed_once(tmp_path):
    top = tmp_path / "nights"
    make(tmp_path, "nights/P1/a.wav", "disk2/P2/a.wav")
    links = {"P2": "../disk2/P2", "A": "P1", "P1/loop": "..", "up": "..", "P3": "../unmounted"}
    for name, target in links.items():
        (top / name).symlink_to(target)
    found = list_folder(top)
    assert names(found.audio, top) == ["P1/a.wav", "P2/a.wav"]
    assert names(dict(found.skipped), top) == ["A", "P1/loop", "P3", "up"]


def test_a_folder_that_cannot_be_read_is_named(tmp_path, monkeypatch):
    make(tmp_path, "P1/a.wav", "P2/a.wav")

    def scandir(folder, real=os.scandir):
        if folder == tmp_path / "P2":
            raise PermissionError(13, "Permission denied")
        return real(folder)

    monkeypatch.setattr(os, "scandir", scandir)
    assert list_folder(tmp_path).skipped == [
        (tmp_path / "P2", "cannot be opened (Permission denied)")
    ]


def test_a_video_and_its_extracted_audio_are_queried(tmp_path, caplog):
    make(tmp_path, "P1/night.mov", "P1/night.wav", "P2/night.wav")
    assert len(audio_files(tmp_path)) == 3
    assert "P1/night.*" in caplog.text and "P2" not in caplog.text


@pytest.mark.parametrize("method", ["model", "isa"])
def test_a_count_shows_a_few_of_each_kind_and_keeps_them_all(tmp_path, caplog, method):
    top, noise = tmp_path / "card", np.random.default_rng(0).normal(0.05, 0.01, (6, 8000))
    make(top, *(f"P{number}/@eaDir/a.wav" for number in range(60)), "z/a.wav.part")
    for number, sound in enumerate(noise):
        soundfile.write(top / f"P{number}" / "a.wav", sound, 8000)
    for _ in range(2):  # The second count reads no audio, and must still know its faults.
        summary = coughnet.count([top], out=tmp_path / "out", method=method, workers=1).summary
        assert (len(summary["passed_over"]), len(summary["mended"])) == (61, 6)
    assert caplog.text.count("offset") == 3
    assert "57 more" in caplog.text and "a.wav.part" in caplog.text
