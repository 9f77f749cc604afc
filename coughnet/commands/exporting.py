"""`export`."""

import logging

from coughnet.commands import Result
from coughnet.common.files import StrPath, refuse_to_replace
from coughnet.common.hashing import file_sha256
from coughnet.models.paths import checkpoint_path

_log = logging.getLogger(__name__)


def export(
    checkpoint: StrPath | None = None,
    *,
    out: StrPath = "model.onnx",
    int8: bool = False,
    overwrite: bool = False,
) -> Result:
    """Save a model as one ONNX file, which counts coughs without PyTorch.

    Args:
        checkpoint: A model.ckpt; by default the shipped detector.
        out: The file to write.
        int8: Keep the convolutions' weights in eight bits, which makes the file smaller.
        overwrite: Replace that file.
    """
    path = refuse_to_replace(out, ".onnx", overwrite)

    from coughnet.models.checkpoint import load_model
    from coughnet.models.export import export_onnx

    model = load_model(source := checkpoint_path(checkpoint))
    difference = export_onnx(model, path, file_sha256(source), int8)
    if model.card.speakers:
        _log.warning(
            "The exported file cannot tell the patient's coughs from the partner's, so it counts "
            "both. To leave the partner's out, count with the checkpoint."
        )
    rate = model.frontend.sample_rate
    message = (
        f"Wrote {path}, which takes audio at {rate} Hz. Its scores differ from torch's by at most "
        f"{difference:.1g} on test sounds."
    )
    return Result(path, {"sample_rate": rate, "difference": difference}, message)
