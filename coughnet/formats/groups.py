"""The subgroups that a further column of a manifest names, such as healthy and respiratory."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from coughnet.common.errors import InputError, suggestion
from coughnet.common.text import key
from coughnet.formats.cohort import Cohort
from coughnet.formats.ids import folded
from coughnet.formats.tables import read_table

NO_GROUP = "(not given)"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Groups:
    """The group of each row of a snippet manifest or a recordings manifest.

    Attributes:
        column: The column's name in the manifest.
        rows: `path` and `group`, by row number in the file.
    """

    column: str
    rows: pd.DataFrame

    def of_files(self, paths: pd.Series) -> np.ndarray:
        """The groups of files, named as in the manifest, that each have only one."""
        return paths.map(dict(zip(self.rows["path"], self.rows["group"], strict=True))).to_numpy()

    def of_snippets(self, cohort: Cohort) -> np.ndarray:
        # Snippets that were cut from a recordings manifest have no row of their own in it.
        if self.rows["path"].is_unique:
            return self.of_files(cohort.table["path"])
        return self.rows["group"].loc[cohort.rows["row"]].to_numpy()


def read_groups(manifest: Path, column: str | None) -> Groups | None:
    """The groups in a column, or None if no column is asked for."""
    if column is None:
        return None
    table = read_table(manifest, ["path", "patient"])
    named = [name for name in table if name == column]
    named = named or [name for name in table if key(name) == key(column)]
    if len(named) != 1:
        raise InputError(
            f"{manifest} has no column '{column}' for --by. {suggestion(column, table.columns)}"
        )
    cells = _one_spelling(table[named[0]])
    if cells.isna().all():
        raise InputError(f"The column '{named[0]}' of {manifest} is empty. Fill in each group.")
    # People often write what holds for a patient only in that patient's first row.
    by_patient = cells.groupby(table["patient"])
    cells = cells.fillna(by_patient.transform("first").where(by_patient.transform("nunique") == 1))
    if empty := int(cells.isna().sum()):
        _log.warning(
            "%d row(s) of %s have no '%s'. They form the group '%s'.",
            *(empty, manifest, named[0], NO_GROUP),
        )
    return Groups(named[0], table[["path"]].assign(group=cells.fillna(NO_GROUP)))


def _one_spelling(cells: pd.Series) -> pd.Series:
    """`Healthy` and `healthy` are one group. Empty cells become NaN."""
    first: dict[str, str] = {}
    names = {text: first.setdefault(folded(text), text) for text in cells.unique() if text}
    return cells.map(names).astype(object)
