"""A file, an array and a stream give the coughs that `count` gives, in torch or in ONNX."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import soundfile
import soxr
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import coughnet
from coughnet.models.counting import open_for_counting
from coughnet.models.exported import ExportedModel
from coughnet.models.paths import checkpoint_path

RATE = 16000


@pytest.fixture(scope="module")
def sound(scenes):
    """About half a minute of int16 audio, whose fifth cough is cut off by its end."""
    samples, rate = soundfile.read(scenes.parent / "audio" / "sim01-night1.flac")
    samples = (soxr.resample(samples, rate, RATE).clip(-0.9, 0.9) * 2**15).astype(np.int16)
    starts = coughnet.detect(samples, RATE)["start"]
    return samples[: round((starts.iloc[4] + 0.25) * RATE)]


@pytest.fixture(scope="module")
def counted(sound, tmp_path_factory):
    folder = tmp_path_factory.mktemp("counted")
    soundfile.write(folder / "a.wav", sound, RATE)
    events = pd.read_csv(coughnet.count(folder / "a.wav", out=folder / "out").out / "events.csv")
    assert len(events) >= 3
    return folder / "a.wav", events[["start", "end", "score"]]


def assert_same(found, expected):
    found = np.array(found).reshape(-1, 3)
    assert found.shape == expected.shape and np.allclose(found, expected, atol=1e-4)


def monitored(blocks, model=None):
    """The coughs, and how long after its start each was returned while the stream ran."""
    monitor, coughs, delays, heard = coughnet.Monitor(model, RATE), [], [], 0
    for block in blocks:
        heard += len(block)
        coughs += (new := monitor.feed(block))
        delays += [heard / RATE - cough.start for cough in new]
    return coughs + monitor.finish(), delays


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: x / 2**15,
        lambda x: x.astype(np.int32) << 16,
        lambda x: np.stack([x, x]),
        lambda x: np.stack([x, x], 1),
        lambda x: torch.tensor(x / 2**15, requires_grad=True)[None],
    ],
)
def test_an_array_gives_what_its_file_gives(form, sound, counted):
    assert_same(coughnet.detect(form(sound), RATE), counted[1])


def test_a_path_and_a_threshold_are_taken_as_by_count(counted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_same(coughnet.detect(str(counted[0])), counted[1])
    assert list(coughnet.detect(counted[0], operating_point=1)) == ["start", "end", "score"]
    assert coughnet.detect(counted[0], operating_point=1).empty and not list(tmp_path.iterdir())
    assert coughnet.detect(np.zeros(0), RATE).empty


@pytest.mark.parametrize(
    ("audio", "rate", "message"),
    [
        (np.zeros(8000), None, "sample_rate is None"),
        (np.zeros(8000), 16, "in Hz"),
        (np.zeros((100, 8000)), 8000, "which axis is time"),
        (np.zeros((2, 2)), 8000, "which axis is time"),
        (np.zeros((1, 1, 8000)), 8000, "which axis is time"),
        (np.array([0, np.nan]), 8000, "NaN"),
        (np.zeros(8000, np.int64), 8000, "int64"),
        (b"\0\0", 8000, "frombuffer"),
    ],
)
def test_unclear_audio_is_named(audio, rate, message):
    with pytest.raises(coughnet.InputError, match=message):
        coughnet.detect(audio, rate)


@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 30 * RATE), max_size=40), repeats=st.integers(0, 3))
def test_any_blocks_give_the_same_coughs(cuts, repeats, sound, counted):
    cuts = sorted(cuts + [cut + repeats for cut in cuts])  # With tiny and empty blocks too.
    assert_same(monitored(np.split(sound, cuts))[0], counted[1])


def test_a_cough_is_returned_within_eight_seconds(sound, counted):
    coughs, delays = monitored(np.split(np.stack([sound, sound], 1), range(800, len(sound), 800)))
    assert_same(coughs, counted[1])
    assert delays and max(delays) <= 8


def test_a_stream_with_a_dc_offset_is_cleaned_as_a_file_is(sound):
    shifted = sound / 2**16 + 0.3
    assert_same(monitored(np.array_split(shifted, 99))[0], coughnet.detect(shifted, RATE))


def test_a_snippet_model_streams_too(sound, scene_model):
    expected = coughnet.detect(sound, RATE, checkpoint=scene_model)
    coughs, delays = monitored(np.array_split(sound, 300), scene_model)
    assert_same(coughs, expected)
    assert max(delays) <= 8


def test_a_monitor_does_not_grow():
    monitor, sizes = coughnet.Monitor(sample_rate=8000), []
    second = np.random.default_rng(0).normal(0, 0.01, 8000)
    tracemalloc.start()
    for seconds in (20, 300):
        for _ in range(seconds):
            monitor.feed(second)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] < sizes[0] + 100_000
    monitor.finish()
    with pytest.raises(coughnet.InputError, match="has been finished"):
        monitor.feed(second)


def test_the_shipped_onnx_file_is_the_shipped_checkpoint(sound):
    exported, model = open_for_counting(checkpoint_path(None)), coughnet.load_model()
    assert isinstance(exported, ExportedModel), "Export checkpoints/detector.onnx again."
    samples = soxr.resample(sound / 2**15, RATE, exported.sample_rate).astype(np.float32)
    assert_same(exported.finder().candidates(samples), model.candidates(samples))
    assert exported.card.operating_points == model.card.operating_points
    assert exported.card.trained_on == model.card.trained_on


def run_without(libraries, code):
    """Run Python where these libraries cannot be imported, and return what it prints."""
    blocked = f"import sys; sys.modules.update(dict.fromkeys({libraries.split()}))\n"
    done = subprocess.run([sys.executable, "-c", blocked + code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_monitor_needs_four_libraries(sound, counted, tmp_path):
    np.save(tmp_path / "a.npy", sound)
    others = "torch pytorch_lightning pandas sklearn matplotlib pydantic yaml rich joblib filelock "
    printed = run_without(
        others + "soundfile av chardet threadpoolctl jinja2 onnx docstring_parser",
        f"import coughnet, numpy; monitor = coughnet.Monitor(sample_rate={RATE})\n"
        f"print(len(monitor.feed(numpy.load({str(tmp_path / 'a.npy')!r})) + monitor.finish()))",
    )
    assert int(printed) == len(counted[1])


def test_count_and_detect_never_import_torch(counted, tmp_path):
    file, settings = str(counted[0]), {"compute.accelerator": "cpu"}
    count = f"coughnet.count({file!r}, out={str(tmp_path)!r}, settings={settings})\n"
    printed = run_without(
        "pytorch_lightning sklearn matplotlib",
        f"import coughnet\n{count}{count}coughnet.detect({file!r})\nprint('torch' in sys.modules)",
    )
    assert printed.strip() == "False"


def test_without_onnxruntime_the_shipped_detector_runs_in_torch(
    counted, scenes, monkeypatch, caplog
):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert_same(coughnet.detect(counted[0]), counted[1])
    coughnet.check(scenes)
    assert "not checked against the audio" in caplog.text


def test_an_int8_file_is_smaller_and_is_counted_and_scored_like_any_other(counted, tmp_path):
    file = coughnet.export(out=tmp_path / "small.onnx", int8=True).out
    assert file.stat().st_size < 0.6 * checkpoint_path(None).with_suffix(".onnx").stat().st_size
    result = coughnet.count(counted[0], checkpoint=file, out=tmp_path / "count")
    assert abs(result.summary["coughs"] - len(counted[1])) <= 1
    assert result.summary["model"] == "detector"
    with pytest.raises(coughnet.InputError, match="can only count"):
        coughnet.load_model(file)
    file.write_bytes(file.read_bytes()[:5000])
    with pytest.raises(coughnet.InputError, match="damaged"):
        coughnet.Monitor(file, RATE)
