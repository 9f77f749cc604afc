import io

import numpy as np
import soundfile

from coughnet.data.leakage.fingerprints import Landmarks

RATE = 16000


def hashes(samples, blocks=1):
    landmarks = Landmarks(RATE)
    for block in np.array_split(samples.astype(np.float32), blocks):
        landmarks.add(block)
    return list(landmarks.finish()[:, 2])


def noise(seed, level=0.002):
    return np.random.default_rng(seed).normal(0, level, 20 * RATE)


def test_they_are_those_that_checkpoints_have_stored():
    samples = (np.arange(RATE) ** 3 % 10007 - 5003) / 32768
    assert hashes(samples)[:2] == [5287203057863719, 48268030091479392]


def test_neither_blocks_nor_cutting_nor_rounding_to_16_bits_hide_a_sound():
    whole = hashes(sound := noise(0))
    assert hashes(sound, 333) == whole
    for first in range(7, 19 * RATE, RATE):
        for kind in ("WAV", "FLAC"):
            soundfile.write(file := io.BytesIO(), sound[first:][:RATE], RATE, format=kind)
            file.seek(0)
            assert set(hashes(soundfile.read(file)[0])) & set(whole)


def test_sounds_that_recur_by_chance_have_none_in_common():
    time = np.arange(20 * RATE) / RATE
    clicks = 0.5 * (np.arange(len(time)) % 5000 == 0)
    for hertz in (50, 440, 3000):
        same = 0.3 * np.sin(2 * np.pi * hertz * time) * (time % 0.5 < 0.2)
        assert not set(hashes(same + noise(1, 1e-4))) & set(hashes(same + noise(2, 1e-4)))
    assert hashes(clicks) == hashes(np.zeros(RATE)) == []
    assert not set(hashes(noise(0))) & set(hashes(1.02 * noise(0)))


def test_a_recorders_opening_click_does_not_make_two_files_one():
    opening = noise(9, 0.003)[: RATE // 5]
    opening[2000:] += 0.8 * np.exp(-np.arange(1200) / 20)
    first, second = (hashes(np.concatenate([opening, noise(seed)])) for seed in (1, 2))
    assert first and not set(first) & set(second)
