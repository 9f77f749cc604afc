"""Parse users' XML and JSON within limits, and without expanding entities."""

import io
import json
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException, ElementTree

from coughnet.common.errors import InputError
from coughnet.formats.tables import MOST_ROWS

MOST_DEPTH = 64


def _check(path: Path, depth: int, items: int) -> None:
    if depth > MOST_DEPTH:
        raise InputError(f"{path} is nested more than {MOST_DEPTH} levels deep. Export it again.")
    if items > MOST_ROWS:
        raise InputError(f"{path} has more than {MOST_ROWS:,} elements. Split it.")


def parse_xml(text: str, path: Path) -> Element:
    """The root element."""
    depth = items = 0
    try:
        for event, element in ElementTree.iterparse(io.StringIO(text.lstrip()), ("start", "end")):
            depth += 1 if event == "start" else -1
            items += event == "start"
            _check(path, depth, items)
            root = element
    except DefusedXmlException as error:
        raise InputError(
            f"{path} declares XML entities, which coughnet does not expand. Export it again."
        ) from error
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not whole XML ({error}). Export it again.") from error
    return root


def parse_json(text: str, path: Path) -> Any:
    """The value."""
    try:
        value = json.loads(text)
    except RecursionError:
        _check(path, MOST_DEPTH + 1, 0)
    except ValueError as error:
        raise InputError(f"{path} is not whole JSON ({error}). Export it again.") from error
    level, depth, items = [value], 0, 0
    while level := [each for each in level if isinstance(each, dict | list)]:
        depth, items = depth + 1, items + len(level)
        _check(path, depth, items)
        level = [part for one in level for part in (one.values() if isinstance(one, dict) else one)]
    return value
