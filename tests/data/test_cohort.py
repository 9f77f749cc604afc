import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import torch

import coughnet
from coughnet.data import extraction
from coughnet.data.cohort import open_cohort
from coughnet.data.extraction import cut, cutting_once, extract
from coughnet.features.logmel import LogMel


@pytest.fixture
def folder(tmp_path):
    for seed, name in enumerate(("a.wav", "b.wav")):
        soundfile.write(tmp_path / name, np.random.default_rng(seed).normal(0, 0.1, 20000), 8000)
    return tmp_path


def manifest(folder, *rows):
    (folder / "m.csv").write_text("\n".join(["path,start,label,patient", *rows]))
    return folder / "m.csv"


def test_every_problem_is_named_in_one_pass_before_training(folder):
    (folder / "broken.wav").write_text("x")
    path = manifest(
        folder, "a.wav,0,1,A", "gone.wav,0,1,A", "broken.wav,0,0,B", "b.wav,9,0,B", "b.wav,0,eh,B"
    )
    with pytest.raises(coughnet.InputError) as caught:
        coughnet.lopo(path, out=folder / "out")
    for part in (
        "m.csv",
        "row 3: gone.wav does not",
        "row 4: broken.wav",
        "row 5: start 9 s is past",
        "row 6: unknown",
    ):
        assert part in str(caught.value)
    assert not (folder / "out").exists()


def test_skip_bad_goes_on_and_records_it(folder, checkpoint):
    neither = "b.wav,1,partner,A", "a.wav,1,Unsure,A"
    path = manifest(folder, "a.wav,0,1,A", "gone.wav,0,1,A", "b.wav,0,0,A", *neither)
    summary = coughnet.evaluate(
        path, checkpoint=checkpoint, out=folder / "out", skip_bad=True
    ).summary
    assert summary["skipped"] == ["row 3: gone.wav does not exist"]
    assert (summary["coughs"], summary["others"], summary["partner_coughs_left_out"]) == (1, 1, 1)


def test_check_finds_the_same_audio_under_two_patients_and_single_classes(folder):
    samples, _ = soundfile.read(folder / "a.wav")
    soundfile.write(folder / "copy.flac", samples, 8000)
    soundfile.write(folder / "cut.wav", samples[8000:16000], 8000)
    path = manifest(folder, "a.wav,1,1,A", "copy.flac,0.5,0,B", "cut.wav,0,0,C", "b.wav,0,1,C")
    with pytest.raises(
        coughnet.InputError, match=r"(?s)row 3.*'B' and 'A'.*row 4.*'C' and 'A'"
    ) as caught:
        coughnet.check(path)
    assert caught.value.partial.summary["one_class_patients"] == ["A", "B"]


def test_features_are_those_of_the_padded_second_in_row_order(folder):
    cohort = open_cohort(manifest(folder, "a.wav,2,1,A", "b.wav,0,1,A", "a.wav,0.25,0,A"))
    a, b = (
        torch.tensor(soundfile.read(folder / n, dtype="float32")[0]) for n in ("a.wav", "b.wav")
    )
    cut = torch.stack([torch.nn.functional.pad(a[16000:], (0, 4000)), b[:8000], a[2000:10000]])
    assert torch.allclose(extract(cohort, LogMel()).features(), LogMel()(cut), atol=1e-5)


def test_the_cache_follows_content_and_settings_and_mends_itself(folder):
    path = manifest(folder, "a.wav,0,1,A")
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: extract(open_cohort(path), LogMel()), range(2))
    stored, values = first.arrays[0].path, first.features()
    assert second.arrays[0].path == stored != extract(open_cohort(path), LogMel(40)).arrays[0].path
    moved = shutil.copytree(folder, folder / "moved")
    assert extract(open_cohort(moved / "m.csv"), LogMel()).arrays[0].path == stored
    stored.write_bytes(stored.read_bytes()[:500])
    assert torch.equal(extract(open_cohort(path), LogMel()).features(), values)
    shutil.copy(folder / "b.wav", folder / "a.wav")
    assert not torch.equal(extract(open_cohort(path), LogMel()).features(), values)


def test_kept_snippets_are_those_of_the_file_which_is_decoded_once(folder, monkeypatch):
    cohort = open_cohort(manifest(folder, "a.wav,1.5,1,A", "a.wav,0,0,A", "a.wav,0.7,0,A"))
    file, frontend = folder / "a.wav", LogMel()
    asks = [(np.array([0, 0.7, 1.5]), 0), (np.array([0.7]), 800), (np.array([0, 1.5]), 4000)]
    expected = [list(cut(file, starts, frontend, margin)) for starts, margin in asks]
    decoded, stream = [], extraction.stream
    monkeypatch.setattr(extraction, "stream", lambda *given: decoded.append(1) or stream(*given))
    again = cutting_once(cohort)
    for (starts, margin), snippets in zip(asks, expected, strict=True):
        np.testing.assert_array_equal(list(again(file, starts, frontend, margin)), snippets)
    assert len(decoded) == 1
