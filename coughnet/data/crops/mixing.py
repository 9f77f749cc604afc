"""Mix a batch of crops on the training device: speed, colouring, room, band limits, clipping."""

from itertools import groupby

import numpy as np
import torch
from torch import Tensor, nn

from coughnet.audio.acoustics import read_rooms, synthetic_room
from coughnet.common.config import Augment
from coughnet.common.seeds import generator
from coughnet.compute.devices import to_device
from coughnet.data.crops.sampling import MIXED_SAMPLES, Draw, Layer
from coughnet.features.logmel import SAMPLE_RATE, WINDOW, LogMel

_SYNTHETIC_ROOMS = 192
_COLOUR_KNOTS = 9
_CLIPPED_SHARE = 0.15
_BINS = MIXED_SAMPLES // 2 + 1


class Mixer(nn.Module):
    """Turns layers into log-mel frames. Every random choice is numpy's, on any device."""

    rooms: Tensor
    hertz: Tensor
    bumps: Tensor

    def __init__(self, augment: Augment) -> None:
        super().__init__()
        self.augment, self.frontend = augment, LogMel()
        rng = generator("acoustics")
        rooms = [synthetic_room(rng, SAMPLE_RATE) for _ in range(_SYNTHETIC_ROOMS)]
        self.measured = len(measured := read_rooms(augment.rooms, SAMPLE_RATE))
        spectra = [np.fft.rfft(room, MIXED_SAMPLES) for room in [np.ones(1), *rooms, *measured]]
        self.register_buffer("rooms", torch.from_numpy(np.stack(spectra).astype(np.complex64)))
        hertz = torch.linspace(0, SAMPLE_RATE / 2, _BINS)
        place = torch.log1p(hertz / 400) / torch.log1p(hertz[-1] / 400) * (_COLOUR_KNOTS - 1)
        self.register_buffer("hertz", hertz)
        bumps = torch.exp(-2 * (place - torch.arange(_COLOUR_KNOTS)[:, None]).clamp(-4, 4) ** 2)
        self.register_buffer("bumps", torch.cat([bumps, torch.linspace(-1, 1, _BINS)[None]]))

    def forward(self, draw: Draw, rng: np.random.Generator) -> Tensor:
        """Log-mel frames `(crops, frames, 20)`."""
        crops = len(draw.frames)
        sounds = self._waveforms(draw.layers, crops, rng).flatten()
        firsts = self._put(draw.frames + MIXED_SAMPLES * np.arange(crops)[:, None])
        frames = sounds.unfold(0, WINDOW, 1)[firsts.flatten()]
        return self.frontend.frame_power(frames).log().unflatten(0, (crops, -1))

    def _waveforms(self, layers: list[Layer], crops: int, rng: np.random.Generator) -> Tensor:
        spectra = self._summed(layers, crops, rng)
        spectra *= self.rooms[self._put(self._room_numbers(crops, rng))]
        spectra *= self._band_limits(crops, rng)
        sounds = torch.fft.irfft(spectra, MIXED_SAMPLES)
        # A sound near the microphone drives it to full scale.
        headroom = np.where(rng.random(crops) < _CLIPPED_SHARE, rng.uniform(0.15, 0.7, crops), 1)
        limit = sounds.abs().amax(1, keepdim=True) * self._put(headroom[:, None])
        return 0.05 * sounds.clamp(-limit, limit)

    def _put(self, array: np.ndarray) -> Tensor:
        single = array.astype(np.float32) if array.dtype == np.float64 else array
        return to_device(torch.from_numpy(single), self.hertz.device)

    def _summed(self, layers: list[Layer], crops: int, rng: np.random.Generator) -> Tensor:
        """A layer's spectrum, cut or padded to the common size, is the layer at its new speed."""
        layers = sorted(layers, key=lambda layer: len(layer.samples))
        joined = self._put(np.concatenate([layer.samples for layer in layers]))
        spectra, row, first = self.rooms.new_zeros((len(layers), _BINS)), 0, 0
        for size, group in groupby(len(layer.samples) for layer in layers):
            count = len(list(group))
            sounds = joined[first : first + count * size].view(count, size)
            spectrum = torch.fft.rfft(sounds)[:, :_BINS] * (MIXED_SAMPLES / size)
            spectra[row : row + count, : spectrum.shape[1]] = spectrum
            row, first = row + count, first + count * size
        strength = self.augment.colour_db * np.log(10) / 20 * rng.uniform(0.3, 1, (len(layers), 1))
        colours = strength * rng.uniform(-1, 1, (len(layers), len(self.bumps)))
        spectra *= (self._put(colours) @ self.bumps).exp()
        owners = self._put(np.array([layer.crop for layer in layers]))
        total = self.hertz.new_zeros((crops, _BINS, 2))
        return torch.view_as_complex(total.index_add_(0, owners, torch.view_as_real(spectra)))

    def _room_numbers(self, crops: int, rng: np.random.Generator) -> np.ndarray:
        numbers = 1 + rng.integers(_SYNTHETIC_ROOMS, size=crops)
        if self.measured:
            measured = 1 + _SYNTHETIC_ROOMS + rng.integers(self.measured, size=crops)
            numbers = np.where(rng.random(crops) < 0.35, measured, numbers)
        return numbers * (rng.random(crops) < self.augment.reverb)

    def _band_limits(self, crops: int, rng: np.random.Generator) -> Tensor:
        def sometimes(share: float, low: float, high: float, otherwise: float) -> Tensor:
            drawn = rng.uniform(low, high, (crops, 1))
            return self._put(np.where(rng.random((crops, 1)) < share, drawn, otherwise))

        limited, hertz = self.augment.band_limit, self.hertz
        low = (hertz / sometimes(limited, 40, 400, 10)).square()
        high = (hertz / sometimes(limited, 2600, 4000, 8000)).square().square().square().square()
        notch = (hertz / sometimes(self.augment.masking, 160, 4000, 1e5) - 1) / 0.1
        return low / ((1 + low) * (1 + high)) * (1 - 0.9 / (1 + notch.square().square()))
