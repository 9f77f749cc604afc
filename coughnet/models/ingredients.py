"""What a model's results rest on besides data and settings: code, values, weights and files."""

import copy
import json
import random
import weakref
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coughnet.common.code import Snapshot
from coughnet.common.files import write_json
from coughnet.common.hashing import digest
from coughnet.common.reads import content_mark, noting_reads
from coughnet.compute.devices import seed_device
from coughnet.models.base import CoughModel

RECORD = ".coughnet-ingredients.json"
WEIGHTS, OUTPUT = "the model's first weights", "the model's output"

_GENERATORS = [vars(random)["_inst"], vars(np.random.mtrand)["_rand"], torch.default_generator]

_moved_on: dict[tuple[str, str], tuple[str, Any]] = {}
"""From a part as a run left it, to the part as that run found it and the object that it is of."""
_files_read: dict[str, dict[str, str]] = defaultdict(dict)
"""By the code that read them, which may keep their content and never read them again."""


def sketch(values: Tensor) -> list[float]:
    """The norm and two random projections, which another CPU's rounding moves only a little."""
    flat = values.detach().cpu().flatten()
    flat = (torch.view_as_real(flat).flatten() if flat.is_complex() else flat).double()
    flat, generator = flat.nan_to_num(0, 0, 0), torch.Generator().manual_seed(0)
    signs = (torch.randint(2, flat.shape, generator=generator) * 2 - 1 for _ in range(2))
    return [float(flat.norm()), *(float((flat * each).sum()) for each in signs)]


class Ingredients:
    """Those of a model that has not run yet, and of other objects that take part, by name.

    Attributes:
        parts: Fingerprints by name. What an earlier run of this process has done to a value, such
            as adding to a callback's list, does not count.
        sketches: Lists of `sketch` by name.
        files: The `content_mark` of each file that the user's code has read.
    """

    def __init__(self, model: CoughModel, others: Mapping[str, Any] | None = None) -> None:
        self._roots = {"the model": model, "its front end": model.frontend, **(others or {})}
        tensors = [*model.parameters(), *model.buffers()]
        weights = [x for x in tensors if not torch.nn.parameter.is_lazy(x)]
        self._now = Snapshot(self._roots, [*weights, *_GENERATORS])
        self.has_users_code = self._now.has_users_code
        self.parts = {name: self._as_found(name, mark) for name, mark in self._now.parts.items()}
        self.sketches = {WEIGHTS: [sketch(weight) for weight in weights]}
        self.files = _files_read[digest(self.parts)]

    def _as_found(self, name: str, mark: str) -> str:
        found, owner = _moved_on.get((name, mark), (mark, None))
        return found if owner is None or owner() is self._roots.get(name) else mark

    def probe(self) -> None:
        """Add the output for a fixed sound, which shows much that nothing else can."""
        model = self._roots["the model"]
        if not self.has_users_code:
            return
        noise = np.random.default_rng(0).uniform(-1, 1, (4, model.frontend.samples))
        fading = np.linspace(1, 0, noise.shape[1]) ** np.array([[0], [2], [8], [32]])
        sound = torch.tensor(noise * fading * [[0.01], [1], [0.1], [0.5]], dtype=torch.float32)
        outputs = []
        # A model that has yet to learn may have no output, and a random one has none to compare.
        with self.in_use(), torch.random.fork_rng([]), torch.no_grad(), suppress(Exception):
            for _ in range(2):
                seed_device(0)
                twin = copy.deepcopy(model).eval()
                outputs.append(sketch(twin(twin.frontend(sound))))
        self.sketches[OUTPUT] = outputs[:1] if outputs[:1] == outputs[1:] else []

    @contextmanager
    def in_use(self, folder: Path | None = None) -> Iterator[None]:
        """Note what the code reads and changes, and keep the record in the folder up to date."""

        def save() -> None:
            if folder:
                write_json(folder / RECORD, self.record())

        save()
        reading = noting_reads(self.files, self._now.is_users, save)
        try:
            with reading if self.has_users_code else nullcontext():
                yield
        finally:
            # With the weights, as a later run will find them in a callback that keeps this model.
            self._now = Snapshot(self._roots, _GENERATORS)
            for name, mark in self._now.parts.items():
                if self.parts.get(name, mark) != mark:
                    root = self._roots.get(name)
                    _moved_on[name, mark] = self.parts[name], root and weakref.ref(root)

    def record(self) -> dict[str, Any]:
        return {"parts": self.parts, "sketches": self.sketches, "files": self.files}

    def for_workers(self) -> dict[str, Any]:
        return self.record() | {"now": self._now.parts}

    def take_on(self, callers: dict[str, Any]) -> None:
        """Become the caller's, but for code and values that a worker has imported otherwise."""
        self.parts = callers["parts"] | {
            name: mark
            for name, mark in self.parts.items()
            if name not in self._roots and self._now.parts[name] != callers["now"].get(name)
        }
        self.sketches = callers["sketches"]
        self.files.update(callers["files"])

    def changed_since(self, record: dict[str, Any]) -> list[str]:
        """The names of all that differs from a record, the most telling first."""
        files = [file for file, mark in record["files"].items() if content_mark(file) != mark]
        parts = [
            name for name, mark in record["parts"].items() if self.parts.get(name, mark) != mark
        ]
        numbers = [
            name
            for name, stored in record["sketches"].items()
            if not _close(np.array(stored), np.array(self.sketches.get(name, stored)))
        ]
        return [*files, *parts, *numbers]


def _close(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and bool((abs(one - other) <= 2e-5 * one[..., :1]).all())


def stored_record(folder: Path) -> dict[str, Any] | None:
    try:
        return json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return None
