"""The Lightning data module. A batch is one gather from an array; no Python runs per snippet."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from coughnet.common.seeds import generator
from coughnet.data.examples import Examples

_VALIDATION_BATCH = 256


class Batch(NamedTuple):
    """A batch of snippets.

    Attributes:
        weights: Each example's share of the loss; 0 marks a stand-in that is not counted.
        positions: Where the examples stand in their `Examples`.
    """

    features: Tensor
    labels: Tensor
    weights: Tensor
    positions: Tensor


class Batches:
    """One process's share of each batch, in an order that depends on seed and epoch alone.

    Attributes:
        visits: The positions that an epoch goes through. Hard-negative mining changes them.
    """

    def __init__(self, examples: Examples, size: int, seed: int | None = None) -> None:
        self.examples, self.size, self.seed = examples, size, seed
        self.visits = np.arange(len(examples))
        self.epoch, self.rank, self.processes = 0, 0, 1
        self._labels = torch.from_numpy(examples.rows["label"].to_numpy(np.float32, copy=True))
        self._resident: Tensor | None = None

    def keep_on(self, device: torch.device) -> None:
        """Copy the features to a device once, so that batches are gathered there."""
        shape = (len(self.examples), *self.examples.banks[0].shape[1:])
        self._resident, first = torch.empty(shape, device=device), 0
        for chunk in self.examples.chunks(4096):
            self._resident[first : first + len(chunk)] = chunk.to(device)
            first += len(chunk)

    @property
    def bytes(self) -> int:
        return 4 * len(self.examples) * math.prod(self.examples.banks[0].shape[1:])

    def __len__(self) -> int:
        return math.ceil(len(self.visits) / self.size)

    def __iter__(self) -> Iterator[Batch]:
        # The body of a generator runs at the first batch, after the epoch's hooks.
        order = self.visits
        if self.seed is not None:
            order = generator(self.seed, "epoch", self.epoch).permutation(order)
        for first in range(0, len(order), self.size):
            whole = order[first : first + self.size]
            own = whole[self.rank :: self.processes]
            # DDP averages gradients, so this scale makes them those of the whole batch.
            scale = self.processes / len(whole) if len(own) else 0.0
            own = own.copy() if len(own) else whole[:1].copy()
            positions = torch.from_numpy(own)
            if self._resident is None:
                features = self.examples.features(own)
            else:
                features = self._resident[positions.to(self._resident.device)]
            weights = torch.from_numpy(self.examples.weights[own] * np.float32(scale))
            yield Batch(features, self._labels[positions], weights, positions)


class SnippetModule(LightningDataModule):
    """Training and validation batches.

    Args:
        device_share: The part of a GPU's free memory that the features may take. On a CPU they
            stay memory-mapped, so that all workers share one copy.
    """

    def __init__(
        self,
        train: Examples,
        validation: Examples,
        batch_size: int,
        seed: int,
        device_share: float = 0.5,
    ) -> None:
        super().__init__()
        self.train = Batches(train, batch_size, seed)
        self.validation = Batches(validation, _VALIDATION_BATCH)
        self.device_share = device_share

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        device, both = self.trainer.strategy.root_device, (self.train, self.validation)
        room = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 0
        fits = sum(batches.bytes for batches in both) < room * self.device_share
        for batches in both:
            batches.rank, batches.processes = self.trainer.global_rank, self.trainer.world_size
            if fits:
                batches.keep_on(device)

    def train_dataloader(self) -> Batches:
        return self.train

    def val_dataloader(self) -> Batches:
        return self.validation
