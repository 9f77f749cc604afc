"""Label Studio's exports of audio regions: JSON, JSON-MIN, CSV and TSV."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from coughnet.audio.folders import has_audio_suffix
from coughnet.common.errors import InputError
from coughnet.common.text import key, tidy
from coughnet.formats.columns import heading, names_partner
from coughnet.formats.labels.documents import parse_json
from coughnet.formats.labels.events import Event, LabelFile, checked, unknown_format
from coughnet.formats.tables import HEADER_WITHIN, records

_REGIONS_IN_CELL = re.compile(r'\[\{[^{}\n]{0,400}"start"+ ?:')
_EXPORT_HEADER = re.compile(r"(?=.*\bannotation_id\b)(?=.*\blead_time\b)")

_UNLABELLED = "has not been annotated. Annotate it, or leave it out"
_NO_REGIONS = "is labelled only as a whole. Mark each cough as a region, or use `prepare folders`"

# A recording's name, and the events of one annotation of it or the reason why there are none.
_Annotation = tuple[str, list[Event] | str]


def is_csv(text: str) -> bool:
    return bool(_EXPORT_HEADER.match(text[:4096]) or _REGIONS_IN_CELL.search(text))


def read_csv(text: str, path: Path) -> LabelFile:
    """A row for each annotation, with its regions as JSON in one cell."""
    head = text[: match.start()] if (match := _REGIONS_IN_CELL.search(text)) else text
    rows = (cells for _, cells in records(text, max(",\t;", key=head.count), path) if any(cells))
    tasks = []
    header: list[str] = []
    for place, cells in enumerate(rows):
        if header:
            values = (parse_json(cell, path) if cell.startswith("[{") else cell for cell in cells)
            tasks.append(dict(zip(header, values, strict=False)))
        elif place < HEADER_WITHIN and sum(map(bool, cells)) > 1:
            header = [cell.lower() for cell in cells]
    return read_json(tasks, path)


def read_json(value: Any, path: Path) -> LabelFile:
    """A list of tasks, or one task or annotation as cloud storage keeps it."""
    try:
        tasks = value if isinstance(value, list) else [value]
        annotations = [each for task in tasks for each in _annotations(task)]
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise unknown_format(path, "holds JSON, but no audio regions from Label Studio") from error
    found = LabelFile(path, {})
    for name, events in annotations:
        if isinstance(events, list) and found.by_file.setdefault(name, events) != events:
            found.unusable[name] = (
                "has several annotations that differ. Keep one, or mark one as the ground truth "
                "and export as JSON"
            )
    for name, reason in annotations:
        if isinstance(reason, str) and name not in found.by_file:
            found.by_file[name], found.unusable[name] = [], reason
    return found


def _annotations(task: dict[str, Any]) -> list[_Annotation]:
    if "result" in task:
        data = task["task"].get("data", {}) if isinstance(task.get("task"), dict) else {}
        task = {"data": data, "annotations": [task]}
    if not isinstance(task.get("data"), dict):
        return [_flat(task)]
    name = _audio_name(task["data"])
    done = task["annotations"] if "annotations" in task else task["completions"]
    done = [each for each in done if not each.get("was_cancelled")]
    done = [each for each in done if each.get("ground_truth")] or done
    return [(name, _results(each["result"])) for each in done] or [(name, _UNLABELLED)]


def _flat(task: dict[str, Any]) -> _Annotation:
    """JSON-MIN and CSV have each labelling control's regions under the control's name."""
    regions = [
        (control, region)
        for control, value in task.items()
        if isinstance(value, list)
        for region in value
        if isinstance(region, dict) and "start" in region
    ]
    name = _audio_name(task)
    if not regions and not (name and "id" in task and "start" not in task):
        raise KeyError("no regions")
    if not regions and task.get("annotation_id", True) in (None, ""):
        return name, _UNLABELLED
    if not regions and any(map(_says_cough, task.values())):
        return name, _NO_REGIONS
    return name, _events(regions)


def _results(results: list[dict[str, Any]]) -> list[Event] | str:
    values = [(each.get("from_name", ""), each.get("value", {})) for each in results]
    regions = [(control, value) for control, value in values if "start" in value]
    if not regions and any(any(map(_says_cough, value.get("choices", []))) for _, value in values):
        return _NO_REGIONS
    return _events(regions)


def _says_cough(choice: Any) -> bool:
    return isinstance(choice, str) and key(choice) in ("cough", "coughs", "coughing")


def _events(regions: Iterable[tuple[str, dict[str, Any]]]) -> list[Event]:
    """A region comes once with its labels, and once more for each choice made about it."""
    spans: dict[tuple[float, float], tuple[list[tuple[str, str]], list[tuple[str, str]]]] = {}
    for control, region in regions:
        span = float(region["start"]), float(region["end"])
        labels, choices = spans.setdefault(span, ([], []))
        for kind, found in (("labels", labels), ("choices", choices)):
            words = region.get(kind, [])
            found += [(word, control) for word in ([words] if isinstance(words, str) else words)]
    events = []
    for span, (labels, choices) in spans.items():
        theirs = [pair for pair in labels + choices if names_partner(pair[1], pair[0])]
        sounds = [pair for pair in labels or choices if pair not in theirs]
        for label, control in sounds or theirs or [("", "")]:
            events.append(checked(*span, label, "partner" if theirs else control))
    return sorted(events)


def _audio_name(data: dict[str, Any]) -> str:
    """The path in a task's audio address, which may be that of an upload or of local storage."""
    texts = {name: value for name, value in data.items() if isinstance(value, str)}
    paths = {
        name: tidy(unquote(value.split("?d=")[-1].split("?")[0])) for name, value in texts.items()
    }
    audible = [name for name, path in paths.items() if has_audio_suffix(path)]
    named = [name for name in paths if heading(name).means("path")]
    best = [name for name in named if name in audible] or audible or named
    return paths[best[0]] if best else ""
