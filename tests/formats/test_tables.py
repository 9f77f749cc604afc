import csv
import io
from datetime import datetime

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coughnet import InputError
from coughnet.common.text import number
from coughnet.formats import tables
from coughnet.formats.dates import parse_time
from coughnet.formats.manifest import read_manifest

CLEAN = "path,start,label,patient\nsub/é.wav,1.5,1,007\nb.wav,0,0,Zoë\n"
EXPECTED = [("sub/é.wav", 1.5, 1, "007"), ("b.wav", 0.0, 0, "Zoë")]


def rows(path):
    manifest = read_manifest(path)
    assert manifest.problems == {}
    files = [file.relative_to(path.parent).as_posix() for file in manifest.files]
    return list(
        zip(files, *(manifest.table[c] for c in ("start", "label", "patient")), strict=True)
    )


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", " , ").encode(),
        CLEAN.replace("/", "\\").encode(),
        CLEAN.replace("ë", "e\u0308").encode(),
        CLEAN.replace("\n", ",,\n,,,,,\n\n").encode(),
        ("sep=;\n" + CLEAN.replace(",", ";").replace("1.5", "1,5")).encode(),
        ("My study, week 1\n\n" + CLEAN).encode(),
        CLEAN.replace("path,start,label", " Path,START ,Label").encode(),
        CLEAN.replace(",1,", ",Yes,").replace(",0,Z", ",FALSE,Z").encode(),
        CLEAN.replace(",1,", ",cough,").replace(",0,Z", ",Non-Cough,Z").encode(),
    ],
)
def test_a_saved_or_typed_manifest_reads_like_a_clean_one(tmp_path, data):
    (tmp_path / "m.csv").write_bytes(data)
    assert rows(tmp_path / "m.csv") == EXPECTED


def test_a_workbook_reads_like_a_clean_manifest(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Study"],
        [],
        ["Path", "start", "label", "patient"],
        ["sub/é.wav", 1.5, True, 7],
        ["b.wav", None, 0, "Zoë"],
    ):
        book.active.append(row)
    book.active["D4"].number_format = "000"
    book.save(tmp_path / "m.xlsx")
    assert rows(tmp_path / "m.xlsx") == EXPECTED


def test_a_code_page_is_recognised_and_named(tmp_path, caplog):
    (tmp_path / "m.csv").write_bytes(
        "path,start,label,patient\nkaszeł.wav,0,1,Michał".encode("cp1250")
    )
    assert rows(tmp_path / "m.csv") == [("kaszeł.wav", 0, 1, "Michał")]
    assert "1250" in caplog.text


@pytest.mark.parametrize("name", ["Müller", "José", "François", "Søren", "Anaïs"])
def test_western_names_as_windows_saves_them(tmp_path, name):
    text = f"path,start,label,patient\r\n{name}.wav,0,1,{name}\r\n"
    (tmp_path / "m.csv").write_bytes(text.encode("cp1252"))
    assert rows(tmp_path / "m.csv") == [(f"{name}.wav", 0, 1, name)]


def test_cyrillic_is_recognised_and_a_mix_of_encodings_is_refused(tmp_path):
    (tmp_path / "m.csv").write_bytes(
        CLEAN.replace("é", "e").replace("Zoë", "Иван").encode("cp1251")
    )
    assert rows(tmp_path / "m.csv")[1][3] == "Иван"
    (tmp_path / "m.csv").write_bytes(CLEAN.encode() + "c.wav,0,1,Zoë".encode("cp1252"))
    with pytest.raises(InputError, match="not utf-8 text at line 4"):
        rows(tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("c.wav,0,maybe,P01", "unknown label 'maybe'"),
        ("c.wav,0,-1,P01", "unknown label '-1'"),
        ("c.wav,0,cough?,P01", "unknown label"),
        ("c.wav,0,,P01", "unknown label ''"),
        ("c.wav,0,1,p01", "'p01' differs from 'P01' only in case"),
        ("c.wav,0,1,", "patient is empty"),
        ("c.wav,-2,1,P01", "start '-2'"),
        ("a.wav,,1,P01", "start is empty"),
        ("c.wav,nan,1,P01", "start 'nan'"),
        ('c.wav,"1,234",1,P01', "thousands"),
        ("file://c.wav,0,1,P01", "is a URL"),
    ],
)
def test_what_is_unclear_is_a_problem_of_its_row(tmp_path, row, message):
    (tmp_path / "m.csv").write_text(f"path,start,label,patient\na.wav,0.5,0,P01\n\n{row}\n")
    assert message in read_manifest(tmp_path / "m.csv").problems[4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("path,label\na,1", "no column 'patient'"),
        ("path,label,patient,Label\na,1,b,0", "'label' twice"),
        ("path,start,label,patient\na,1,5,1,b", "row 2 has more cells"),
        ('path,label,patient\na,1,"b\nc,0,d', "row 2.*quotation"),
        ("path,label,patient\n", "no rows"),
        ("path,label,patient\n" + "a,1,b\n" * 99, "more than 10 rows"),
    ],
)
def test_a_broken_table_is_refused(tmp_path, monkeypatch, text, message):
    monkeypatch.setattr(tables, "MOST_ROWS", 10)
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_manifest(tmp_path / "m.csv")


CELL = st.text('abé0,;\t|" \n', min_size=1).map(lambda text: f"x{text}x")


@given(
    st.lists(st.tuples(CELL, CELL), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_cells_survive_any_dialect(tmp_path_factory, cells, delimiter, encoding):
    text, path = io.StringIO(), tmp_path_factory.mktemp("t") / "t.csv"
    csv.writer(text, delimiter=delimiter).writerows([("a", "b"), *cells])
    path.write_bytes(text.getvalue().encode(encoding))
    assert list(tables.read_table(path, ["a", "b"]).itertuples(index=False, name=None)) == cells


@given(st.integers(0, len(CLEAN)), st.binary(max_size=6))
def test_a_damaged_manifest_keeps_its_other_row_or_is_refused(tmp_path_factory, at, junk):
    path = tmp_path_factory.mktemp("t") / "t.csv"
    path.write_bytes(CLEAN.encode())
    assert rows(path) == EXPECTED
    path.write_bytes(CLEAN.encode()[:at] + junk + CLEAN.encode()[at + 1 :])
    try:
        manifest = read_manifest(path)
        # A byte that is not UTF-8 changes how all accents read, and a header may lose `start`.
        kept = set(zip(manifest.table["label"], manifest.table["patient"].str[:2], strict=True))
        assert kept & {(1, "00"), (0, "Zo")} or manifest.problems
        assert set(manifest.table["label"]) <= {0, 1}
    except InputError as error:
        assert "t.csv" in str(error)


def test_numbers():
    texts = ["3,412", "3.412", "1,234.5", "1.234,5", "1 234,5", "1e2", "1.2.3", "inf", "1_0", ""]
    assert list(map(number, texts)) == [3.412, 3.412, 1234.5, 1234.5, 1234.5, 100, *[None] * 4]


def test_times_are_read_only_where_they_are_clear():
    forms = ["2026-03-14T22:30:00", "2026/3/14 22:30", "14.03.2026 22:30", "3/14/2026 10:30 PM"]
    forms += ["20260314_223000", "20260314T223000"]
    assert {parse_time(text) for text in forms} == {datetime(2026, 3, 14, 22, 30)}
    for text in ("01/02/2026 22:30", "2026-03-14", "46095.9"):
        with pytest.raises(ValueError, match="write it like"):
            parse_time(text)


def test_a_table_with_too_many_columns_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("path," + ",".join(f"c{n}" for n in range(50_000)) + "\na\n")
    with pytest.raises(InputError, match="more than 5,000 columns"):
        tables.read_table(tmp_path / "t.csv", ["path"])
