"""Decode a source's audio once into the cache, and say what is known about each part of it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.audio.stream import padded, segments, stream
from coughnet.common.cache import MappedArray, cached, write_flat
from coughnet.common.hashing import digest
from coughnet.common.progress import progress_bar
from coughnet.data.cohort import by_file
from coughnet.data.crops.timeline import Excerpt, level_db, level_samples
from coughnet.data.extraction import cut
from coughnet.data.sources import Source
from coughnet.features.base import FrontEnd
from coughnet.formats.labels.vocabulary import read_track
from coughnet.metrics.events import spans_of

_REVISION = 1
_LEVELS_AT_ONCE = 1024
_DOUBT_S = 0.05


def excerpts_of(
    source: Source, frontend: FrontEnd, number: int = 0
) -> tuple[list[Excerpt], np.ndarray]:
    """An excerpt per snippet or per file, and for each of the source's rows the one it lies in."""
    rows, whole = source.cohort.rows, source.labelled != "snippet"
    files = by_file(rows, "patient")
    members = [at for _, at in files] if whole else [a for _, at in files for a in at[:, None]]
    audio, levels, sizes = _decoded(source, frontend, files, whole)
    rate, first_half_s = frontend.sample_rate, frontend.duration_s / 2 + _DOUBT_S
    room = sizes + -sizes % level_samples(rate)
    tracks = {each.file.resolve(): each.labels for each in source.recordings}
    columns = {name: rows[name].to_numpy() for name in ("file", "patient", "label")}
    sounds = np.asarray(source.cohort.table.get("sound", [""] * len(rows)))
    excerpts: list[Excerpt] = []
    places = np.zeros(len(rows), np.int64)
    for at, first, size in zip(members, room.cumsum() - room, sizes, strict=True):
        file, patient, label = (column[at[0]] for column in columns.values())
        seconds = size / rate
        known: dict[str, Any] = {"sound": sounds[at[0]]}
        if source.labelled == "recording":
            labels = tracks[Path(file).resolve()]
            assert labels is not None
            track = read_track(labels, Path(file))
            known = {"coughs": spans_of(track.coughs), "unknown": spans_of(track.partner)}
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


def _decoded(
    source: Source, frontend: FrontEnd, files: list[tuple[Path, np.ndarray]], whole: bool
) -> tuple[MappedArray, MappedArray, np.ndarray]:
    """The excerpts' samples end to end, their levels, and each one's length."""
    starts = source.cohort.rows["start"].to_numpy()
    rate, snippet = frontend.sample_rate, frontend.samples
    each, block = level_samples(rate), _LEVELS_AT_ONCE * level_samples(rate)
    name = digest(_REVISION, source.cohort.fingerprint(), whole, rate, snippet)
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
