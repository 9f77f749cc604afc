"""Praat TextGrids, in the long and the short form."""

import re
from decimal import Decimal
from pathlib import Path

from coughnet.common.errors import InputError
from coughnet.formats.labels.events import LabelFile, checked
from coughnet.formats.manifest import class_of

# A quoted text, which is left as it is, or a number with an exponent.
_EXPONENT = re.compile(r'"[^"]*"|(?<![\w.])(-?\d+\.?\d*[eE][-+]?\d{1,3})(?!\w)')


def read_textgrid(text: str, path: Path) -> LabelFile:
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
                event = checked(start, end, label, tier["name"])
                # Empty intervals fill the gaps of a tier, but every point was set by someone.
                if event.label or (len(times) == 1 and class_of(event.tier)):
                    events.append(event)
    except Exception as error:  # praatio raises whatever its string handling runs into.
        raise InputError(f"{path} is not a whole TextGrid. Save it again from Praat.") from error
    return LabelFile(path, {"": events})
