import pytest

from coughnet import InputError
from coughnet.data.cohort import read_groups


def groups(tmp_path, text, column="diagnosis"):
    (tmp_path / "m.csv").write_text(text)
    return list(read_groups(tmp_path / "m.csv", column).rows["group"])


def test_spellings_join_and_a_patients_one_entry_holds_for_all_their_rows(tmp_path, caplog):
    text = "Path;Patient;Diagnosis \na;1;\nb;1;COPD\nc;2; copd\nd;3;healthy\ne;4;\nf;5;NA"
    assert groups(tmp_path, text) == ["COPD", "COPD", "COPD", "healthy", "(not given)", "NA"]
    assert "1 row(s)" in caplog.text


def test_a_gap_stays_one_where_the_patient_is_in_two_groups(tmp_path):
    text = "path;patient;dose\na;1;1\nb;1;\nc;1;5\nd;2;1,000"
    assert groups(tmp_path, text, "dose") == ["1", "(not given)", "5", "1,000"]


@pytest.mark.parametrize(
    ("column", "message"), [("diagnoses", "Did you mean 'diagnosis'"), ("diagnosis", "is empty")]
)
def test_a_missing_or_empty_column_is_refused(tmp_path, column, message):
    with pytest.raises(InputError, match=message):
        groups(tmp_path, "path,patient,diagnosis\na,1,", column)
