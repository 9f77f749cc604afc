import numpy as np
import pytest
import soundfile
import soxr

from coughnet.audio.stream import stream
from coughnet.data.leakage.signatures import find_copies, signature_of

RATE = 16000


def night(seed, seconds=40, bursts=12, hiss_seed=None):
    rng = np.random.default_rng(seed)
    samples = np.random.default_rng(hiss_seed or seed + 99).normal(0, 1e-3, seconds * RATE)
    for first in rng.integers(0, (seconds - 1) * RATE, bursts):
        burst = rng.normal(0, rng.uniform(0.02, 0.1), 6000) * np.exp(-np.arange(6000) / 1500)
        samples[first : first + 6000] += burst
    return samples.astype(np.float32)


def sign(samples, rate=RATE):
    return signature_of([samples], rate)


@pytest.mark.parametrize(("suffix", "rate"), [("wav", 8000), ("mp3", 44100), ("ogg", 22050)])
def test_a_copy_is_one_at_any_level_rate_and_codec(tmp_path, suffix, rate):
    file = tmp_path / f"copy.{suffix}"
    soundfile.write(file, soxr.resample(night(0) * 2.3, RATE, rate), rate)
    copied = signature_of(stream(file, 8000), 8000)
    (copy,) = find_copies([sign(night(1)), sign(night(0)), b"", copied])
    assert {copy.part, copy.whole} == {1, 3} and copy.same


def test_a_trimmed_copy_lies_in_its_original():
    (copy,) = find_copies([sign(night(0)[117_531:500_000] / 3), sign(night(0))])
    assert (copy.part, copy.whole, copy.same) == (0, 1, False)
    assert copy.start_s == pytest.approx(117_531 / RATE, abs=0.05)


def test_the_borders_of_blocks_make_no_difference():
    assert signature_of(np.array_split(night(0), 37), RATE) == sign(night(0))


def test_a_chime_a_background_or_silence_makes_no_copy():
    chime = 5 * night(9, seconds=3, bursts=4)
    chimed = [np.r_[chime, night(seed, bursts=0)] for seed in (1, 2)]
    one_room = [night(seed, bursts=3, hiss_seed=7) for seed in (3, 4)]
    silent = [np.zeros(RATE * 20, np.float32)] * 2
    assert find_copies([sign(each) for each in (chime, *chimed, *one_room, *silent)]) == []
