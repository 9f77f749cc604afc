"""When a frame detector's steps fall, worked out from the shapes of its outputs."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coughnet.common.errors import InputError

_LONGEST_PERIOD_S = 0.4


@dataclass(frozen=True)
class StepGrid:
    """Every `period` more samples give `per_period` more steps.

    Attributes:
        edge: The fewest samples that give `edge_steps` steps.
    """

    sample_rate: int
    period: int
    per_period: int
    edge: int
    edge_steps: int

    @classmethod
    def probed(cls, steps_of: Callable[[int], int], sample_rate: int, samples: int) -> "StepGrid":
        """From the next two lengths beyond `samples` at which the number of steps rises."""
        edges = [(samples, steps_of(samples))]
        for _ in range(2):
            shortest, steps = edges[-1]
            lengths = range(shortest, shortest + round(_LONGEST_PERIOD_S * sample_rate))
            if (place := bisect_right(lengths, steps, key=steps_of)) == len(lengths):
                raise InputError(
                    f"frame_logits gives {steps} step(s) for {lengths[0]} samples, and no more for "
                    f"{lengths[-1]}. It must give a step about every 20 ms of audio of any length."
                )
            edges.append((lengths[place], steps_of(lengths[place])))
        _, (edge, steps), (later, more) = edges
        return cls(sample_rate, later - edge, more - steps, edge, steps)

    def drifts(self, steps_of: Callable[[int], int]) -> bool:
        """Whether the number of steps no longer rises at the expected length, many periods on."""
        edge, steps = self.edge + 20 * self.period, self.edge_steps + 20 * self.per_period
        return not steps_of(edge - 1) < steps == steps_of(edge)

    @property
    def step_s(self) -> float:
        return self.period / self.per_period / self.sample_rate

    @property
    def skipped(self) -> int:
        """How many steps unpadded layers leave out at the beginning, as they do at the end."""
        lost = (self.edge - 1) * self.per_period / self.period - self.edge_steps
        return max(round(lost / 2), 0)

    def steps(self, seconds: float) -> int:
        """A duration as a number of steps, which is at least one."""
        return max(round(seconds / self.step_s), 1)

    def times_s(self, samples: int) -> np.ndarray:
        """The middle of each step that a waveform of this length gives."""
        count = self.edge_steps + (samples - self.edge) // self.period * self.per_period
        return (np.arange(count) + self.skipped + 0.5) * self.step_s
