"""The subgroups' section of a report."""

from pathlib import Path
from typing import Any

import pandas as pd

from coughnet.common.files import remove
from coughnet.metrics.patients import Subgroups
from coughnet.report import page
from coughnet.report.curves import cohort_curves

_FEW_PATIENTS = 10
_MOST_SHOWN = 12


def groups_section(folder: Path, groups: Subgroups | None) -> list[page.Block]:
    """Write `groups.png`; without groups, remove that of an earlier call."""
    if groups is None:
        remove(folder / "groups.png")
        return []
    shown = groups.table.nlargest(_MOST_SHOWN, "patients").sort_index()
    curves = cohort_curves({g: groups.patients[g] for g in shown["group"]}, groups.measure)
    caption = (
        "In brackets is the 95% interval from resampling whole patients. A difference between "
        "groups may have another cause, such as their rooms or microphones."
    )
    blocks = [
        page.heading(f"Groups by '{groups.column}'"),
        page.table(_side_by_side(shown), caption, headings_as_given=True),
        page.picture(curves, "The cohort curve of each group.", folder / "groups.png"),
    ]
    if len(shown) < len(groups.table):
        text = f"These are the {len(shown)} largest of {len(groups.table)} groups."
        blocks.append(page.notice(f"{text} All are in groups.csv."))
    if small := int((shown["patients"] < _FEW_PATIENTS).sum()):
        text = f"{small} group(s) have fewer than {_FEW_PATIENTS} patients."
        blocks.append(page.notice(f"{text} With so few, the intervals come out too narrow."))
    return blocks


def _side_by_side(table: pd.DataFrame) -> pd.DataFrame:
    """A column per group, and a row per figure with its interval."""
    names = [name for name in table.columns[1:] if not name.endswith(("_low", "_high"))]
    groups = table.to_dict("records")
    rows = [[name.replace("_", " "), *(_cell(group, name) for group in groups)] for name in names]
    return pd.DataFrame(rows, columns=["", *table["group"]])


def _cell(group: dict[str, Any], name: str) -> str:
    digits = 5 if name.endswith("energy") else 1 if name.endswith("per_hour") else 3
    value, low, high = (group.get(name + end) for end in ("", "_low", "_high"))
    interval = "" if pd.isna(low) else f" ({page.cell(low, digits)} to {page.cell(high, digits)})"
    return page.cell(value, digits) + interval
