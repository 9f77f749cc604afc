"""Run a file that `export` wrote, through onnxruntime and without torch or pandas."""

import functools
import json
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from coughnet.common.errors import InputError, import_extra
from coughnet.common.text import read_bytes
from coughnet.detection.scan import Finder
from coughnet.detection.snippets import snippet_finder
from coughnet.detection.steps import StepFinder
from coughnet.features.grid import StepGrid
from coughnet.metrics.operating import named_threshold

if TYPE_CHECKING:
    from coughnet.models.card import Card

VERSION = 2
"""Files of version 1 state no version. They score single snippets, and name no patients."""

_SCORED_AT_ONCE = 128


def has_runtime() -> bool:
    """Whether onnxruntime is installed, which it cannot be on a Python that is too new for it."""
    return find_spec("onnxruntime") is not None


class ExportedModel:
    """Counts as the `CoughModel` does that it was exported from.

    Attributes:
        metadata: What docs/deployment.md lists.
    """

    def __init__(self, path: Path) -> None:
        onnxruntime = import_extra("onnxruntime", "onnx")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # The callers share a recording's segments among threads.
        options.enable_mem_pattern = False  # It would keep a plan for every length that it meets.
        options.log_severity_level = 3
        data = read_bytes(path)
        try:
            self._session = onnxruntime.InferenceSession(data, options, ["CPUExecutionProvider"])
            stored = self._session.get_modelmeta().custom_metadata_map
            self.metadata = {name: json.loads(value) for name, value in stored.items()}
            self.sample_rate: int = self.metadata["sample_rate"]
        except Exception as error:  # onnxruntime's errors have no common class.
            raise InputError(
                f"{path} is damaged, or was not written by `coughnet export`. Export it again."
            ) from error
        if self.metadata.get("format_version", 1) > VERSION:
            raise InputError(f"{path} was written by a newer coughnet. Upgrade to open it.")
        self.name: str = self.metadata.get("model", "exported")

    def threshold(self, choice: str | float | None = None) -> tuple[str, float]:
        """As `Card.threshold`."""
        default = self.metadata["operating_point"]
        return named_threshold(self.metadata["operating_points"], default, choice)

    @functools.cached_property
    def card(self) -> "Card":
        """The thresholds and the training patients' hashed ids. This needs pandas."""
        from coughnet.models.card import Card

        points, default = self.metadata["operating_points"], self.metadata["operating_point"]
        ids, data = self.metadata.get("trained_on", []), self.metadata.get("training_data")
        return Card(points, default, ids, training_data=data or "unknown")

    def finder(self, method: str = "model") -> Finder:
        """As `CoughModel.finder`."""
        if method == "model" and (steps := self.metadata.get("steps")):
            sizes = (steps[name] for name in ("reach_s", "window_s", "shortest_s", "calibration"))
            return StepFinder(self.step_logits, StepGrid(**steps["grid"]), *sizes)
        samples = self.metadata.get("snippet_samples") or self._session.get_inputs()[0].shape[1]
        return snippet_finder(method, self.sample_rate, samples / self.sample_rate, self.score)

    def score(self, waveforms: np.ndarray) -> np.ndarray:
        """Cough probabilities for snippets `(batch, samples)`."""
        batches = np.split(waveforms, range(_SCORED_AT_ONCE, len(waveforms), _SCORED_AT_ONCE))
        return np.concatenate([self._run("probability", x) for x in batches], dtype=np.float64)

    def step_logits(self, waveforms: np.ndarray) -> np.ndarray:
        """A frame detector's logits `(batch, steps, 2)`, for waveforms of any length."""
        return self._run("logits", waveforms)

    def _run(self, output: str, waveforms: np.ndarray) -> np.ndarray:
        return self._session.run([output], {"waveform": np.asarray(waveforms, np.float32)})[0]
