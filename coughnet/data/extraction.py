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
    cohort: Cohort, frontend: FrontEnd, size: tuple[int, int], produce: Produce, *key: object
) -> Bank:
    """Features of the waveforms that `produce` yields, with their positions, for each file.

    Args:
        size: The number of waveforms, and the samples in each.
    """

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

    shape = frontend(torch.zeros(1, size[1])).shape[1:]
    code = frontend_fingerprint(frontend, cut)
    fingerprint = digest(cohort.fingerprint(), frontend.identity, code, size, key)
    return cached_bank(fingerprint, (size[0], *shape), fill)


def cut(file: Path, starts: np.ndarray, frontend: FrontEnd, margin: int) -> Iterator[np.ndarray]:
    """The snippets at these rising starts, with so many samples more on either side."""
    firsts = np.round(starts * frontend.sample_rate).astype(np.int64) - margin
    blocks = stream(file, frontend.sample_rate)
    return windows(blocks, firsts.tolist(), frontend.samples + 2 * margin)


def slim_rows(cohort: Cohort) -> pd.DataFrame:
    """What workers need of the rows. `origin` ties an augmented copy to its snippet."""
    return cohort.rows[_KEPT].assign(origin=np.arange(len(cohort), dtype=np.int32))


def extract(cohort: Cohort, frontend: FrontEnd, surround: int = 0) -> Examples:
    """The features of every snippet, with `surround` samples either side, in the cohort's order."""
    check_clip_length(cohort, frontend.duration_s)
    starts = cohort.rows["start"].to_numpy()

    def produce(file: Path, at: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        snippets = cut(file, starts[at], frontend, surround)
        for first in range(0, len(at), _CHUNK):
            yield at[first : first + _CHUNK], np.stack(list(islice(snippets, _CHUNK)))

    size = len(cohort), frontend.samples + 2 * surround
    return Examples.of(_bank(cohort, frontend, size, produce), slim_rows(cohort))


def extract_copies(
    cohort: Cohort, frontend: FrontEnd, augmenter: Augmenter, copies: int, seed: int
) -> Examples:
    """Features of `copies` augmented versions of each snippet, which depend on its audio alone."""
    starts, recordings = (cohort.rows[name].to_numpy() for name in ("start", "recording"))
    backwards = reversals(cohort, augmenter, copies, seed)

    def produce(file: Path, at: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        contexts = cut(file, starts[at], frontend, augmenter.margin)
        for row, context in zip(at, contexts, strict=True):
            rng = generator(seed, recordings[row], starts[row])
            yield (
                row * copies + np.arange(copies),
                augmenter(context, backwards[row], rng),
            )

    key = (augmenter.identity, copies, seed)
    bank = _bank(cohort, frontend, (len(cohort) * copies, augmenter.samples), produce, *key)
    rows = slim_rows(cohort).iloc[np.repeat(np.arange(len(cohort)), copies)].reset_index(drop=True)
    return Examples.of(bank, copy_rows(rows, backwards.ravel()))


def reversals(cohort: Cohort, augmenter: Augmenter, copies: int, seed: int) -> np.ndarray:
    """Which copies are played backwards: `(snippets, copies)`."""
    backwards = np.zeros((len(cohort), copies), bool)
    if augmenter.settings.reverse:
        names = zip(*(cohort.rows[name].to_numpy() for name in ("recording", "start")), strict=True)
        for row, name in enumerate(names):
            draws = generator(seed, "reverse", name).random(copies)
            backwards[row] = draws < augmenter.settings.reverse
    return backwards


def copy_rows(originals: pd.DataFrame, backwards: np.ndarray) -> pd.DataFrame:
    """A reversed cough is no cough, and phase labels give times that no longer hold."""
    rows = originals.assign(label=originals["label"].where(~backwards, 0), phases="")
    return rows.astype({"phases": "category"})
