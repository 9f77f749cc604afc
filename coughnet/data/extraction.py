"""From manifest rows to cached features, plain or augmented."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from coughnet.audio.stream import stream, windows
from coughnet.common.code import code_fingerprint
from coughnet.common.files import digest
from coughnet.common.seeds import generator
from coughnet.compute.threads import for_each, in_order, thread_limit
from coughnet.data.augment import Augmenter
from coughnet.data.bank import Bank, cached_bank
from coughnet.data.examples import Examples
from coughnet.features.base import FrontEnd
from coughnet.formats.clip_lengths import check_clip_length
from coughnet.formats.cohort import Cohort, by_file

_CHUNK = 64
_KEPT = ["label", "patient", "file", "start", "phases", "content"]

Produce = Callable[[Path, np.ndarray], Iterator[tuple[np.ndarray, np.ndarray]]]


def frontend_fingerprint(frontend: FrontEnd, *more_code: object) -> str:
    """Of the front end's code, and of its attributes and tables, declared as settings or not."""
    state = [
        [type(part), part._buffers, part._parameters, _attributes(part)]
        for part in frontend.modules()
    ]
    return code_fingerprint(type(frontend), *more_code, state=state)


def _attributes(module: torch.nn.Module) -> dict[str, object]:
    usual = vars(torch.nn.Module())
    return {name: value for name, value in vars(module).items() if name not in usual}


def _bank(
    cohort: Cohort,
    frontend: FrontEnd,
    size: int,
    produce: Produce,
    key: object,
    threads: int | None,
) -> Bank | np.ndarray:
    """Features of the waveforms that `produce` yields, with their positions, for each file."""
    shape = (size, *frontend(torch.zeros(1, frontend.samples)).shape[1:])

    def fill(store: Callable[[np.ndarray, np.ndarray], None]) -> None:
        def work(group: tuple[Path, np.ndarray]) -> None:
            torch.set_num_threads(1)
            for positions, waveforms in produce(*group):
                with torch.no_grad():
                    store(positions, frontend(torch.from_numpy(waveforms)).numpy())

        # Patients are kept apart, so that no patient's rows shape another's chunks.
        groups = by_file(cohort.rows, "patient")
        with thread_limit(1):
            if threads is None:
                list(for_each(work, groups, "Computing features"))
            else:
                list(in_order(work, groups, threads))

    if threads is not None:
        features = np.empty(shape, np.float32)
        fill(features.__setitem__)
        return features
    code = frontend_fingerprint(frontend, _cut)
    return cached_bank(digest(cohort.fingerprint(), frontend.identity, code, key), shape, fill)


def _cut(file: Path, starts: np.ndarray, frontend: FrontEnd, margin: int) -> Iterator[np.ndarray]:
    firsts = np.round(starts * frontend.sample_rate).astype(np.int64) - margin
    blocks = stream(file, frontend.sample_rate)
    return windows(blocks, firsts.tolist(), frontend.samples + 2 * margin)


def _slim(cohort: Cohort) -> pd.DataFrame:
    """What workers need of the rows. `origin` ties an augmented copy to its snippet."""
    return cohort.rows[_KEPT].assign(origin=np.arange(len(cohort), dtype=np.int32))


def extract(cohort: Cohort, frontend: FrontEnd, threads: int | None = None) -> Examples:
    """The features of every snippet, in the cohort's order.

    Args:
        threads: For a worker's own few snippets: compute them on this many threads, and keep them
            in memory instead of the cache.
    """
    check_clip_length(cohort, frontend.duration_s)
    starts = cohort.rows["start"].to_numpy()

    def produce(file: Path, at: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        snippets = _cut(file, starts[at], frontend, 0)
        for first in range(0, len(at), _CHUNK):
            yield at[first : first + _CHUNK], np.stack(list(islice(snippets, _CHUNK)))

    return Examples.of(_bank(cohort, frontend, len(cohort), produce, (), threads), _slim(cohort))


def extract_copies(
    cohort: Cohort,
    frontend: FrontEnd,
    augmenter: Augmenter,
    copies: int,
    seed: int,
    threads: int | None = None,
) -> Examples:
    """Like `extract`, for augmented versions of each snippet, which depend on its audio alone."""
    starts, recordings = (cohort.rows[name].to_numpy() for name in ("start", "recording"))
    backwards = np.zeros((len(cohort), copies), bool)
    if augmenter.settings.reverse:
        for row, name in enumerate(zip(recordings, starts, strict=True)):
            draws = generator(seed, "reverse", name).random(copies)
            backwards[row] = draws < augmenter.settings.reverse

    def produce(file: Path, at: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        contexts = _cut(file, starts[at], frontend, augmenter.margin)
        made = (
            augmenter(context, backwards[row], generator(seed, recordings[row], starts[row]))
            for row, context in zip(at, contexts, strict=True)
        )
        step = max(_CHUNK // copies, 1)
        for first in range(0, len(at), step):
            positions = at[first : first + step, None] * copies + np.arange(copies)
            yield positions.ravel(), np.concatenate(list(islice(made, step)))

    key = (augmenter.identity, copies, seed)
    bank = _bank(cohort, frontend, len(cohort) * copies, produce, key, threads)
    rows = _slim(cohort).iloc[np.repeat(np.arange(len(cohort)), copies)].reset_index(drop=True)
    # Phase labels give times in the original audio, which no longer hold.
    rows = rows.assign(label=rows["label"].where(~backwards.ravel(), 0), phases="")
    return Examples.of(bank, rows.astype({"phases": "category"}))
