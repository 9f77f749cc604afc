"""From a frame detector's two outputs per step to single coughs."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from coughnet.features.grid import StepGrid

FOLLOWING_S, LONGEST_S = 0.16, 1.2
_APART_S = 0.18  # Hand-labelled onsets lie at least 0.26 s apart.
_SHORTEST_S = 0.08
_LEAST_LOGIT = -4.0


def cough_logits(outputs: Tensor, grid: StepGrid) -> Tensor:
    """How sure it is that a cough begins at each step: `(batch, steps, 2)` to `(batch, steps)`.

    The probability is the geometric mean of two: that the step is an onset, and that the steps
    after it lie inside a cough.
    """
    inside, steps = outputs[..., 1].sigmoid(), grid.steps(FOLLOWING_S)
    inside = torch.cat([inside[:, 1:], inside[:, -1:].expand(-1, steps)], dim=1)
    following = F.avg_pool1d(inside.unsqueeze(1), steps, 1).squeeze(1)
    probability = (outputs[..., 0].sigmoid() * following + 1e-20).sqrt().clamp_max(1 - 1e-6)
    return probability.log() - (1 - probability).log()


def find_candidates(outputs: Tensor, grid: StepGrid) -> np.ndarray:
    """Each onset peak of `(steps, 2)` outputs, as a row of start, end and logit.

    A candidate ends where the network no longer hears a cough. Every decision looks only a fixed
    distance around it, so it does not matter where long audio is cut.
    """
    following, shortest, longest = map(grid.steps, (FOLLOWING_S, _SHORTEST_S, LONGEST_S))
    logits = cough_logits(outputs[None], grid)[0].cpu().numpy().astype(np.float64)
    onsets, inside = outputs[:, 0].cpu().numpy(), outputs[:, 1].sigmoid().cpu().numpy()
    apart = grid.steps(_APART_S)
    highest = F.max_pool1d(outputs[None, :, 0], 2 * apart + 1, 1, apart)[0].cpu().numpy()
    rising = np.diff(onsets, prepend=-np.inf) > 0
    rows = []
    for step in np.flatnonzero((onsets == highest) & rising & (logits > _LEAST_LOGIT)):
        level = min(0.5, 0.6 * float(inside[step : step + following + 1].max()))
        going_on = inside[step + shortest : step + longest] >= level
        last = min(int(step + shortest + np.append(going_on, False).argmin()), len(inside))
        rows.append(((step + 0.5) * grid.step_s, last * grid.step_s, logits[step]))
    return np.array(rows).reshape(-1, 3)
