import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coughnet.common.files import (
    atomic,
    escape_cell,
    read_result_table,
    safe_name,
    unescape_cell,
    write_csv,
)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(OSError, match="full"), atomic(tmp_path / "a") as scratch:
        scratch.write_text("half")
        raise OSError("disk full")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


@given(st.text("=+-@'a1. \t"))
def test_escaping_can_be_undone(text):
    assert unescape_cell(escape_cell(text)) == text


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "a.csv", pd.DataFrame({"=id": ["=1+1", "007", "NA"], "x": [-1.5, 0, 2]}))
    assert (tmp_path / "a.csv").read_text() == "'=id,x\n'=1+1,-1.5\n007,0.0\nNA,2.0\n"
    assert list(read_result_table(tmp_path / "a.csv", ["x"])["=id"]) == ["=1+1", "007", "NA"]


def test_folder_names_are_safe_and_distinct():
    names = [
        safe_name(text) for text in ("../x", "..", "x", "/x", "CON", "a.", "é", "è", "a" * 300)
    ]
    assert len(set(names)) == len(names)
    assert all(
        name.replace("-", "").replace("_", "").isalnum() and len(name) < 81 for name in names
    )
