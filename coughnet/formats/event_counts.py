"""How many sound events each patient's nights hold: from a table, or from `count` runs."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from coughnet.common.errors import InputError
from coughnet.common.files import read_result_table
from coughnet.common.runs import read_summary
from coughnet.formats.columns import THOUSANDS, numbers
from coughnet.formats.ids import check_ids, folded
from coughnet.formats.tables import read_table, row_problems

NIGHT_HOURS = 8


def events_per_night(sources: Sequence[Path]) -> dict[str, float]:
    """The mean by folded patient id. Counted recordings are scaled to eight hours."""
    totals = _totals(sources)
    return dict(totals["events"] / totals["nights"])


def total_events(sources: Sequence[Path]) -> dict[str, float]:
    """The sum over all nights, by folded patient id."""
    return dict(_totals(sources)["events"])


def _totals(sources: Sequence[Path]) -> pd.DataFrame:
    nights = pd.concat([_from_count(s) if s.is_dir() else _from_table(s) for s in sources])
    return nights.groupby(nights["patient"].map(folded))[["events", "nights"]].sum()


def _from_count(folder: Path) -> pd.DataFrame:
    if read_summary(folder, ["count"])["method"] == "isa":
        raise InputError(
            f"{folder} was counted without the event gate, so it has no number of sound events. "
            "Count again with --method model."
        )
    table = read_result_table(folder / "recordings.csv", ["gate_events", "hours"])
    return table.assign(events=table["gate_events"], nights=table["hours"] / NIGHT_HOURS)


def _from_table(path: Path) -> pd.DataFrame:
    table = read_table(path, ["patient", "events"])
    problems: dict[int, str] = {}
    check_ids(table, problems)
    events = numbers(table["events"], problems)
    # "27,000" or "27.000" could also be a mean with three decimals.
    for row, text in table["events"][table["events"].str.fullmatch(THOUSANDS)].items():
        problems[row] = f"events '{text}' is unclear; write it without a separator, like 27000"
    if problems:
        raise row_problems(path, problems)
    return table.assign(events=events, nights=1.0)
