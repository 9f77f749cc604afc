"""From manifest rows to cached features, plain or augmented."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from coughnet.audio.stream import stream, windows
from coughnet.common.files import digest
from coughnet.common.seeds import generator
from coughnet.compute.threads import for_each, thread_limit
from coughnet.data.augment import Augmenter
from coughnet.data.bank import Bank, cached_bank
from coughnet.data.examples import Examples
from coughnet.features.base import FrontEnd
from coughnet.formats.clip_lengths import check_clip_length
from coughnet.formats.cohort import Cohort, by_file

_CHUNK = 64
_KEPT = ["label", "patient", "file", "start", "phases", "content"]

Produce = Callable[[Path, np.ndarray], Iterator[tuple[np.ndarray, np.ndarray]]]


def _bank(cohort: Cohort, frontend: FrontEnd, size: int, produce: Produce, *key: object) -> Bank:
    """Features of the waveforms that `produce` yields, with their positions, for each file."""

    def fill(store: Callable[[np.ndarray, np.ndarray], None]) -> None:
        def work(group: tuple[Path, np.ndarray]) -> None:
            torch.set_num_threads(1)
            for positions, waveforms in produce(*group):
                with torch.no_grad():
                    store(positions, frontend(torch.from_numpy(waveforms)).numpy())

        with thread_limit(1):
            # Patients are kept apart, so that no patient's rows shape another's chunks.
            for _ in for_each(work, by_file(cohort.rows, "patient"), "Computing features"):
                pass

    shape = frontend(torch.zeros(1, frontend.samples)).shape[1:]
    fingerprint = digest(cohort.fingerprint(), frontend.identity, key)
    return cached_bank(fingerprint, (size, *shape), fill)


def _cut(file: Path, starts: np.ndarray, frontend: FrontEnd, margin: int) -> Iterator[np.ndarray]:
    firsts = np.round(starts * frontend.sample_rate).astype(np.int64) - margin
    blocks = stream(file, frontend.sample_rate)
    return windows(blocks, firsts.tolist(), frontend.samples + 2 * margin)


def _slim(cohort: Cohort) -> pd.DataFrame:
    """What workers need of the rows. `origin` ties an augmented copy to its snippet."""
    return cohort.rows[_KEPT].assign(origin=np.arange(len(cohort), dtype=np.int32))


def extract(cohort: Cohort, frontend: FrontEnd) -> Examples:
    """The features of every snippet, in the cohort's order."""
    check_clip_length(cohort, frontend.duration_s)
    starts = cohort.rows["start"].to_numpy()

    def produce(file: Path, at: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        snippets = _cut(file, starts[at], frontend, 0)
        for first in range(0, len(at), _CHUNK):
            yield at[first : first + _CHUNK], np.stack(list(islice(snippets, _CHUNK)))

    return Examples.of(_bank(cohort, frontend, len(cohort), produce), _slim(cohort))


def extract_copies(
    cohort: Cohort, frontend: FrontEnd, augmenter: Augmenter, copies: int, seed: int
) -> Examples:
    """Features of `copies` augmented versions of each snippet, which depend on its audio alone."""
    starts, recordings = (cohort.rows[name].to_numpy() for name in ("start", "recording"))
    backwards = np.zeros((len(cohort), copies), bool)
    if augmenter.settings.reverse:
        for row, name in enumerate(zip(recordings, starts, strict=True)):
            draws = generator(seed, "reverse", name).random(copies)
            backwards[row] = draws < augmenter.settings.reverse

    def produce(file: Path, at: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        contexts = _cut(file, starts[at], frontend, augmenter.margin)
        for row, context in zip(at, contexts, strict=True):
            rng = generator(seed, recordings[row], starts[row])
            yield (
                row * copies + np.arange(copies),
                augmenter(context, backwards[row], rng),
            )

    key = (augmenter.identity, copies, seed)
    bank = _bank(cohort, frontend, len(cohort) * copies, produce, *key)
    rows = _slim(cohort).iloc[np.repeat(np.arange(len(cohort)), copies)].reset_index(drop=True)
    # Phase labels give times in the original audio, which no longer hold.
    rows = rows.assign(label=rows["label"].where(~backwards.ravel(), 0), phases="")
    return Examples.of(bank, rows.astype({"phases": "category"}))
