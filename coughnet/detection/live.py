"""Find coughs in audio that is still arriving, as `Scanner` would in the whole of it."""

import numpy as np
import soxr

from coughnet.audio.repair.samples import LiveOffsetFilter
from coughnet.audio.windows import Segment, padded
from coughnet.detection.findings import Detection
from coughnet.detection.scan import Scanner, without_overlap
from coughnet.detection.steps import LONGEST_S

_SEGMENT_S = 2  # The gate fits its predictor anew this often.
_GATE_AHEAD_S = 5  # It must hear the next such stretch too, and 3 s more.
_SPARE_S = 0.1  # For the edge of the resampled audio.


class LiveScanner:
    """Scans two seconds at a time, as soon as all that bears on them has arrived.

    Attributes:
        delay_s: The most audio that follows a cough's onset before the cough is certain.
    """

    def __init__(self, scanner: Scanner, sample_rate: float) -> None:
        self._scanner, self._rate = scanner, scanner.finder.sample_rate
        self._filter = LiveOffsetFilter(round(sample_rate))
        same = sample_rate == self._rate
        self._resampler = None if same else soxr.ResampleStream(sample_rate, self._rate, 1)
        # A cough ends where the next begins, so it is not certain until that one is.
        ahead_s = max(_GATE_AHEAD_S, LONGEST_S + scanner.finder.context_s)
        self.delay_s = _SEGMENT_S + ahead_s + _SPARE_S
        # In samples at the model's rate: how many have arrived, and how many have been scanned.
        self._arrived = self._done = 0
        self._blocks = [np.zeros(scanner.margin_s * self._rate, np.float32)]

    def feed(self, samples: np.ndarray, last: bool = False) -> list[Detection]:
        """The coughs that these mono samples make certain. After the `last`, all are."""
        samples = self._filter(samples, last)
        if self._resampler:
            samples = self._resampler.resample_chunk(np.ascontiguousarray(samples), last)
        self._blocks.append(samples)
        self._arrived += len(samples)
        needed, coughs = 1 if last else round(self.delay_s * self._rate), []
        while self._arrived - self._done >= needed:
            coughs += self._scan_next(last)
        return coughs

    def _scan_next(self, last: bool) -> list[Detection]:
        """The blocks begin a margin before the next segment."""
        rate, margin = self._rate, self._scanner.margin_s * self._rate
        held = np.concatenate(self._blocks) if self._blocks[1:] else self._blocks[0]
        # No more than is needed, so that the result does not depend on the size of the blocks.
        heard = min(self._arrived - self._done, round(self.delay_s * rate))
        size = min(round((_SEGMENT_S + LONGEST_S) * rate), heard)
        samples = padded(held[: margin + heard], 0, 2 * margin + 2 * _SEGMENT_S * rate)
        found = self._scanner.scan_segment(Segment(self._done, size, samples, heard - size))
        self._done += _SEGMENT_S * rate
        self._blocks = [held[_SEGMENT_S * rate :]]
        coughs = without_overlap(found.coughs, self._arrived / rate if last else np.inf)
        return [cough for cough in coughs if cough.start < self._done / rate]
