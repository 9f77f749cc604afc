import sys

import numpy as np
import pytest
import torch
from scipy.signal import get_window

from coughnet.features.classical import (
    NAMES,
    BandEnergies,
    DescriptorStatistics,
    FrameDescriptors,
    Mfcc,
)
from coughnet.features.logmel import LogMel


def tone(hertz, rate):
    return torch.sin(2 * torch.pi * hertz * torch.arange(rate) / rate)[None]


def test_the_mel_matches_an_independent_computation():
    sound = np.random.default_rng(0).normal(0, 0.1, 8000)
    frames = np.stack([sound[80 * k : 80 * k + 160] * get_window("hann", 160) for k in range(98)])
    corners = 700 * (10 ** (np.linspace(0, np.log10(1 + 4000 / 700), 22)) - 1)
    filters = [np.interp(np.arange(129) * 31.25, corners[k : k + 3], [0, 1, 0]) for k in range(20)]
    expected = np.log(np.abs(np.fft.rfft(frames, 256)) ** 2 @ np.array(filters).T)
    assert np.allclose(LogMel()(torch.tensor(sound[None]).float())[0], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("frontend", "shape"),
    [
        (LogMel(), (98, 20)),
        (LogMel(60), (98, 20)),
        (Mfcc(8000, 5), (249, 36)),
        (BandEnergies(22050), (40, 4)),
        (FrameDescriptors(4000), (39, 79)),
        (DescriptorStatistics(8000), (474,)),
    ],
)
def test_silence_is_finite_and_snippets_do_not_affect_each_other(frontend, shape):
    torch.manual_seed(0)
    batch = torch.randn(3, frontend.samples) * torch.tensor([[0.0], [0.01], [1.0]])
    features = frontend(batch)
    assert features.shape == (3, *shape) and features.isfinite().all()
    assert torch.allclose(features[1], frontend(batch[1:2])[0], rtol=1e-3, atol=1e-3)


def test_descriptors_of_a_concert_a():
    values = dict(zip(NAMES, FrameDescriptors(8000)(tone(440, 8000))[0, 10].tolist(), strict=True))
    assert values["pitch_hz"] == pytest.approx(440, rel=0.03)
    assert values["centroid"] == pytest.approx(440, rel=0.03)
    assert values["key"] == 9 and values["chroma_9"] > 0.5 and values["inharmonicity"] < 0.1


@pytest.mark.parametrize(
    ("rate", "tones"), [(44100, (1500, 3000, 9000)), (8000, (700, 1500, 3000))]
)
def test_each_band_holds_its_tone(rate, tones):
    assert [int(BandEnergies(rate)(tone(hz, rate))[0, 5, 1:].argmax()) for hz in tones] == [0, 1, 2]


def test_no_front_end_needs_torchaudio(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    assert Mfcc(8000, 1)(tone(440, 8000)).isfinite().all()
