"""The tools' own files: ELAN's .eaf, Praat's TextGrid and Sonic Visualiser's .svl."""

import io
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from coughnet.common.errors import InputError
from coughnet.common.text import tidy
from coughnet.formats.columns import names_partner, says_partner
from coughnet.formats.labels.events import Event, LabelFile, checked_event
from coughnet.formats.manifest import class_of
from coughnet.formats.tables import MOST_ROWS

MOST_DEPTH = 64

# A quoted text, which is left as it is, or a number with an exponent.
_EXPONENT = re.compile(r'"[^"]*"|(?<![\w.])(-?\d+\.?\d*[eE][-+]?\d{1,3})(?!\w)')


def _check_limits(path: Path, depth: int, items: int) -> None:
    if depth > MOST_DEPTH:
        raise InputError(f"{path} is nested more than {MOST_DEPTH} levels deep. Export it again.")
    if items > MOST_ROWS:
        raise InputError(f"{path} has more than {MOST_ROWS:,} elements. Split it.")


def parse_xml(text: str, path: Path) -> Element:
    """The root element of a user's XML, within the limits and without expanding entities."""
    depth = items = 0
    try:
        for event, element in ElementTree.iterparse(io.StringIO(text.lstrip()), ("start", "end")):
            depth += 1 if event == "start" else -1
            items += event == "start"
            _check_limits(path, depth, items)
            root = element
    except DefusedXmlException as error:
        raise InputError(
            f"{path} declares XML entities, which coughnet does not expand. Export it again."
        ) from error
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not whole XML ({error}). Export it again.") from error
    return root


def parse_json(text: str, path: Path) -> Any:
    """The value of a user's JSON, within the limits."""
    try:
        value = json.loads(text)
    except RecursionError:
        _check_limits(path, MOST_DEPTH + 1, 0)
    except ValueError as error:
        raise InputError(f"{path} is not whole JSON ({error}). Export it again.") from error
    level, depth, items = [value], 0, 0
    while level := [each for each in level if isinstance(each, dict | list)]:
        depth, items = depth + 1, items + len(level)
        _check_limits(path, depth, items)
        level = [part for one in level for part in (one.values() if isinstance(one, dict) else one)]
    return value


def read_eaf(root: Element, path: Path) -> LabelFile:
    """The annotations of all an ELAN file's tiers, under the name of each linked media file."""
    try:
        events = _annotations(root)
        by_file = {}
        for media in root.iterfind("HEADER/MEDIA_DESCRIPTOR"):
            # Where the media file was synchronised, the annotations' 0 lies this far into it.
            origin = int(media.get("TIME_ORIGIN", 0))
            name = tidy(unquote(media.get("RELATIVE_MEDIA_URL") or media.get("MEDIA_URL", "")))
            by_file[name] = [_in_seconds(event, origin) for event in events]
        by_file = by_file or {"": [_in_seconds(event, 0) for event in events]}
    except (KeyError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is not a whole ELAN file. Save it again from ELAN.") from error
    return LabelFile(path, by_file, one_recording=True)


def _in_seconds(event: Event, origin: int) -> Event:
    start, end = ((time + origin) / 1000 for time in (event.start, event.end))
    return checked_event(start, end, event.label, event.tier)


def _annotations(root: Element) -> list[Event]:
    """The annotations of all tiers, in milliseconds."""
    times = {
        slot.attrib["TIME_SLOT_ID"]: float(slot.attrib["TIME_VALUE"])
        for slot in root.iterfind("TIME_ORDER/TIME_SLOT[@TIME_VALUE]")
    }
    events: dict[str, Event] = {}
    dependents: dict[str, dict[str, list[Element]]] = {}
    partner_tiers = _partner_tiers(root)
    for tier in root.iterfind("TIER"):
        name = tier.attrib["TIER_ID"]
        owner = "partner" if name in partner_tiers else name
        spans = [
            (each, each.attrib["TIME_SLOT_REF1"], each.attrib["TIME_SLOT_REF2"])
            for each in tier.iterfind("ANNOTATION/ALIGNABLE_ANNOTATION")
        ]
        _spread_unaligned(list(dict.fromkeys(slot for _, *ends in spans for slot in ends)), times)
        for each, first, last in spans:
            event = checked_event(times[first], times[last], _value(each), owner)
            events[each.attrib["ANNOTATION_ID"]] = event
        for each in tier.iterfind("ANNOTATION/REF_ANNOTATION"):
            dependents.setdefault(each.attrib["ANNOTATION_REF"], {}).setdefault(name, []).append(
                each
            )
    found, todo = [], list(events.items())
    while todo:
        at, event = todo.pop()
        tiers = dependents.pop(at, {})
        if any(names_partner(name, _value(each)) for name in tiers for each in tiers[name]):
            event = replace(event, tier="partner")
        parts: list[tuple[str, Event]] = []
        for name, annotations in tiers.items():
            parent = replace(event, tier="partner") if name in partner_tiers else event
            parts += _parts(parent, name, annotations)
        todo += parts
        # An empty annotation may only mark out the stretch that a dependent tier names.
        words = [part.label for _, part in parts if part.label]
        named = class_of(event.tier) == 1 and 0 not in map(class_of, words)
        if event.label or (at in events and (named or not words)):
            found.append(event)
    if dependents:
        raise KeyError("an annotation refers to one that is missing")
    return found


def _partner_tiers(root: Element) -> set[str]:
    """The tiers whose name or participant says partner, and all that depend on them."""
    children: dict[str | None, list[str]] = {}
    todo = []
    for tier in root.iterfind("TIER"):
        name = tier.attrib["TIER_ID"]
        children.setdefault(tier.get("PARENT_REF"), []).append(name)
        if says_partner(name) or says_partner(tier.get("PARTICIPANT", "")):
            todo.append(name)
    found = set()
    while todo:
        found.add(name := todo.pop())
        todo += children.pop(name, [])
    return found


def _value(annotation: Element) -> str:
    return tidy(annotation.findtext("ANNOTATION_VALUE", ""))


def _parts(parent: Event, tier: str, annotations: list[Element]) -> Iterator[tuple[str, Event]]:
    """A dependent tier's annotations, by their ids. They share their parent's time evenly."""
    ends = np.linspace(parent.start, parent.end, len(annotations) + 1).tolist()
    owner = parent.tier if says_partner(parent.tier) else tier
    for each, start, end in zip(annotations, ends, ends[1:], strict=False):
        label = "" if names_partner(tier, _value(each)) else _value(each)
        yield each.attrib["ANNOTATION_ID"], Event(start, end, label, owner)


def _spread_unaligned(slots: list[str], times: dict[str, float]) -> None:
    """Give times to the slots of a subdivision that have none, evenly between those that do."""
    known = [place for place, slot in enumerate(slots) if slot in times]
    if 0 < len(known) < len(slots):
        spread = np.interp(range(len(slots)), known, [times[slots[place]] for place in known])
        times.update(zip(slots, spread.tolist(), strict=True))


def read_textgrid(text: str, path: Path) -> LabelFile:
    """The labelled intervals and points of a TextGrid, in its long or its short form."""
    from praatio.utilities.textgrid_io import parseTextgridStr

    text = re.sub(r"[ \t]+$", "", text, flags=re.MULTILINE) + "\n"
    # Praat writes small times like 6.25e-05, and may call a point's number its time. praatio reads
    # neither.
    text = _EXPONENT.sub(lambda match: f"{Decimal(match[1]):f}" if match[1] else match[0], text)
    text = re.sub(r"(?m)^([ \t]*)time ?=", r"\1number =", text)
    promised = sum(map(int, re.findall(r"(?:intervals|points): size *= *(\d{1,9})", text)))
    promised += sum(map(int, re.findall(r'Tier"\n".*"\n.*\n.*\n(\d{1,9})\n', text)))
    events = []
    try:
        tiers = parseTextgridStr(text, includeEmptyIntervals=True)["tiers"]
        if not tiers or sum(len(tier["entries"]) for tier in tiers) < promised:
            raise ValueError("entries are missing")
        for tier in tiers:
            for *times, label in tier["entries"]:
                start, end = (float(str(times[at]).replace(",", ".")) for at in (0, -1))
                event = checked_event(start, end, label, tier["name"])
                # Empty intervals fill the gaps of a tier, but every point was set by someone.
                if event.label or (len(times) == 1 and class_of(event.tier)):
                    events.append(event)
    except Exception as error:  # praatio raises whatever its string handling runs into.
        raise InputError(f"{path} is not a whole TextGrid. Save it again from Praat.") from error
    return LabelFile(path, {"": events})


def read_layer(root: Element, path: Path) -> LabelFile:
    """The regions or instants of a Sonic Visualiser layer, whose times are in sample frames."""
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
                events.append(
                    checked_event(first / rate, last / rate, point.get("label", ""), tier)
                )
    except (KeyError, ValueError, ArithmeticError) as error:
        raise InputError(
            f"{path} is not a whole layer. Export it again from Sonic Visualiser."
        ) from error
    return LabelFile(path, {"": events})
