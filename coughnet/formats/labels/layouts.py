"""Work out which column of a label table holds what: from its header, or else from its cells."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from coughnet.audio.folders import has_audio_suffix
from coughnet.common.errors import InputError
from coughnet.common.text import key, number
from coughnet.formats.columns import Heading, heading, names_partner, says_partner, seconds
from coughnet.formats.manifest import class_of
from coughnet.formats.tables import Row

# These names are taken in this order, before the other names that a column may have.
_START_NAMES = ("begin_time_s", "onset", "event_onset", "start", "start_time", "begin")
_END_NAMES = ("end_time_s", "offset", "event_offset", "end", "end_time")
_LABEL_NAMES = ("event_label", "label", "annotation", "class", "type", "sound", "species", "tags")
_MORE_LABEL_NAMES = ("labels", "event", "event_type", "category", "text", "tag", "name")
_RAVEN_FILE_NAMES = ("begin_path", "begin_file")
_RAVEN_END_NAMES = ("end_path", "end_file")
_FILE_NAMES = (*_RAVEN_FILE_NAMES, "filename", "file", "path", "audio_filename")
_FILE_ID = re.compile(r"(recording|file|audio|media|wav)id|source(file|audio)|media")
_MEASURE = re.compile(
    r"selection|view|channel|(begin|end)_.*|.*_(s|hz|db|db_fs|u|bits|samples|frames)"
)
_ELAN_TIME = re.compile(r" - (hh:mm:ss\.ms|ss\.msec|msec|PAL|PAL-50|NTSC)$", re.IGNORECASE)
_TIME_LIKE = re.compile(r"\d+(:\d+){1,3}([.,]\d+)?")
_NANOSECONDS = re.compile(r"\d+\.\d{9}")
_ROUNDING_S = 0.0025

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RowLayout:
    """The places of a row's cells. With neither an end nor a duration, the event is a point.

    Attributes:
        labels: The label's place; several where each column is a tier, as ELAN can export them.
        file_offset: Raven's start within the file, where `start` runs on over several files.
        tiers: Cells that name the tier or the speaker.
        file_or_tier: The cells of `file` have no extension, and could also be names of tiers.
        doubts: The columns that are passed over and may matter, each with its cure.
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
    doubts: tuple[str, ...] = ()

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


def _may_be_cough(label: str) -> bool:
    return "cough" in label.lower() or class_of(label) == 1


def _is_eaf(cell: str) -> bool:
    return cell.lower().endswith(".eaf")


def _columns_meaning(header: list[str], column: str) -> list[int]:
    """The places of the headers that stand for `column`, those in seconds first."""
    places = [place for place, cell in enumerate(header) if heading(cell).means(column)]
    return sorted(places, key=lambda place: heading(header[place]).scale != 1)


def is_header(cells: list[str]) -> bool:
    timed = _columns_meaning(cells, "start") or _columns_meaning(cells, "time")
    named = any(key(cell) in _LABEL_NAMES + _MORE_LABEL_NAMES for cell in cells)
    spanned = _columns_meaning(cells, "end") or _columns_meaning(cells, "duration")
    return bool(timed and (named or spanned)) and not any(map(is_time, cells))


def from_header(header: list[str], rows: list[list[str]], path: Path) -> RowLayout:
    """The layout of a table whose first row `is_header`."""
    while not header[-1] and not any(any(cells[len(header) - 1 :]) for cells in rows):
        header = header[:-1]
    return _Table(header, rows, path).layout()


class _Table:
    """A label table with a header. Columns are given by their places."""

    def __init__(self, header: list[str], rows: list[list[str]], path: Path) -> None:
        self.header, self.rows, self.path = header, rows, path
        self.names = [key(cell) for cell in header]

    def layout(self) -> RowLayout:
        header = self.header
        starts = self._candidates(_START_NAMES, "start")
        start = self._time_column(starts or _columns_meaning(header, "time"), "start")
        ends = [at for at in self._candidates(_END_NAMES, "end") if at != start]
        end = self._time_column(ends, "end") if ends else None
        durations = [] if ends else _columns_meaning(header, "duration")
        duration = self._time_column(durations, "duration") if durations else None
        offsets = ("file_offset_s", "file_offset")[: 1 + (self.names[start] == "begin_time_s")]
        offset = next((at for at in self._named(offsets) if at != start), None)
        file = self._file_column(offset is not None)
        tiers = sorted(
            _columns_meaning(header, "tier"), key=lambda at: "tier" not in self.names[at]
        )
        layout = RowLayout(start, end, duration, (), file, offset, tuple(tiers), tuple(header))
        meanings = ("start", "end", "duration", "time", "path")
        taken = {file, *self._named(_FILE_NAMES), *self._elan_files()}
        taken.update(*(_columns_meaning(header, meaning) for meaning in meanings))
        spare = [at for at, name in enumerate(self.names) if name and at not in taken]
        if _ELAN_TIME.search(header[start]) and spare and "tier" not in self.names:
            return replace(layout, labels=tuple(spare), column_per_tier=True)
        for place in [] if ends or durations else spare:
            if re.search(
                "end|stop|finish|dur|length|offset", self.names[place]
            ) or self._has_fractions(place):
                _log.warning(
                    "%s: '%s' is not used. If it says where events end, name it 'end'.",
                    *(self.path, header[place]),
                )
        layout = replace(layout, labels=self._label_column(spare, tiers))
        unused = [at for at in spare if at not in layout.labels]
        return replace(layout, doubts=tuple(self._dividing_columns(unused, layout)))

    def _has_fractions(self, place: int) -> bool:
        """Whether a column could hold times, unlike one of codes or one that is named a score."""
        cells = self._cells(place)
        timely = all(map(is_time, cells)) and not all(map(str.isdigit, cells))
        return timely and not re.search("score|conf|prob|value|_hz|_db", self.names[place])

    def _dividing_columns(self, unused: list[int], layout: RowLayout) -> Iterator[str]:
        """Name each unused column that sorts the coughs of one recording into a few groups."""
        rows = [cells + [""] * (len(self.header) - len(cells)) for cells in self.rows if unused]
        rows = [cells for cells in rows if layout.words(cells)[0][1] != "partner"]
        coughs = [row for row in rows if any(_may_be_cough(row[at]) for at in layout.labels)]
        by_file: dict[str, list[list[str]]] = {}
        for cells in coughs or rows:
            by_file.setdefault("" if layout.file is None else cells[layout.file], []).append(cells)
        for place in unused:
            if _MEASURE.fullmatch(self.names[place]) or self._has_fractions(place):
                continue
            is_id = any(map(heading(self.header[place]).means, ("patient", "session")))
            for own in by_file.values():
                values = sorted({cells[place] for cells in own})
                if values[1:] and (is_id or 2 * len(values) <= len(own)):
                    yield (
                        f"'{self.header[place]}' has several values (such as '{values[0]}' and "
                        f"'{values[1]}'), but all rows are taken as true labels of one recording. "
                        "Remove those that are not, or add a column 'file'"
                    )
                    break

    def _cells(self, place: int) -> list[str]:
        return [cells[place] for cells in self.rows if any(cells[place : place + 1])]

    def _named(self, choices: tuple[str, ...]) -> list[int]:
        return [self.names.index(name) for name in choices if name in self.names]

    def _candidates(self, names: tuple[str, ...], meaning: str) -> list[int]:
        """All columns that could have a meaning, the likeliest first.

        Raven's further columns, such as its clock time, are known to mean something else.
        """
        named = self._named(names)[:1]
        if names[0] in self.names:
            return named
        return [*named, *(at for at in _columns_meaning(self.header, meaning) if at not in named)]

    def _time_column(self, places: list[int], meaning: str) -> int:
        """The first of the columns whose times can be read. Any other such must agree with it."""
        if not places[1:]:
            return places[0]
        readable = {}
        for place in places:
            times = [seconds(cell, heading(self.header[place])) for cell in self._cells(place)]
            if None not in times:
                readable[place] = [time or 0.0 for time in times]
        first, *others = readable or places[:1]
        for other in others:
            if any(abs(a - b) > 1 for a, b in zip(readable[first], readable[other], strict=False)):
                raise InputError(
                    f"{self.path}: '{self.header[first]}' and '{self.header[other]}' could each "
                    f"be the {meaning}, and they differ. Rename or remove one."
                )
        return first

    def _file_column(self, has_file_offset: bool) -> int | None:
        """A column of audio files' names, whatever its header; or else one that is named so."""
        named = [*self._named(_FILE_NAMES), *_columns_meaning(self.header, "path")]
        named += [
            place
            for place, cell in enumerate(self.header)
            if _FILE_ID.fullmatch(heading(cell).stem) and len(set(self._cells(place))) > 1
        ]
        filled = [at for at in [*named, *range(len(self.header))] if self._cells(at)]
        audible = [at for at in filled if all(map(has_audio_suffix, self._cells(at)))]
        files = audible or self._elan_files()[-1:] or [at for at in named if at in filled]
        if not files:
            return None
        name, several = self.names[files[0]], len(set(self._cells(files[0]))) > 1
        if several and (
            name in _RAVEN_END_NAMES or (name in _RAVEN_FILE_NAMES and not has_file_offset)
        ):
            raise InputError(
                f"{self.path} covers several files, and Raven's times run on from one to the next. "
                "Add the measurements 'Begin File' and 'File Offset (s)' in Raven, and save the "
                "table again."
            )
        return files[0]

    def _elan_files(self) -> list[int]:
        """ELAN's columns of the file's name and then of its path, in whatever language."""
        columns = ((at, self._cells(at)) for at in range(len(self.header)))
        return [at for at, cells in columns if cells and all(map(_is_eaf, cells))]

    def _label_column(self, spare: list[int], tiers: list[int]) -> tuple[int, ...]:
        """A column that is named like a label, or else the only one that is left."""
        spare = [at for at in spare if not _MEASURE.fullmatch(self.names[at])]
        minor = [*tiers, *self._named(("value", "id", "index"))]
        likely = [at for at in spare if at not in minor] or spare
        labels = self._named(_LABEL_NAMES)[:1] or self._named(_MORE_LABEL_NAMES) or likely
        if "time_format" in self.names:  # In Adobe Audition's markers, the type is always "Cue".
            labels = self._named(("name",)) or labels
        unnamed = (at for at, name in enumerate(self.names) if not name)
        labels = labels or [at for at in unnamed if not all(map(is_time, self._cells(at)))]
        if labels[1:]:
            raise InputError(f"{self.path} has no clear label column. Name one of them 'label'.")
        coughing = [at for at in spare + labels if "cough" in map(key, set(self._cells(at)))]
        if labels and coughing and labels[0] not in coughing:
            if not (words := self._cells(labels[0])):  # Raven adds an 'Annotation' unasked.
                return (coughing[0],)
            _log.warning(
                "%s: took the labels (such as '%s') from '%s', but it is '%s' that says cough. "
                "If that column holds the labels, make it the only one named 'label'.",
                *(self.path, words[0], self.header[labels[0]], self.header[coughing[0]]),
            )
        return tuple(labels)


def without_header(rows: list[Row], path: Path) -> list[tuple[int, list[str], RowLayout]]:
    """Each row with its layout: that of Audacity, DCASE, ELAN or Sonic Visualiser."""
    table = [cells for _, cells in rows]
    if not table:
        return []
    layout = _sonic_visualiser(table) or _elan(table) or _resaved_regions(table, path)
    # A label's description, which only some have, stands before ELAN's file name and path.
    files = [[at for at, cell in enumerate(cells) if at and _is_eaf(cell)] for cells in table]
    if layout and all(files):
        return [
            (*row, replace(layout, file=places[-1], file_or_tier=False))
            for row, places in zip(rows, files, strict=True)
        ]
    return [(at, cells, layout or _audacity_or_dcase(cells)) for at, cells in rows]


def _audacity_or_dcase(cells: list[str]) -> RowLayout:
    """A start, an end and a label. DCASE lists may put a file name, and a scene, before them."""
    lead = next((place for place, cell in enumerate(cells[:3]) if is_time(cell)), None)
    if lead is None:
        return RowLayout(1, 2, file=0) if has_audio_suffix(cells[0]) else RowLayout(0, 1)
    if lead == 0 and len(cells) > 1 and not is_time(cells[1]) and not any(cells[2:]):
        return RowLayout(0, labels=(1,))  # A time and a word: a point label.
    if cells[lead + 3 :] and all(cell.isdigit() for cell in cells[lead : lead + 4]):
        return RowLayout(
            len(cells)
        )  # Decimal commas in a comma-separated line cannot be told apart.
    return RowLayout(lead, lead + 1, labels=(lead + 2,), file=0 if lead and cells[0] else None)


def _elan(table: list[list[str]]) -> RowLayout | None:
    """ELAN's export: tier, participant, begin, end, duration, label and file, each optional.

    Each time can be there in up to four notations side by side.
    """
    forms = [(lead, n, k) for n in (4, 3, 2, 1) for k in (3, 2) for lead in (2, 1, 0)]
    found = next(
        (form for form in forms if all(_has_elan_times(row, *form) for row in table)), None
    )
    if found is None:
        return None
    lead, notations, times = found
    label = lead + notations * times
    layout = RowLayout(lead, lead + notations, labels=(label,), tiers=tuple(range(lead)))
    if all(any(map(_is_eaf, row[label + 1 :])) for row in table):
        return layout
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


def _has_elan_times(row: list[str], lead: int, notations: int, times: int) -> bool:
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


def _sonic_visualiser(table: list[list[str]]) -> RowLayout | None:
    """A layer as it is exported, in which the times have nine decimals and other numbers fewer."""

    def all_rows(place: int, test: Callable[[str], object]) -> bool:
        return all(row[place:] and test(row[place]) for row in table)

    first, second, third = (all_rows(place, _NANOSECONDS.fullmatch) for place in range(3))
    if not first or not all_rows(1, is_time):
        return None
    four_numbers = all_rows(2, is_time) and all_rows(3, is_time)
    if second:  # Boxes: start, end and two frequencies.
        return RowLayout(0, 1, labels=(4,)) if four_numbers and not third else None
    if third:  # Regions: time, value and duration. Notes have a level as well.
        with_level = four_numbers and any(any(row[4:]) for row in table)
        return RowLayout(0, duration=2, labels=(3 + with_level,))
    if any(_NANOSECONDS.fullmatch(row[1]) or is_time("".join(row[2:3])) for row in table):
        return None
    return RowLayout(0, labels=(2,))  # Time values and text: a time, and a value or a height.


def _resaved_regions(table: list[list[str]], path: Path) -> RowLayout | None:
    """Sonic Visualiser's regions after a spreadsheet saved them: time, value, duration, label."""
    if not any(row[3:] and row[3] and not is_time(row[3]) for row in table):
        return None
    cells = [[number(cell) for cell in [*row, "", ""][:3]] for row in table]
    spans = [(row[0], row[1]) for row in cells if row[0] is not None and row[1] is not None]
    if any(None in row for row in cells):
        return None
    if all(row[2].isdigit() for row in table):
        if all(row[0].isdigit() for row in table) and all(end < start for start, end in spans):
            raise InputError(
                f"{path} seems to hold regions in sample frames. Export the layer from Sonic "
                "Visualiser with times in seconds, or as .svl."
            )
        return None
    numbered = all(row[0].isdigit() for row in table)
    backwards = sum(second < first for first, second in spans)
    if not numbered and (2 * backwards > len(spans) or all(row[1].isdigit() for row in table)):
        return RowLayout(0, duration=2, labels=(3,))
    raise InputError(
        f"{path} has three numbers before each label, and it is unclear what they are. Add a "
        "header row that names the columns, like start, end, score, label."
    )
