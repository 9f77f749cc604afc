"""The names that people and their tools give to our columns."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

from coughnet.common.text import TRUTHS, key

_BEFORE = "(t|time|event|cough|snippet|segment|window|rel|relative)?"
_AFTER = "s?(time|point|pos|position|offset)?(of(the)?(cough|event|sound)|infile)?"
# Each pattern is matched against a name in lower case, without its spaces and punctuation.
ALIASES = {
    "path": r"(audio|sound|wav|clip|recording|media|in|rel|relative|full)?(file|filename|filepath"
    r"|path)|audio|wav|clip(name)?|recording(name)?|fname",
    "patient": r"(patient|subject|participant)(id|code|no|nr|number|name)?|pid",
    "session": r"(recording|study)?(session|night|visit)(id|no|nr|number|name)?",
    "label": r"(event|class)?label|class|annotation|iscough",
    "labels": r"(labels?|annotations?)(file|filename|path|track)?|textgrid",
    "start": rf"{_BEFORE}(start|begin|beginning|onset){_AFTER}|from|xmin|tmin|t0",
    "end": rf"{_BEFORE}(end|stop|offset|finish){_AFTER}|to|until|xmax|tmax",
    "duration": r"(event|cough)?(duration|dur|length|len)(of(the)?(cough|event))?|deltatime",
    "time": r"(cough|event)?time(stamp|code)?(infile|ofcough)?"
    r"|t|seconds?|secs?|position|(file)?offset",
    "phases": r"phases?(file|path|labels)",
    "sound": r"sound(type|kind|name|class)",
    "recorded_at": r"recorded(at|on)?|(recording)?(start|started|begin)(at|date|time|datetime)?"
    r"|(recording)?(date|time|datetime)|timestamp",
    "tier": r"(tier|track|layer|speaker|person|participant|source|owner|who|whose|cougher)"
    r"(name|id)?",
}
_UNITS = {
    "s": r"s|secs?|seconds?|ss_msec|(hh?_)?mm?_ss(_ms|_s+|_f+)?",
    "ms": r"ms|msecs?|millis(econds?)?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?|hh?_mm",
    "samples": r"samples?|frames?|pal(_50)?|ntsc",
}
# ELAN names its columns of times in the language of its menus, and always with a unit.
_IN_ENGLISH = {
    **dict.fromkeys(("anfangszeit", "temps_de_départ"), "begin"),
    **dict.fromkeys(("endzeit", "temps_de_fin"), "end"),
    **dict.fromkeys(("dauer", "durée"), "duration"),
}
_SECONDS_PER = {"": 1.0, "s": 1.0, "ms": 0.001, "min": 60.0, "h": 3600.0}
_PARTNER = r"(bed_?)?(partner|spouse|wife|husband|room_?mate|bystander|other_person|no[nt]_patient)"
_TIMES = ("start", "end", "duration", "time")
_WITH_UNIT = re.compile(
    "(?P<stem>.+?)(_in)?_(" + "|".join(f"(?P<{unit}>{name})" for unit, name in _UNITS.items()) + ")"
)


@dataclass(frozen=True)
class Heading:
    """A header cell, taken apart.

    Attributes:
        stem: The name without its unit, spaces and punctuation.
        unit: `s`, `ms`, `min`, `h`, `samples` (or frames), or nothing.
        clock: What the header says that `12:30` is: `mm:ss`, `hh:mm`, or nothing.
    """

    stem: str
    unit: str = ""
    clock: str = ""

    @property
    def scale(self) -> float | None:
        """Seconds per unit; None for samples and frames, whose rate is not known."""
        return _SECONDS_PER.get(self.unit)

    def means(self, column: str) -> bool:
        if column not in ALIASES or (self.unit and column not in _TIMES):
            return False
        return bool(re.fullmatch(ALIASES[column], self.stem))


@lru_cache(maxsize=1024)
def heading(cell: str) -> Heading:
    name = key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell[:100]))
    if name == "frame":  # Sonic Visualiser's time in samples.
        return Heading("time", "samples")
    if not (match := _WITH_UNIT.fullmatch(name)):
        return Heading(name.replace("_", ""))
    unit = next(unit for unit in _UNITS if match[unit])
    clock = "mm:ss" if match[unit] in ("m_ss", "mm_ss") else ""
    clock = "hh:mm" if match[unit] in ("h_mm", "hh_mm") else clock
    return Heading(_IN_ENGLISH.get(match["stem"], match["stem"]).replace("_", ""), unit, clock)


def candidates(header: Sequence[str], column: str, taken: Collection[str] = ()) -> list[int]:
    """The places of the cells that name a column: by its own name, or else by another.

    Args:
        taken: Names that are columns of their own, and so stand for no other.
    """
    own = [place for place, cell in enumerate(header) if key(cell) == column]
    return own or [
        place
        for place, cell in enumerate(header)
        if key(cell) not in taken and heading(cell).means(column)
    ]


def says_partner(text: str) -> bool:
    """Whether the name of a tier or a speaker is that of the patient's partner."""
    name = key(text)
    return bool(re.search(rf"partner|spouse|(?<![a-z]){_PARTNER}", name)) and not re.search(
        r"(^|_)(no|not|non|without)_(the_)?partner", name
    )


def names_partner(column: str, cell: str) -> bool:
    """Whether a cell of some further column says that its row's sound is the partner's."""
    stem, word = heading(column).stem, key(cell)
    if re.fullmatch(r"(is|by|from)?partner(s?cough)?", stem):
        return TRUTHS.get(word, word in ("x", "partner"))
    if re.fullmatch(r"(is|by|from)patient", stem):
        return TRUTHS.get(word) is False
    if heading(column).means("tier"):
        return says_partner(cell)
    return bool(re.fullmatch(rf"{_PARTNER}(_s)?(_cough(s|ing|ed)?)?", word))
