"""Gather an epoch's losses and logits for the figures that a model logs."""

import math

import numpy as np
import torch
from torch import Tensor, distributed

from coughnet.metrics.classification import auc


class EpochScores:
    """Each example's loss, logit and label, kept on the device until the epoch ends.

    They go into one array: small tensors kept from every step would fragment the heap, and a
    worker's memory would grow with the data.
    """

    def __init__(self) -> None:
        self._rows: Tensor | None = None
        self._size = 0

    def add(self, losses: Tensor, logits: Tensor, labels: Tensor, weights: Tensor) -> None:
        """Examples of weight 0 are not counted."""
        rows = torch.stack([losses.detach(), logits.detach(), labels, weights], dim=1).float()
        end = self._size + len(rows)
        if self._rows is None or end > len(self._rows):
            grown = rows.new_empty((max(2 * end, 4096), 4))
            if self._rows is not None:
                grown[: self._size] = self._rows[: self._size]
            self._rows = grown
        self._rows[self._size : end], self._size = rows, end

    def figures(self) -> dict[str, float]:
        """The mean loss and the AUC over all processes, and a fresh start."""
        rows = np.empty((0, 4)) if self._rows is None else self._rows[: self._size].cpu().numpy()
        self._rows, self._size = None, 0
        if distributed.is_available() and distributed.is_initialized():
            parts = [rows] * distributed.get_world_size()
            distributed.all_gather_object(parts, rows)
            rows = np.concatenate(parts)
        losses, logits, labels, _ = rows[rows[:, 3] > 0].astype(np.float64).T
        return {"loss": losses.mean() if len(losses) else math.nan, "auc": auc(labels, logits)}
