"""One ONNX file from waveform to probability, checked against torch before it is kept."""

import json
import logging
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from coughnet.audio.windows import padded
from coughnet.common.errors import InputError, first_line, import_extra
from coughnet.common.files import atomic
from coughnet.models.base import CoughModel
from coughnet.simulation.takes import synthetic_takes

TOLERANCE = 1e-4


class _Whole(nn.Module):
    def __init__(self, model: CoughModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, waveform: Tensor) -> Tensor:
        return self.model.calibrated(self.model.frontend(waveform)).sigmoid()


def export_onnx(model: CoughModel, path: Path) -> float:
    """Write the file, and return the largest difference from torch on a set of test sounds."""
    if not model.exportable:
        raise InputError(f"The {model.name} model has no ONNX form. Export a network or the svm.")
    import_extra("onnxscript", "onnx")
    runtime = import_extra("onnxruntime", "onnx")
    rate, samples = model.frontend.sample_rate, model.frontend.samples
    rng = np.random.default_rng(0)
    takes = [take for kind in synthetic_takes(1, rate, 0) for take in kind[::3]]
    sounds = [0.03 * padded(t.samples, 0, samples) + rng.normal(0, 1e-3, samples) for t in takes]
    waveforms = torch.tensor(np.stack([np.zeros(samples), *sounds]), dtype=torch.float32)
    expected = model.score(waveforms)
    exporter_log = logging.getLogger("torch.onnx")
    level = exporter_log.level
    exporter_log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                _Whole(model).eval(),
                (waveforms,),
                input_names=["waveform"],
                output_names=["probability"],
                dynamic_shapes=({0: torch.export.Dim("batch")},),
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        reason = first_line(error.__cause__ or error)
        raise InputError(
            f"The {model.name} model has no ONNX form: {reason}. Use only operations that torch "
            "can export, with no branch that depends on the audio."
        ) from error
    finally:
        exporter_log.setLevel(level)
    assert program is not None
    proto = program.model_proto
    for node in proto.graph.node:  # The exporter notes source paths of this machine there.
        del node.metadata_props[:]
    facts = {"sample_rate": rate, "operating_point": model.card.operating_point}
    for name, value in (facts | {"operating_points": model.card.operating_points}).items():
        proto.metadata_props.add(key=name, value=json.dumps(value))
    data = proto.SerializeToString()
    session = runtime.InferenceSession(data, providers=["CPUExecutionProvider"])
    (exported,) = session.run(None, {"waveform": waveforms.numpy()})
    difference = float(np.abs(exported - expected).max())
    if not difference <= TOLERANCE:
        raise InputError(
            f"The exported model differs from torch by {difference:.2g}, so it was not written. "
            "Upgrade onnxruntime and onnxscript."
        )
    with atomic(path) as scratch:
        scratch.write_bytes(data)
    return difference
