"""Work out which column of a label table holds what: from its header, or else from its cells."""

import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

from coughnet.audio.folders import has_audio_suffix
from coughnet.common.errors import InputError
from coughnet.common.text import key, number
from coughnet.formats.columns import Heading, heading, names_partner, says_partner
from coughnet.formats.tables import Row
from coughnet.formats.times import seconds

_LABEL_NAMES = ("event_label", "label", "annotation", "class", "type", "sound", "species", "tags")
_MORE_LABEL_NAMES = ("labels", "event", "event_type", "category", "text", "tag", "name")
_FILE_NAMES = ("begin_path", "begin_file", "filename", "file", "path", "audio_filename")
_NO_LABEL = re.compile(
    r"selection|view|channel|value|id|index|(begin|end)_.*|.*_(s|hz|db|db_fs|u|bits)"
)
_ELAN_TIME = re.compile(r" - (hh:mm:ss\.ms|ss\.msec|msec|PAL|PAL-50|NTSC)$", re.IGNORECASE)
_TIME_LIKE = re.compile(r"\d+(:\d+){1,3}([.,]\d+)?")
_ROUNDING_S = 0.0025

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layout:
    """The places of a row's cells. With neither an end nor a duration, the event is a point.

    Attributes:
        labels: The label's place; several where each column is a tier, as ELAN can export them.
        file_offset: Raven's start within the file, where `start` runs on over several files.
        tiers: Cells that name the tier or the speaker.
        file_or_tier: The cells of `file` have no extension, and could also be names of tiers.
    """

    start: int
    end: int | None = None
    duration: int | None = None
    labels: tuple[int, ...] = ()
    file: int | None = None
    file_offset: int | None = None
    tiers: tuple[int, ...] = ()
    header: tuple[str, ...] = ()
    column_per_tier: bool = False
    file_or_tier: bool = False

    def heading(self, place: int) -> Heading:
        return heading(self.header[place] if self.header else "")

    def words(self, cells: list[str]) -> list[tuple[str, str]]:
        """The label and the tier of each event in a row."""
        labels = {place: cells[place] for place in self.labels if cells[place : place + 1]}
        tiers = [cells[place] for place in self.tiers if place < len(cells)]
        others = [
            pair
            for at, pair in enumerate(zip(self.header, cells, strict=False))
            if at not in labels
        ]
        if any(map(says_partner, tiers)) or any(names_partner(*pair) for pair in others):
            tiers = ["partner"]
        if not self.column_per_tier:
            return [("".join(labels.values()), "".join(tiers[:1]))]
        words = [(label, self.header[place]) for place, label in labels.items() if label]
        sounds = [(label, tier) for label, tier in words if not names_partner(tier, label)]
        if sounds and len(sounds) < len(words):
            return [(label, "partner") for label, _ in sounds]
        return words or [("", "" if self.labels[1:] else self.header[self.labels[0]])]


def is_time(cell: str) -> bool:
    return number(cell) is not None or bool(_TIME_LIKE.fullmatch(cell))


def _meaning(header: list[str], column: str) -> list[int]:
    """The columns with a meaning. Those that name it exactly, or give seconds, come first."""
    places = [place for place, cell in enumerate(header) if heading(cell).means(column)]
    return sorted(
        places, key=lambda at: (heading(header[at]).scale != 1, key(header[at]) != column)
    )


def is_header(cells: list[str]) -> bool:
    timed = _meaning(cells, "start") or _meaning(cells, "time")
    named = any(key(cell) in _LABEL_NAMES + _MORE_LABEL_NAMES for cell in cells)
    spanned = _meaning(cells, "end") or _meaning(cells, "duration")
    return bool(timed and (named or spanned)) and not any(map(is_time, cells))


def from_header(header: list[str], rows: list[list[str]], path: Path) -> Layout:
    """The layout of a table whose first row `is_header`."""
    while not header[-1] and not any(any(cells[len(header) - 1 :]) for cells in rows):
        header = header[:-1]
    names = [key(cell) for cell in header]

    def column(place: int) -> list[str]:
        return [cells[place] for cells in rows if any(cells[place : place + 1])]

    def named(choices: tuple[str, ...]) -> list[int]:
        return [names.index(name) for name in choices if name in names]

    def only(places: list[int], meaning: str) -> int | None:
        """The first of several columns, which must then agree with each other."""
        if not places:
            return None
        readable = [
            at
            for at in places
            if all(seconds(c, heading(header[at])) is not None for c in column(at))
        ]
        first, *others = readable or places[:1]
        for other in others:
            pairs = zip(column(first), column(other), strict=False)
            gaps = (
                (seconds(a, heading(header[first])) or 0)
                - (seconds(b, heading(header[other])) or 0)
                for a, b in pairs
            )
            if any(abs(gap) > 1 for gap in gaps):
                raise InputError(
                    f"{path}: '{header[first]}' and '{header[other]}' could each be the {meaning}, "
                    "and they differ. Rename or remove one."
                )
        return first

    start = only(_meaning(header, "start") or _meaning(header, "time"), "start")
    assert start is not None
    end = only([place for place in _meaning(header, "end") if place != start], "end")
    duration = only(_meaning(header, "duration"), "duration") if end is None else None
    offset = next((at for at in named(("file_offset_s",)) if at != start), None)
    timed = {at for name in ("start", "end", "duration", "time") for at in _meaning(header, name)}

    audible = [
        place
        for place in range(len(header))
        if (cells := column(place)) and all(map(has_audio_suffix, cells))
    ]
    files = [at for at in [*named(_FILE_NAMES), *_meaning(header, "path"), *audible] if column(at)]
    file = next(iter([at for at in files if at in audible] or files), None)
    if file in named(_FILE_NAMES[:2]) and offset is None and len(set(column(file))) > 1:
        raise InputError(
            f"{path} covers several files, and Raven's times run on from one to the next. Add the "
            "measurement 'File Offset (s)' in Raven, and save the table again."
        )

    tiers = sorted(_meaning(header, "tier"), key=lambda place: "tier" not in names[place])
    taken = {*timed, *files, *named(_FILE_NAMES), *_meaning(header, "path")}
    spare = [place for place, name in enumerate(names) if name and place not in taken]
    layout = Layout(start, end, duration, (), file, offset, tuple(tiers), tuple(header))
    if _ELAN_TIME.search(header[start]) and spare and "tier" not in names:
        return replace(layout, labels=tuple(spare), column_per_tier=True)
    spare = [place for place in spare if not _NO_LABEL.fullmatch(names[place])]
    spare = [place for place in spare if place not in tiers] or spare
    labels = named(_LABEL_NAMES)[:1] or named(_MORE_LABEL_NAMES) or spare
    if labels[1:]:
        raise InputError(f"{path} has no clear label column. Name one of them 'label'.")
    for place in spare:
        if end is None and duration is None and re.search("end|stop|dur|offset", names[place]):
            _log.warning(
                "%s: '%s' is not used. If it says where events end, name it 'end' or 'duration'.",
                *(path, header[place]),
            )
    coughing = [place for place in spare + labels if "cough" in map(key, column(place))]
    if labels and coughing and labels[0] not in coughing and column(labels[0]):
        _log.warning(
            "%s: took the labels (such as '%s') from '%s', but it is '%s' that says cough. If "
            "that column holds the labels, name it 'label' and no other.",
            *(path, column(labels[0])[0], header[labels[0]], header[coughing[0]]),
        )
    return replace(layout, labels=tuple(labels))


def without_header(rows: list[Row], path: Path) -> list[tuple[int, list[str], Layout]]:
    """Each row with its layout: that of Audacity, DCASE, ELAN or Sonic Visualiser."""
    table = [cells for _, cells in rows]
    layout = (_elan(table) or _sonic_visualiser(table, path)) if table else None
    return [(at, cells, layout or _plain(cells)) for at, cells in rows]


def _plain(cells: list[str]) -> Layout:
    """A start, an end and a label. DCASE lists may put a file name, and a scene, before them."""
    lead = next((place for place, cell in enumerate(cells[:3]) if is_time(cell)), None)
    if lead is None:
        return Layout(1, 2, file=0) if has_audio_suffix(cells[0]) else Layout(0, 1)
    if lead == 0 and len(cells) > 1 and not is_time(cells[1]) and not any(cells[2:]):
        return Layout(0, labels=(1,))  # A time and a word: a point label.
    if cells[lead + 3 :] and all(cell.isdigit() for cell in cells[lead : lead + 4]):
        return Layout(len(cells))  # Decimal commas in a comma-separated line cannot be told apart.
    return Layout(lead, lead + 1, labels=(lead + 2,), file=0 if lead and cells[0] else None)


def _elan(table: list[list[str]]) -> Layout | None:
    """ELAN's export: tier, participant, begin, end, duration, label and file, each optional.

    Each time can be there in up to four notations side by side.
    """
    forms = [(lead, n, k) for n in (4, 3, 2, 1) for k in (3, 2) for lead in (2, 1, 0)]
    found = next((form for form in forms if all(_fits(row, *form) for row in table)), None)
    if found is None:
        return None
    lead, notations, times = found
    label = lead + notations * times
    layout = Layout(lead, lead + notations, labels=(label,), tiers=tuple(range(lead)))
    for place in range(label + 1, len(table[0])):
        if all("".join(row[place : place + 1]).lower().endswith(".eaf") for row in table):
            return replace(layout, file=place)
    names = {row[0] for row in table}
    if lead and all(has_audio_suffix(name) or re.search(r"[/\\]", name) for name in names):
        return replace(layout, file=0, tiers=layout.tiers[1:])
    if (notations, times) != (1, 2):
        return layout
    if lead == 0:
        return None
    # A word, two times and a label is also a DCASE list whose file names have no extension.
    surely = any(map(says_partner, names)) or (lead == 2 and not all(row[1] for row in table))
    return layout if surely else replace(layout, file=0, file_or_tier=True)


def _fits(row: list[str], lead: int, notations: int, times: int) -> bool:
    """Whether a row has `times` times from `lead` on, each in so many notations."""
    cells = row[lead : lead + notations * times]
    if len(cells) < notations * times or not all(map(is_time, cells)) or (lead and is_time(row[0])):
        return False
    if lead == 2 and is_time(row[1]) and (has_audio_suffix(row[0]) or not row[1].isdigit()):
        return False  # A participant may be called 007, but this is a time.
    values = []
    for first in range(0, len(cells), notations):
        value, *same = (seconds(cell) for cell in cells[first : first + notations])
        if value is None or len(set(cells[first : first + notations])) < notations:
            return False
        others = (x for x in same if x is not None)  # A time code in frames is not compared.
        if not all(min(abs(x - value), abs(x / 1000 - value)) < _ROUNDING_S for x in others):
            return False
        values.append(value)
    start, end, *duration = values
    if duration and len(row) == lead + 3 and row[-1].isdigit():
        return False  # A number as the label.
    return start <= end and all(abs(end - start - each) < _ROUNDING_S for each in duration)


def _sonic_visualiser(table: list[list[str]], path: Path) -> Layout | None:
    """A layer of regions: time, value, duration and label."""
    if not any(row[3:] and row[3] and not is_time(row[3]) for row in table):
        return None
    cells = [[number(cell) for cell in [*row, "", ""][:3]] for row in table]
    spans = [(row[0], row[1]) for row in cells if row[0] is not None and row[1] is not None]
    if any(None in row for row in cells) or all(row[2].isdigit() for row in table):
        return None
    numbered = all(row[0].isdigit() for row in table)
    backwards = sum(second < first for first, second in spans)
    if not numbered and (2 * backwards > len(spans) or all(row[1].isdigit() for row in table)):
        return Layout(0, duration=2, labels=(3,))
    raise InputError(
        f"{path} has three numbers before each label, and it is unclear what they are. Add a "
        "header row that names the columns, like start, end, score, label."
    )
