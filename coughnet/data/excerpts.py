"""A frame detector's training audio: decoded once into the cache, with the labels that it has.

Clips and snippets come without onsets, so the model labels them itself (pseudo-labelling).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.audio.onsets import envelope_db, find_coughs
from coughnet.audio.stream import stream
from coughnet.audio.windows import padded, segments
from coughnet.common.cache import MappedArray, cached, write_flat
from coughnet.common.hashing import digest
from coughnet.common.progress import progress_bar
from coughnet.data.cohort import by_file
from coughnet.data.extraction import cut
from coughnet.data.sources import Source
from coughnet.features.base import FrontEnd
from coughnet.metrics.events import runs, spans_of

LEVEL_S = 0.04
"""A level is measured this often, and every excerpt is padded to a whole number of levels."""

_CACHE_REVISION = 1
_LEVELS_AT_ONCE = 1024
_SNIPPET_SLACK_S = 0.05  # A snippet's onset may lie this far past its first half.
_SURE_SCORE, _POSSIBLE_SCORE = 0.6, 0.1
_DOUBT_S = (-0.1, 0.15)  # Added to the start and the end of a sound that may be a cough.
_LOUD_DB = 12.0
_LOOSE_S, _ONSET_DB = 0.4, 10.0
_TIGHT_S, _ONSET_FRAME_S = 0.04, 0.01


def no_spans() -> np.ndarray:
    return np.empty((0, 2))


@dataclass(frozen=True)
class Excerpt:
    """A recording, a clip or a snippet, as one stretch of decoded audio.

    Attributes:
        audio: The samples of many excerpts, of which this one has `size` from `first` on.
        levels: The level in dB of every `LEVEL_S` of `audio`.
        coughs: Each cough's start and end in seconds, `(coughs, 2)`.
        unknown: Spans that teach nothing, such as a partner's coughs.
        holds_cough_s: For audio whose onsets nobody marked: a cough begins before this time.
            The model labels such audio itself. None where the labels are complete.
        source: The number of its manifest or corpus.
    """

    audio: np.ndarray | MappedArray
    levels: np.ndarray | MappedArray
    first: int
    size: int
    sample_rate: int
    patient: str = ""
    sound: str = ""
    source: int = 0
    coughs: np.ndarray = field(default_factory=no_spans)
    unknown: np.ndarray = field(default_factory=no_spans)
    holds_cough_s: float | None = None

    @property
    def seconds(self) -> float:
        return self.size / self.sample_rate

    def samples(self) -> np.ndarray:
        """The excerpt's audio in the type that it is stored in, without a copy."""
        return self.audio[self.first : self.first + self.size]

    def level_db(self) -> np.ndarray:
        """The level of every `LEVEL_S` of the excerpt."""
        each = level_samples(self.sample_rate)
        first = self.first // each
        return np.asarray(self.levels[first : first - (-self.size // each)], np.float32)


def level_samples(sample_rate: int) -> int:
    return round(LEVEL_S * sample_rate)


def level_db(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """The level of every `LEVEL_S` of audio that lasts a whole number of them."""
    frames = samples.reshape(-1, level_samples(sample_rate)).astype(np.float32)
    return 10 * np.log10(frames.var(axis=1) + 1e-12)


def excerpts_of(
    source: Source, frontend: FrontEnd, number: int = 0
) -> tuple[list[Excerpt], np.ndarray]:
    """A source's excerpts, and for each of its snippets the index of the excerpt that holds it.

    A recording or a clip is one excerpt. Of a snippet manifest, only the snippets are labelled, so
    each of those is one.
    """
    rows, whole = source.cohort.rows, source.labelled != "snippet"
    files = by_file(rows, "patient")
    snippets_of_each = (
        [at for _, at in files] if whole else [a for _, at in files for a in at[:, None]]
    )
    audio, levels, sizes = _decoded(source, frontend, files, whole)
    rate, first_half_s = frontend.sample_rate, frontend.duration_s / 2 + _SNIPPET_SLACK_S
    room = sizes + -sizes % level_samples(rate)
    tracks = {each.file.resolve(): track for each, track in source.tracks}
    columns = {name: rows[name].to_numpy() for name in ("file", "patient", "label")}
    sounds = np.asarray(source.cohort.table.get("sound", [""] * len(rows)))
    excerpts: list[Excerpt] = []
    places = np.zeros(len(rows), np.int64)
    for at, first, size in zip(snippets_of_each, room.cumsum() - room, sizes, strict=True):
        file, patient, label = (column[at[0]] for column in columns.values())
        seconds = size / rate
        known: dict[str, Any] = {"sound": sounds[at[0]]}
        if source.labelled == "recording":
            track = tracks[Path(file).resolve()]
            coughs = from_onsets(spans_of(track.coughs), audio[first : first + size], rate)
            unknown = spans_of(sorted(track.partner + track.unknown)).clip(max=seconds)
            known = {"coughs": coughs, "unknown": unknown}
        elif label:
            known["unknown"] = np.array([[0, seconds]])
            known["holds_cough_s"] = seconds if whole else first_half_s
        elif not whole:  # A snippet's label says nothing about its second half.
            known["unknown"] = np.array([[first_half_s, seconds]])
        places[at] = len(excerpts)
        excerpts.append(
            Excerpt(audio, levels, int(first), int(size), rate, patient, source=number, **known)
        )
    return excerpts, places


def from_onsets(coughs: np.ndarray, samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Labelled coughs, with each start that lies well before its sound moved up to that sound.

    Many people start a label in the breath or the pause before the cough. Learnt as the onset, that
    would teach that the explosion is none. The onset is the first moment that comes within
    `_ONSET_DB` of the loudest one in the label's first `_LOOSE_S`.
    """
    moved, size = coughs.copy(), round(_ONSET_FRAME_S * sample_rate)
    for at, (start, end) in enumerate(coughs):
        first, last = (round(s * sample_rate) for s in (start, min(end, start + _LOOSE_S)))
        # Differences stress the treble, in which a cough stands out from talk and hum.
        treble = np.diff(samples[max(first, 0) : last].astype(np.float32))
        power = treble[: len(treble) // size * size].reshape(-1, size).var(axis=1)
        loud = np.flatnonzero(power > power.max(initial=0) * 10 ** (-_ONSET_DB / 10))
        if len(loud) and (lead_s := loud[0] * size / sample_rate) > _TIGHT_S:
            moved[at, 0] += lead_s
    return moved


def _decoded(
    source: Source, frontend: FrontEnd, files: list[tuple[Path, np.ndarray]], whole: bool
) -> tuple[MappedArray, MappedArray, np.ndarray]:
    """The excerpts' samples end to end, their levels, and each one's length, from the cache."""
    starts = source.cohort.rows["start"].to_numpy()
    rate, snippet = frontend.sample_rate, frontend.samples
    each, block = level_samples(rate), _LEVELS_AT_ONCE * level_samples(rate)
    name = digest(_CACHE_REVISION, source.cohort.fingerprint(), whole, rate, snippet)
    sizes: list[int] = []

    def blocks() -> Iterator[np.ndarray]:
        with progress_bar("Decoding audio", len(files)) as advance:
            for done, (file, at) in enumerate(files, 1):
                if whole:
                    for part in segments(stream(file, rate), block, 0):
                        yield part.samples[: part.size + -part.size % each]
                    sizes.append(part.first + part.size)
                else:
                    for samples in cut(file, starts[at], frontend, 0):
                        yield padded(samples, 0, snippet + -snippet % each)
                    sizes.extend([snippet] * len(at))
                advance(done)

    def write(folder: Path) -> None:
        folder.mkdir()
        limit = np.finfo(np.float16).max
        write_flat(folder / "audio.npy", (part.clip(-limit, limit) for part in blocks()), "<f2")
        audio = MappedArray(folder / "audio.npy")
        levels = (level_db(audio[at : at + block], rate) for at in range(0, len(audio), block))
        write_flat(folder / "levels.npy", levels, "<f4")
        np.save(folder / "sizes.npy", sizes)

    def read(folder: Path) -> tuple[MappedArray, MappedArray, np.ndarray]:
        return (
            MappedArray(folder / "audio.npy"),
            MappedArray(folder / "levels.npy"),
            np.load(folder / "sizes.npy"),
        )

    return cached(f"audio-{name}", write, read)


def energy_candidates(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Sharp rises in energy, which stand in for an untrained model's candidates."""
    sounds = find_coughs(envelope_db(samples.astype(np.float32), sample_rate))
    return np.array([(sound.start, sound.end, 1.0) for sound in sounds]).reshape(-1, 3)


def pseudo_labelled(excerpt: Excerpt, candidates: np.ndarray) -> Excerpt:
    """The excerpt with its sure candidates as coughs, and its doubtful ones left out of the loss.

    Args:
        candidates: Rows of start, end and score.
    """
    assert excerpt.holds_cough_s is not None
    scores, early = candidates[:, 2], candidates[:, 0] < excerpt.holds_cough_s
    sure = scores >= _SURE_SCORE
    if excerpt.holds_cough_s < excerpt.seconds and early.any():  # Its label says that one is.
        sure[np.argmax(scores * early)] = True
    coughs = candidates[sure, :2]
    unknown = candidates[~sure & (scores >= _POSSIBLE_SCORE), :2] + _DOUBT_S
    # A loud sound that the model rejects may be an unusual cough, which must not be unlearnt.
    level = excerpt.level_db()
    loud = np.array(runs(level > level.max() - _LOUD_DB)) * LEVEL_S
    unknown = np.concatenate([unknown, loud + _DOUBT_S])
    coughs[:-1, 1] = np.minimum(coughs[:-1, 1], coughs[1:, 0])
    if not (sure & early).any():
        unknown = np.array([[0, excerpt.seconds]])
    return replace(excerpt, coughs=coughs, unknown=unknown)
