"""Frame detectors: networks that mark cough onsets and extents in audio of any length."""

import copy
import functools
import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from coughnet.audio.stream import padded
from coughnet.common.errors import InputError
from coughnet.compute.precision import full_precision
from coughnet.data.crops import CROP_S, CropBatch
from coughnet.data.loader import Batch
from coughnet.data.tasks import FrameTask
from coughnet.features.base import FrontEnd
from coughnet.features.grid import StepGrid
from coughnet.features.logmel import LogMel
from coughnet.metrics.events import runs
from coughnet.models import layers
from coughnet.models.base import CoughModel
from coughnet.models.calibration import to_probabilities
from coughnet.models.peaks import FOLLOWING_S, LONGEST_S, cough_logits, find_candidates
from coughnet.models.proposals import Candidate, GatedAudio

_ONSET_WEIGHT = 4.0
_LATE_S, _DOUBT_S = 0.06, 0.04  # How far from its half of a snippet an onset may be heard.
_HEADROOM = 1.0  # In log-odds. A new night's coughs score lower than those that were learnt.
_PIECE_S, _WINDOWS_AT_ONCE = 150, 16
_SIZES_S = 2  # torch keeps working memory for each length that it meets, so few are used.
_NO_COUGH = -20.0


class FrameDetector(CoughModel):
    """Says for each step of time whether a cough begins there, and whether one is going on.

    A subclass implements `frame_logits`. The length of a step is worked out from its shapes.

    Attributes:
        reach_s: State this if no audio further away changes a step's logits, and long audio is
            scored in long pieces. Otherwise it is scored in overlapping windows as long as a
            training crop, which is safe for recurrent and attention layers, but takes longer.

    Notes:
        Each peak of the onset probability is a candidate, and candidates are at least 0.2 s apart.
        Its score is the geometric mean of that peak and of the inside probability over the next 160
        ms, and it ends where the inside probability falls.
    """

    marks_onsets = True
    reach_s: float | None = None
    _shortest_s = 1.0  # Shorter audio is padded.

    def __init_subclass__(cls) -> None:
        """A subclass's own step is written for crops, but fine-tuning may give it snippets."""
        super().__init_subclass__()
        if own := vars(cls).get("training_step"):

            @functools.wraps(own)
            def step(model: FrameDetector, batch: Any, *more: Any) -> Any:
                if isinstance(batch, Batch):
                    return CoughModel.training_step(model, batch, 0)
                return own(model, batch, *more)

            cls.training_step = step  # type: ignore[method-assign, assignment]

    def __init__(self, frontend: FrontEnd | None = None) -> None:
        super().__init__((LogMel() if frontend is None else frontend).for_any_length())

    def frame_logits(self, features: Tensor) -> Tensor:
        """Features `(batch, frames, bands)` to onset and inside logits `(batch, steps, 2)`."""
        raise NotImplementedError("it has no frame_logits")

    def _checked_logits(self, features: Tensor) -> Tensor:
        outputs = self.frame_logits(features)
        shape = tuple(outputs.shape) if isinstance(outputs, Tensor) else ()
        if len(shape) != 3 or shape[0] != features.shape[0] or shape[2] != 2:
            raise InputError(
                f"The {self.name} model's frame_logits gave {shape or type(outputs).__name__} for "
                f"features of shape {tuple(features.shape)}. Expected (batch, steps, 2), with an "
                "onset logit and an inside logit for each step."
            )
        return outputs.float()

    def _logits_of_audio(self, waveforms: Tensor) -> Tensor:
        with torch.no_grad(), full_precision(self.device):
            features = self.frontend(waveforms.to(self.device, torch.float32))
            return self._checked_logits(layers.suited(features, self))

    @functools.cached_property
    def step_grid(self) -> StepGrid:
        """When the steps fall."""

        def steps_of(samples: int) -> int:
            try:
                return self._logits_of_audio(torch.zeros(1, samples)).shape[1]
            except (RuntimeError, AttributeError) as error:
                raise InputError(
                    f"The {self.name} model fails on {samples} samples: {error}. frame_logits must "
                    f"take features of any length, which for one snippet have the shape "
                    f"{(1, *self.frontend.feature_shape())}, and give (batch, steps, 2)."
                ) from error

        with layers.evaluating(self), torch.inference_mode(False):
            grid = StepGrid.probed(steps_of, self.frontend.sample_rate, self.frontend.samples)
            if self.reach_s is not None and grid.drifts(steps_of):
                raise InputError(
                    f"The {self.name} model's steps are no whole number of samples apart, so its "
                    "times would drift in long pieces. Drop reach_s, or leave resampling to "
                    "coughnet, which gives the front end audio at its own sample rate."
                )
        return grid

    def last_layer(self) -> nn.Module:
        """By default the last layer with weights that `frame_logits` calls, or its last heads."""
        return layers.last_inputs(self, None, torch.zeros(1, *self.frontend.feature_shape()))[0]

    # Snippets.

    def forward(self, features: Tensor) -> Tensor:
        """A snippet's logit is that of the likeliest cough in its first half, as `count` scores."""
        return self._first_half(self.step_grid, self._checked_logits(features)).amax(1)

    def _first_half(self, grid: StepGrid, outputs: Tensor) -> Tensor:
        steps = grid.steps(self.frontend.duration_s / 2 + _LATE_S) - grid.skipped
        return cough_logits(outputs, grid)[:, : max(steps, 1)]

    def _snippet_features(self, waveforms: Tensor) -> Iterator[Tensor]:
        return super()._snippet_features(waveforms[..., : self.frontend.samples])

    def _pooled_vectors(self, vectors: Tensor, features: Tensor) -> Tensor:
        """The mean over the first moments of a cough, weighted by where one is likeliest."""
        with layers.evaluating(self), torch.no_grad(), full_precision(self.device):
            grid, outputs = self.step_grid, self._checked_logits(layers.suited(features, self))
        onsets, steps = self._first_half(grid, outputs).softmax(1), grid.steps(FOLLOWING_S)
        onsets = F.pad(onsets, (steps, outputs.shape[1] - onsets.shape[1])).unsqueeze(1)
        weights = F.interpolate(F.avg_pool1d(onsets, steps + 1, 1), vectors.shape[1], mode="area")
        return (weights / weights.sum(2, keepdim=True) @ vectors.float()).squeeze(1)

    # Training.

    def training_task(self) -> FrameTask:
        return FrameTask(copy.deepcopy(self.frontend).cpu(), self.step_grid)

    def training_step(self, batch: Sequence[Tensor], number: int) -> Tensor | None:
        if not isinstance(batch, CropBatch):
            return super().training_step(batch, number)
        outputs, labels = self._checked_logits(batch.features), batch.labels.float()
        each = F.binary_cross_entropy_with_logits(outputs, labels, reduction="none")
        losses = ((_ONSET_WEIGHT * each[..., 0] + each[..., 1]) * batch.weights).mean(1) / 2
        # For the logged AUC, a crop counts as a cough if one begins in it.
        begins = (labels[..., 0].amax(1) > 0.5).float()
        counted = torch.maximum(batch.weights.amin(1), begins)
        self._lifecycle.scores["train", 0].add(losses, outputs[..., 0].amax(1), begins, counted)
        self._lifecycle.observe(batch, outputs)
        return losses.mean()

    def _logits_for_loss(self, features: Tensor, labels: Tensor) -> Tensor:
        """For snippets with surroundings: how far above the threshold `count` would put them.

        The loss then moves no sound far that is already on its right side. An onset at the very
        edge of the first half is taken to agree with either label.
        """
        grid, outputs = self.step_grid, self._checked_logits(features)
        if outputs.shape[1] <= len(grid.times_s(self.frontend.samples)):
            likeliest = self._first_half(grid, outputs).amax(1)
            return likeliest * self.calibration[0] + self.calibration[1]
        logits, doubt = cough_logits(outputs, grid), grid.steps(_DOUBT_S)
        first = grid.steps(FrameTask.context_s) - grid.skipped
        last = first + grid.steps(self.frontend.duration_s / 2)
        outer, inner = (logits[:, max(first - d, 0) : last + d].amax(1) for d in (doubt, -doubt))
        threshold = float(scipy.special.logit(np.clip(self.card.threshold()[1], 0.02, 0.98)))
        likeliest = torch.where(labels > 0.5, outer, inner)
        return likeliest * self.calibration[0] + self.calibration[1] - threshold - _HEADROOM

    # Long audio.

    def _piece_and_margin(self) -> tuple[int, int]:
        """In samples: how much is scored at a time, and how much more is heard on either side."""
        grid, crop_s = self.step_grid, CROP_S * max(self.frontend.duration_s, 1)
        own_s, margin_s = (
            (crop_s / 2, crop_s / 4) if self.reach_s is None else (_PIECE_S, self.reach_s)
        )
        margin_s = max(margin_s, (grid.skipped + 2 * grid.per_period) * grid.step_s)
        own, margin = (round(s * grid.sample_rate / grid.period) for s in (own_s, margin_s))
        return own * grid.period, margin * grid.period

    def context_s(self) -> float:
        own, margin = self._piece_and_margin()
        return (
            margin + (own if self.reach_s is None else 0)
        ) / self.frontend.sample_rate + LONGEST_S

    def _track(self, samples: np.ndarray, first: int) -> Tensor:
        """The logits of all steps, `(steps, 2)`. Windows lie on a grid fixed to the recording."""
        grid, (own, margin) = self.step_grid, self._piece_and_margin()
        shortest = round(self._shortest_s * grid.sample_rate)
        starts = range(-(first % own) if self.reach_s is None else 0, len(samples), own)
        spans = [(max(at - margin, 0), min(at + own + margin, len(samples))) for at in starts]
        # One more sample completes the last frame.
        pieces = [padded(samples[a:b], 0, max(b - a, shortest) + 1) for a, b in spans]
        outputs: list[Tensor] = []
        for _, group in groupby(pieces, len):
            for batch in torch.from_numpy(np.stack(list(group))).split(_WINDOWS_AT_ONCE):
                outputs += self._logits_of_audio(batch).cpu()
        parts = [torch.full((grid.skipped, 2), _NO_COUGH)]
        for at, (begin, _), output in zip(starts, spans, outputs, strict=True):
            steps = ((x - begin) // grid.period * grid.per_period for x in (at, at + own))
            parts.append(output[slice(*(max(step - grid.skipped, 0) for step in steps))])
        return torch.cat(parts)[: max(math.ceil(len(samples) * grid.per_period / grid.period), 1)]

    def candidates(
        self, samples: np.ndarray, calibration: Tensor | None = None, first: int = 0
    ) -> np.ndarray:
        """Every sound that may be a cough, as a row of start, end and probability.

        Args:
            samples: At the front end's sample rate. Times count from their beginning.
            first: Their place in the recording, so that it does not matter where that was cut.
        """
        grid = self.step_grid
        skip = -first % grid.period
        with layers.evaluating(self):
            found = find_candidates(self._track(samples[skip:], first + skip), grid)
        scale = self.calibration if calibration is None else calibration
        times = found[:, :2] + skip / grid.sample_rate
        return np.column_stack([times, to_probabilities(found[:, 2], scale)])

    def _marked_coughs(self, samples: np.ndarray, calibration: Tensor | None = None) -> np.ndarray:
        return self.candidates(samples, calibration)

    def find_coughs(self, audio: GatedAudio, threshold: float) -> Iterator[Candidate]:
        """The detector's own candidates. It skips only audio in which nothing at all is heard."""
        rate, frame_s = self.frontend.sample_rate, audio.frame_s
        context, active = math.ceil(round(self.context_s() / frame_s, 6)), audio.active.copy()
        active[: round(audio.own[0] / frame_s)] = False
        active[math.ceil(audio.own[1] / frame_s) :] = False
        begin, end = (round(seconds * rate) for seconds in audio.recorded)
        for first, last in runs(active, 2 * context):
            origin = max(round((first - context) * frame_s * rate), begin)
            seconds = round((last + context) * frame_s - origin / rate, 6)
            size = math.ceil(seconds / _SIZES_S) * _SIZES_S * rate
            samples = audio.samples[origin : min(origin + size, end)]
            for start, stop, score in self.candidates(samples, None, audio.first + origin).tolist():
                start, stop = start + origin / rate, stop + origin / rate
                if first <= (frame := int(round(start / frame_s, 6))) < last and active[frame]:
                    # Rounded, because the last bits of a convolution depend on its length.
                    yield start, stop, round(score, 5)
