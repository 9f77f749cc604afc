"""The front ends of the classical models: `knn` and `xgboost`, `svm`, and `hmm`."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from coughnet.features.base import FrontEnd, cosine_basis, mel_filters, power_spectrum

HOP_S = 0.025  # Of `FrameDescriptors`, whose frames are twice as long.
BIN_S = 0.025  # Of `BandEnergies`.
COEFFICIENTS = 36  # Of `Mfcc`.


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}_{number}" for number in range(count)]


NAMES = (
    *("level", "level_rise", "level_next", "waveform_crest", *_numbered("band_share", 5)),
    *("centroid", "spread", "skewness", "kurtosis", "flatness", "entropy", "rolloff_85"),
    *("rolloff_95", "spectral_crest", "slope", "mean_midi", "flux", "rising_flux"),
    *("zero_crossings", "brightness", "roughness", "irregularity"),
    *(*_numbered("mfcc", 13), *_numbered("delta_mfcc", 13)),
    *("pitch_hz", "pitch_midi", "pitch_strength", "cepstral_peak", "inharmonicity"),
    *(*_numbered("chroma", 12), "key", "key_clarity", "mode", *_numbered("tonal_centroid", 6)),
    "harmonic_change",
)
# Krumhansl and Kessler's ratings of how well each pitch class fits a major and a minor key.
_MAJOR = (6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88)
_MINOR = (6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17)
_PITCH_HZ = (70, 600)
_TINY = 1e-10


def _midi(hertz: Tensor) -> Tensor:
    return 69 + 12 * (hertz.clamp_min(20) / 440).log2()


def _change(values: Tensor) -> Tensor:
    """Each frame minus the one before it."""
    return values.diff(dim=1, prepend=values[:, :1])


def _standardised(values: Tensor) -> Tensor:
    return F.normalize(values - values.mean(-1, keepdim=True), dim=-1, eps=1e-6)


class FrameDescriptors(FrontEnd):
    """Lúcio's 79 tonal, pitch, timbre and spectral descriptors per 50 ms frame: `(batch, 39, 79)`.

    They are in the order of `NAMES`. None depends on the recording level.
    """

    window: Tensor
    hertz: Tensor
    filters: Tensor
    basis: Tensor
    octaves: Tensor
    dissonance: Tensor
    pitch_classes: Tensor
    keys: Tensor
    circles: Tensor

    def __init__(self, sample_rate: int) -> None:
        super().__init__(sample_rate, 1.0)
        self.hop = int(HOP_S * sample_rate)
        self.size = 2 ** math.ceil(math.log2(2.5 * self.hop))
        hertz = torch.fft.rfftfreq(self.size, 1 / sample_rate)
        self.constant("window", torch.hann_window(2 * self.hop))
        self.constant("hertz", hertz)
        self.constant("filters", mel_filters(len(hertz), 26, sample_rate))
        self.constant("basis", cosine_basis(26, 13))
        octave = torch.bucketize(hertz, hertz[-1] / torch.tensor([16, 8, 4, 2]))
        self.constant("octaves", F.one_hot(octave, 5).float())
        # Plomp and Levelt's dissonance of two partials, in Sethares's form.
        gap = (hertz - hertz[:, None]).abs() * 0.24 / (0.021 * hertz.minimum(hertz[:, None]) + 19)
        self.constant("dissonance", (-3.5 * gap).exp() - (-5.75 * gap).exp())
        classes = F.one_hot(_midi(hertz).round().long() % 12, 12) * (hertz[:, None] >= 100)
        self.constant("pitch_classes", classes.float())
        keys = [torch.tensor(mode).roll(step) for mode in (_MAJOR, _MINOR) for step in range(12)]
        self.constant("keys", _standardised(torch.stack(keys)).T)
        # Harte's tonal space: the circles of fifths, minor thirds and major thirds.
        angles = torch.arange(12)[:, None] * torch.tensor([7 / 6, 3 / 2, 2 / 3]) * math.pi
        self.constant("circles", torch.cat([angles.sin(), angles.cos()], dim=1))

    def forward(self, waveforms: Tensor) -> Tensor:
        waveforms = waveforms / waveforms.abs().amax(1, keepdim=True).clamp_min(_TINY)
        frames = waveforms.unfold(1, 2 * self.hop, self.hop)
        power = power_spectrum(frames * self.window, self.size) + _TINY
        share = power / power.sum(-1, keepdim=True)
        logs = power.log()
        columns = [
            *self._energy(frames, share),
            *self._shape(power, share, logs),
            *self._timbre(frames, power, share),
            *self._pitch(share, logs),
            *self._tonality(share),
        ]
        return torch.cat([each if each.dim() == 3 else each.unsqueeze(2) for each in columns], 2)

    def _energy(self, frames: Tensor, share: Tensor) -> list[Tensor]:
        level = 10 * (frames[..., : self.hop].square().mean(-1) + _TINY).log10()
        crest = frames.abs().amax(-1) / (frames.square().mean(-1) + _TINY).sqrt()
        ahead = level.diff(dim=1, append=level[:, -1:])
        relative = level - level.amax(1, keepdim=True)
        return [relative, _change(level), ahead, crest, (share @ self.octaves + 1e-6).log10()]

    def _shape(self, power: Tensor, share: Tensor, logs: Tensor) -> list[Tensor]:
        magnitude = power.sqrt()
        weight = magnitude / magnitude.sum(-1, keepdim=True)
        centroid = weight @ self.hertz
        offset = self.hertz - centroid.unsqueeze(2)
        spread = (weight * offset.square()).sum(-1).sqrt().clamp_min(1.0)
        standard = offset / spread.unsqueeze(2)
        moments = [(weight * standard**n).sum(-1) for n in (3, 4)]
        flatness = logs.mean(-1) - power.mean(-1).log()
        entropy, below = -torch.xlogy(share, share).sum(-1), share.cumsum(-1)
        rolloffs = [(below < part).sum(-1) * self.hertz[1] for part in (0.85, 0.95)]
        fluxes = [_change(magnitude).norm(dim=-1).log1p(), _change(logs).clamp_min(0).mean(-1)]
        return [
            *(centroid, spread, *moments, flatness, entropy, *rolloffs, share.amax(-1).log()),
            *(logs @ _standardised(self.hertz), weight @ _midi(self.hertz), *fluxes),
        ]

    def _timbre(self, frames: Tensor, power: Tensor, share: Tensor) -> list[Tensor]:
        crossings = (frames[..., 1:] * frames[..., :-1] < 0).float().mean(-1)
        amplitude = share.sqrt()
        roughness = ((amplitude @ self.dissonance) * amplitude).sum(-1)
        irregularity = amplitude.diff(dim=-1).square().sum(-1)
        mfcc = (power @ self.filters + 1e-6).log() @ self.basis
        brightness = (share * (self.hertz >= 1500)).sum(-1)
        return [crossings, brightness, roughness, irregularity, mfcc, _change(mfcc)]

    def _pitch(self, share: Tensor, logs: Tensor) -> list[Tensor]:
        lags = slice(self.sample_rate // _PITCH_HZ[1], self.sample_rate // _PITCH_HZ[0])
        correlation = torch.fft.irfft(share, self.size)
        strength, lag = (correlation[..., lags] / correlation[..., :1]).max(-1)
        pitch = self.sample_rate / (lag + lags.start)
        cepstral = torch.fft.irfft(logs, self.size)[..., lags].amax(-1)
        harmonic = self.hertz / pitch.unsqueeze(2)
        inharmonicity = 2 * (share * (harmonic - harmonic.round()).abs()).sum(-1)
        return [pitch, _midi(pitch), strength, cepstral, inharmonicity]

    def _tonality(self, share: Tensor) -> list[Tensor]:
        chroma = F.normalize(share @ self.pitch_classes, p=1, dim=-1)
        fits = _standardised(chroma) @ self.keys
        clarity, key = fits.max(-1)
        mode = fits[..., :12].amax(-1) - fits[..., 12:].amax(-1)
        centroid = chroma @ self.circles
        return [chroma, (key % 12).float(), clarity, mode, centroid, _change(centroid).norm(dim=-1)]


class DescriptorStatistics(FrameDescriptors):
    """Each descriptor's mean, deviation and extremes over the snippet, its mean over the loud
    frames, and its value in the loudest: `(batch, 474)`."""

    def forward(self, waveforms: Tensor) -> Tensor:
        frames = super().forward(waveforms)
        level = frames[..., :1]
        loud = (frames * (level / 6).softmax(1)).sum(1)
        loudest = frames.take_along_dim(level.argmax(1, keepdim=True), 1).squeeze(1)
        plain = [frames.mean(1), frames.std(1), frames.amin(1), frames.amax(1)]
        return torch.cat([*plain, loud, loudest], dim=1)


class Mfcc(FrontEnd):
    """Chen's 36 MFCCs every 20 ms, relative to the clip's peak: `(batch, frames, 36)`."""

    _BANDS, _WINDOW_S, _HOP_S, _FLOOR = 40, 0.032, 0.02, 1e-6
    window: Tensor
    filters: Tensor
    basis: Tensor

    def __init__(self, sample_rate: int, duration_s: float) -> None:
        super().__init__(sample_rate, duration_s)
        self.size, self.hop = round(self._WINDOW_S * sample_rate), round(self._HOP_S * sample_rate)
        self.constant("window", torch.hann_window(self.size))
        self.constant("filters", mel_filters(self.size // 2 + 1, self._BANDS, sample_rate))
        self.constant("basis", cosine_basis(self._BANDS, COEFFICIENTS))

    def forward(self, waveforms: Tensor) -> Tensor:
        frames = waveforms.unfold(1, self.size, self.hop) * self.window
        mel = (power_spectrum(frames, self.size) @ self.filters).clamp_min(1e-12)
        return (mel / mel.amax(dim=(1, 2), keepdim=True) + self._FLOOR).log() @ self.basis


class BandEnergies(FrontEnd):
    """Teyhouee's total, low, middle and high energy per 25 ms bin, in dB: `(batch, 40, 4)`.

    The paper's bands meet at 2 and 4 kHz. Audio with nothing above 4 kHz gets edges at a quarter
    and half of its bandwidth instead.
    """

    window: Tensor
    bands: Tensor

    def __init__(self, sample_rate: int) -> None:
        super().__init__(sample_rate, 1.0)
        self.size = int(BIN_S * sample_rate)
        top = sample_rate / 2
        self.edges_hz = (2000.0, 4000.0) if top > 4000 else (top / 4, top / 2)
        hertz = torch.fft.rfftfreq(self.size, 1 / sample_rate)
        band = torch.bucketize(hertz, torch.tensor(self.edges_hz), right=True)
        self.constant("window", torch.hann_window(self.size) / self.size)
        self.constant("bands", torch.stack([band >= 0, *(band == b for b in range(3))], 1).float())

    def forward(self, waveforms: Tensor) -> Tensor:
        bins = waveforms.unfold(1, self.size, self.size)
        energy = (power_spectrum(bins * self.window, self.size) @ self.bands).clamp_min(1e-14)
        return 10 * energy.log10()
