"""Leamy et al.: find a repeated, prominent sound by independent subspace analysis. No training.

The spectrogram is never held whole: one pass finds its singular vectors, a second writes their
nine activations to a scratch file, and the rest is done on that file in pieces.
"""

import bisect
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from coughnet.audio.decode import open_audio
from coughnet.audio.stream import stream
from coughnet.audio.windows import segments, windows
from coughnet.common.hashing import generator
from coughnet.detection.findings import Detection, Findings

ACTIVATIONS = 3
SUMMARY_CLIP_S = 1.0
_HOP_S = 512 / 44100
_HOPS_PER_WINDOW, _SINGULAR_VECTORS = 4, 9
_HIGHEST_RATE = 44100
_COUGH_S = 0.5
_PIECE_FRAMES = 4096
_ITERATIONS, _TOLERANCE = 1000, 1e-9


class Moments:
    """Deflation FastICA with the cubic nonlinearity, from the moments of the signals.

    With that nonlinearity the algorithm sees its data only through moments up to the fourth.
    Summing those block by block gives the exact result for a day of audio without holding it.
    """

    def __init__(self, signals: int) -> None:
        self.size = signals + 1
        self.sums = np.zeros((self.size**2, self.size**2))

    def add(self, block: np.ndarray) -> None:
        """`(time, signals)`."""
        extended = np.column_stack([np.ones(len(block)), block])
        pairs = (extended[:, :, None] * extended[:, None]).reshape(len(block), -1)
        self.sums += pairs.T @ pairs

    def unmix(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The independent components, highest kurtosis first, with that kurtosis.

        A component is `offset + block @ weights` for a row `(offset, *weights)`; its variance is 1.
        """
        moments = self.sums.reshape((self.size,) * 4) / self.sums[0, 0]
        mean = moments[0, 0, 0, 1:]
        variances, directions = np.linalg.eigh(moments[0, 0, 1:, 1:] - np.outer(mean, mean))
        present = variances > max(1e-10 * variances.max(), 1e-20)
        whiten = (directions[:, present] / np.sqrt(variances[present])).T
        whiten = np.column_stack([-whiten @ mean, whiten])
        fourth = np.einsum("abcd,ia,jb,kc,ld->ijkl", moments, *[whiten] * 4, optimize=True)
        found = np.zeros((0, len(whiten)))
        for _ in range(len(whiten)):
            w = _orthonormal(rng.normal(size=len(whiten)), found)
            for _ in range(_ITERATIONS):
                before, w = w, _orthonormal(fourth @ w @ w @ w - 3 * w, found)
                if abs(w @ before) > 1 - _TOLERANCE:
                    break
            found = np.vstack([found, w])
        kurtosis = np.array([fourth @ w @ w @ w @ w for w in found])
        order = np.argsort(-kurtosis)
        return (found @ whiten)[order], kurtosis[order]


def _orthonormal(vector: np.ndarray, others: np.ndarray) -> np.ndarray:
    rest = vector - others.T @ (others @ vector)
    return rest / np.linalg.norm(rest)


@dataclass(frozen=True)
class Isa:
    """The settings of the analysis, and its scan of one recording.

    Attributes:
        activation: 1 to 3, by falling kurtosis.
        deviations: A peak counts above this many standard deviations of the rectified activation.
        gap_s: The least time between peaks.
    """

    activation: int = 1
    deviations: float = 5.0
    gap_s: float = 0.7
    seed: int = 0

    def scan(self, path: Path) -> Findings:
        """A detection's score is its peak's height in standard deviations."""
        with open_audio(path) as decoder:
            rate = min(decoder.sample_rate, _HIGHEST_RATE)
        hop, found = round(_HOP_S * rate), Findings()
        gram = np.zeros((hop * _HOPS_PER_WINDOW // 2 + 1,) * 2)
        for samples, spectra in _spectrogram(stream(path, rate, found.faults, found.muted), hop):
            gram += spectra.T @ spectra
            found.seconds += samples / rate
        if not found.seconds:
            return found
        basis = np.linalg.eigh(gram)[1][:, : -_SINGULAR_VECTORS - 1 : -1]
        moments = Moments(basis.shape[1])
        with tempfile.TemporaryFile() as scratch:
            for _, spectra in _spectrogram(stream(path, rate), hop):
                moments.add(activations := spectra @ basis)
                scratch.write(activations.astype(np.float32).tobytes())
            components, _ = moments.unmix(generator(self.seed, "ica"))

            def rectified(component: np.ndarray) -> Iterator[np.ndarray]:
                offset, weights = component[0], component[1:]
                scratch.seek(0)
                while piece := scratch.read(_PIECE_FRAMES * 4 * len(weights)):
                    frames = np.frombuffer(piece, np.float32).reshape(-1, len(weights))
                    yield np.abs(offset + frames @ weights)

            peaks = []  # Silence or a steady tone has too few components, and so no peaks.
            for number, component in enumerate(components[:ACTIVATIONS], 1):
                marked = self._peaks(partial(rectified, component), self.gap_s * rate / hop)
                own = [(max(at - _HOPS_PER_WINDOW // 2, 0) * hop, height) for at, height in marked]
                found.activation_peaks += [(number, round(at / rate, 3), h) for at, h in own]
                if number == self.activation:
                    peaks = own
        clips = windows(stream(path, rate), [first for first, _ in peaks], round(_COUGH_S * rate))
        for (first, height), clip in zip(peaks, clips, strict=True):
            one = Detection.measured(first / rate, first / rate + _COUGH_S, height, clip, rate)
            found.coughs.append(one.within(found.seconds))
        return found

    def _peaks(
        self, rectified: Callable[[], Iterator[np.ndarray]], gap: float
    ) -> list[tuple[int, float]]:
        """Each peak's frame and height. Of two within the gap, the higher stays."""
        count, total, squares = np.sum([(len(x), x.sum(), x @ x) for x in rectified()], axis=0)
        deviation = np.sqrt(max(squares / count - (total / count) ** 2, 1e-20))
        above = []
        for first, size, x, _ in segments(rectified(), _PIECE_FRAMES, 1):
            inner = x[1:-1] / deviation
            summits = (x[1:-1] > x[:-2]) & (x[1:-1] >= x[2:]) & (inner > self.deviations)
            above += [(float(inner[at]), first + int(at)) for at in np.flatnonzero(summits[:size])]
        kept: list[tuple[int, float]] = []
        for height, frame in sorted(above, reverse=True):
            place = bisect.bisect(kept, (frame, height))
            if all(abs(frame - other) >= gap for other, _ in kept[max(place - 1, 0) : place + 1]):
                kept.insert(place, (frame, height))
        return kept


def _spectrogram(blocks: Iterator[np.ndarray], hop: int) -> Iterator[tuple[int, np.ndarray]]:
    """Pieces of the magnitude STFT, `(frames, bins)`, each with the samples that it covers."""
    size = hop * _HOPS_PER_WINDOW
    window = np.hanning(size + 1)[:-1].astype(np.float32)
    for _, samples, piece, _ in segments(blocks, _PIECE_FRAMES * hop, size // 2):
        frames = sliding_window_view(piece, size)[:samples:hop]
        yield samples, np.abs(scipy.fft.rfft(frames * window)).astype(np.float64)
