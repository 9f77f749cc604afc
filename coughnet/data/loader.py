"""Loaders of snippets. A batch is one gather from an array; no Python runs per snippet."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from coughnet.common.seeds import generator
from coughnet.compute.devices import free_bytes, to_device
from coughnet.data.crops.timeline import Excerpt
from coughnet.data.examples import Examples

Summing = Callable[[Tensor], Tensor]
"""Adds a tensor up over all processes of a training."""


class Batch(NamedTuple):
    """A batch of snippets.

    Attributes:
        features: The front end's output, `(batch, 98, 20)` for log-mels.
        labels: 1.0 for a cough and 0.0 for any other sound.
        weights: Each example's share of the loss; 0 marks a stand-in that is not counted.
        positions: Where the examples stand in their `Examples`.
    """

    features: Tensor
    labels: Tensor
    weights: Tensor
    positions: Tensor


class Loader:
    """Yields one process's share of each batch, in an order that seed and epoch alone decide.

    Attributes:
        examples: The snippets that the batches are made of, or are cut around.
        epoch: Rises with each pass, unless a Trainer sets it.
        frontend: The identity of the front end that made the features, where it is known.
    """

    batch_sampler = None  # Lightning expects one beside a sampler.

    def __init__(self, examples: Examples, batch_size: int, seed: int | None) -> None:
        self.examples, self.batch_size, self.seed = examples, batch_size, seed
        self.epoch, self.rank, self.processes = 0, 0, 1
        self.frontend: dict[str, Any] | None = None

    @property
    def sampler(self) -> "Loader":
        """Where Lightning looks for `set_epoch`."""
        return self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        raise NotImplementedError

    def _next_epoch(self) -> int:
        self.epoch += 1
        return self.epoch - 1

    def use_device(self, device: torch.device, memory_share: float) -> None:
        """Make the batches on this device, as far as that share of its free memory allows."""

    def release(self) -> None:
        """Give back all memory on the device."""
        self.use_device(torch.device("cpu"), 0.0)

    def observe(self, batch: Any, logits: Tensor) -> None:
        """Note how the model scored a batch, for hard-negative mining."""

    def end_epoch(self, summed: Summing) -> None:
        """Let what was observed shape the next epoch."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from what earlier epochs observed."""


class SnippetLoader(Loader):
    """Goes through snippets, shuffled afresh on each pass if it has a seed.

    Args:
        hard_share: In each epoch after the first, this share of the other sounds, those that
            scored lowest, is replaced by repeats of those that scored high.
        excerpts: The whole recordings that the snippets were cut from, where they are labelled.
    """

    def __init__(
        self,
        examples: Examples,
        batch_size: int,
        seed: int | None = None,
        hard_share: float = 0.0,
        excerpts: Sequence[Excerpt] = (),
    ) -> None:
        super().__init__(examples, batch_size, seed)
        self.hard_share, self.excerpts = hard_share, excerpts
        self._labels = torch.from_numpy(examples.rows["label"].to_numpy(np.float32, copy=True))
        self._device = torch.device("cpu")
        self._resident: Tensor | None = None
        self._observed: Tensor | None = None
        self._alarm: Tensor | None = None

    def use_device(self, device: torch.device, memory_share: float) -> None:
        """On a CPU the features stay memory-mapped, so that all workers share one copy."""
        self._device, self._resident = device, None
        shape = (len(self.examples), *self.examples.banks[0].shape[1:])
        if 4 * math.prod(shape) < memory_share * free_bytes(device):
            self._resident, first = torch.empty(shape, device=device), 0
            for chunk in self.examples.chunks(4096):
                self._resident[first : first + len(chunk)] = chunk.to(device)
                first += len(chunk)

    def __len__(self) -> int:
        return math.ceil(len(self.examples) / self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        # The body of a generator runs at the first batch, after Lightning has set the epoch.
        epoch = self._next_epoch()
        order = self.visits(epoch)
        if self.seed is not None:
            order = generator(self.seed, "epoch", epoch).permutation(order)
        # Copied once an epoch: a copy at each step would wait for the device to fall idle.
        weights = torch.tensor(self.examples.weights, dtype=torch.float32)
        labels, weights, places = (
            to_device(each, self._device)
            for each in (self._labels, weights, torch.from_numpy(order))
        )
        for first in range(0, len(order), self.batch_size):
            last = min(first + self.batch_size, len(order))
            counted = first + self.rank < last
            own = (
                slice(first + self.rank, last, self.processes)
                if counted
                else slice(first, first + 1)
            )
            # DDP averages gradients, so this scale makes them those of the whole batch.
            scale = self.processes / (last - first) if counted else 0.0
            positions = places[own]
            if self._resident is None:
                features = to_device(self.examples.features(order[own]), self._device)
            else:
                features = self._resident[positions]
            yield Batch(features, labels[positions], weights[positions] * scale, positions)

    def visits(self, epoch: int) -> np.ndarray:
        """The positions that an epoch goes through."""
        visits = np.arange(len(self.examples))
        if self._alarm is None:
            return visits
        alarm, others = self._alarm.numpy(), np.flatnonzero(self.examples.labels == 0)
        # All copies of a snippet share its hardness, so that repeats are not mere duplicates.
        origin = self.examples.rows["origin"].to_numpy()[others]
        hardness = np.bincount(origin, alarm[others])[origin] / np.bincount(origin)[origin] + 1e-9
        easiest = others[np.argsort(alarm[others])[: int(self.hard_share * len(others))]]
        rng = generator(self.seed, "mining", epoch)
        visits[easiest] = rng.choice(others, len(easiest), p=hardness / hardness.sum())
        return visits

    def observe(self, batch: Batch, logits: Tensor) -> None:
        if not self.hard_share:
            return
        counted = (batch.weights > 0).float()
        if self._observed is None:
            self._observed = counted.new_zeros(2, len(self.examples))
        self._observed.index_add_(1, batch.positions, torch.stack([logits * counted, counted]))

    def end_epoch(self, summed: Summing) -> None:
        if self._observed is not None:
            sums, counts = summed(self._observed).cpu()
            earlier = 0.5 if self._alarm is None else self._alarm
            self._alarm = torch.where(counts > 0, (sums / counts).sigmoid(), earlier)
            self._observed = None

    def state_dict(self) -> dict[str, Any]:
        return {"alarm": self._alarm}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._alarm = None if state["alarm"] is None else state["alarm"].cpu()


def examples_of(loader: Any) -> Examples:
    """The snippets behind a loader. Those of a user's own loader are read into memory."""
    if isinstance(loader, Loader):
        return loader.examples
    features, labels = (
        torch.cat(part).cpu() for part in zip(*(b[:2] for b in loader), strict=True)
    )
    return Examples.of(features.numpy(), pd.DataFrame({"label": labels.long().numpy()}))
