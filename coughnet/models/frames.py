"""Frame detectors: networks that mark cough onsets and extents in audio of any length."""

import copy
import functools
from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from coughnet.common.errors import InputError
from coughnet.compute.precision import full_precision
from coughnet.data.crops import CROP_S, CropBatch
from coughnet.data.tasks import FrameTask
from coughnet.detection.scan import Finder
from coughnet.detection.steps import FOLLOWING_S, StepFinder
from coughnet.features.base import FrontEnd
from coughnet.features.grid import StepGrid
from coughnet.features.logmel import LogMel
from coughnet.models import layers
from coughnet.models.base import CoughModel

_ONSET_WEIGHT = 4.0
_LATE_S, _DOUBT_S = 0.06, 0.04  # How far from its half of a snippet an onset may be heard.
_HEADROOM = 1.0  # In log-odds. A new night's coughs score lower than those that were learnt.


def cough_logits(outputs: Tensor, grid: StepGrid) -> Tensor:
    """The logit that a cough begins at each step, `(batch, steps)` from `(batch, steps, 2)`.

    It is the score that `find_peaks` gives a peak, in a form that has a gradient.
    """
    inside, steps = outputs[..., 1].sigmoid(), grid.steps(FOLLOWING_S)
    inside = torch.cat([inside[:, 1:], inside[:, -1:].expand(-1, steps)], dim=1)
    following = F.avg_pool1d(inside.unsqueeze(1), steps, 1).squeeze(1)
    probability = (outputs[..., 0].sigmoid() * following + 1e-20).sqrt().clamp_max(1 - 1e-6)
    return probability.log() - (1 - probability).log()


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

    reach_s: float | None = None
    _shortest_s = 1.0  # Shorter audio is padded.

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

    def _step_logits(self, waveforms: np.ndarray) -> np.ndarray:
        """The logits of each step of waveforms `(batch, samples)`, in evaluation mode."""
        with layers.evaluating(self), torch.no_grad(), full_precision(self.device):
            features = self.frontend(torch.from_numpy(waveforms).to(self.device, torch.float32))
            return self._checked_logits(layers.to_model(features, self)).cpu().numpy()

    @functools.cached_property
    def step_grid(self) -> StepGrid:
        """The times of the steps, found by giving the network audio of several lengths."""

        def steps_of(samples: int) -> int:
            try:
                return self._step_logits(np.zeros((1, samples), np.float32)).shape[1]
            except (RuntimeError, AttributeError) as error:
                raise InputError(
                    f"The {self.name} model fails on {samples} samples: {error}. frame_logits must "
                    f"take features of any length, which for one snippet have the shape "
                    f"{(1, *self.frontend.feature_shape())}, and give (batch, steps, 2)."
                ) from error

        with torch.inference_mode(False):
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
        _ = self.step_grid  # Working it out runs the layers, which a caller's hooks would see last.
        return self.snippet_logit(self._checked_logits(features))

    def snippet_logit(self, outputs: Tensor) -> Tensor:
        """The logit of the snippet with which the audio begins, from the logits of its steps."""
        return self._first_half(self.step_grid, outputs).amax(1)

    def _first_half(self, grid: StepGrid, outputs: Tensor) -> Tensor:
        steps = grid.steps(self.frontend.duration_s / 2 + _LATE_S) - grid.skipped
        return cough_logits(outputs, grid)[:, : max(steps, 1)]

    def _pooled_vectors(self, vectors: Tensor, features: Tensor) -> Tensor:
        """The mean over the first moments of a cough, weighted by where one is likeliest."""
        with layers.evaluating(self), torch.no_grad(), full_precision(self.device):
            grid, outputs = self.step_grid, self._checked_logits(layers.to_model(features, self))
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
        self._epoch_scores["train", 0].add(losses, outputs[..., 0].amax(1), begins, counted)
        self._training_logits = outputs.detach()
        return losses.mean()

    def _logits_for_loss(self, features: Tensor, labels: Tensor) -> Tensor:
        """For snippets with surroundings: how far above the threshold `count` would put them.

        The loss then moves no sound far that is already on its right side. An onset at the very
        edge of the first half is taken to agree with either label.
        """
        grid, outputs = self.step_grid, self._checked_logits(features)
        if outputs.shape[1] <= len(grid.times_s(self.frontend.samples)):
            return self.snippet_logit(outputs) * self.calibration[0] + self.calibration[1]
        logits, doubt = cough_logits(outputs, grid), grid.steps(_DOUBT_S)
        first = grid.steps(FrameTask.context_s) - grid.skipped
        last = first + grid.steps(self.frontend.duration_s / 2)
        outer, inner = (logits[:, max(first - d, 0) : last + d].amax(1) for d in (doubt, -doubt))
        threshold = float(scipy.special.logit(np.clip(self.card.threshold()[1], 0.02, 0.98)))
        likeliest = torch.where(labels > 0.5, outer, inner)
        return likeliest * self.calibration[0] + self.calibration[1] - threshold - _HEADROOM

    # Long audio.

    def finder(self, method: str = "model") -> Finder:
        return self.step_finder() if method == "model" else super().finder(method)

    def step_finder(self, calibration: Tensor | None = None) -> StepFinder:
        """The network with all that turns its logits into coughs."""
        return StepFinder(
            self._step_logits,
            self.step_grid,
            self.reach_s,
            CROP_S * max(self.frontend.duration_s, 1),
            self._shortest_s,
            (self.calibration if calibration is None else calibration).tolist(),
        )

    def candidates(
        self, samples: np.ndarray, calibration: Tensor | None = None, first: int = 0
    ) -> np.ndarray:
        """Every sound that may be a cough, as a row of start, end and probability.

        Args:
            samples: At the front end's sample rate. Times count from their beginning.
            first: Their place in the recording, so that it does not matter where that was cut.
        """
        return self.step_finder(calibration).candidates(samples, first)
