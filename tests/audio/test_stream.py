import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st

from coughnet.audio.onsets import envelope_db, find_coughs
from coughnet.audio.stream import noting_muted, read
from coughnet.audio.windows import segments, windows

SIGNAL = np.arange(1, 201, dtype=np.float32)


@given(st.lists(st.integers(-40, 240)), st.integers(1, 50), st.integers(1, 30))
def test_windows_equal_slices_of_the_padded_signal(firsts, length, blocks):
    firsts, wide = sorted(firsts), np.pad(SIGNAL, 100)
    for first, window in zip(
        firsts, windows(np.array_split(SIGNAL, blocks), firsts, length), strict=True
    ):
        assert np.array_equal(window, wide[100 + first :][:length])


@given(st.integers(1, 250), st.integers(0, 60), st.integers(1, 30))
def test_segments_cover_the_signal_once(length, margin, blocks):
    parts = segments(np.array_split(SIGNAL, blocks), length, margin)
    assert np.array_equal(np.concatenate([w[margin:][:size] for _, size, w, _ in parts]), SIGNAL)


def test_streamed_resampling_equals_resampling_the_whole(tmp_path):
    sound = np.random.default_rng(0).normal(0, 0.1, 300_000).astype(np.float32)
    soundfile.write(tmp_path / "a.wav", sound, 44100, "FLOAT")
    assert np.allclose(read(tmp_path / "a.wav", 8000), soxr.resample(sound, 44100, 8000), atol=1e-6)


def test_onsets_of_bursts_are_found_to_20_ms():
    rng, time = np.random.default_rng(0), np.arange(24000) / 8000
    shape = sum((time >= at) * np.exp(-np.abs(time - at) / 0.06) for at in (0.5, 0.9, 2.2))
    found = find_coughs(envelope_db(rng.normal(size=len(time)) * (0.2 * shape + 1e-3), 8000))
    assert [sound.start for sound in found] == pytest.approx([0.5, 0.9, 2.2], abs=0.02)


@pytest.mark.parametrize("blocks", [1, 7, 400])
def test_digital_silence_is_found_whatever_the_blocks(blocks):
    samples, spans = np.zeros(705, np.float32), []
    samples[[115, 200, 203, 305, 420, 599]] = 0.1
    assert sum(map(len, noting_muted(np.array_split(samples, blocks), 10, spans))) == 705
    assert spans == [(0, 11), (31, 42), (43, 59), (60, 70.5)]
