"""Labelled features, as models and batches see them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from coughnet.common.cache import MappedArray


@dataclass(frozen=True)
class Examples:
    """A selection of snippets. Selecting copies no features, which may be memory-mapped.

    Attributes:
        arrays: Feature arrays `(snippets, ...)`, addressed as if joined end to end.
        index: Each example's position in the joined arrays.
        rows: A row per example, with the manifest's columns (`label`, `patient`, ...).
        weights: How much each example counts in a fit.
    """

    arrays: Sequence[np.ndarray | MappedArray]
    index: np.ndarray
    rows: pd.DataFrame
    weights: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray | MappedArray, rows: pd.DataFrame) -> "Examples":
        """All of one feature array, equally weighted."""
        count = len(rows)
        return cls([features], np.arange(count), rows, np.ones(count, np.float32))

    @classmethod
    def join(cls, parts: Sequence["Examples"]) -> "Examples":
        """Concatenate selections."""
        offsets = np.cumsum([0, *(sum(map(len, part.arrays)) for part in parts)])
        rows = pd.concat([part.rows for part in parts], ignore_index=True)
        texts = rows.select_dtypes(exclude="number").columns
        return cls(
            [array for part in parts for array in part.arrays],
            np.concatenate([part.index + at for part, at in zip(parts, offsets, strict=False)]),
            rows.astype(dict.fromkeys(texts, "category")),
            np.concatenate([part.weights for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.index)

    @property
    def labels(self) -> np.ndarray:
        """1 for a cough, 0 for any other sound."""
        return self.rows["label"].to_numpy(np.int64)

    @property
    def patients(self) -> np.ndarray:
        return self.rows["patient"].to_numpy(object)

    def take(self, which: np.ndarray) -> "Examples":
        """The examples at these positions, or where this mask is true."""
        return Examples(self.arrays, self.index[which], self.rows.iloc[which], self.weights[which])

    def weighted(self, factor: float | np.ndarray) -> "Examples":
        return replace(self, weights=(self.weights * factor).astype(np.float32))

    def features(self, which: np.ndarray | slice = slice(None)) -> Tensor:
        """Read features into memory: `(examples, ...)`, float32."""
        index = self.index[which]
        if len(self.arrays) == 1:
            return torch.from_numpy(np.asarray(self.arrays[0][index], np.float32))
        gathered = np.empty((len(index), *self.arrays[0].shape[1:]), np.float32)
        for array in self.arrays:
            inside = (index >= 0) & (index < len(array))
            gathered[inside] = array[index[inside]]
            index = index - len(array)
        return torch.from_numpy(gathered)

    def chunks(self, size: int = 256) -> Iterator[Tensor]:
        """All features in order, a bounded number at a time."""
        for first in range(0, len(self), size):
            yield self.features(slice(first, first + size))
