"""The detector's training loader, which mixes fresh crops for every batch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from coughnet.audio.acoustics import read_sounds
from coughnet.common.config import Config
from coughnet.common.seeds import generator
from coughnet.compute.devices import to_device
from coughnet.data.crops.labelling import energy_guess, labelled
from coughnet.data.crops.mixing import Mixer
from coughnet.data.crops.sampling import CropSampler
from coughnet.data.crops.timeline import Excerpt
from coughnet.data.examples import Examples
from coughnet.data.loader import Loader, Summing
from coughnet.features.logmel import FRAMES, SAMPLE_RATE

_SHORT_EVERY = 6
_MEMORY, _PRIOR_STEPS = 0.6, 12


class CropBatch(NamedTuple):
    """A batch of crops, with a label for every 20 ms step.

    Attributes:
        features: Log-mels `(batch, frames, 20)`.
        labels: Whether a step is an onset, and whether it is inside a cough: `(batch, steps, 2)`.
        weights: `(batch, steps)`, 0 where the labels say nothing.
        cells: `(batch, steps)`, the half second of training audio that is heard, or -1.
    """

    features: Tensor
    labels: Tensor
    weights: Tensor
    cells: Tensor

    def as_snippets(self) -> "CropBatch":
        """Each crop's first two seconds as two examples, which have no surroundings."""
        sizes = (FRAMES, *[FRAMES // 2] * 3)
        parts = (
            x[:, : 2 * size].unflatten(1, (2, size)) for x, size in zip(self, sizes, strict=True)
        )
        return CropBatch(*(part.flatten(0, 1) for part in parts))


class CropLoader(Loader):
    """Cuts sounds on the CPU and mixes them on the training device. Nothing is cached but audio."""

    def __init__(
        self,
        examples: Examples,
        excerpts: Sequence[Excerpt],
        source_weights: Sequence[float],
        config: Config,
    ) -> None:
        super().__init__(examples, config.training.batch_size, config.seed)
        self.excerpts, self.crops = list(excerpts), config.crops
        self._mixer = Mixer(config.augment)
        self._sampler = CropSampler(
            excerpts,
            np.array(source_weights),
            config.crops,
            config.augment,
            read_sounds(config.augment.backgrounds, SAMPLE_RATE),
            config.training.hard_negative_share,
        )
        # For each cell, the sum of its false onset probabilities and how many there were.
        self._alarms = torch.zeros(2, len(self._sampler.cells) + 1)
        self._observed: Tensor | None = None

    def use_device(self, device: torch.device, memory_share: float) -> None:
        self._mixer.to(device)

    def __len__(self) -> int:
        return -(-self.crops.per_epoch // self.batch_size)

    def __iter__(self) -> Iterator[CropBatch]:
        epoch, device = self._next_epoch(), self._mixer.hertz.device
        if not any(len(excerpt.coughs) for excerpt in self.excerpts):
            self.label(energy_guess)
        sums, counts = self._alarms[:, 1:].numpy()
        self._sampler.update(self.excerpts, sums / (counts + _PRIOR_STEPS))
        count = -(-self.batch_size // self.processes)
        rng = generator(self.seed, "crops", epoch, self.rank)
        for number in range(1, len(self) + 1):
            draw = self._sampler.draw(count, rng)
            arrays = (draw.targets, draw.known.astype(np.float32), draw.cells)
            labels = (to_device(torch.from_numpy(array), device) for array in arrays)
            batch = CropBatch(self._mixer(draw, rng), *labels)
            yield batch if number % _SHORT_EVERY else batch.as_snippets()

    def labels_due(self, epoch: int) -> bool:
        return epoch % self.crops.label_every == 0

    def label(self, find: Callable[[np.ndarray], np.ndarray]) -> None:
        """Label the audio that is only known to hold coughs, by a function of its samples."""
        self.excerpts = [
            each if each.holds_cough_s is None else labelled(each, find(each.samples()))
            for each in self.excerpts
        ]

    def observe(self, batch: CropBatch, logits: Tensor) -> None:
        if self._observed is None:
            self._observed = logits.new_zeros(self._alarms.shape)
        onsets = logits[..., 0].sigmoid().flatten()
        self._observed.index_add_(
            1, batch.cells.flatten() + 1, torch.stack([onsets, torch.ones_like(onsets)])
        )

    def end_epoch(self, summed: Summing) -> None:
        if self._observed is not None:
            self._alarms = _MEMORY * self._alarms + summed(self._observed).cpu()
            self._observed = None

    def state_dict(self) -> dict[str, Any]:
        labels = {
            place: (each.coughs.tolist(), each.unknown.tolist())
            for place, each in enumerate(self.excerpts)
            if each.holds_cough_s is not None
        }
        return {"alarms": self._alarms, "labels": labels}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._alarms = state["alarms"].cpu()
        for place, spans in state["labels"].items():
            coughs, unknown = (np.array(each).reshape(-1, 2) for each in spans)
            self.excerpts[place] = replace(self.excerpts[place], coughs=coughs, unknown=unknown)
