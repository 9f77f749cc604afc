import tracemalloc

import numpy as np
import pandas as pd
import pytest
import soundfile
from scipy.signal import lfilter
from sklearn.decomposition import FastICA

import coughnet
from coughnet.audio.stream import read
from coughnet.detection import gate
from coughnet.detection.isa import Isa, Moments
from coughnet.detection.scan import Scanner


def active_frames(sound):
    return gate.rise_db(sound) > gate.EVENT_DB


def room(seconds, seed=0):
    return lfilter([0.002], [1, -0.95], np.random.default_rng(seed).normal(size=seconds * 8000))


@pytest.mark.parametrize("level", [1e-2, 1, 30])
def test_the_gate_follows_the_room_at_any_level(level):
    sound = room(60) * np.geomspace(1, 8, 480_000) + 0.02 * np.sin(np.arange(480_000) * 0.04)
    # Far weaker than the room, but with another spectrum.
    sound[240_000:241_600] += np.random.default_rng(1).normal(0, 0.02, 1600)
    active = np.flatnonzero(active_frames((sound * level).astype(np.float32))) * gate.FRAME_S
    assert len(active) >= 8 and active.min() > 29.9 and active.max() < 30.3


def test_the_gate_drops_digital_silence_but_not_a_sound_in_it():
    sound = np.zeros(160_000, np.float32)
    assert not active_frames(sound).any()
    sound[80_000:82_400] = np.random.default_rng(0).normal(0, 0.1, 2400)
    assert active_frames(sound)[500:510].all()


def test_results_do_not_depend_on_block_or_segment_borders(scenes, scene_model):
    samples = read(scenes.parent / pd.read_csv(scenes)["path"][0], 8000)
    scanner = Scanner(coughnet.load_model(scene_model).finder(), 0.5)
    whole = scanner.scan([samples], segment_s=120)
    assert len(whole.coughs) > 10 and whole.seconds == 90
    for blocks, segment_s in ((701, 60), (3, 4)):
        cut = scanner.scan(np.array_split(samples, blocks), segment_s)
        assert cut.gated_seconds == whole.gated_seconds
        assert [(d.start, d.end) for d in cut.coughs] == [(d.start, d.end) for d in whole.coughs]
        assert [d.score for d in cut.coughs] == pytest.approx(
            [d.score for d in whole.coughs], abs=1e-5
        )


def test_memory_does_not_grow_with_the_recording(scene_model):
    scanner, minute, peaks = (
        Scanner(coughnet.load_model(scene_model).finder(), 0.5),
        room(60).astype(np.float32),
        [],
    )
    for minutes in (4, 24):
        tracemalloc.start()
        assert scanner.scan(minute.copy() for _ in range(minutes)).seconds == 60 * minutes
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_ica_from_moments_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    sources = rng.laplace(size=(20_000, 3)) * (rng.random((20_000, 3)) < [0.01, 0.1, 1])
    mixed, moments = sources @ rng.normal(size=(3, 3)) + 5, Moments(3)
    for block in np.array_split(mixed, 7):
        moments.add(block)
    rows, kurtosis = moments.unmix(rng)
    found = rows[:, 0] + mixed @ rows[:, 1:].T
    oracle = FastICA(algorithm="deflation", fun="cube", random_state=0).fit_transform(mixed)
    assert np.abs(np.corrcoef(found.T, oracle.T)[:3, 3:]).max(1).min() > 0.99
    assert np.abs(np.corrcoef(found.T, sources.T)[:3, 3:].diagonal()).min() > 0.99
    assert kurtosis == pytest.approx((found**4).mean(0))


def test_isa_finds_a_repeated_burst_without_training(tmp_path):
    sound, onsets = room(120), [7.0, 31.5, 47.55, 80.0, 101.0]
    burst = np.random.default_rng(1).normal(0, 0.2, 2400) * np.exp(-np.arange(2400) / 500)
    for onset in onsets:
        sound[round(onset * 8000) :][:2400] += burst
    soundfile.write(tmp_path / "a.wav", sound, 8000)
    result = coughnet.count(tmp_path / "a.wav", method="isa", out=tmp_path / "out")
    assert list(pd.read_csv(result.out / "events.csv")["start"]) == pytest.approx(onsets, abs=0.15)
    assert soundfile.info(result.out / "summary_audio" / "a.wav").duration == 5
    assert Isa(2).scan(tmp_path / "a.wav") == Isa(2).scan(tmp_path / "a.wav")
    soundfile.write(tmp_path / "silence.wav", np.zeros(9000), 8000)
    assert Isa().scan(tmp_path / "silence.wav").coughs == []
