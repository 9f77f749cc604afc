"""`export`."""

from coughnet.commands import Result
from coughnet.common.files import StrPath, refuse_to_replace


def export(
    checkpoint: StrPath | None = None, *, out: StrPath = "model.onnx", overwrite: bool = False
) -> Result:
    """Save a model as one ONNX file, which turns a snippet's audio into its cough score.

    Args:
        checkpoint: A model.ckpt; by default the shipped detector.
        out: The file to write.
        overwrite: Replace that file.
    """
    path = refuse_to_replace(out, ".onnx", overwrite)

    from coughnet.models.checkpoint import load_model
    from coughnet.models.export import export_onnx

    model = load_model(checkpoint)
    difference, frontend = export_onnx(model, path), model.frontend
    message = (
        f"Wrote {path}: waveform (batch, {frontend.samples}) at {frontend.sample_rate} Hz to "
        f"probability (batch). It differs from torch by at most {difference:.1g} on test sounds."
    )
    return Result(path, {"sample_rate": frontend.sample_rate, "difference": difference}, message)
