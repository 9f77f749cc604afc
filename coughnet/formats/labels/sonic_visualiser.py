"""Sonic Visualiser's layer files (.svl). Its CSV export is a table, which `rows` reads."""

from pathlib import Path
from xml.etree.ElementTree import Element

from coughnet.common.errors import InputError
from coughnet.formats.labels.events import LabelFile, checked


def read_layer(root: Element, path: Path) -> LabelFile:
    """The regions or time instants of a layer, whose times are in sample frames."""
    events = []
    try:
        models = {model.get("dataset"): model for model in root.iterfind("data/model")}
        names = {layer.get("model"): layer.get("presentationName") for layer in root.iter("layer")}
        for dataset in root.iterfind("data/dataset"):
            model = models[dataset.attrib["id"]]
            rate = float(model.attrib["sampleRate"])
            tier = names.get(model.get("id")) or model.get("name", "")
            for point in dataset.iterfind("point"):
                first = int(point.attrib["frame"])
                last = first + int(point.get("duration", 0))
                events.append(checked(first / rate, last / rate, point.get("label", ""), tier))
    except (KeyError, ValueError, ArithmeticError) as error:
        raise InputError(
            f"{path} is not a whole layer. Export it again from Sonic Visualiser."
        ) from error
    return LabelFile(path, {"": events})
