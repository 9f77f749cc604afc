"""Decode a source's audio once into the cache, and say what is known about each part of it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from coughnet.audio.stream import segments, stream, windows
from coughnet.common.cache import cached
from coughnet.common.files import digest
from coughnet.common.progress import progress_bar
from coughnet.corpora.sources import Source
from coughnet.data.bank import Bank, write_flat
from coughnet.data.crops.timeline import LEVEL_SAMPLES, Excerpt, level_db
from coughnet.features.logmel import SAMPLE_RATE
from coughnet.formats.cohort import by_file
from coughnet.formats.vocabulary import read_track
from coughnet.metrics.events import spans_of

_REVISION = 1
_BLOCK = 1024 * LEVEL_SAMPLES
_FIRST_HALF_S = 0.55


def excerpts_of(source: Source, number: int = 0) -> tuple[list[Excerpt], np.ndarray]:
    """An excerpt per snippet or per file, and for each of the source's rows the one it lies in."""
    rows, whole = source.cohort.rows, source.labelled != "snippet"
    files = by_file(rows, "patient")
    members = [at for _, at in files] if whole else [a for _, at in files for a in at[:, None]]
    audio, levels, sizes = _decoded(source, files, whole)
    padded = sizes + -sizes % LEVEL_SAMPLES
    tracks = {each.file.resolve(): each.labels for each in source.recordings}
    columns = {name: rows[name].to_numpy() for name in ("file", "patient", "label")}
    sounds = np.asarray(source.cohort.table.get("sound", [""] * len(rows)))
    excerpts: list[Excerpt] = []
    places = np.zeros(len(rows), np.int64)
    for at, first, size in zip(members, padded.cumsum() - padded, sizes, strict=True):
        file, patient, label = (column[at[0]] for column in columns.values())
        seconds = size / SAMPLE_RATE
        known: dict[str, Any] = {"sound": sounds[at[0]]}
        if source.labelled == "recording":
            labels = tracks[Path(file).resolve()]
            assert labels is not None
            track = read_track(labels, Path(file))
            known = {"coughs": spans_of(track.coughs), "unknown": spans_of(track.partner)}
        elif label:
            known["unknown"] = np.array([[0, seconds]])
            known["holds_cough_s"] = seconds if whole else _FIRST_HALF_S
        elif not whole:  # A snippet's label says nothing about its second half.
            known["unknown"] = np.array([[_FIRST_HALF_S, seconds]])
        places[at] = len(excerpts)
        excerpts.append(
            Excerpt(audio, levels, int(first), int(size), patient, source=number, **known)
        )
    return excerpts, places


def _decoded(
    source: Source, files: list[tuple[Path, np.ndarray]], whole: bool
) -> tuple[Bank, Bank, np.ndarray]:
    """The excerpts' samples end to end, their levels, and each one's length."""
    starts = source.cohort.rows["start"].to_numpy()
    name = digest(_REVISION, source.cohort.fingerprint(), whole)
    sizes: list[int] = []

    def blocks() -> Iterator[np.ndarray]:
        with progress_bar("Decoding audio", len(files)) as advance:
            for done, (file, at) in enumerate(files, 1):
                if whole:
                    for part in segments(stream(file, SAMPLE_RATE), _BLOCK, 0):
                        yield part.samples[: part.size + -part.size % LEVEL_SAMPLES]
                    sizes.append(part.first + part.size)
                else:
                    firsts = np.round(starts[at] * SAMPLE_RATE).astype(np.int64).tolist()
                    yield from windows(stream(file, SAMPLE_RATE), firsts, SAMPLE_RATE)
                    sizes.extend([SAMPLE_RATE] * len(at))
                advance(done)

    def write(folder: Path) -> None:
        folder.mkdir()
        limit = np.finfo(np.float16).max
        write_flat(folder / "audio.npy", (block.clip(-limit, limit) for block in blocks()), "<f2")
        audio = Bank(folder / "audio.npy")
        levels = (level_db(audio[at : at + _BLOCK]) for at in range(0, len(audio), _BLOCK))
        write_flat(folder / "levels.npy", levels, "<f4")
        np.save(folder / "sizes.npy", sizes)

    def read(folder: Path) -> tuple[Bank, Bank, np.ndarray]:
        return (
            Bank(folder / "audio.npy"),
            Bank(folder / "levels.npy"),
            np.load(folder / "sizes.npy"),
        )

    return cached(f"audio-{name}", write, read)
