"""Write a model as one ONNX file, which is checked against torch before it is kept."""

import copy
import json
import logging
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from coughnet.audio.windows import padded
from coughnet.common.errors import InputError, first_line, import_extra
from coughnet.common.files import atomic
from coughnet.detection import steps
from coughnet.detection.scan import Scanner
from coughnet.metrics.events import match_onsets, spans_of
from coughnet.models.base import CoughModel
from coughnet.models.exported import VERSION, ExportedModel
from coughnet.models.frames import FrameDetector
from coughnet.simulation.takes import synthetic_takes

TOLERANCE = 1e-4
LEAST_AGREEMENT = 0.95
"""The event F1 of an int8 file's coughs against the model's own, under which it is not kept."""


class _SnippetGraph(nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, waveform: Tensor) -> Any:
        return self.model.calibrated(self.model.frontend(waveform)).sigmoid()


class _DetectorGraph(_SnippetGraph):
    def forward(self, waveform: Tensor) -> Any:
        logits = self.model.frame_logits(self.model.frontend(waveform))
        slope, offset = self.model.calibration
        return (self.model.snippet_logit(logits) * slope + offset).sigmoid(), logits


class _OnnxGru(nn.Module):
    """A GRU as ONNX's own operator, since torch's exporter fails on one of any length."""

    def __init__(self, gru: nn.GRU) -> None:
        super().__init__()
        self.gru, self.suffixes = gru, ("", "_reverse")[: 1 + gru.bidirectional]

    def _stacked(self, name: str) -> Tensor:
        """Both directions' weights, with the first two gates in ONNX's order."""
        gates = (getattr(self.gru, name + suffix).chunk(3) for suffix in self.suffixes)
        return torch.stack([torch.cat([update, reset, new]) for reset, update, new in gates])

    def forward(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        gru, states, sides = self.gru, [], len(self.suffixes)
        options: dict[str, Any] = {"hidden_size": gru.hidden_size, "linear_before_reset": 1}
        options["direction"] = "bidirectional" if gru.bidirectional else "forward"
        steps = steps.transpose(0, 1) if gru.batch_first else steps
        for layer in range(gru.num_layers):
            inputs = [steps, *(self._stacked(f"weight_{x}_l{layer}") for x in ("ih", "hh"))]
            if gru.bias:
                inputs += [
                    torch.cat([self._stacked(f"bias_{x}_l{layer}") for x in ("ih", "hh")], 1)
                ]
            shape = sides, steps.shape[1], gru.hidden_size
            outputs, state = torch.onnx.ops.symbolic_multi_out(
                "GRU",
                inputs,
                options,
                dtypes=[steps.dtype] * 2,
                shapes=[(steps.shape[0], *shape), shape],
            )
            steps = outputs.transpose(1, 2).flatten(2)
            states.append(state)
        return steps.transpose(0, 1) if gru.batch_first else steps, torch.cat(states)


def export_onnx(
    model: CoughModel, path: Path, source_sha256: str = "", int8: bool = False
) -> float:
    """Write the file, and return the largest difference from torch's scores on test sounds.

    Args:
        source_sha256: That of the model's checkpoint, for the file's metadata.
        int8: Keep the convolutions' weights in eight bits.
    """
    if not model.exportable:
        raise InputError(f"The {model.name} model has no ONNX form. Export a network or the svm.")
    sounds = _test_sounds(model)
    proto = _graph(model.eval(), torch.from_numpy(sounds))
    for name, value in (_metadata(model) | {"checkpoint_sha256": source_sha256}).items():
        proto.metadata_props.add(key=name, value=json.dumps(value))
    if int8:
        _quantise(proto.graph)
    with atomic(path) as scratch:
        scratch.write_bytes(proto.SerializeToString())
        exported = ExportedModel(scratch)
        difference = _difference(model, exported, sounds)
        if int8 and (agreement := _agreement(model, exported, sounds)) < LEAST_AGREEMENT:
            raise InputError(
                f"With --int8, the model finds other coughs in test sounds (event F1 "
                f"{agreement:.2f}), so it was not written. Export it without."
            )
        if not int8 and not difference <= TOLERANCE:
            raise InputError(
                f"The exported model differs from torch by {difference:.2g}, so it was not "
                "written. Upgrade onnxruntime and onnxscript."
            )
    return difference


def _test_sounds(model: CoughModel) -> np.ndarray:
    """Snippets of silence, and of synthetic coughs and other sounds over faint noise."""
    samples, rng = model.frontend.samples, np.random.default_rng(0)
    takes = [take for kind in synthetic_takes(3, model.frontend.sample_rate, 0) for take in kind]
    sounds = [0.03 * padded(t.samples, 0, samples) + rng.normal(0, 1e-3, samples) for t in takes]
    return np.stack([np.zeros(samples), *sounds], dtype=np.float32)


def _graph(model: CoughModel, sounds: Tensor) -> Any:
    import_extra("onnxscript", "onnx")
    graph, outputs, free = _SnippetGraph(model), ["probability"], {0: torch.export.Dim.DYNAMIC}
    if isinstance(model, FrameDetector):
        _ = model.step_grid  # It is worked out on first use, which cannot be traced.
        graph, outputs = _DetectorGraph(copy.deepcopy(model)), ["probability", "logits"]
        for name, layer in list(graph.named_modules()):
            if isinstance(layer, nn.GRU):
                graph.set_submodule(name, _OnnxGru(layer))
        sounds, free = sounds[:6].reshape(2, -1), free | {1: torch.export.Dim.DYNAMIC}
    exporter_log = logging.getLogger("torch.onnx")
    level = exporter_log.level
    exporter_log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program: Any = torch.onnx.export(
                graph.eval(),
                (sounds,),
                input_names=["waveform"],
                output_names=outputs,
                dynamic_shapes=(free,),
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        reason = first_line(error.__cause__ or error)
        raise InputError(
            f"The {model.name} model has no ONNX form: {reason}. Use only operations that torch "
            "can export, with no branch that depends on the audio or its length."
        ) from error
    finally:
        exporter_log.setLevel(level)
    proto = program.model_proto
    for node in proto.graph.node:  # The exporter notes source paths of this machine there.
        del node.metadata_props[:]
    return proto


def _metadata(model: CoughModel) -> dict[str, Any]:
    card = model.card
    metadata = {
        "format_version": VERSION,
        "model": model.name,
        "sample_rate": model.frontend.sample_rate,
        "snippet_samples": model.frontend.samples,
        "operating_point": card.operating_point,
        "operating_points": card.operating_points,
        "trained_on": card.trained_on,
        "training_data": card.training_data,
    }
    if isinstance(model, FrameDetector):
        finder = model.step_finder()
        metadata["steps"] = {
            "step_s": finder.grid.step_s,
            "skipped_steps": finder.grid.skipped,
            "apart_s": steps.APART_S,
            "following_s": steps.FOLLOWING_S,
            "cough_s": [steps.SHORTEST_S, steps.LONGEST_S],
            "calibration": finder.calibration,
            "reach_s": finder.reach_s,
            "window_s": finder.window_s,
            "shortest_s": finder.shortest_s,
            "grid": asdict(finder.grid),
        }
    return metadata


def _quantise(graph: Any) -> None:
    """Store each convolution's weights as int8, with a scale for each filter.

    The arithmetic stays in float32, since quantising the activations ruins the scores. Filters of
    one input channel stay too: they are the spectrogram's, or the few of a first layer.
    """
    onnx = import_extra("onnx", "onnx")
    names = {node.input[1] for node in graph.node if node.op_type == "Conv"}
    for stored in [each for each in graph.initializer if each.name in names and each.dims[1] > 1]:
        name, weights = stored.name, onnx.numpy_helper.to_array(stored)
        scale = np.abs(weights).max(tuple(range(1, weights.ndim)), keepdims=True) / 127 + 1e-20
        parts = {f"{name}_int8": np.round(weights / scale).astype(np.int8), f"{name}_scale": scale}
        graph.initializer.remove(stored)
        graph.initializer.extend(onnx.numpy_helper.from_array(x, key) for key, x in parts.items())
        make, to = onnx.helper.make_node, onnx.TensorProto.FLOAT
        graph.node.insert(0, make("Mul", [f"{name}_float", f"{name}_scale"], [name]))
        graph.node.insert(0, make("Cast", [f"{name}_int8"], [f"{name}_float"], to=to))


def _difference(model: CoughModel, exported: ExportedModel, sounds: np.ndarray) -> float:
    """Between the probabilities of snippets, and of a detector's steps in audio of odd lengths."""
    pairs = [(model.score(sounds), exported.score(sounds))]
    if isinstance(model, FrameDetector):
        for snippets in (1.37, 4.11):
            audio = sounds[1:].reshape(1, -1)[:, : round(snippets * sounds.shape[1])]
            logits = model.step_finder().logits(audio), exported.step_logits(audio)
            pairs.append((steps.to_probabilities(logits[0]), steps.to_probabilities(logits[1])))
    return max(float(np.abs(own - other).max()) for own, other in pairs)


def _agreement(model: CoughModel, exported: ExportedModel, sounds: np.ndarray) -> float:
    """The event F1 between the coughs that the two find in the sounds, played one after another."""
    _, threshold = model.card.threshold()
    own, other = (
        spans_of(Scanner(each.finder(), threshold).scan([sounds[1:].ravel()]).coughs)
        for each in (model, exported)
    )
    both = len(own) + len(other)
    return 2 * len(match_onsets(own, other, 0.1)) / both if both else 1.0
