"""Rooms and backgrounds, measured or synthetic, for augmentation and simulation."""

from pathlib import Path

import numpy as np
import scipy

from coughnet.audio.folders import audio_files
from coughnet.audio.stream import read
from coughnet.common.errors import InputError

RESPONSE_S = 0.7


def read_sounds(source: Path | None, sample_rate: int) -> list[np.ndarray]:
    """Every audible file in a folder, or the one file given."""
    if source is None:
        return []
    files = audio_files(source) if source.is_dir() else [source]
    sounds = [sound for file in files if (sound := read(file, sample_rate)).any()]
    if not sounds:
        raise InputError(f"{source} holds no audible audio file. Check the path.")
    return sounds


def read_rooms(source: Path | None, sample_rate: int) -> list[np.ndarray]:
    """Impulse responses that begin at their direct sound, so that they delay no onset."""
    rooms = []
    for response in read_sounds(source, sample_rate):
        direct = int(np.argmax(np.abs(response) >= 0.3 * np.abs(response).max()))
        response = response[max(direct - 8, 0) :][: round(RESPONSE_S * sample_rate)]
        rooms.append(response / np.linalg.norm(response))
    return rooms


def synthetic_room(rng: np.random.Generator, sample_rate: int) -> np.ndarray:
    """A direct sound and a tail whose high frequencies die first, with unit energy."""
    time = np.arange(round(RESPONSE_S * sample_rate), dtype=np.float32) / sample_rate
    decay = np.exp(-6.9 * time / rng.uniform(0.15, 0.9)) * (time > rng.uniform(0.002, 0.012))
    white = rng.standard_normal(len(time), np.float32)
    dull = np.convolve(white, np.ones(max(sample_rate // 2000, 1), np.float32), "same") / 3
    tail = white * decay ** rng.uniform(1.0, 1.6) + dull * decay
    response = tail / np.linalg.norm(tail) * 10 ** (rng.uniform(-12, 12) / 20)
    response[0] += 1
    return (response / np.linalg.norm(response)).astype(np.float32)


def coloured_noise(rng: np.random.Generator, samples: int, slope: float) -> np.ndarray:
    """Noise of unit power whose spectrum falls as frequency to the power of `-slope`."""
    spectrum = scipy.fft.rfft(rng.standard_normal(samples, np.float32))
    spectrum *= np.maximum(np.linspace(0, 1, len(spectrum), dtype=np.float32), 0.01) ** (-slope / 2)
    noise = scipy.fft.irfft(spectrum, samples)
    return noise / noise.std()


def loudest_rms(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """The RMS of the loudest 100 ms along the last axis: a level that ignores pauses."""
    size = min(sample_rate // 10, samples.shape[-1])
    frames = samples[..., : samples.shape[-1] // size * size]
    frames = frames.reshape(*samples.shape[:-1], -1, size)
    return np.sqrt(np.einsum("...i,...i->...", frames, frames).max(axis=-1) / size)
