"""Loaders of snippets. A batch is one gather from an array; no Python runs per snippet."""

import math
from collections.abc import Callable, Iterator, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import SequentialSampler

from coughnet.common.hashing import generator
from coughnet.compute.devices import free_bytes, to_device
from coughnet.data.examples import Examples
from coughnet.data.excerpts import Excerpt
from coughnet.data.leakage.provenance import UNKNOWN_DATA, Provenance

Summing = Callable[[Tensor], Tensor]
"""Adds a tensor up over all processes of a training."""


class Batch(NamedTuple):
    """A batch of snippets.

    Attributes:
        features: The front end's output, `(batch, 98, 20)` for log-mels.
        labels: 1.0 for a cough and 0.0 for any other sound.
        weights: Each example's share of the loss; 0 for one that only fills a batch.
        positions: Where the examples stand in their `Examples`.
    """

    features: Tensor
    labels: Tensor
    weights: Tensor
    positions: Tensor


class _Sampler(SequentialSampler):
    """Passes Lightning's `set_epoch` on to the loader, and samples nothing.

    With any other base class, `overfit_batches` would try to rebuild the loader.
    """

    def __init__(self, loader: "Loader") -> None:
        super().__init__(loader.dataset)
        self.set_epoch = loader.set_epoch


class Loader:
    """Yields one process's share of each batch, in an order that seed and epoch alone decide.

    Attributes:
        examples: The snippets that the batches are made of, or are cut around.
        epoch: Rises with each pass, unless a Trainer sets it.
        resume_at: The batch with which the next pass begins, where a run was broken off.
        frontend: The `identity` of the front end that made the features, where it is known.
        excerpts: The whole recordings behind the snippets, where a frame detector needs them.
        mixed_in: The files of the backgrounds and rooms that the batches may hold.
        left_out: The manifest's rows of the patients whom the model must not know.
    """

    batch_sampler = None  # Lightning expects one beside a sampler.
    excerpts: Sequence[Excerpt] = ()
    mixed_in: pd.DataFrame | None = None
    left_out: pd.DataFrame | None = None

    def __init__(self, examples: Examples, batch_size: int, seed: int | None) -> None:
        self.examples, self.batch_size, self.seed = examples, batch_size, seed
        self.epoch, self.resume_at, self.rank, self.processes = 0, 0, 0, 1
        self.frontend: dict[str, Any] | None = None
        self._observed: Tensor | None = None

    @property
    def sampler(self) -> _Sampler:
        return _Sampler(self)

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    @property
    def dataset(self) -> Sized:
        """What an epoch goes through. Lightning's tuner asks for its length."""
        return self.examples

    def __len__(self) -> int:
        return math.ceil(len(self.dataset) / self.batch_size)

    def _next_pass(self) -> tuple[int, range]:
        """Begin a pass, and return its epoch and the numbers of its batches.

        A generator calls this at its first batch, after Lightning has set the epoch.
        """
        epoch, numbers = self.epoch, range(self.resume_at, len(self))
        self.epoch, self.resume_at = epoch + 1, 0
        return epoch, numbers

    def use_device(self, device: torch.device, memory_share: float) -> None:
        """Make the batches on this device, as far as that share of its free memory allows."""

    def release(self) -> None:
        """Give back all memory on the device."""
        self.use_device(torch.device("cpu"), 0.0)

    def observe(self, batch: Any, logits: Tensor) -> None:
        """Note how the model scored a batch, for hard-negative mining."""

    def _note(self, size: int, positions: Tensor, values: Tensor, counts: Tensor) -> None:
        """Add to this epoch's sums of scores and their counts, of which there are `size`."""
        if self._observed is None:
            self._observed = torch.zeros(2, size, dtype=torch.float32)
        self._observed = self._observed.to(values.device)
        self._observed.index_add_(1, positions, torch.stack([values, counts]).float())

    def end_epoch(self, summed: Summing) -> None:
        """Add up all processes' observed scores, and choose the next epoch's hard negatives."""
        if self._observed is not None:
            self._mine(summed(self._observed).cpu())
            self._observed = None

    def _mine(self, observed: Tensor) -> None:
        """Update the mining from an epoch's sums of scores and their counts, `(2, positions)`."""

    def label(self, epoch: int, find: Callable[[np.ndarray], np.ndarray]) -> None:
        """In epochs when it is due, let `find` label the onsets in clips that have no labels."""

    def state_dict(self) -> dict[str, Any]:
        """The state of the mining, so that a resumed run can go on from it."""
        return {"observed": self._observed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._observed = state.get("observed")


class SnippetLoader(Loader):
    """Goes through snippets, shuffled afresh on each pass if it has a seed.

    Args:
        hard_share: In each epoch after the first, this share of the other sounds, those that
            scored lowest, is replaced by repeats of those that scored high.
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
        self._hardness: Tensor | None = None  # Each example's last score, for mining.

    def use_device(self, device: torch.device, memory_share: float) -> None:
        """On a CPU the features stay memory-mapped, so that all workers share one copy."""
        self._device, self._resident = device, None
        shape = (len(self.examples), *self.examples.arrays[0].shape[1:])
        if 4 * math.prod(shape) < memory_share * free_bytes(device):
            self._resident, first = torch.empty(shape, device=device), 0
            for chunk in self.examples.chunks(4096):
                self._resident[first : first + len(chunk)] = chunk.to(device)
                first += len(chunk)

    def __iter__(self) -> Iterator[Batch]:
        epoch, numbers = self._next_pass()
        order = self.visits(epoch)
        if self.seed is not None:
            order = generator(self.seed, "epoch", epoch).permutation(order)
        # Copied once an epoch: a copy at each step would wait for the device to fall idle.
        weights = torch.tensor(self.examples.weights, dtype=torch.float32)
        labels, weights, places = (
            to_device(each, self._device)
            for each in (self._labels, weights, torch.from_numpy(order))
        )
        for first in (number * self.batch_size for number in numbers):
            last = min(first + self.batch_size, len(order))
            # A process with no share of the last batch must still step, on an example of weight 0.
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
        """The positions that an epoch goes through, with hard negatives in place of easy ones."""
        visits = np.arange(len(self.examples))
        if self._hardness is None:
            return visits
        scores, others = self._hardness.numpy(), np.flatnonzero(self.examples.labels == 0)
        # All copies of a snippet share its hardness, so that repeats are not mere duplicates.
        origin = self.examples.rows["origin"].to_numpy()[others]
        hardness = np.bincount(origin, scores[others])[origin] / np.bincount(origin)[origin] + 1e-9
        easiest = others[np.argsort(scores[others])[: int(self.hard_share * len(others))]]
        rng = generator(self.seed, "mining", epoch)
        visits[easiest] = rng.choice(others, len(easiest), p=hardness / hardness.sum())
        return visits

    def observe(self, batch: Batch, logits: Tensor) -> None:
        if self.hard_share:
            counted = batch.weights > 0
            self._note(len(self.examples), batch.positions, logits * counted, counted)

    def _mine(self, observed: Tensor) -> None:
        sums, counts = observed
        earlier = 0.5 if self._hardness is None else self._hardness
        self._hardness = torch.where(counts > 0, (sums / counts).sigmoid(), earlier)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"alarm": self._hardness}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._hardness = None if state["alarm"] is None else state["alarm"].cpu()


def provenance_of_loaders(loaders: Sequence[Any]) -> Provenance:
    """What a model learns from with these loaders. A user's own does not tell."""
    own = [
        each for each in loaders if isinstance(each, Loader) and "fingerprint" in each.examples.rows
    ]
    provenance = UNKNOWN_DATA if len(own) < len(loaders) else Provenance()
    if not own:
        return provenance
    columns = ["patient", "content", "fingerprint"]
    rows = pd.concat(each.examples.rows[columns].drop_duplicates(columns[:2]) for each in own)
    return provenance | Provenance.of_rows(rows, own[0].mixed_in)
