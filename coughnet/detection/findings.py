"""What a detector returns for one recording."""

from dataclasses import dataclass, field, replace

import numpy as np

Candidate = tuple[float, float, float]
"""The start, end and score of a sound that may be a cough."""


@dataclass(frozen=True)
class Detection:
    """One detected sound. Times are seconds.

    Attributes:
        peak_db: The loudest 10 ms, relative to full scale.
        energy: The integral of the squared signal, in full scale squared times seconds.
        whose: One of `WHOSE_CODES`, or NaN if it was not attributed.
    """

    start: float
    end: float
    score: float
    peak_db: float
    energy: float
    whose: float = np.nan

    @classmethod
    def measured(
        cls, start: float, end: float, score: float, samples: np.ndarray, rate: int
    ) -> "Detection":
        """With the levels of `samples`, which run from `start` to `end`."""
        squares, step = np.square(samples, dtype=np.float64), rate // 100
        peak = np.pad(squares, (0, step - len(squares) % step)).reshape(-1, step).mean(1).max()
        peak_db = round(10 * float(np.log10(peak + 1e-12)), 1)
        return cls(round(start, 3), round(end, 3), score, peak_db, float(squares.sum() / rate))

    def within(self, seconds: float) -> "Detection":
        """Ending no later than this: at the next cough, or at the end of the recording."""
        return (
            self if self.end <= seconds else replace(self, end=max(round(seconds, 3), self.start))
        )


@dataclass
class Findings:
    """What was found in one recording.

    Attributes:
        near_misses: The other sounds that were scored, which stayed under the threshold.
        gated_seconds: The seconds that the gate let through; None if there was no gate.
        activation_peaks: For ISA, the activation, start and score of each peak in any of the three.
        muted: The start and end of each stretch of digital silence.
        faults: What was wrong with the file, but did not stop it from being read.
        attributed: Whether the model tells the patient's coughs from a partner's.
        signature: What a converted or trimmed copy of the recording is recognised by, if asked.
    """

    seconds: float = 0.0
    coughs: list[Detection] = field(default_factory=list)
    near_misses: list[Detection] = field(default_factory=list)
    gated_seconds: list[int] | None = None
    activation_peaks: list[tuple[int, float, float]] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    muted: list[tuple[float, float]] = field(default_factory=list)
    attributed: bool = False
    signature: bytes = b""
