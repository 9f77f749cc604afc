"""The marks by which a file's audio is known again, in a copy or in a clip that was cut from it.

They are the hash of all its decoded samples, and its landmarks. A file's marks are one `bytes`,
which all its rows share in the column `marks`, so that they go wherever the rows go.
"""

import copy
import hashlib
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

BITS = 56

_APART_S = 0.125
_BEFORE_S, _LENGTH_S = 0.01, 0.05
_PROBES = (np.arange(1, 25) * 0.6180339887) % 1  # Uneven, so that no pitch repeats among them.
_LEAST_STEP, _LEAST_HEARD = 2, 8
_LEVEL_STEP = 0.004
_PURE_TONE, _LONE_CLICK = 0.99, 0.9
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

ESSENTIAL, IN_SNIPPET, ELSEWHERE = (rank << BITS for rank in range(3))
"""Added to a mark, so that those that matter most sort first."""
_MOST_ELSEWHERE = 4096
_FEWEST_SHARING = 4


class Landmarks:
    """Finds them in a stream of mono blocks, wherever the blocks' borders are.

    Audio of more than 16 bits also gets those of a copy that was rounded down, as libsndfile does.
    """

    def __init__(self, sample_rate: int) -> None:
        self._nearest = _Search(sample_rate)
        self._down: _Search | None = None

    def add(self, block: np.ndarray) -> None:
        scaled = (block * 32768).clip(-32768, 32767)
        rounded = np.rint(scaled)
        if self._down is None and not np.array_equal(scaled, rounded):
            self._down = copy.deepcopy(self._nearest)
        self._nearest.add(rounded)
        if self._down is not None:
            self._down.add(np.floor(scaled))

    def finish(self) -> np.ndarray:
        """A row for each, in order of time: its sample, its strength and its hash."""
        found = self._nearest.finish()
        if self._down is not None:
            more = self._down.finish() // [1, 2, 1]  # Weaker, so that none stands for a snippet.
            found = np.concatenate([found, more[~np.isin(more[:, 2], found[:, 2])]])
        return found[found[:, 0].argsort(kind="stable")]


class _Search:
    def __init__(self, sample_rate: int) -> None:
        self.rate, self._reach = sample_rate, round(_APART_S * sample_rate)
        self._lag = max(sample_rate // 4000, 1)
        self._last = np.empty(0, np.float32)
        self._slopes = np.zeros(self._reach, np.float32)
        self._first = self._lag - self._reach
        self._found = [np.empty((0, 3), np.int64)]

    def add(self, block: np.ndarray) -> None:
        samples = np.concatenate([self._last, block])
        self._last = samples[-self._lag :]
        self._search(samples[self._lag :] - samples[: -self._lag])  # Slopes are free of hum.

    def finish(self) -> np.ndarray:
        self._search(np.zeros(2 * self._reach, np.float32))
        return np.concatenate(self._found)

    def _search(self, more: np.ndarray) -> None:
        """Take each slope that is the steepest within reach on either side."""
        slopes, reach = np.concatenate([self._slopes, more]), self._reach
        done = max(len(slopes) // reach - 2, 0) * reach
        if done:
            peaks = slopes[reach : reach + done].reshape(-1, reach).argmax(1)
            peaks += np.arange(reach, reach + done, reach)
            around = sliding_window_view(slopes, 2 * reach + 1)[peaks - reach]
            peaks = peaks[around.argmax(1) == reach]
            windows = sliding_window_view(slopes, round(_LENGTH_S * self.rate))
            hashes, telling = _hashed(windows[peaks - round(_BEFORE_S * self.rate)], self.rate)
            found = [peaks + self._first, slopes[peaks].astype(np.int64), hashes]
            self._found.append(np.stack(found, 1)[telling])
        self._slopes, self._first = slopes[done:], self._first + done


def _hashed(windows: np.ndarray, rate: int) -> tuple[np.ndarray, np.ndarray]:
    """Each window's hash, and whether it is too intricate to occur twice by chance."""
    windows = windows.astype(np.float64)
    probed = windows[:, (_PROBES * windows.shape[1]).astype(int)]
    exponent = np.frexp(np.abs(probed).mean(1))[1] - 1
    coarse = np.floor((probed + 0.5) / np.ldexp(1.0, exponent)[:, None] + 0.5)
    level = np.floor(np.log(_dot(windows, windows) + 1) / (2 * _LEVEL_STEP))
    hashes = np.full(len(windows), rate, np.uint64)
    for column in np.column_stack([exponent, level, coarse]).astype(np.int64).view(np.uint64).T:
        hashes = (hashes ^ column) * _MULTIPLIER
        hashes ^= hashes >> np.uint64(29)
    lag = rate // 1000  # A pure tone is in proportion to the sum of its two neighbours.
    middle, sides = windows[:, lag:-lag], windows[:, : -2 * lag] + windows[:, 2 * lag :]
    weight = _dot(middle, sides) / (_dot(middle, middle) + 1)
    rest = np.abs(sides - weight[:, None] * middle)
    ordered = np.sort(rest, axis=1)
    steady = rest <= ordered[:, [-3 * lag]]  # That leaves out where a tone begins or ends.
    tone = _dot(rest, rest * steady) <= (1 - _PURE_TONE) * _dot(middle, middle * steady)
    for at in np.flatnonzero(tone):  # Only the noise upon it tells one beep from another.
        exact = hashlib.sha256(windows[at].astype("<i4").tobytes())
        hashes[at] = int.from_bytes(exact.digest()[:8])
    telling = (2.0**exponent >= _LEAST_STEP) & (np.count_nonzero(coarse, 1) >= _LEAST_HEARD)
    telling &= ~tone | (ordered[:, rest.shape[1] // 2] > _LEAST_STEP)
    # A recorder may begin every file with the very same click, which is over in a millisecond.
    peak = windows[:, round(_BEFORE_S * rate) - lag :][:, : 2 * lag + 1]
    telling &= _dot(peak, peak) < _LONE_CLICK * _dot(windows, windows)
    return (hashes >> np.uint64(64 - BITS)).astype(np.int64), telling


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)


def chosen(
    landmarks: np.ndarray, firsts: np.ndarray, length: int, whole: int
) -> tuple[bytes, np.ndarray]:
    """A file's marks, and the strongest landmark of each of its snippets, or 0.

    The essential ones are those and the hash of the `whole`, which is 0 for digital silence.
    """
    places, strengths, hashes = landmarks.T
    ranks, strongest = np.full(len(hashes), ELSEWHERE), np.zeros(len(firsts), np.int64)
    for number, (low, high) in enumerate(places.searchsorted(firsts[:, None] + [0, length])):
        if high > low:
            ranks[low:high] = IN_SNIPPET
            strongest[number] = hashes[low + strengths[low:high].argmax()]
    ranks[np.isin(hashes, strongest)] = ESSENTIAL
    others = np.flatnonzero(ranks == ELSEWHERE)
    weakest = others[np.argsort(-strengths[others], kind="stable")[_MOST_ELSEWHERE:]]
    marks = np.append(np.delete(hashes + ranks, weakest), np.full(int(whole != 0), whole))
    return marks.astype("<i8").tobytes(), strongest


def ranked(files: Iterable[bytes]) -> np.ndarray:
    """These files' marks end to end, each with its rank added."""
    return np.frombuffer(b"".join(files), "<i8")


def bare(marks: np.ndarray) -> np.ndarray:
    return marks & ((1 << BITS) - 1)


def among(marks: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Like `np.isin`, for `known` ones that are sorted."""
    if not len(known):
        return np.zeros(len(marks), bool)
    return known.take(known.searchsorted(marks), mode="clip") == marks


def of_rows(rows: pd.DataFrame) -> np.ndarray:
    """The ranked marks of these rows' files."""
    return ranked(rows["marks"].unique() if "marks" in rows else ())


def holding(rows: pd.DataFrame, known: np.ndarray) -> np.ndarray:
    """Which rows' files have one of these bare, sorted marks."""
    if "marks" not in rows or not len(known):
        return np.zeros(len(rows), bool)
    codes, files = pd.factorize(rows["marks"])
    hits = np.flatnonzero(among(bare(ranked(files)), known))
    ends = np.cumsum([len(file) // 8 for file in files])
    return np.isin(codes, ends.searchsorted(hits, "right"))


def without_common(files: list[bytes], patients: list[str]) -> list[bytes]:
    """Drop the sounds that most patients' files have, like a recorder's jingle."""
    owners = dict(zip(files, patients, strict=True))
    by_patient: dict[str, list[bytes]] = {}
    for file, patient in owners.items():
        by_patient.setdefault(patient, []).append(file)
    least = max(len(by_patient) // 2 + 1, _FEWEST_SHARING)
    if len(by_patient) < least:
        return files
    marks = np.concatenate([np.unique(bare(ranked(own))) for own in by_patient.values()])
    marks.sort()
    common = marks[least - 1 :][marks[least - 1 :] == marks[: max(len(marks) - least + 1, 0)]]
    if not len(common):
        return files
    return [own[~among(bare(own), common)].tobytes() for own in (ranked([f]) for f in files)]
