"""Cut the snippets of a manifest from their files, and compute and cache their features."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from coughnet.audio.stream import stream
from coughnet.audio.windows import windows
from coughnet.common.cache import MappedArray, Store, cached_array, temporary_array
from coughnet.common.hashing import code_fingerprint, digest
from coughnet.compute.devices import CPU
from coughnet.compute.precision import full_precision
from coughnet.compute.threads import map_on_threads, thread_limit
from coughnet.data.cohort import Cohort, by_file, check_clip_length
from coughnet.data.examples import Examples
from coughnet.data.leakage import MARGIN_S
from coughnet.features.base import FrontEnd

CHUNK = 32
"""How many waveforms a front end gets at once. So few spectra stay in the CPU's cache."""

_MOST_KEPT = 2000  # At 8 kHz, these snippets and their margins take 170 MB.
_WORKER_COLUMNS = ["label", "patient", "file", "start", "phases", "content", "fingerprint"]

Produce = Callable[[Path, np.ndarray], Iterator[tuple[np.ndarray, Tensor]]]
"""Takes a file and its rows' positions, and yields chunks of positions with their waveforms."""

Cut = Callable[[Path, np.ndarray, FrontEnd, int], Iterator[np.ndarray]]
"""A function like `cut`."""

_log = logging.getLogger(__name__)


def frontend_state(frontend: FrontEnd) -> list[object]:
    """A front end's settings, attributes and tables, which a user may change after making it."""
    attributes = [
        (type(part).__name__, name, value)
        for part in frontend.modules()
        for name, value in vars(part).items()
        if isinstance(value, int | float | str) and name != "training"
    ]
    tables = (x.detach().cpu().flatten() for x in [*frontend.parameters(), *frontend.buffers()])
    contents = (x.contiguous().view(torch.uint8).numpy().tobytes() for x in tables)
    hashes = [hashlib.sha256(content).hexdigest() for content in contents]
    return [frontend.identity, attributes, hashes]


def features_of(
    cohort: Cohort,
    frontend: FrontEnd,
    size: tuple[int, int],
    produce: Produce,
    key: object,
    threads: int | None,
) -> np.ndarray | MappedArray:
    """Features of the waveforms that `produce` yields.

    Only coughnet's own front ends are cached, since a user's code may change unnoticed.

    Args:
        size: The number of waveforms, and the samples in each.
        key: What the waveforms depend on besides the cohort. It goes into the cache key.
        threads: If given, this many threads compute the features in memory, with no cache.
    """
    # Patients are kept apart, so that no patient's rows shape another's chunks.
    groups, shape = by_file(cohort.rows, "patient"), (size[0], *frontend.feature_shape(size[1]))

    def fill(store: Store) -> None:
        @torch.no_grad()
        @full_precision(CPU)
        def work(group: tuple[Path, np.ndarray]) -> None:
            for positions, waveforms in produce(*group):
                store(positions, frontend(waveforms.cpu()).numpy())

        with thread_limit(1):
            description = None if threads else "Computing features"
            list(map_on_threads(work, groups, description, threads=threads))

    if threads:
        features = np.empty(shape, np.float32)
        fill(features.__setitem__)
        return features
    if not all(type(part).__module__.startswith("coughnet.") for part in frontend.modules()):
        return temporary_array(shape, fill)
    name = digest(cohort.fingerprint(), code_fingerprint(), frontend_state(frontend), size, key)
    return cached_array(name, shape, fill)


def cut(file: Path, starts: np.ndarray, frontend: FrontEnd, margin: int) -> Iterator[np.ndarray]:
    """The waveforms of the snippets at these sorted starts, with `margin` samples either side."""
    firsts = np.round(starts * frontend.sample_rate).astype(np.int64) - margin
    blocks = stream(file, frontend.sample_rate)
    return windows(blocks, firsts.tolist(), frontend.samples + 2 * margin)


def cutting_once(cohort: Cohort) -> Cut:
    """A `cut` that decodes each file once and keeps its snippets, unless there are too many."""
    every = {file: cohort.rows["start"].to_numpy()[at] for file, at in by_file(cohort.rows)}
    kept: dict[tuple[Path, int, int], np.ndarray] = {}

    def cut_kept(
        file: Path, starts: np.ndarray, frontend: FrontEnd, margin: int
    ) -> Iterator[np.ndarray]:
        known, widest = every[file], round(MARGIN_S * frontend.sample_rate)
        if (key := (file, frontend.sample_rate, frontend.samples)) not in kept:
            kept[key] = np.stack(list(cut(file, known, frontend, widest)))
        wanted = kept[key][:, widest - margin : widest + frontend.samples + margin]
        return (wanted[row] for row in known.searchsorted(starts))

    return cut_kept if len(cohort) <= _MOST_KEPT else cut


def slim_rows(cohort: Cohort) -> pd.DataFrame:
    """The columns that workers need, and `origin`, which ties an augmented copy to its snippet."""
    return cohort.rows[_WORKER_COLUMNS].assign(origin=np.arange(len(cohort), dtype=np.int32))


def _warn_of_bandwidth(cohort: Cohort, frontend: FrontEnd) -> None:
    narrow = cohort.rows[cohort.rows["sample_rate"] < frontend.sample_rate]
    if len(narrow):
        _log.warning(
            "The model hears up to %d Hz, but %d file(s) of %s have less bandwidth, down to %d Hz. "
            "The bands above that are empty. Use a model whose sample rate is at most %d Hz.",
            *(frontend.sample_rate // 2, narrow["file"].nunique(), cohort.path),
            *(narrow["sample_rate"].min() // 2, narrow["sample_rate"].min()),
        )


def warn_of_frontend(frontend: FrontEnd) -> None:
    """Warn of a front end that has weights or is random, since neither works as users expect."""
    if any(each.requires_grad for each in frontend.parameters()):
        _log.warning("The front end's weights are never trained. Move such layers into the model.")
    sound = torch.arange(frontend.samples).square().sin()[None] / 10
    with torch.no_grad(), torch.random.fork_rng([]):
        first, *again = (frontend(sound) for _ in range(3))
    if not all(torch.allclose(first, each, 1e-4, 1e-6, True) for each in again):
        _log.warning(
            "The front end is random, and so are the scores, since test audio passes it too. Take "
            "masking and noise out of it, and use the `augment` settings."
        )


def extract(
    cohort: Cohort,
    frontend: FrontEnd,
    surround: int = 0,
    threads: int | None = None,
    cut: Cut = cut,
) -> Examples:
    """The features of every snippet, with `surround` samples either side, in the cohort's order.

    They are cached, unless `threads` is given: then so many threads compute them in memory.
    """
    check_clip_length(cohort, frontend.duration_s)
    if not (surround or threads):
        _warn_of_bandwidth(cohort, frontend)
    starts = cohort.rows["start"].to_numpy()

    def produce(file: Path, at: np.ndarray) -> Iterator[tuple[np.ndarray, Tensor]]:
        snippets = cut(file, starts[at], frontend, surround)
        for first in range(0, len(at), CHUNK):
            waveforms = np.stack(list(islice(snippets, CHUNK)))
            yield at[first : first + CHUNK], torch.from_numpy(waveforms)

    size = len(cohort), frontend.samples + 2 * surround
    return Examples.of(features_of(cohort, frontend, size, produce, (), threads), slim_rows(cohort))
