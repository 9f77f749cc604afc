"""The hashes by which audio is recognised again, in a copy or in a clip that was cut from it.

A file's fingerprint is the hash of all its decoded samples, and its landmarks: the hashes of its
sharpest moments. A landmark depends only on the samples around it, rounded to 16 bits and then
coarsely, so it survives cutting, any lossless format, and mostly a tool that rounds another way. It
is meant to change with the level, since scenes that mix one noise at two levels are not one
recording. Checkpoints store these hashes, so nothing here may change their values.

A fingerprint is one `bytes` of 64-bit integers. Each has a hash in its low 56 bits and a rank above
them. All of a file's rows share it in the column `fingerprint`, so it goes wherever the rows go.
"""

import base64
import copy
import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from coughnet.audio.decode import AudioError, open_audio
from coughnet.audio.folders import list_folder
from coughnet.audio.windows import windows
from coughnet.common.cache import cached
from coughnet.common.hashing import digest, file_sha256
from coughnet.compute.threads import map_on_threads
from coughnet.data.leakage.signatures import Signer

_BITS = 56
ESSENTIAL, IN_SNIPPET, ELSEWHERE = (rank << _BITS for rank in range(3))
"""The ranks that are added to hashes, so that those that matter most sort first."""

_SCAN_REVISION = 8
_BINARY = ("fingerprint", "signature")
_SNIPPET_S = 1.0
_MOST_ELSEWHERE = 4096
_FEWEST_SHARING = 4
_MOST_IN_A_CHIME = 24  # Landmarks, of which a steady sound has about four a second.
_APART_S = 0.125
_BEFORE_S, _LENGTH_S = 0.01, 0.05
_PROBES = (np.arange(1, 25) * 0.6180339887) % 1  # Uneven, so that no pitch repeats among them.
_LEAST_STEP, _LEAST_HEARD = 2, 8
_LEVEL_STEP = 0.004
_PURE_TONE, _LONE_CLICK = 0.99, 0.9
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class Scan(NamedTuple):
    """What decoding one file showed.

    Attributes:
        error: Why the file cannot be used. If there is a reason, the other fields are empty.
        recording: The hash of all its decoded samples.
        snippets: The hash of each snippet's decoded samples, or 0 for digital silence.
        landmarks: The strongest landmark of each snippet, or 0 if it has none.
        faults: What was wrong with the file, but could be mended.
        signature: What `signatures` knows it by, at any level.
    """

    error: str = ""
    sample_rate: int = 0
    seconds: float = 0.0
    recording: int = 0
    snippets: Sequence[int] = ()
    landmarks: Sequence[int] = ()
    faults: Sequence[str] = ()
    fingerprint: bytes = b""
    signature: bytes = b""


def scan_files(files: list[tuple[Path, np.ndarray]]) -> tuple[list[str], list[Scan]]:
    """Each file's `content_hash` and its scan, given the rising starts of its snippets. Cached."""
    contents = list(map_on_threads(content_hash, [file for file, _ in files], "Reading files"))

    def write(path: Path) -> None:
        with path.open("w") as lines:
            for scan in map_on_threads(lambda each: _scan(*each), files, "Checking audio"):
                texts = {name: base64.b64encode(getattr(scan, name)).decode() for name in _BINARY}
                print(json.dumps(scan._asdict() | texts), file=lines)

    def read(path: Path) -> list[Scan]:
        with path.open() as lines:
            return [_restored(json.loads(line)) for line, _ in zip(lines, files, strict=True)]

    name = digest(_SCAN_REVISION, contents, [starts for _, starts in files])
    return contents, cached(f"scan-{name}.json", write, read)


def _restored(fields: dict[str, Any]) -> Scan:
    fields |= {name: np.array(fields[name], np.int64) for name in ("snippets", "landmarks")}
    fields |= {name: base64.b64decode(fields[name]) for name in _BINARY}
    return Scan(**fields)


def content_hash(path: Path) -> str:
    """The SHA-256 of a file's bytes. For a file that cannot be read, a text that says why."""
    try:
        return file_sha256(path) if path.is_file() else f"exists: {path.exists()}"
    except OSError as error:
        return str(error.strerror)


def as_integer(sha256: str) -> int:
    """The first 56 bits of a hash in hex, which fit a column of integers."""
    return int(sha256[: _BITS // 4], 16)


def fingerprinted_files(source: Path) -> pd.DataFrame:
    """The `file` and the `fingerprint` of each audio file in a folder, or of the one file given."""
    files = list_folder(source).audio if source.is_dir() else [source]
    _, scans = scan_files([(file, np.zeros(1)) for file in files])
    return pd.DataFrame(
        {"file": files, "fingerprint": [s.fingerprint for s in scans]}, dtype=object
    )


def _scan(path: Path, starts: np.ndarray) -> Scan:
    frames, audible = 0, False
    try:
        with open_audio(path) as decoder:
            rate = decoder.sample_rate
            whole, landmarks = hashlib.sha256(str(rate).encode()), Landmarks(rate)
            signer = Signer(rate)

            def hashed_blocks() -> Iterator[np.ndarray]:
                nonlocal frames, audible
                for block in decoder.blocks():
                    whole.update(block.tobytes())
                    landmarks.add(block)
                    signer.add(block)
                    frames, audible = frames + len(block), audible or bool(block.any())
                    yield block

            blocks, length = hashed_blocks(), round(_SNIPPET_S * rate)
            firsts = [round(min(start, 1e9) * rate) for start in starts]
            snippets = [
                as_integer(hashlib.sha256(window[::4].tobytes()).hexdigest()) if window.any() else 0
                for window in windows(blocks, firsts, length)
            ]
            for _ in blocks:  # The audio after the last snippet counts too.
                pass
    except AudioError as error:
        return Scan(error.reason)
    recording = as_integer(whole.hexdigest())
    hashes, strongest = _ranked_landmarks(landmarks.finish(), np.array(firsts), length)
    if audible:  # All files of digital silence would otherwise be copies of each other.
        hashes = np.append(hashes, recording + ESSENTIAL)
    binary = hashes.astype("<i8").tobytes(), signer.finish()
    return Scan("", rate, frames / rate, recording, snippets, strongest, decoder.notes, *binary)


def _ranked_landmarks(
    landmarks: np.ndarray, firsts: np.ndarray, length: int
) -> tuple[np.ndarray, list[int]]:
    """A file's ranked landmarks, and the strongest of each snippet (or 0), which is essential."""
    places, strengths, hashes = landmarks.T
    ranks, strongest = np.full(len(hashes), ELSEWHERE), np.zeros(len(firsts), np.int64)
    for number, (low, high) in enumerate(places.searchsorted(firsts[:, None] + [0, length])):
        if high > low:
            ranks[low:high] = IN_SNIPPET
            strongest[number] = hashes[low + strengths[low:high].argmax()]
    ranks[np.isin(hashes, strongest)] = ESSENTIAL
    others = np.flatnonzero(ranks == ELSEWHERE)
    weakest = others[np.argsort(-strengths[others], kind="stable")[_MOST_ELSEWHERE:]]
    return np.delete(hashes + ranks, weakest), strongest.tolist()


def ranked_hashes(rows: pd.DataFrame) -> np.ndarray:
    """All the hashes in the fingerprints of these rows' files, each with its rank added."""
    return _unpacked(rows["fingerprint"].unique() if "fingerprint" in rows else ())


def without_rank(hashes: np.ndarray) -> np.ndarray:
    return hashes & ((1 << _BITS) - 1)


def has_any_hash(rows: pd.DataFrame, known: np.ndarray) -> np.ndarray:
    """Which rows' files have one of the `known` hashes, which are sorted and without rank."""
    if "fingerprint" not in rows or not len(known):
        return np.zeros(len(rows), bool)
    codes, fingerprints = pd.factorize(rows["fingerprint"])
    hits = np.flatnonzero(_among(_unpacked(fingerprints), known))
    ends = np.cumsum([len(each) // 8 for each in fingerprints])
    return np.isin(codes, ends.searchsorted(hits, "right"))


def without_common_sounds(fingerprints: list[bytes], patients: list[str]) -> list[bytes]:
    """The fingerprints without the hashes that most patients have, as of a recorder's jingle."""
    by_patient: dict[str, list[bytes]] = {}
    for fingerprint, patient in dict(zip(fingerprints, patients, strict=True)).items():
        by_patient.setdefault(patient, []).append(fingerprint)
    least = max(len(by_patient) // 2 + 1, _FEWEST_SHARING)
    if len(by_patient) < least:
        return fingerprints
    every = np.concatenate([np.unique(without_rank(_unpacked(own))) for own in by_patient.values()])
    every.sort()  # A hash that `least` patients have is now also `least - 1` places further on.
    common = every[least - 1 :][every[least - 1 :] == every[: 1 - least]]
    return _without(fingerprints, common)


def without_chimes(
    fingerprints: list[bytes], patients: list[str], coughs: np.ndarray
) -> list[bytes]:
    """The fingerprints without the few seconds, such as a chime, that patients' files share.

    They stay if they are half of some file, as of a clip, or one of the landmarks in `coughs`.
    """
    if not len(hashes := without_rank(_unpacked(fingerprints))):
        return fingerprints
    sizes = np.array([len(each) // 8 for each in fingerprints])
    order = hashes.argsort()
    hashes, files = hashes[order], np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)[order]
    owners = pd.factorize(np.array(patients, object))[0][files]
    shared = np.isin(hashes, hashes[1:][(np.diff(hashes) == 0) & (np.diff(owners) != 0)])
    hashes, files = hashes[shared], files[shared]
    counts = np.bincount(files, minlength=len(sizes))
    related = (counts > _MOST_IN_A_CHIME) | (2 * counts >= sizes)
    related[files[np.isin(hashes, coughs)]] = True
    return _without(fingerprints, np.setdiff1d(hashes, hashes[related[files]]))


def _without(fingerprints: list[bytes], hashes: np.ndarray) -> list[bytes]:
    if not len(hashes):
        return fingerprints
    return [own[~_among(own, hashes)].tobytes() for own in (_unpacked([f]) for f in fingerprints)]


def _unpacked(fingerprints: Iterable[bytes]) -> np.ndarray:
    return np.frombuffer(b"".join(fingerprints), "<i8")


def _among(ranked: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Like `np.isin`, but faster, since `known` is sorted."""
    hashes = without_rank(ranked)
    return known.take(known.searchsorted(hashes), mode="clip") == hashes


class Landmarks:
    """Finds the landmarks of a stream of mono blocks, wherever the blocks' borders are.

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
        """A row for each landmark, in order of time: its sample, its strength and its hash."""
        found = self._nearest.finish()
        if self._down is not None:
            more = self._down.finish() // [1, 2, 1]  # Weaker, so that none stands for a snippet.
            found = np.concatenate([found, more[~np.isin(more[:, 2], found[:, 2])]])
        return found[found[:, 0].argsort(kind="stable")]


class _Search:
    """Finds the steepest slopes in a stream of 16-bit samples, and hashes the audio there."""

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
            moments = sliding_window_view(slopes, round(_LENGTH_S * self.rate))
            hashes, distinctive = _hashed(moments[peaks - round(_BEFORE_S * self.rate)], self.rate)
            found = [peaks + self._first, slopes[peaks].astype(np.int64), hashes]
            self._found.append(np.stack(found, 1)[distinctive])
        self._slopes, self._first = slopes[done:], self._first + done


def _hashed(moments: np.ndarray, rate: int) -> tuple[np.ndarray, np.ndarray]:
    """Each moment's hash, and whether it is too intricate to occur twice by chance."""
    moments = moments.astype(np.float64)
    probed = moments[:, (_PROBES * moments.shape[1]).astype(int)]
    exponent = np.frexp(np.abs(probed).mean(1))[1] - 1
    coarse = np.floor((probed + 0.5) / np.ldexp(1.0, exponent)[:, None] + 0.5)
    level = np.floor(np.log(_dot(moments, moments) + 1) / (2 * _LEVEL_STEP))
    hashes = np.full(len(moments), rate, np.uint64)
    for column in np.column_stack([exponent, level, coarse]).astype(np.int64).view(np.uint64).T:
        hashes = (hashes ^ column) * _MULTIPLIER
        hashes ^= hashes >> np.uint64(29)
    lag = rate // 1000  # A pure tone is in proportion to the sum of its two neighbours.
    middle, sides = moments[:, lag:-lag], moments[:, : -2 * lag] + moments[:, 2 * lag :]
    weight = _dot(middle, sides) / (_dot(middle, middle) + 1)
    rest = np.abs(sides - weight[:, None] * middle)
    ordered = np.sort(rest, axis=1)
    steady = rest <= ordered[:, [-3 * lag]]  # That leaves out where a tone begins or ends.
    tone = _dot(rest, rest * steady) <= (1 - _PURE_TONE) * _dot(middle, middle * steady)
    for at in np.flatnonzero(tone):  # Only the noise upon it tells one beep from another.
        exact = hashlib.sha256(moments[at].astype("<i4").tobytes())
        hashes[at] = int.from_bytes(exact.digest()[:8])
    distinctive = (2.0**exponent >= _LEAST_STEP) & (np.count_nonzero(coarse, 1) >= _LEAST_HEARD)
    distinctive &= ~tone | (ordered[:, rest.shape[1] // 2] > _LEAST_STEP)
    # A recorder may begin every file with the very same click, which is over in a millisecond.
    peak = moments[:, round(_BEFORE_S * rate) - lag :][:, : 2 * lag + 1]
    distinctive &= _dot(peak, peak) < _LONE_CLICK * _dot(moments, moments)
    return (hashes >> np.uint64(64 - _BITS)).astype(np.int64), distinctive


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)
