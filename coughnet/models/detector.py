"""The detector: a network that marks cough onsets and extents in audio of any length."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveInt
from scipy.special import logit
from torch import Tensor, nn
from torch.nn import functional as F

from coughnet.audio.stream import padded
from coughnet.common.config import Fraction
from coughnet.compute.precision import full_precision
from coughnet.data.crops.loader import CropBatch, CropLoader
from coughnet.data.crops.timeline import Excerpt
from coughnet.features.logmel import BANDS, FRAMES, SAMPLE_RATE, STEP_SAMPLES, WINDOW, LogMel
from coughnet.metrics.events import false_scores
from coughnet.metrics.operating import false_rate_threshold
from coughnet.models.base import CoughModel
from coughnet.models.calibration import to_probabilities
from coughnet.models.peaks import LONGEST_STEPS, STEP_S, cough_logits, find_candidates

_SURROUND_STEPS = 20
SURROUND_SAMPLES = _SURROUND_STEPS * STEP_SAMPLES
"""How much audio on either side of a snippet the detector hears when it is fine-tuned on it."""

_HALF_STEPS, _DOUBT_STEPS = 25, 2
_HEADROOM = 1.0  # In log-odds. A new night's coughs score lower than those that were learnt.
_REFERENCE_FRAMES = 100
_FLOOR = 1e-6
_FIRST_HALF_STEPS = 28
_ONSET_WEIGHT = 4.0
_PIECE_STEPS = 6000


def _block(
    inputs: int,
    outputs: int,
    kernel: tuple[int, int] = (3, 3),
    stride: tuple[int, int] = (1, 1),
    dilation: int = 1,
    padded_bands: bool = True,
) -> nn.Module:
    """Maps are bands by time: CPUs convolve fastest along a long last axis."""
    padding = (kernel[0] // 2 * padded_bands, kernel[1] // 2 * dilation)
    conv = nn.Conv2d(inputs, outputs, kernel, stride, padding, (1, dilation), bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class Detector(CoughModel):
    """Four convolutions over bands and time, then dilated residual ones over time.

    For every 20 ms step it says whether a cough begins there, and whether one is going on. Its
    input is relative to the loudest moment within a second, so the recording level does not count.

    Args:
        channels: The widths of the four blocks over bands and time.
        width: The width of the blocks over time.
        dilations: One for each of those blocks. Their sum is how many steps it hears either way.
    """

    name = "detector"
    marks_onsets = True
    frontend: LogMel

    def __init__(
        self,
        channels: tuple[PositiveInt, PositiveInt, PositiveInt, PositiveInt] = (16, 32, 32, 48),
        width: PositiveInt = 96,
        dilations: tuple[Annotated[int, Field(ge=1, le=64)], ...] = (1, 2, 4, 8, 16, 1),
        dropout: Fraction = 0.1,
    ) -> None:
        super().__init__(LogMel())
        self.save_hyperparameters()
        first, second, third, fourth = channels
        self.spectral = nn.Sequential(
            _block(1, first, (3, 5), stride=(1, 2)),
            _block(first, second, stride=(2, 1)),
            _block(second, third),
            _block(third, fourth, stride=(2, 1)),
            _block(fourth, width, (BANDS // 4, 1), padded_bands=False),
            nn.Dropout2d(dropout),
        )
        self.temporal = nn.ModuleList(_block(width, width, (1, 3), dilation=d) for d in dilations)
        self.output = nn.Linear(width, 2)
        nn.init.constant_(self.output.bias, -3.0)
        self.to(memory_format=torch.channels_last)
        self.reach_steps = _REFERENCE_FRAMES // 2 + sum(dilations) + 6 + LONGEST_STEPS
        """No audio further than this from an onset changes what is said of its cough."""

    def steps(self, mels: Tensor) -> Tensor:
        """Log-mels `(batch, frames, 20)` to onset and inside logits `(batch, frames / 2, 2)`."""
        size = 2 * _REFERENCE_FRAMES + 1
        loudest = F.max_pool1d(mels.amax(2).unsqueeze(1), size, 1, _REFERENCE_FRAMES)
        relative = ((mels.transpose(1, 2) - loudest).exp() + _FLOOR).log()
        scaled = ((relative + 7) / 3.5).contiguous()
        maps = self.spectral(scaled.unsqueeze(3).permute(0, 3, 1, 2))
        for block in self.temporal:
            maps = maps + block(maps)
        with full_precision(mels.device):
            return self.output(maps.squeeze(2).transpose(1, 2).float())

    def forward(self, features: Tensor) -> Tensor:
        """A snippet's logit is that of the likeliest cough in its first half, as `count` scores."""
        return cough_logits(self.steps(features))[:, :_FIRST_HALF_STEPS].amax(1)

    def last_layer(self) -> nn.Module:
        return self.output

    def candidates(self, samples: np.ndarray, calibration: Tensor | None = None) -> np.ndarray:
        """Every sound in 8 kHz audio that may be a cough, as a row of start, end and probability.

        The model must be in evaluation mode.
        """
        samples, rows = padded(samples, 0, max(len(samples), 2 * WINDOW)), []
        for own in range(0, len(samples) // STEP_SAMPLES, _PIECE_STEPS):
            first, last = max(own - self.reach_steps, 0), own + _PIECE_STEPS + self.reach_steps
            piece = torch.tensor(samples[first * STEP_SAMPLES : last * STEP_SAMPLES]).float()
            with torch.no_grad(), full_precision(self.device):
                mels = self.frontend.power(piece.to(self.device)[None]).log()
                found = find_candidates(self.steps(mels)[0])
            found[:, :2] += first * STEP_S
            rows.append(found[(found[:, 0] / STEP_S - own) // _PIECE_STEPS == 0])
        found = np.concatenate(rows)
        scale = self.calibration if calibration is None else calibration
        return np.column_stack([found[:, :2], to_probabilities(found[:, 2], scale)])

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        loader = self.trainer.train_dataloader
        trained = self.get_buffer("spectral.0.1.num_batches_tracked") > 0
        if isinstance(loader, CropLoader) and loader.labels_due(self.current_epoch) and trained:
            with self._evaluating():
                loader.label(self.candidates)

    def training_step(self, batch: Sequence[Tensor], number: int) -> Tensor | None:
        if not isinstance(batch, CropBatch):
            return super().training_step(batch, number)
        outputs = self.steps(batch.features)
        each = F.binary_cross_entropy_with_logits(outputs, batch.labels, reduction="none")
        losses = ((_ONSET_WEIGHT * each[..., 0] + each[..., 1]) * batch.weights).mean(1) / 2
        # For the logged AUC, a crop counts as a cough if one begins in it.
        begins = (batch.labels[..., 0].amax(1) > 0.5).float()
        counted = torch.maximum(batch.weights.amin(1), begins)
        self._epoch_scores["train"].add(losses, outputs[..., 0].amax(1), begins, counted)
        self._observe(batch, outputs)
        return losses.mean()

    def _logits_for_loss(self, features: Tensor, labels: Tensor) -> Tensor:
        """For snippets with surroundings: how far above the threshold `count` would put them.

        The loss then moves no sound far that is already on its right side. An onset at the very
        edge of the first half is taken to agree with either label.
        """
        if features.shape[1] <= FRAMES:
            return super()._logits_for_loss(features, labels)
        logits = cough_logits(self.steps(features))
        first, last = _SURROUND_STEPS, _SURROUND_STEPS + _HALF_STEPS
        outer, inner = (
            logits[:, first - d : last + d].amax(1) for d in (_DOUBT_STEPS, -_DOUBT_STEPS)
        )
        threshold = float(logit(np.clip(self.card.threshold()[1], 0.02, 0.98)))
        likeliest = torch.where(labels > 0.5, outer, inner)
        return likeliest * self.calibration[0] + self.calibration[1] - threshold - _HEADROOM

    def _threshold_for_rate(
        self, audio: Sequence[Excerpt], per_hour: float, calibration: Tensor
    ) -> float:
        scores = [
            false_scores(each.coughs, each.unknown, self.candidates(each.samples(), calibration))
            for each in audio
        ]
        hours = sum(each.size for each in audio) / SAMPLE_RATE / 3600
        return false_rate_threshold(np.concatenate(scores), hours, per_hour)
