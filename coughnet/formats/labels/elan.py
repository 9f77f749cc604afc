"""ELAN's own files (.eaf). Its tab-delimited export is a table, which `rows` reads."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element

import numpy as np

from coughnet.common.errors import InputError
from coughnet.common.text import tidy
from coughnet.formats.columns import names_partner, says_partner
from coughnet.formats.labels.events import Event, LabelFile, checked
from coughnet.formats.manifest import class_of


def read_eaf(root: Element, path: Path) -> LabelFile:
    """The annotations of all tiers, under the name of each linked media file."""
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
    return checked(start, end, event.label, event.tier)


def _annotations(root: Element) -> list[Event]:
    """The annotations of all tiers, in milliseconds."""
    times = {
        slot.attrib["TIME_SLOT_ID"]: float(slot.attrib["TIME_VALUE"])
        for slot in root.iterfind("TIME_ORDER/TIME_SLOT[@TIME_VALUE]")
    }
    events: dict[str, Event] = {}
    dependents: dict[str, dict[str, list[Element]]] = {}
    theirs = _partner_tiers(root)
    for tier in root.iterfind("TIER"):
        name = tier.attrib["TIER_ID"]
        owner = "partner" if name in theirs else name
        spans = [
            (each, each.attrib["TIME_SLOT_REF1"], each.attrib["TIME_SLOT_REF2"])
            for each in tier.iterfind("ANNOTATION/ALIGNABLE_ANNOTATION")
        ]
        _spread_unaligned(list(dict.fromkeys(slot for _, *ends in spans for slot in ends)), times)
        for each, first, last in spans:
            event = checked(times[first], times[last], _value(each), owner)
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
            parent = replace(event, tier="partner") if name in theirs else event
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
