"""The front ends against their definitions, computed a frame at a time in double precision."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy import fft, signal, stats

from coughnet.features.classical import (
    NAMES,
    BandEnergies,
    DescriptorStatistics,
    FrameDescriptors,
    Mfcc,
)

MAJOR = [6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88]
MINOR = [6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17]


def sound(rate):
    """A burst of noise and then a gliding voice, over a faint background."""
    rng, time = np.random.default_rng(0), np.arange(rate) / rate
    voice = signal.sawtooth(2 * np.pi * (180 * time + 60 * time**2)) * (time > 0.5)
    burst = rng.normal(size=rate) * np.exp(-np.abs(time - 0.2) / 0.05)
    return 0.1 * burst + 0.05 * voice + rng.normal(0, 0.003, rate)


def computed(frontend, samples):
    return frontend(torch.tensor(samples[None]).float())[0].numpy()


def frames_of(samples, size, hop):
    return [samples[at : at + size] for at in range(0, len(samples) - size + 1, hop)]


def power_of(frame, size):
    return np.abs(fft.rfft(frame * signal.get_window("hann", len(frame)), size)) ** 2


def mel_energies(power, rate, bands):
    """Triangles that are evenly spaced on Chen et al.'s mel scale."""
    hertz = np.linspace(0, rate / 2, len(power))
    corners = 700 * (10 ** (np.linspace(0, 2595 * np.log10(1 + rate / 1400), bands + 2) / 2595) - 1)
    energies = []
    for low, top, high in zip(corners, corners[1:], corners[2:], strict=False):
        slopes = np.minimum((hertz - low) / (top - low), (high - hertz) / (high - top))
        energies.append(power @ slopes.clip(0))
    return np.array(energies)


def cepstrum(logs, count):
    n = np.arange(len(logs))
    cosines = [np.cos(np.pi * k * (n + 0.5) / len(n)) for k in range(count)]
    return np.array([logs @ each / np.linalg.norm(each) for each in cosines])


@pytest.mark.parametrize(("rate", "size", "hop"), [(8000, 256, 160), (16000, 512, 320)])
def test_mfccs(rate, size, hop):
    mels = [mel_energies(power_of(f, size), rate, 40) for f in frames_of(sound(rate), size, hop)]
    expected = [cepstrum(np.log(mel / np.max(mels) + 1e-6), 36) for mel in mels]
    assert np.allclose(computed(Mfcc(rate, 1), sound(rate)), expected, atol=1e-3)


def test_band_energies():
    expected, hertz = [], np.arange(201) * 40
    for frame in frames_of(sound(16000), 400, 400):
        power = power_of(frame, 400) / 400**2
        bands = [hertz >= 0, hertz < 2000, (hertz >= 2000) & (hertz < 4000), hertz >= 4000]
        expected.append([10 * np.log10(power[band].sum()) for band in bands])
    assert np.allclose(computed(BandEnergies(16000), sound(16000)), expected, atol=0.01)


def midi(hertz):
    return 69 + 12 * np.log2(np.maximum(hertz, 20) / 440)


def spectral_shape(power, hertz):
    share, magnitude = power / power.sum(), np.sqrt(power)
    spectrum = stats.rv_discrete(values=(hertz, magnitude / magnitude.sum()))
    octaves = [-1, *(hertz[-1] / n for n in (16, 8, 4, 2, 1))]
    return {
        "band_share": [
            np.log10(share[(hertz > low) & (hertz <= high)].sum() + 1e-6)
            for low, high in pairwise(octaves)
        ],
        "centroid": spectrum.mean(),
        "spread": spectrum.std(),
        "skewness": spectrum.stats(moments="s"),
        "kurtosis": spectrum.stats(moments="k") + 3,
        "flatness": np.log(stats.gmean(power) / power.mean()),
        "entropy": stats.entropy(power),
        "rolloff_85": hertz[np.searchsorted(share.cumsum(), 0.85)],
        "rolloff_95": hertz[np.searchsorted(share.cumsum(), 0.95)],
        "spectral_crest": np.log(share.max()),
        # The regression's slope, times a constant.
        "slope": np.polyfit(hertz, np.log(power), 1)[0] * hertz.std() * np.sqrt(len(hertz)),
        "mean_midi": np.average(midi(hertz), weights=magnitude),
    }


def timbre(frame, power, hertz, rate):
    amplitude = np.sqrt(power / power.sum())
    low, high = np.triu_indices(len(hertz), 1)
    gap = (hertz[high] - hertz[low]) * 0.24 / (0.021 * hertz[low] + 19)
    dissonance = np.exp(-3.5 * gap) - np.exp(-5.75 * gap)
    return {
        "waveform_crest": np.abs(frame).max() / np.sqrt(np.mean(frame**2)),
        "zero_crossings": np.mean(np.diff(np.signbit(frame))),
        "brightness": power[hertz >= 1500].sum() / power.sum(),
        "roughness": 2 * np.sum(amplitude[low] * amplitude[high] * dissonance),
        "irregularity": np.sum(np.diff(amplitude) ** 2),
        "mfcc": cepstrum(np.log(mel_energies(power, rate, 26) + 1e-6), 13),
    }


def pitch(frame, power, hertz, rate):
    size, lags = 2 * len(power) - 2, range(rate // 600, rate // 70)
    padded = np.pad(frame * signal.get_window("hann", len(frame)), (0, size - len(frame)))
    correlation = {lag: padded @ np.roll(padded, lag) / (padded @ padded) for lag in lags}
    period = max(lags, key=correlation.get)
    harmonic = hertz * period / rate
    logs = np.log(np.abs(fft.fft(padded)) ** 2)
    return {
        "pitch_hz": rate / period,
        "pitch_midi": midi(rate / period),
        "pitch_strength": correlation[period],
        "cepstral_peak": fft.ifft(logs).real[lags].max(),
        "inharmonicity": 2 * np.average(np.abs(harmonic - harmonic.round()), weights=power),
    }


def tonality(power, hertz):
    chroma = np.bincount(midi(hertz).round().astype(int) % 12, power * (hertz >= 100), 12)
    chroma /= chroma.sum()
    major, minor = (
        [np.corrcoef(chroma, np.roll(profile, tonic))[0, 1] for tonic in range(12)]
        for profile in (MAJOR, MINOR)
    )
    circles = [chroma @ np.exp(1j * np.pi * step * np.arange(12)) for step in (7 / 6, 3 / 2, 2 / 3)]
    return {
        "chroma": chroma,
        "key": np.argmax(major + minor) % 12,
        "key_clarity": max(major + minor),
        "mode": max(major) - max(minor),
        "tonal_centroid": np.concatenate([np.imag(circles), np.real(circles)]),
    }


def descriptors(samples, rate, size):
    """Each descriptor's values over the frames, by name."""
    hop, hertz = rate // 40, np.linspace(0, rate / 2, size // 2 + 1)
    frames = frames_of(samples / np.abs(samples).max(), 2 * hop, hop)
    powers = np.array([power_of(frame, size) for frame in frames])
    rows = [
        spectral_shape(power, hertz)
        | timbre(frame, power, hertz, rate)
        | pitch(frame, power, hertz, rate)
        | tonality(power, hertz)
        for frame, power in zip(frames, powers, strict=True)
    ]
    found = {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def change(values):
        return values - np.concatenate([values[:1], values[:-1]])

    level = np.array([10 * np.log10(np.mean(frame[:hop] ** 2)) for frame in frames])
    found |= {
        "level": level - level.max(),
        "level_rise": change(level),
        "level_next": np.append(np.diff(level), 0),
        "flux": np.log1p(np.linalg.norm(change(np.sqrt(powers)), axis=1)),
        "rising_flux": change(np.log(powers)).clip(0).mean(1),
        "delta_mfcc": change(found["mfcc"]),
        "harmonic_change": np.linalg.norm(change(found["tonal_centroid"]), axis=1),
    }
    numbered = {
        f"{name}_{number}": column
        for name, values in found.items()
        if values.ndim == 2
        for number, column in enumerate(values.T)
    }
    return found | numbered


@pytest.mark.parametrize(("rate", "size"), [(4000, 256), (8000, 512)])
def test_all_79_descriptors(rate, size):
    expected = descriptors(sound(rate), rate, size)
    values = computed(FrameDescriptors(rate), sound(rate))
    for name, column in zip(NAMES, values.T, strict=True):
        assert column == pytest.approx(expected[name], rel=1e-3, abs=1e-3), name


def test_descriptor_statistics():
    frames = computed(FrameDescriptors(4000), sound(4000)).astype(float)
    loud = np.average(frames, axis=0, weights=np.exp(frames[:, 0] / 6))
    plain = [frames.mean(0), frames.std(0, ddof=1), frames.min(0), frames.max(0)]
    expected = np.concatenate([*plain, loud, frames[frames[:, 0].argmax()]])
    assert np.allclose(computed(DescriptorStatistics(4000), sound(4000)), expected, atol=1e-3)
