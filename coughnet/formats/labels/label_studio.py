"""Label Studio's exports of audio regions: JSON, JSON-MIN, CSV and TSV."""

import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from coughnet.audio.folders import has_audio_suffix
from coughnet.common.errors import InputError
from coughnet.common.text import key, tidy
from coughnet.formats.columns import heading, names_partner
from coughnet.formats.labels.documents import parse_json
from coughnet.formats.labels.events import Event, LabelFile, checked_event, unknown_format
from coughnet.formats.tables import clean_cell, records

_REGIONS_IN_CELL = re.compile(r'\[\{[^{}\n]{0,400}"start"+ ?:')
_EXPORT_HEADER = re.compile(r"(?=.*\bannotation_id\b)(?=.*\blead_time\b)")

_UNLABELLED = "has not been annotated. Annotate it, or leave it out"
_NO_REGIONS = "is labelled only as a whole. Mark each cough as a region, or use `prepare folders`"
_IN_FRAMES = "is labelled in frames of video. Mark each cough as a region of the audio"
_LOOSE_CHOICES = (
    "has the choice '{}', and only the full JSON export says which region it is about. Export the "
    "project as JSON"
)
_COUGH = re.compile(r"((wet|dry|has|with|contains)_)?cough(s|ing)?(_present)?")
_REMARKS = ("choices", "taxonomy", "text")

# A recording's name, and the events of one annotation of it or the reason why there are none.
_Annotation = tuple[str, list[Event] | str]


def is_csv(text: str) -> bool:
    return bool(_EXPORT_HEADER.match(text[:4096]) or _REGIONS_IN_CELL.search(text))


def read_csv(text: str, path: Path) -> LabelFile:
    """Read the CSV or TSV export: a row for each annotation, with its regions as JSON in a cell."""
    head = text[: match.start()] if (match := _REGIONS_IN_CELL.search(text)) else text
    delimiter = max(",\t;", key=head.count)
    filled = (row for row in records(text, delimiter, path) if sum(map(bool, row[1])) > 1)
    if (first := next(filled, None)) is None:
        raise unknown_format(path, "holds JSON, but no audio regions from Label Studio")
    line, header = first
    try:  # The regions of a night are longer than the csv module lets a cell be.
        table = pd.read_csv(
            io.StringIO(text.split("\n", line - 1)[-1]),
            sep=delimiter,
            usecols=range(len(header)),
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        raise InputError(
            f"{path} is cut off or has a stray quotation mark. Export it again."
        ) from error
    tasks = [
        {name.lower(): _cell_value(cell, path) for name, cell in zip(header, cells, strict=True)}
        for cells in table.map(clean_cell).to_numpy()
        if any(cells)
    ]
    return read_json(tasks, path)


def _cell_value(cell: str, path: Path) -> Any:
    is_json = cell.startswith(("[{", '["', '{"')) and cell.endswith(("]", "}"))
    return parse_json(cell, path) if is_json else cell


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
        if isinstance(events, list) and _differ(found.by_file.setdefault(name, events), events):
            found.unusable[name] = (
                "has several annotations that differ. Keep one, or mark one as the ground truth "
                "and export as JSON"
            )
    for name, reason in annotations:
        if isinstance(reason, str) and name not in found.by_file:
            found.by_file[name], found.unusable[name] = [], reason
    return found


def _differ(*annotations: list[Event]) -> bool:
    first, second = ({(event, event.tier) for event in events} for events in annotations)
    return first != second


def _annotations(task: dict[str, Any]) -> list[_Annotation]:
    """A task's finished annotations, or only its ground truth if it has one."""
    if "result" in task:
        data = task["task"].get("data", {}) if isinstance(task.get("task"), dict) else {}
        task = {"data": data, "annotations": [task]}
    if not isinstance(task.get("data"), dict):
        return [_flat_annotation(task)]
    name = _audio_name(task["data"])
    done = task["annotations"] if "annotations" in task else task["completions"]
    done = [each for each in done if not (each.get("was_cancelled") or each.get("skipped"))]
    done = [each for each in done if each.get("ground_truth")] or done
    return [(name, _result_events(each["result"] or [])) for each in done] or [(name, _UNLABELLED)]


def _flat_annotation(task: dict[str, Any]) -> _Annotation:
    """A task of JSON-MIN or CSV, which has each control's regions under the control's name."""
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
    lists = [value for value in task.values() if isinstance(value, list)]
    if any(isinstance(each, dict) and "ranges" in each for value in lists for each in value):
        return name, _IN_FRAMES
    # These exports write a single choice about a region as a bare word, without the region's times.
    loose = [(control, word) for control, value in task.items() for word in _words(value)]
    if not regions:
        return name, _NO_REGIONS if any(_says_cough(*pair) for pair in loose) else []
    events = _events(regions)
    coughless = not any(_says_cough("", event.label) for event in events)
    for control, word in loose:
        listed = isinstance(task[control], list)
        if names_partner(control, word) or (listed and coughless and _says_cough(control, word)):
            return name, _LOOSE_CHOICES.format(word)
    return name, events


def _words(value: Any) -> Iterator[str]:
    """The words in a value, but for those that belong to a region."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for each in value:
            yield from _words(each)
    elif isinstance(value, dict) and "start" not in value:
        yield from _words([value.get(kind) for kind in _REMARKS])


def _result_events(results: list[dict[str, Any]]) -> list[Event] | str:
    values = [(each.get("from_name", ""), each.get("value", {})) for each in results]
    regions = [(control, value) for control, value in values if "start" in value]
    if any("ranges" in value for _, value in values):
        return _IN_FRAMES
    if not regions and any(_says_cough(at, word) for at, value in values for word in _words(value)):
        return _NO_REGIONS
    return _events(regions)


def _says_cough(control: str, word: str) -> bool:
    return bool(_COUGH.fullmatch(key(control if key(word) in ("yes", "true") else word)))


def _events(regions: Iterable[tuple[str, dict[str, Any]]]) -> list[Event]:
    """The events of regions. Each comes once with its labels, and again for each choice on it."""
    spans: dict[tuple[float, float], tuple[list[tuple[str, str]], list[tuple[str, str]]]] = {}
    for control, region in regions:
        span = float(region["start"]), float(region["end"])
        labels, choices = spans.setdefault(span, ([], []))
        labels += [(word, control) for word in _words(region.get("labels"))]
        choices += [(word, control) for kind in _REMARKS for word in _words(region.get(kind))]
    events = []
    for span, (labels, choices) in spans.items():
        partner_words = [pair for pair in labels + choices if names_partner(pair[1], pair[0])]
        sounds = [pair for pair in labels or choices if pair not in partner_words]
        if not any("cough" in key(word) for word, _ in sounds):  # The label may say only who.
            coughs = [(word, at) for word, at in choices if _says_cough("", word)]
            sounds = coughs[:1] or sounds
        for label, control in sounds or partner_words or [("", "")]:
            events.append(checked_event(*span, label, "partner" if partner_words else control))
    return sorted(events)


def _audio_name(data: dict[str, Any]) -> str:
    """The path in a task's audio address, which may be that of an upload or of local storage."""
    texts = {name: value for name, value in data.items() if isinstance(value, str)}
    paths = {
        name: tidy(unquote(re.split(r"\?(?:d|filepath)=", value)[-1].split("?")[0]))
        for name, value in texts.items()
    }
    audible = [name for name, path in paths.items() if has_audio_suffix(path)]
    named = [name for name in paths if heading(name).means("path")]
    best = [name for name in named if name in audible] or audible or named
    return paths[best[0]] if best else ""
