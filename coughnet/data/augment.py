"""Vary training audio as homes and microphones do, a batch at a time on the training device.

It works on waveforms at any rate, so it serves every model, and both classes get the same
treatment. A waveform is a sum of layers: the main sound, perhaps a second sound, and a background.
Speed, filters and the room act on their spectra, and the recorder's effects on the sum. Every
random choice is numpy's, so that all devices make the same batches.
"""

import functools
import hashlib
import math
from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor
from torch.nn import functional as F

from coughnet.audio.acoustics import coloured_noise, read_rooms, read_sounds, synthetic_room
from coughnet.common.config import Augment
from coughnet.common.errors import InputError, listed
from coughnet.common.hashing import generator
from coughnet.compute.devices import to_device
from coughnet.data.audio import FADE_S, Clips, cuts
from coughnet.data.leakage import shares_recording
from coughnet.data.leakage.fingerprints import fingerprinted_files

# A waveform is mixed with a lead, in which the room begins to ring, and a tail that fades out.
_LEAD_S, _DRY_LEAD_S, _TAIL_S = 0.62, 0.05, 0.02
_SYNTHETIC_ROOMS, _MEASURED_SHARE = 192, 0.35
_SPEEDS, _SPEEDS_PER_BATCH = 13, 4  # Each speed in a batch costs a Fourier transform of its own.
_CURVE_POINTS, _COLOUR_KNOTS = 513, 9
_MUTED_S = 1 / 16
_GAIN_FRAME_S = 0.005  # How often a gain control measures the level.
_FFT_ROWS = 32
_NO_CUTS = cuts(np.arange(0))


class Augmenter:
    """Cuts sounds out of clips, and mixes them into waveforms of `samples` each."""

    def __init__(self, settings: Augment, sample_rate: int, samples: int) -> None:
        self.settings, self.rate, self.samples = settings, sample_rate, samples
        tail = round(_TAIL_S * sample_rate)
        lead = round((_LEAD_S if settings.reverb else _DRY_LEAD_S) * sample_rate)
        self._size = 2 * scipy.fft.next_fast_len(math.ceil((lead + samples + tail) / 2), real=True)
        self._lead = self._size - samples - tail
        speeds = (1 + settings.speed) ** np.linspace(-1, 1, _SPEEDS)
        self._sizes = np.array(
            [2 * scipy.fft.next_fast_len(round(s * self._size / 2)) for s in speeds]
        )
        self.longest = int(self._sizes.max())
        self._measured = read_rooms(settings.rooms, sample_rate)
        self._recorded = read_sounds(settings.backgrounds, sample_rate)
        self.use_device(torch.device("cpu"), 0.0)

    @property
    def identity(self) -> list[object]:
        """All that the waveforms depend on besides the code, wherever the files lie."""
        heard = hashlib.sha256(b"".join(x.tobytes() for x in self._measured + self._recorded))
        described = self.settings.model_dump(exclude={"rooms", "backgrounds", "copies"})
        return [described, heard.hexdigest()]

    def use_device(self, device: torch.device, memory_share: float) -> None:
        self.device, self._memory_share = device, memory_share
        for table in ("_rooms", "_backgrounds", "_curves"):
            vars(self).pop(table, None)

    def __call__(
        self,
        clips: Clips,
        sounds: np.ndarray,
        rng: np.random.Generator,
        overlaps: np.ndarray = _NO_CUTS,
        steady: np.ndarray = _NO_CUTS,
    ) -> tuple[Tensor, np.ndarray]:
        """A waveform for each of the `sounds`, and the speed at which that sound is played.

        Args:
            sounds: A table of `cuts`, as are the others.
            overlaps: More sounds to mix into these waveforms.
            steady: None, or for each waveform a stretch of the clips that can be its background.
        """
        count, settings = len(sounds), self.settings
        noisy = self._chosen(settings.noise, count, rng)
        own = noisy & self._chosen(0.5 if len(steady) else 0, count, rng)
        backgrounds = np.concatenate([steady[own[: len(steady)]], self._noise(noisy & ~own, rng)])
        low, high = settings.snr_db
        backgrounds["level_db"] = -low - (high - low) * rng.random(len(backgrounds)) ** 1.5
        layers = np.concatenate([sounds, overlaps, backgrounds])
        stored = np.arange(len(layers)) >= count + len(overlaps) + own.sum()
        sizes = np.where(stored, self._size, self._draw_sizes(len(layers), rng))
        spectra, levels = self._spectra(clips, layers, sizes, stored, rng)
        waveform = self._tensor(layers["waveform"])
        scale = self._tensor(10 ** (layers["level_db"] / 20) * self._size / sizes)
        scale *= levels[waveform] / levels
        spectra = self._filtered(spectra, self._responses(layers["waveform"], rng), scale)
        mixed = spectra[:count].index_add_(0, waveform[count:], spectra[count:])
        return self._waveforms(torch.view_as_complex(mixed), rng), sizes[:count] / self._size

    def _tensor(self, array: np.ndarray) -> Tensor:
        dtype = np.float32 if array.dtype == np.float64 else array.dtype
        return to_device(torch.from_numpy(np.array(array, dtype)), self.device)

    @staticmethod
    def _chosen(share: float, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.random(count) < share

    def _noise(self, wanted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Cuts of the stored backgrounds. Where there are recorded ones, half are of those."""
        if not (count := int(wanted.sum())):
            return _NO_CUTS
        sizes, recorded = self._backgrounds.sizes, len(self._recorded)
        first, last = np.array([[0, recorded], [recorded, len(sizes)]])[
            self._chosen(0.5 if recorded else 1, count, rng).astype(int)
        ].T
        clip = rng.integers(first, last)
        anchor = self._lead + rng.random(count) * (sizes[clip] - self._size)
        return cuts(clip, anchor_s=anchor / self.rate, waveform=np.flatnonzero(wanted))

    def _draw_sizes(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """How many samples each sound is cut with. Speeds near the true one are the likeliest."""
        spread = (np.arange(_SPEEDS_PER_BATCH) + rng.random(_SPEEDS_PER_BATCH)) / _SPEEDS_PER_BATCH
        triangular = np.sign(spread - 0.5) * (1 - np.sqrt(1 - 2 * np.abs(spread - 0.5)))
        return rng.choice(
            self._sizes[np.rint((triangular + 1) * (_SPEEDS // 2)).astype(int)], count
        )

    def _spectra(
        self,
        clips: Clips,
        layers: np.ndarray,
        sizes: np.ndarray,
        stored: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[Tensor, Tensor]:
        """Each layer's spectrum `(layers, bins, 2)`, and the amplitude of its loudest 100 ms.

        A spectrum that is cut or padded to the common size is the sound at its new speed.
        """
        at = (self._lead + layers["at_s"] * self.rate) / self._size
        before = np.where(layers["backwards"], 1 - at, at) * sizes
        firsts = np.rint(layers["anchor_s"] * self.rate - before).astype(np.int64)
        muted = self._chosen(self.settings.masking, len(layers), rng) * rng.random(len(layers))
        gaps = np.stack([rng.uniform(self._lead / self._size, 1, len(layers)) * sizes, muted], 1)
        spectra = torch.zeros(len(layers), self._size // 2 + 1, 2, device=self.device)
        levels = torch.zeros(len(layers), device=self.device)
        for size, is_stored in sorted(set(zip(sizes.tolist(), stored.tolist(), strict=True))):
            rows = np.flatnonzero((sizes == size) & (stored == is_stored))
            source = self._backgrounds if is_stored else clips
            sounds = self._cut(
                source, layers[rows], firsts[rows], size, gaps[rows] * (not is_stored)
            )
            spectrum = torch.view_as_real(_fft(torch.fft.rfft, sounds, size))[:, : spectra.shape[1]]
            places, frame = self._tensor(rows), self.rate // 10
            spectra[places, : spectrum.shape[1]] = spectrum
            levels[places] = sounds.unfold(1, frame, frame).norm(dim=2).amax(1)
        if layers["backwards"].any():
            spectra[..., 1] *= self._tensor(np.where(layers["backwards"], -1.0, 1.0))[:, None]
        return spectra, levels.clamp_min(1e-6)

    def _cut(
        self, clips: Clips, layers: np.ndarray, firsts: np.ndarray, size: int, gaps: np.ndarray
    ) -> Tensor:
        """Windows that fade in and out at their limits, each with a muted moment or none."""
        low = np.maximum(np.maximum(layers["low_s"], 0) * self.rate - firsts, 0)
        high = np.minimum(layers["high_s"] * self.rate, clips.sizes[layers["clip"]]) - firsts
        columns = [low, np.minimum(high, size), layers["fade_s"] * self.rate, *gaps.T]
        low, high, fade, gap, length = self._tensor(np.stack(columns)[..., None])
        ticks = torch.arange(size, dtype=torch.float32, device=self.device)
        sounds = clips.windows(layers["clip"], firsts, size)
        sounds *= (ticks - low).div_(FADE_S * self.rate).clamp_(0, 1)
        sounds *= (high - ticks).div_(fade).clamp_(0, 1)
        muted = (gap + ticks[: round(_MUTED_S * self.rate)] * length).long().clamp_max(size - 1)
        return sounds.scatter_(1, muted * (length > 0), 0.0)

    def _responses(self, waveform: np.ndarray, rng: np.random.Generator) -> Tensor:
        """Each layer's frequency response, at `_CURVE_POINTS` even steps up to the highest.

        Colouring and muffling are a sound's own. The band limits and the notch are its recorder's.
        """
        settings, top = self.settings, self.rate / 2
        layers, count = len(waveform), waveform.max() + 1

        def sometimes(share: float, size: int, low: float, high: float) -> np.ndarray:
            return self._chosen(share, size, rng) * rng.uniform(low, high, size)

        high_pass = sometimes(settings.band_limit, count, 40, 400)
        low_pass = sometimes(settings.band_limit, count, 1 / top, 1 / (0.65 * top))
        notch = sometimes(settings.masking, count, 0.04 * top, top) + 1e-6
        corner = 400 * 5 ** rng.random(layers)  # 400 to 2,000 Hz, with 6 to 15 dB an octave.
        order = sometimes(settings.muffle, layers, 1, 2.5)
        drawn = [high_pass[waveform], low_pass[waveform], notch[waveform], corner, order]
        high_passed, low_passed, notched, corners, orders = self._tensor(np.stack(drawn)[..., None])
        strength = settings.colour_db * np.log(10) / 20 * rng.uniform(0.3, 1, (layers, 1))
        hertz, bumps = self._curves[0], self._curves[1:]
        gains = (self._tensor(strength * rng.uniform(-1, 1, (layers, len(bumps)))) @ bumps).exp()
        gains *= (1 + (hertz / corners) ** (2 * orders)).rsqrt()
        gains /= (1 + (high_passed / hertz).square()) * (1 + (hertz * low_passed) ** 16)
        return gains * (1 - 0.9 / (1 + (10 * (hertz / notched - 1)) ** 4))

    @staticmethod
    def _filtered(spectra: Tensor, responses: Tensor, scale: Tensor) -> Tensor:
        """Filter and scale the spectra. A filter keeps the power, so the drawn levels hold."""
        gains = F.interpolate(responses[None], spectra.shape[1], mode="linear", align_corners=True)
        wanted = spectra.flatten(1).norm(dim=1) * scale
        torch.view_as_complex(spectra).mul_(gains[0])
        found = spectra.flatten(1).norm(dim=1).clamp_min(1e-20)
        return spectra.mul_((wanted / found)[:, None, None])

    def _waveforms(self, spectra: Tensor, rng: np.random.Generator) -> Tensor:
        """The waveforms after the room and the recorder: its gain control, clipping and level."""
        count, settings = len(spectra), self.settings
        if settings.reverb:
            measured = self._chosen(_MEASURED_SHARE if self._measured else 0, count, rng)
            first = np.where(measured, 1 + _SYNTHETIC_ROOMS, 1)
            room = first + rng.integers(np.where(measured, len(self._measured), _SYNTHETIC_ROOMS))
            spectra *= self._rooms[self._tensor(room * self._chosen(settings.reverb, count, rng))]
        sounds = _fft(torch.fft.irfft, spectra, self._size)[:, : self._lead + self.samples]
        if (
            settings.gain_control
            and (chosen := self._chosen(settings.gain_control, count, rng)).any()
        ):
            rows = self._tensor(np.flatnonzero(chosen))
            sounds[rows] = self._gain_controlled(sounds[rows], rng)
        sounds = sounds[:, self._lead :]
        kept = np.where(
            self._chosen(settings.clipping, count, rng), rng.uniform(0.15, 0.7, count), 1
        )
        gain = 10 ** (settings.level_db * rng.uniform(-1, 1, count) / 20)
        share, gains = self._tensor(np.stack([kept, gain])[..., None])
        peak = sounds.abs().amax(1, keepdim=True) * share
        # No gain drives a sound past full scale.
        return sounds.clamp(-peak, peak).mul_(gains.minimum(peak.reciprocal().clamp_min(1)))

    def _gain_controlled(self, sounds: Tensor, rng: np.random.Generator) -> Tensor:
        """The sounds through compressors, from a ratio of 2:1 up to a constant level.

        Each follows a rising level within a frame or two, and a falling one at its own release
        time. The peak does not rise.
        """
        count, frame = len(sounds), round(_GAIN_FRAME_S * self.rate)
        drawn = [
            _GAIN_FRAME_S / (0.05 * 20 ** rng.random(count)),  # A release of 0.05 to 1 s.
            rng.uniform(0.5, 1.3, count).clip(max=1),  # 1 makes all levels equal.
            rng.uniform(15, 45, count) * math.log(10) / 20,  # The most gain, from dB.
            rng.uniform(0, 0.7, count),  # A lag lets the first moment of a loud sound through,
            rng.uniform(1, 3, count),  # up to this many times the peak, where the recorder clips.
        ]
        release, strength, most_gain, lag, headroom = self._tensor(np.stack(drawn)[..., None])
        log_levels = sounds.unfold(1, frame, frame).norm(dim=2).clamp_min(1e-9).log()
        # An exponential release is a straight line in log level, so a running maximum gives it.
        fall = release * torch.arange(log_levels.shape[1], device=self.device)
        followed = (log_levels + fall).cummax(1).values - fall
        envelope = (followed - followed.amax(1, keepdim=True)).maximum(-most_gain).exp()
        gains = envelope.lerp(envelope.roll(1, 1), lag) ** -strength
        lifted = sounds * F.interpolate(gains[None], sounds.shape[1], mode="linear")[0]
        peak = sounds.abs().amax(1, keepdim=True)
        return (lifted / headroom).clamp(-peak, peak)

    @functools.cached_property
    def _rooms(self) -> Tensor:
        """The spectra of no room, of the synthetic ones and of the measured ones."""
        rng = generator("acoustics")
        rooms = [synthetic_room(rng, self.rate) for _ in range(_SYNTHETIC_ROOMS)]
        rooms = [np.ones(1, np.float32), *rooms, *self._measured]
        return self._tensor(np.stack([scipy.fft.rfft(room, self._size) for room in rooms]))

    @functools.cached_property
    def _backgrounds(self) -> Clips:
        """The recorded ones, looped if they are short, and then coloured noises."""
        rng = generator("acoustics")
        noises = [coloured_noise(rng, 8 * self._size, slope) for slope in np.linspace(0, 2.5, 6)]
        looped = [np.resize(x, self._size) if len(x) < self._size else x for x in self._recorded]
        clips = Clips([*looped, *noises])
        clips.use_device(self.device, self._memory_share, self._size)
        return clips

    @functools.cached_property
    def _curves(self) -> Tensor:
        """The frequencies of a response, and then the bumps and the tilt that colour a sound."""
        hertz = np.linspace(1e-3, self.rate / 2, _CURVE_POINTS)
        place = np.log1p(hertz / 400) / np.log1p(hertz[-1] / 400) * (_COLOUR_KNOTS - 1)
        bumps = np.exp(-2 * (place - np.arange(_COLOUR_KNOTS)[:, None]).clip(-4, 4) ** 2)
        return self._tensor(np.vstack([hertz, bumps, np.linspace(-1, 1, _CURVE_POINTS)]))


def _fft(transform: Callable[[Tensor, int], Tensor], rows: Tensor, size: int) -> Tensor:
    """Transform each row. cuFFT makes a plan for every number of rows, so a GPU gets round ones."""
    spare = 0 if rows.device.type == "cpu" else -len(rows) % _FFT_ROWS
    padded = torch.cat([rows, rows.new_zeros(spare, rows.shape[1])]) if spare else rows
    return transform(padded, size)[: len(rows)]


def mixed_in(settings: Augment) -> pd.DataFrame | None:
    """The `file` and the `fingerprint` of each background and room that these settings use."""
    used = [(settings.backgrounds, settings.noise), (settings.rooms, settings.reverb)]
    files = [fingerprinted_files(source) for source, share in used if source and share]
    return pd.concat(files, ignore_index=True) if files else None


def require_untested(files: pd.DataFrame | None, tested: pd.DataFrame, section: str) -> None:
    """Augmented audio is made once for all folds, so a file cannot be left out of one of them."""
    if files is not None and (shared := shares_recording(files, tested)).any():
        heading = (
            f"These files of {section}.backgrounds or {section}.rooms hold audio of a test "
            "patient's recording, which would be mixed into the training data:"
        )
        cure = "Take them out, or use recordings of people who are not tested."
        raise InputError(listed(heading, list(map(str, files["file"][shared])), cure))
