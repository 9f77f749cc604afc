"""Patient ids: when two are the same, how checkpoints store them, and which folders are ids."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path

import pandas as pd

from coughnet.common.errors import InputError, examples, suggestion
from coughnet.common.hashing import digest
from coughnet.common.text import key, tidy
from coughnet.formats.dates import dates_in, is_date

_RECORDERS_FOLDER = re.compile(
    r"data\d?|dcim|private|sony|rec_file|mic|line|stereo|multi|[46]ch|mtr|music|audio|sounds?|wav"
    r"|voice|voice[ _]?(recorder|memos|notes)|record(er|ings?)?|folder[ _]?(\d\d|[a-e])"
    r"|dss_fld[a-e]|no name|untitled",
    re.IGNORECASE,
)
_TIME_FOLDER = re.compile(
    r"(week|wk|night|nacht|day|visit|month)[ _-]?\d{1,3}|20\d\d-?W\d\d|20\d\d[-_.]?\d\d[-_.]?\d\d"
    r"[ _T-]\d\d[-_.]?\d\d[-_.]?\d\d|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(uary|ruary|ch|il|e|y|ust|tember|ober|ember)?[ _-]20\d\d",
    re.IGNORECASE,
)
_SITE = "site|ward|group|cohort"
_BATCH_FOLDER = re.compile(
    rf"((sd[ _-]?)?cards?|sd|batch|download|upload|{_SITE}|patients|session|round)"
    r"([ _-]?(\d+|[a-z]))?|20\d\d[-_.](0[1-9]|1[0-2])",
    re.IGNORECASE,
)

_NO_ID = re.compile(r"n_?a|nan|null|none|unknown|missing|")
_SIDES = {
    "train": -1,
    "training": -1,
    "val": 1,
    "valid": 1,
    "validation": 1,
    "test": 2,
    "testing": 2,
}
_SESSION_ENDING = re.compile(
    r"(?:[-_. ]|(?<=\d))(?:night|nacht|day|visit|session|week|take|part)[-_ ]?\d", re.IGNORECASE
)
_ID_THEN_MORE = re.compile(r"(\D*\d[^-_. ]*)[-_. ]")

_log = logging.getLogger(__name__)


def folded(patient: str) -> str:
    """An id without differences of case and spacing, for comparing those of different files."""
    return " ".join(tidy(patient).casefold().split())


def hashed(patient: str) -> str:
    """An id's pseudonym in checkpoints. Whoever can guess the id can confirm it."""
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
    for doubt in doubtful_ids(table["patient"].unique()):
        _log.warning(doubt)


def doubtful_ids(patients: Sequence[str]) -> list[str]:
    """A warning for each way in which these ids may not stand for one person each."""
    doubts = list(_spelled_twice(patients))
    if odd := [f"'{p}'" for p in patients if p and (_NO_ID.fullmatch(key(p)) or key(p) in _SIDES)]:
        doubts.append(
            f"{examples(odd)}: each counts as one patient, but may stand for a missing id or for a "
            "side of a split. Give each person's own id. In `prepare`, --patient-pattern finds it."
        )
    if alike := _of_one_person(patients, _before_session):
        doubts.append(
            f"{examples(alike)} count as separate patients. If they are one person's sessions, "
            "that person is in both training and test, so give them one id."
        )
    return doubts


def side_of_split(name: str) -> int:
    """A number that puts a name like `train` before all others, and one like `test_2` after."""
    return next((_SIDES[word] for word in re.findall("[a-z]+", key(name)) if word in _SIDES), 0)


def _before_session(name: str) -> str:
    """What a name has before a session or a date, as `anna` in `anna_night2`; else nothing."""
    ends = [match.start() for match in _SESSION_ENDING.finditer(name)]
    ends += [
        day.start for day in dates_in(name) if day.readings and not name[: day.start].isalnum()
    ]
    return name[: min(ends, default=0)].rstrip("-_. ")


def _of_one_person(names: Iterable[str], person_of: Callable[[str], str]) -> list[str]:
    """The first of the names that have their person in common."""
    people: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        people.setdefault(folded(person_of(name) or name), []).append(f"'{name}'")
    return next((own for own in people.values() if own[1:]), [])


def require_a_person_each(file_names: Iterable[Path]) -> None:
    """Refuse to take each file for a patient if the names suggest fewer, as `P01_a`, `P01_b` do."""

    def person_of(name: str) -> str:
        numbered = _ID_THEN_MORE.match(name)
        return _before_session(name) or (numbered[1] if numbered else "")

    if alike := _of_one_person((name.stem for name in file_names if not name.parts[1:]), person_of):
        raise InputError(
            f"Each file would count as a patient, but {examples(alike)} look like one person's, "
            "who would then be in both training and test. Say where the id is with "
            "--patient-pattern, such as '^[^_]+'. If each file is another person's, give '.+'."
        )


def warn_of_padding(patients: Iterable[str], others: Sequence[str] = ()) -> None:
    for doubt in _spelled_twice(patients, others):
        _log.warning(doubt)


def _spelled_twice(patients: Iterable[str], others: Sequence[str] = ()) -> Iterator[str]:
    """Name ids like 007, 7 and 7.0, which programs mix up: those like `others`, if given."""

    def unpadded(text: str) -> str:
        return re.sub(r"(?<=\d)[.,]0+$|(?<!\d)0+(?=\d)", "", folded(text))

    firsts = {unpadded(text): text for text in others}
    for text in patients:
        first = (
            firsts.get(unpadded(text), text) if others else firsts.setdefault(unpadded(text), text)
        )
        if folded(first) != folded(text):
            yield (
                f"Patients '{first}' and '{text}' count as two. If they are the same person, spell "
                "them alike."
            )


def require_patients(wanted: Iterable[str], present: Sequence[str], source: object) -> None:
    for patient in wanted:
        if patient not in present:
            raise InputError(f"{source} has no patient '{patient}'. {suggestion(patient, present)}")


def patient_from_path(name: Path) -> str:
    """For a file in a folder of recordings: its patient's subfolder, or else its own name."""
    return tidy(patient_folder(name.parts[:-1]) or (name.parts[0] if name.parts[1:] else name.stem))


def patient_by_pattern(name: Path, pattern: str | None) -> str | None:
    """The id that `--patient-pattern` finds in a file's path, if there is a pattern."""
    if pattern is None:
        return None
    try:
        match = re.search(pattern, tidy(name.as_posix()))
    except re.error as error:
        raise InputError(f"--patient-pattern is not a regular expression ({error}).") from error
    if not match or not match[match.lastindex or 0]:
        raise InputError(f"--patient-pattern finds no id in '{name}'. Try one like '^[^-]+'.")
    return tidy(match[match.lastindex or 0])


def patient_folder(folders: Sequence[str]) -> str | None:
    """The first of some nested folders that names a person, and not a time or a part of a card."""
    named = [folder for at, folder in enumerate(folders) if is_own_folder(folders, at)]
    ids = (folder for folder in named if re.search(r"\d", folder) and not may_name_no_one(folder))
    return next(ids, named[0]) if named and may_name_no_one(named[0]) else next(iter(named), None)


def is_own_folder(folders: Sequence[str], at: int) -> bool:
    """False for one of these nested folders that is named for a time, or that a recorder made."""
    folder = folders[at]
    made = _RECORDERS_FOLDER.fullmatch(folder) and not folder.islower()
    dated = is_date(folder) and (folder.startswith("20") or not folder.isdigit())
    return not (
        made or dated or _TIME_FOLDER.fullmatch(folder) or _in_date(folders, at % len(folders))
    )


def may_name_no_one(folder: str) -> bool:
    """Whether a folder could as well be a card, a batch or a site, like `card1` or `2026-07`."""
    dated = any(day.readings for day in dates_in(folder))
    return bool(dated or _BATCH_FOLDER.fullmatch(folder) or _RECORDERS_FOLDER.fullmatch(folder))


def id_digits(folder: str) -> int:
    """How many digits a folder's name ends in, as an id would; 0 for a year or a batch."""
    if may_name_no_one(folder) or re.fullmatch(r"20\d\d", folder):
        return 0
    return len(folder) - len(folder.rstrip("0123456789"))


def site_of(name: Path, patient: str) -> Path:
    """The folders of a site or a ward above a patient's. Two sites may well use the same ids."""
    above = takewhile(lambda folder: tidy(folder) != patient, name.parts[:-1])
    return Path(*(folder for folder in above if re.match(_SITE, folder, re.IGNORECASE)))


def _in_date(folders: Sequence[str], at: int) -> bool:
    """Whether a folder is one of three like 2026/07/20."""
    threes = (folders[first : first + 3] for first in range(max(at - 2, 0), at + 1))
    return any(re.fullmatch(r"20\d\d/\d\d/\d\d", t) and is_date(t) for t in map("/".join, threes))
