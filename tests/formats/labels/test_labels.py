from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coughnet import InputError
from coughnet.formats.labels import Event, read_labels, write_labels
from coughnet.formats.labels.vocabulary import Vocabulary, read_track

EXPECTED = [Event(1.5, 2.0, "cough"), Event(3.0, 4.25, "door slam")]
SHORT_GRID = """File type = "ooTextFile"
Object class = "TextGrid"

0
5
<exists>
1
"IntervalTier"
"sounds"
0
5
3
1.5
2
"cough"
2
3
""
3
4.25
"door slam"
"""
RAVEN = """Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tWhat
1\tWaveform 1\t1\t1.5\t2\t0\tcough
1\tSpectrogram 1\t1\t1.5\t2\t0\tcough
2\tWaveform 1\t1\t3\t4.25\t0\tdoor slam
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "1.5\t2\tcough\n3\t4.25\tdoor slam\n",
        "3,0\t4,25\tdoor slam\r\n\\\t100,0\t900,0\r\n1,5\t2,0\tcough",
        "1,5 2,0 cough\n3 4,25 door slam",
        "1.5,2.0,cough\n3,4.25,door slam",
        "1,5;2;cough\n3;4,25;door slam",
        "a.wav\thome\t1.5\t2\tcough\nb.wav\thome\t0\t1\tcough\na.wav\thome\t3\t4.25\tdoor slam",
        "filename,onset,offset,label\nx/a.wav,1.5,2,cough\nx/a.wav,3,4.25,door slam\nb.wav,,,",
        SHORT_GRID,
        RAVEN,
    ],
)
def test_every_format_gives_the_same_events(tmp_path, text, encoding):
    (tmp_path / "l.txt").write_bytes(text.encode(encoding))
    assert read_labels(tmp_path / "l.txt", Path("a.flac")) == EXPECTED


def test_public_label_files(shared):
    files = [f for f in shared("labels").rglob("*.*") if f.stem not in ("SOURCE", "LICENSE")]
    events = {file.name: read_labels(file) for file in files}
    assert events["audacity_labels_de.txt"] == events["audacity_labels_en.txt"] != []
    assert len({tuple(found) for name, found in events.items() if "north_wind" in name}) == 1
    assert len(events["spinetail.txt"]) == 18
    assert len(events["Recording_1_Segment_02.Table.1.selections.txt"]) == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\t2\tcough\n5\t4\tcough", "line 2 runs from 5 to 4"),
        ("1\t2\tcough\nhello", "line 2"),
        ("#DIV/0!\t2\tcough", "line 1"),
        ("1,5,2,25,cough", "line 1"),
        ("b.wav\t1\t2\tcough", r"not clearly for a\.wav"),
        (SHORT_GRID[:-14], "not a whole TextGrid"),
        ("1\t2\tcuogh", "'cuogh'.*--cough-labels"),
        ("1\t2\twet cough", "'wet cough'"),
        ("1\t2\tcough?", "unclear"),
        ("1\t2\t", "unclear"),
        ("1\t2\t1\n3\t4\t2", "'2'"),
        ("1\t2\tfit", "unclear"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    (tmp_path / "l.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_track(tmp_path / "l.txt", Path("a.wav"))


def test_words_points_and_phases(tmp_path):
    lines = [
        "1\t1\tCough 1",
        "1.2\t1.2\tcoughing",
        "3\t4\tHusten",
        "5\t6\tpartner cough",
        "7\t8\tcouch",
    ]
    (tmp_path / "l.txt").write_text("\n".join([*lines, "9\t9.1\texplosive", "9.1\t9.3\tvoiced"]))
    track = read_track(tmp_path / "l.txt", None, Vocabulary(["husten"], ["couch"]))
    spans = [time for cough in track.coughs for time in (cough.start, cough.end)]
    assert spans == pytest.approx([1, 1.2, 1.2, 1.55, 3, 4, 9, 9.3])
    assert (len(track.partner), len(track.others), len(track.phases)) == (1, 1, 2)


@given(
    st.sets(st.tuples(st.integers(0, 10**7), st.integers(0, 999), st.text('ab1é,;"', min_size=1)))
)
def test_written_tracks_read_back(tmp_path_factory, spans):
    events = sorted(Event(at / 8, (at + length) / 8, label) for at, length, label in spans)
    path = tmp_path_factory.mktemp("l") / "l.txt"
    write_labels(path, [Event(e.start, e.end, f"x{e.label}") for e in events])
    assert read_labels(path) == [Event(e.start, e.end, f"x{e.label}") for e in events]


@given(
    st.sampled_from([SHORT_GRID, RAVEN, "1.5\t2\tcough\n3\t4.25\tdoor slam\n"]),
    st.integers(0, 170),
    st.binary(max_size=4),
)
def test_a_damaged_file_keeps_its_other_event_or_is_refused(tmp_path_factory, text, at, junk):
    path = tmp_path_factory.mktemp("l") / "l.txt"
    path.write_text(text)
    assert read_labels(path) == EXPECTED
    path.write_bytes(text.encode()[:at] + junk + text.encode()[at + 1 :])
    try:
        spans = {(event.start, event.end) for event in read_labels(path)}
        assert spans & {(1.5, 2), (3, 4.25)} and all(0 <= start <= end for start, end in spans)
    except InputError as error:
        assert "l.txt" in str(error)
