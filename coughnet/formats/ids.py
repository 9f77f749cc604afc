"""Patient ids: when two are the same, and how a checkpoint remembers them."""

import logging
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from coughnet.common.errors import InputError, suggestion
from coughnet.common.files import digest
from coughnet.common.text import tidy

_log = logging.getLogger(__name__)


def folded(patient: str) -> str:
    """The form in which ids from different files are compared."""
    return " ".join(tidy(patient).casefold().split())


def hashed(patient: str) -> str:
    """A pseudonym. Whoever can guess an id can confirm it, so it is no anonymisation."""
    return digest("patient", folded(patient))[:12]


def check_ids(table: pd.DataFrame, problems: dict[int, str]) -> None:
    """Find empty ids, and spellings that would silently split a patient or a session in two."""
    empty = table.index[table["patient"] == ""]
    problems.update(dict.fromkeys(empty, "patient is empty; give every row an id"))
    for columns in (["patient"], ["patient", "session"]):
        if columns[-1] not in table:
            continue
        seen: dict[tuple[str, ...], str] = {}
        for row, *owner, text in table[columns].drop_duplicates().itertuples():
            if (first := seen.setdefault((*owner, folded(text)), text)) != text:
                problems[row] = (
                    f"{columns[-1]} '{text}' differs from '{first}' only in case or spacing; "
                    "spell them alike if they are the same, and rename one if they are not"
                )
    unpadded: dict[str, str] = {}
    for text in table["patient"].unique():
        first = unpadded.setdefault(re.sub(r"(?<!\d)0+(?=\d)", "", text), text)
        if first != text:
            _log.warning(
                "Patients '%s' and '%s' count as two. If they are the same person, spell them "
                "alike.",
                *(first, text),
            )


def require_patients(wanted: Iterable[str], present: Sequence[str], source: object) -> None:
    for patient in wanted:
        if patient not in present:
            raise InputError(f"{source} has no patient '{patient}'. {suggestion(patient, present)}")


def patient_from_path(name: Path) -> str:
    """For a file in a folder of recordings: its top subfolder, or else its own name."""
    return tidy(name.parts[0] if name.parts[1:] else name.stem)
