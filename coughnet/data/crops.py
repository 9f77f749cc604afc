"""A frame detector's training loader, which mixes fresh crops for every batch."""

import copy
from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from coughnet.common.config import Config
from coughnet.common.hashing import generator
from coughnet.compute.devices import to_device
from coughnet.data.audio import Clips
from coughnet.data.augment import Augmenter
from coughnet.data.crop_sampler import CropSampler
from coughnet.data.examples import Examples
from coughnet.data.excerpts import Excerpt, energy_candidates, pseudo_labelled
from coughnet.data.loader import Loader
from coughnet.features.base import FrontEnd
from coughnet.features.grid import StepGrid

CROP_S = 2.58
"""A crop's length, which gives 256 frames of 20 ms that lie 10 ms apart."""

_SHORT_EVERY = 6  # These batches are cut into snippets, which the model must score too.
_MIXED_AT_ONCE = 192  # So that small batches share the cost of launching each operation.
_MINING_DECAY = 0.6  # What is left of a cell's false onsets after each epoch.
_PRIOR_STEPS = 12  # So that a cell that was hardly heard does not count as hard.


class CropBatch(NamedTuple):
    """A batch of crops, with a label for every step of the detector.

    Attributes:
        features: The front end's output, `(batch, frames, bands)` for log-mels.
        labels: Whether a step is an onset, and whether it is inside a cough: `(batch, steps, 2)`.
        weights: `(batch, steps)`, 0 where the labels say nothing.
        cells: `(batch, steps)`, the half second of training audio that is heard, or -1.
    """

    features: Tensor
    labels: Tensor
    weights: Tensor
    cells: Tensor


class CropLoader(Loader):
    """Draws each batch on the host, and cuts and mixes it on the training device."""

    def __init__(
        self,
        examples: Examples,
        excerpts: Sequence[Excerpt],
        source_weights: Sequence[float],
        config: Config,
        frontend: FrontEnd,
        grid: StepGrid,
    ) -> None:
        super().__init__(examples, config.training.batch_size, config.seed)
        self.excerpts, self.crops = list(excerpts), config.crops
        self._frontend, self._grid = copy.deepcopy(frontend), grid
        crop_s, rate = CROP_S * max(frontend.duration_s, 1), frontend.sample_rate
        self._clips = Clips([excerpt.samples() for excerpt in excerpts])
        self._augmenter = Augmenter(config.augment, rate, round(crop_s * rate))
        self._sampler = CropSampler(excerpts, np.array(source_weights), config, crop_s)
        # For each cell, the sum of its false onset probabilities and how many there were.
        self._false_onsets = torch.zeros(2, len(self._sampler.cells) + 1)

    def use_device(self, device: torch.device, memory_share: float) -> None:
        self._frontend.to(device)
        self._augmenter.use_device(device, memory_share)
        self._clips.use_device(device, memory_share, self._augmenter.longest)

    @property
    def dataset(self) -> Sized:
        return range(self.crops.per_epoch)

    def __iter__(self) -> Iterator[CropBatch]:
        epoch, numbers = self._next_pass()
        if not any(len(excerpt.coughs) for excerpt in self.excerpts):
            self.label(0, partial(energy_candidates, sample_rate=self._grid.sample_rate))
        sums, counts = self._false_onsets[:, 1:].numpy()
        self._sampler.update(self.excerpts, sums / (counts + _PRIOR_STEPS))
        size = -(-self.batch_size // self.processes)
        together = max(_MIXED_AT_ONCE // size, 1)
        for first in range(numbers.start - numbers.start % together, len(self), together):
            rng = generator(self.seed, "crops", epoch, self.rank, first)
            group = range(first, min(first + together, len(self)))
            waveforms, sounds, speeds = self._mixed(len(group) * size, rng)
            for place, number in enumerate(group):
                if number in numbers:
                    rows = slice(place * size, (place + 1) * size)
                    short = (number + 1) % _SHORT_EVERY == 0
                    yield self._batch(waveforms[rows], sounds[rows], speeds[rows], short)

    def _mixed(self, count: int, rng: np.random.Generator) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """New crops' waveforms, with the cut and the speed of each one's main sound."""
        sounds = self._sampler.sounds(count, rng)
        added = self._sampler.overlaps(count, rng), self._sampler.backgrounds(count, rng)
        waveforms, speeds = self._augmenter(self._clips, sounds, rng, *added)
        return waveforms, sounds, speeds

    @torch.no_grad()
    def _batch(
        self, waveforms: Tensor, sounds: np.ndarray, speeds: np.ndarray, short: bool
    ) -> CropBatch:
        """The features and targets of crops, each cut into snippets if `short`."""
        grid, size = self._grid, self._frontend.samples if short else waveforms.shape[1]
        pieces = waveforms.unfold(1, size, size)
        times_s = grid.times_s(size) + np.arange(pieces.shape[1])[:, None] * size / grid.sample_rate
        labels = (
            torch.from_numpy(array.reshape(-1, times_s.shape[1], *array.shape[2:]))
            for array in self._sampler.labels(sounds, speeds, times_s.ravel(), grid.step_s)
        )
        features = self._frontend(pieces.flatten(0, 1))
        return CropBatch(features, *(to_device(each, self._augmenter.device) for each in labels))

    def label(self, epoch: int, find: Callable[[np.ndarray], np.ndarray]) -> None:
        if epoch % self.crops.label_every == 0:
            self.excerpts = [
                each if each.holds_cough_s is None else pseudo_labelled(each, find(each.samples()))
                for each in self.excerpts
            ]

    def observe(self, batch: CropBatch, logits: Tensor) -> None:
        onsets, cells = logits[..., 0].sigmoid().flatten(), batch.cells.flatten() + 1
        self._note(self._false_onsets.shape[1], cells, onsets, torch.ones_like(onsets))

    def _mine(self, observed: Tensor) -> None:
        self._false_onsets = _MINING_DECAY * self._false_onsets + observed

    def state_dict(self) -> dict[str, Any]:
        labels = {
            place: (each.coughs.tolist(), each.unknown.tolist())
            for place, each in enumerate(self.excerpts)
            if each.holds_cough_s is not None
        }
        return super().state_dict() | {"alarms": self._false_onsets, "labels": labels}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._false_onsets, self.excerpts = state["alarms"].cpu(), list(self.excerpts)
        for place, spans in state["labels"].items():
            coughs, unknown = (np.array(each).reshape(-1, 2) for each in spans)
            self.excerpts[place] = replace(self.excerpts[place], coughs=coughs, unknown=unknown)
