"""Label files as annotation tools export them, and as people type them."""

import csv
import datetime
import io
import json
import re
from pathlib import Path

import openpyxl
import pytest

from coughnet import InputError
from coughnet.formats.labels import Event, documents, read_labels
from coughnet.formats.labels.vocabulary import Vocabulary, read_track

EXPECTED = [Event(1.5, 2.0, "cough"), Event(63.0, 64.25, "door")]
REGIONS = [{"start": e.start, "end": e.end, "channel": 0, "labels": [e.label]} for e in EXPECTED]
UPLOAD = "/data/upload/3/0f3a9c1e-a.wav"
RAVEN = "Selection\tBegin Time (s)\tEnd Time (s)\t{}\tAnnotation\n"


def eaf(tiers, origin=0):
    """An ELAN file from each tier's attributes and its annotations, in milliseconds."""
    slots, body, count = "", "", 0
    for attributes, annotations in tiers.items():
        body += f"<TIER {attributes}>"
        for *where, label in annotations:
            count += 1
            kind, refs = "REF_ANNOTATION", f'ANNOTATION_REF="{where[0]}"'
            if where[1:]:
                kind = "ALIGNABLE_ANNOTATION"
                refs = f'TIME_SLOT_REF1="t{where[0]}" TIME_SLOT_REF2="t{where[1]}"'
                for time in where:
                    value = f'TIME_VALUE="{time}"' if isinstance(time, int) else ""
                    slots += f'<TIME_SLOT TIME_SLOT_ID="t{time}" {value}/>'
            body += f'<ANNOTATION><{kind} ANNOTATION_ID="a{count}" {refs}>'
            body += f"<ANNOTATION_VALUE>{label}</ANNOTATION_VALUE></{kind}></ANNOTATION>"
        body += "</TIER>"
    media = f'<MEDIA_DESCRIPTOR MEDIA_URL="file:///x/a.wav" TIME_ORIGIN="{origin}"/>'
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<ANNOTATION_DOCUMENT><HEADER>{media}</HEADER>'
        f"<TIME_ORDER>{slots}</TIME_ORDER>{body}</ANNOTATION_DOCUMENT>"
    )


def task(audio, *annotations):
    def results(regions):
        return [{"from_name": "label", "type": "labels", "value": each} for each in regions]

    done = [{"result": results(regions), **more} for regions, more in annotations]
    return {"id": 1, "data": {"audio": audio}, "annotations": done, "predictions": []}


def label_studio_csv(regions):
    text = io.StringIO()
    rows = [[1, UPLOAD, 1, json.dumps(regions), 9.5], [2, "b.wav", 2, "", 3.5]]
    csv.writer(text).writerows([["annotation_id", "audio", "id", "label", "lead_time"], *rows])
    return text.getvalue()


def written(folder, text, encoding="utf-8"):
    (folder / "l.txt").write_bytes(text.encode(encoding))
    return folder / "l.txt"


def flat(**controls):
    return json.dumps([{"audio": UPLOAD, "id": 1, "annotation_id": 1, **controls}])


def about(place, **remark):
    """A choice or a note about one of the regions."""
    return {"start": EXPECTED[place].start, "end": EXPECTED[place].end, **remark}


BY_TIER = "Begin Time - ss.msec\tEnd Time - ss.msec\tperson\troom\n"
SEGMENTS = [about(0, labels=["sound"]), REGIONS[1]]
FORMATS = {
    "units": "Start (s),End (s),Label\n1.5,2,cough\n63,64.25,door",
    "stop": "My night\nstart,stop,label,note\n1.5,2,cough,a; b\n63,64.25,door,",
    "notes": 'start,end,label,note\n1.5,2,cough,"two\nlines"\n63,64.25,door,',
    "duration": "onset_s;duration_s;label\n1,5;0,5;cough\n63;1,25;door",
    "milliseconds": "Start (ms),End (ms),Event\n1500,2000,cough\n63000,64250,door",
    "clock": "0:01.500\t0:00:02\tcough\n00:01:03\t1:04.25\tdoor",
    "file name": "File name,start,end,label\nA.wav,1.5,2,cough\nb.wav,1,2,x\nA.wav,63,64.25,door",
    "any file column": "Datei,start,end,label\na.wav,1.5,2,cough\nb.wav,1,2,x\na.wav,63,64.25,door",
    "raven": RAVEN.format("Begin Path\tFile Offset (s)")
    + "1\t1\t2\tC:\\x\\b.wav\t1\tcough\n2\t101.5\t102\tC:\\x\\a.wav\t1.5\tcough\n"
    + "3\t163\t164.25\tC:\\x\\a.wav\t63\tdoor",
    "raven from R": RAVEN.format("Begin File\tFile Offset")
    + "1\t101.5\t102\ta.wav\t1.5\tcough\n2\t163\t164.25\ta.wav\t63\tdoor",
    "raven into the next file": RAVEN.format("End File\tBegin File\tFile Offset (s)")
    + "1\t11.5\t12\ta.wav\ta.wav\t1.5\tcough\n2\t73\t74.25\tb.wav\ta.wav\t63\tdoor",
    "raven own column": RAVEN.format("Call") + "1\t1.5\t2\tcough\t\n2\t63\t64.25\tdoor\t",
    "raven samples": "Begin Time (s)\tEnd Time (s)\tBeg File Samp (samples)\tCall\n"
    "1.5\t2\t12000\tcough\n63\t64.25\t504000\tdoor",
    "raven measures": RAVEN.format("Begin Hour") + "1\t1.5\t2\t22\tcough\n2\t63\t64.25\t22\tdoor",
    "phrases": "Start of cough,End of cough,Label\n1.5 s,2s,cough\n63,64.25,door",
    "commented header": "# MNE-Annotations\n# onset, duration, description\n1.5,0.5,cough\n"
    "63,1.25,door",
    "unnamed label": "start,until,\n1.5,2,cough\n63,64.25,door",
    "pandas": ",start,len,label\n0,0 days 00:00:01.500000,0.5,cough\n1,0 days 00:01:03,1.25,door",
    "audition": "Name\tStart\tDuration\tTime Format\tType\ncough\t0:01.500\t0:00.500\tdecimal\tCue"
    "\ndoor\t1:03.000\t0:01.250\tdecimal\tCue",
    "file ids": "Recording ID,start,end,label\na,1.5,2,cough\nb,1,2,x\na,63,64.25,door",
    "one id": "Recording ID,start,end,label\n17,1.5,2,cough\n17,63,64.25,door",
    "spellings": "file,start,end,label\na,1.5,2,cough\nb.wav,1,2,x\n./a.wav,63,64.25,door",
    "value": "start,end,value\n1.5,2,cough\n63,64.25,door",
    "elan": '"#file:///x/a.wav -- offset: 0"\n\ns\t\t1.5\t2.0\tcough\nt\t\t63.0\t64.25\tdoor',
    "elan without participant": "sounds\t1.5\t2.0\tcough\nother\t63.0\t64.25\tdoor",
    "elan duration": "s\t007\t1.5\t2.0\t0.5\tcough\ns\t007\t63.0\t64.25\t1.25\tdoor",
    "elan notations": "s\t\t00:00:01.500\t1.5\t1500\t00:00:02.000\t2.0\t2000\tcough\n"
    "s\t\t00:01:03.000\t63.0\t63000\t00:01:04.250\t64.25\t64250\tdoor",
    "elan files": "s\t\t1.5\t2.0\tcough\ta.eaf\ns\t\t1\t2\tx\tb.eaf\ns\t\t63.0\t64.25\tdoor\ta.eaf",
    "elan columns": "Begin Time - msec\tEnd Time - msec\tDuration - msec\tperson\troom\n"
    "1500\t2000\t500\tcough\t\n63000\t64250\t1250\t\tdoor",
    "elan descriptions": "s\t\t1.5\t2.0\tcough\tone effort\ta.eaf\ns\t\t1\t2\tx\tb.eaf\n"
    "s\t\t63.0\t64.25\tdoor\ta.eaf",
    "elan csv": '"s","P1",00:00:01.500,00:00:01:12,00:00:02.000,00:00:02:00,"cough"\n'
    '"s","P1",00:01:03.000,00:01:03:00,00:01:04.250,00:01:04:06,"door"',
    "elan names in rows": '"#b.eaf"\n"#C:\\x\\b.eaf"\ns\t1.0\t2.0\tx\n"#c.eaf"\n"#a.eaf"\n'
    '"#file:///x/a.wav -- offset: 0"\ns\t1.5\t2.0\tcough\ns\t63.0\t64.25\tdoor',
    "elan columns, names in rows": BY_TIER.replace("room", "room\tFile\tFile Path")
    + "\nb.eaf\n1.0\t2.0\tx\t\n\na.eaf\n1.5\t2.0\tcough\t\n63.0\t64.25\t\tdoor",
    "title on elan": "# Made from x.eaf\nChecked in x.eaf\nstart,end,label\n1.5,2,cough\n"
    "63,64.25,door",
    "elan in german": "Anfangszeit - msec\tEndzeit - msec\tDauer - msec\ts\tDatei\n"
    "1500\t2000\t500\tcough\ta.eaf\n1\t2\t1\tx\tb.eaf\n63000\t64250\t1250\tdoor\ta.eaf",
    "elan in french": "Temps de départ - ss.msec\tDurée - ss.msec\ts\n1.5\t0.5\tcough\n"
    "63.0\t1.25\tdoor",
    "elan slices with ids": BY_TIER
    + "1.5\t1.7\tcough [a1]\t\n1.7\t2.0\tcough [a1]\t\n63.0\t64.25\t\tdoor [a2]",
    "eaf": eaf({'TIER_ID="s"': [(500, 1000, "cough"), (62000, 63250, "door")]}, origin=1000),
    "eaf references": eaf(
        {
            'TIER_ID="s"': [(1500, 2000, ""), (63000, 64250, "")],
            'TIER_ID="kind"': [("a1", "cough"), ("a2", "door")],
        }
    ),
    "regions": "1.500000000,0,0.500000000,cough\n63.000000000,1,1.250000000,door",
    "regions with values": "1.500000000,70.5,0.500000000,cough\n63.000000000,80.5,1.250000000,door",
    "regions resaved": "1.5,0,0.5,cough\n63,1,1.25,door",
    "notes layer": "1.500000000,440,0.500000000,0.8,cough\n63.000000000,220,1.250000000,1,door",
    "boxes": "1.500000000,2.000000000,80,3000,cough\n63.000000000,64.250000000,0,99.5,door",
    "boxes header": "START,END,EXTENT START,EXTENT END,LABEL\n1.5,2,80,3000,cough\n"
    "63,64.25,0,99.5,door",
    "nine decimals": "1.500000000,2.000000000,cough\n63.000000000,64.250000000,door",
    "regions header": "TIME,VALUE,DURATION,LABEL\n1.5,0,0.5,cough\n63,1,1.25,door",
    "svl": '<?xml version="1.0"?><!DOCTYPE sonic-visualiser><sv><data><model sampleRate="8000" '
    'dataset="0"/><dataset id="0"><point frame="12000" duration="4000" label="cough"/>'
    '<point frame="504000" duration="10000" label="door"/></dataset></data></sv>',
    "label studio": json.dumps(
        [task(UPLOAD, (REGIONS, {}), ([], {"was_cancelled": True})), task("b.wav")]
    ),
    "label studio truth": json.dumps(
        task("/data/local-files/?d=x%2Fa.wav", ([], {}), (REGIONS, {"ground_truth": True}))
    ),
    "label studio min": json.dumps([{"audio": "a.wav", "id": 1, "label": REGIONS}], indent=1),
    "label studio skipped": json.dumps([task(UPLOAD, (REGIONS, {}), ([], {"skipped": True}))]),
    "label studio channels": flat(label=REGIONS + [{**each, "channel": 1} for each in REGIONS]),
    "label studio proxy": flat(audio="/storage-data/uploaded/?filepath=" + UPLOAD[6:], x=REGIONS),
    "label studio remarks": flat(label=REGIONS, loudness=["soft", "loud"], quality="good"),
    **{
        f"label studio {kind}": json.dumps(
            task(UPLOAD, ([*SEGMENTS, about(0, **{kind: words})], {}))
        )
        for kind, words in (
            ("choices", ["cough"]),
            ("text", ["cough"]),
            ("taxonomy", [["body", "cough"]]),
        )
    },
    "label studio csv": label_studio_csv(REGIONS),
    "label studio long cell": label_studio_csv(REGIONS * 1200),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", FORMATS)
def test_every_export_gives_the_same_events(tmp_path, name, encoding):
    assert read_labels(written(tmp_path, FORMATS[name], encoding), Path("a.wav")) == EXPECTED


def test_a_workbook_gives_the_same_events(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet()
    sheet.append(["Start time", "End time", "Label"])
    sheet.append([1.5, datetime.time(0, 0, 2), "cough"])
    sheet.append([datetime.time(0, 1, 3), 64.25, "door"])
    book.save(tmp_path / "l.xlsx")
    assert read_labels(tmp_path / "l.xlsx") == EXPECTED


def test_a_merged_cell_holds_for_each_of_its_rows(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["file", "start", "end", "label", "speaker"])
    book.active.append(["a.wav", 1, 2, "cough", "patient"])
    book.active.append([None, 3, 4, "cough", "partner"])
    book.active.append([None, 5, 6, "cough"])
    book.active.merge_cells("A2:A6")
    book.active.merge_cells("E3:E4")
    book.save(tmp_path / "l.xlsx")
    track = read_track(tmp_path / "l.xlsx", Path("a.wav"))
    assert [[e.start for e in part] for part in (track.coughs, track.partner)] == [[1], [3, 5]]


@pytest.mark.parametrize(
    ("text", "coughs"),
    [
        (BY_TIER + "1.0\t2.0\tcough\t\n1.4\t1.6\tcough\tdoor", [(1, 2)]),
        (BY_TIER + "1.0\t2.0\tcough\t\n2.0\t3.0\tcough\t", [(1, 2), (2, 3)]),
        (BY_TIER + "0.0\t1.0\t\ttv\n1.0\t2.0\tcough\ttv\n2.0\t3.0\t\ttv", [(1, 2)]),
        (eaf({'TIER_ID="cough"': [(1000, 2000, "")], 'TIER_ID="kind"': [("a1", "dry")]}), [(1, 2)]),
        (eaf({'TIER_ID="cough"': [(1000, 2000, "")], 'TIER_ID="sure"': [("a1", "no")]}), []),
        ("1.000000000,7,cough\n2.000000000,7.5,cough", [(1, 1.35), (2, 2.35)]),
    ],
    ids=["repeated", "touching", "sliced", "described", "denied", "time values"],
)
def test_each_cough_is_found_once(tmp_path, text, coughs):
    assert [(e.start, e.end) for e in read_track(written(tmp_path, text)).coughs] == coughs


def test_elan_files_of_one_name_are_told_apart_by_their_paths(tmp_path):
    audio = [Path("P1/a.wav"), Path("P2/a.wav")]
    rows = "1.0\t2.0\tcough\t\ta.eaf\t/x/P1/a.eaf\n3.0\t4.0\tcough\t\ta.eaf\t/x/P2/a.eaf"
    for header in ("", BY_TIER.replace("room", "room\tFile\tFile Path")):
        path = written(tmp_path, header + rows)
        assert [read_track(path, each, None, audio).coughs[0].start for each in audio] == [1, 3]


def test_a_point_that_was_never_named_is_unclear(tmp_path):
    with pytest.raises(InputError, match="unclear whether 'New Point'"):
        read_track(written(tmp_path, "1.000000000,cough\n2.000000000,New Point"))


def test_a_public_elan_file(shared):
    path = shared("cases/real-files/sample_2.8.eaf")
    events = read_labels(path)
    assert len(events) == len(re.findall(r"<ANNOTATION_VALUE>[^<]", path.read_text()))
    assert Event(2.0, 5.0, "The quick brown fox 001") in events


@pytest.mark.parametrize(
    "tiers",
    [
        {'TIER_ID="s"': [(1000, "x", "cough"), ("x", 2000, "cough")]},
        {'TIER_ID="s"': [(1000, 2000, "")], 'TIER_ID="parts"': [("a1", "cough"), ("a1", "cough")]},
    ],
)
def test_subdivisions_without_times_share_those_of_their_parent(tmp_path, tiers):
    text = eaf(tiers)
    assert [event.start for event in read_labels(written(tmp_path, text))] == [1, 1.5]


def test_textgrid_times_with_an_exponent(tmp_path):
    head = 'File type = "ooTextFile"\nObject class = "TextGrid"\n\nxmin = 0\nxmax = 5\n'
    tier = 'item []:\nitem [1]:\nclass = "IntervalTier"\nname = "s"\nxmin = 0\nxmax = 5\n'
    entry = 'intervals: size = 1\nintervals [1]:\nxmin = 6.25e-05\nxmax = 2\ntext = "a 1e-3 b"\n'
    assert read_labels(written(tmp_path, head + tier + entry)) == [Event(6.25e-05, 2, "a 1e-3 b")]


@pytest.mark.parametrize(
    "text",
    [
        "tier,start,end,label\npatient,1,2,Husten\nPartner,3,4,Husten",
        "start,end,label,Who coughed\n1,2,cough,patient\n3,4,cough,partner",
        "start,end,label,partner\n1,2,cough,no\n3,4,cough,yes",
        "start,end,label,is_patient\n1,2,cough,yes\n3,4,cough,no",
        "start,end,label,note\n1,2,cough,partner snores too\n3,4,cough,partner's cough",
        "start,end,label,speaker\n1,2,cough,me\n3,4,cough,room-mate",
        "TIME,LABEL\n1,cough\n3,partner",
        "me\t1\t2\tcough\npartner\t3\t4\tcough",
        "s\tP1\t1\t2\texplosive\ns\tpartner\t3\t4\texplosive",
        "Begin Time - ss.msec\tEnd Time - ss.msec\tme\tpartner\n1\t2\tcough\t\n3\t4\t\tcough",
        eaf({'TIER_ID="cough"': [(1000, 2000, "")], 'TIER_ID="partner"': [(3000, 4000, "")]}),
        eaf(
            {
                'TIER_ID="s"': [(1000, 2000, "cough"), (3000, 4000, "cough")],
                'TIER_ID="speaker"': [("a2", "partner")],
            }
        ),
        eaf(
            {
                'TIER_ID="s"': [(1000, 2000, "cough")],
                'TIER_ID="B" PARTICIPANT="wife"': [(2500, 5000, "awake")],
                'TIER_ID="sounds" PARENT_REF="B"': [(3000, 4000, "cough")],
            }
        ),
        '<sv><data><model id="1" dataset="0" sampleRate="10"/><model id="3" dataset="2" '
        'sampleRate="10"/><dataset id="0"><point frame="10" label="cough"/></dataset><dataset '
        'id="2"><point frame="30" label="cough"/></dataset></data><display><layer model="3" '
        'name="Regions" presentationName="Partner"/></display></sv>',
    ],
    ids=range(14),
)
def test_a_partners_coughs_are_kept_apart(tmp_path, text):
    track = read_track(written(tmp_path, text), Path("a.wav"), Vocabulary(["husten"]))
    assert [[event.start for event in part] for part in (track.coughs, track.partner)] == [[1], [3]]


def test_namesakes_in_a_list_are_told_apart_by_their_folders(tmp_path):
    audio = [Path("study/P1/night.wav"), Path("study/P2/night.wav")]
    path = written(tmp_path, "P1/night.wav\t1\t2\tcough\nP2/night.wav\t3\t4\tcough")
    assert [read_track(path, each, None, audio).coughs[0].start for each in audio] == [1, 3]
    for name in ("night.wav", "P1/night.wav"):
        with pytest.raises(InputError, match="folder as well"):
            read_track(written(tmp_path, f"{name}\t1\t2\tcough"), audio[1], None, audio)


def test_a_recording_may_have_been_renamed_with_its_label_file(tmp_path, caplog):
    path = written(tmp_path, RAVEN.format("Begin File") + "1\t1.5\t2\tZOOM01.wav\tcough")
    assert read_labels(path, Path("l.wav")) == EXPECTED[:1] and "ZOOM01.wav" in caplog.text


@pytest.mark.parametrize(
    "text", ["start,end,type,event\n1,2,dry,cough", eaf({'TIER_ID="cough"': [(1, 2, "dry")]})]
)
def test_a_cough_that_is_named_beside_the_label_is_queried(tmp_path, caplog, text):
    assert not read_track(written(tmp_path, text)).coughs
    assert "'dry'" in caplog.text


@pytest.mark.parametrize(
    ("text", "query"),
    [
        ("Start,Dauer,Label\n1,0.5,cough", "'Dauer' is not used"),
        ('"#file:///a.wav -- offset: 2500"\n\ns\t\t1.0\t2.0\tcough', "media offset of 2.5 s"),
    ],
)
def test_a_column_that_may_matter_is_queried(tmp_path, caplog, text, query):
    assert read_labels(written(tmp_path, text), Path("a.wav"))[0].start == 1
    assert query in caplog.text


def test_wide_letters_are_letters(tmp_path):
    wide = "".join(chr(ord(letter) + 0xFEE0) for letter in "cough")
    assert len(read_track(written(tmp_path, f"1\t2\t{wide}")).coughs) == 1


def test_only_a_plain_track_may_be_an_empty_file(tmp_path):
    assert read_labels(written(tmp_path, "")) == []
    (tmp_path / "l.eaf").touch()
    with pytest.raises(InputError, match="failed export"):
        read_labels(tmp_path / "l.eaf")


REFUSALS = {
    "File Offset": RAVEN.format("Begin File") + "1\t1\t2\ta.wav\tcough\n2\t11\t12\tb.wav\tcough",
    "Begin File": RAVEN.format("File Offset (s)") + "1\t11\t12\t1\tcough",
    "'Begin File' and": RAVEN.format("End File") + "1\t1\t2\ta.wav\tcough\n2\t11\t12\tb.wav\tcough",
    "several ELAN files": '"#file:///a.wav -- offset: 0"\ns\t\t1.0\t2.0\tcough\n'
    '"#file:///b.wav -- offset: 0"\ns\t\t3.0\t4.0\tcough',
    "ends at 1.2 s.*repeated": BY_TIER + "1.0\t1.2\tcough\texplosive\n1.2\t1.5\tcough\tvoiced",
    "regions in sample frames": "12000,0,4000,cough",
    "choice 'partner'.*as JSON": flat(label=REGIONS, who=["patient", "partner"]),
    "choice 'cough'": flat(label=SEGMENTS, kind=["cough", "other"]),
    "choice 'wife'": "annotation_id,audio,id,label,lead_time,who\n1,a.wav,1,"
    '"[{""start"": 1, ""end"": 2, ""labels"": [""cough""]}]",3,"[""me"", ""wife""]"',
    "annotations that differ": json.dumps(
        task("a.wav", (REGIONS, {}), ([*REGIONS, about(0, choices=["partner"])], {}))
    ),
    "frames of video": json.dumps(task("a.wav", ([{"ranges": [{"start": 1, "end": 9}]}], {}))),
    "in frames of": flat(label=[{"ranges": [{"start": 1, "end": 9}]}]),
    "as a whole. Mark": flat(has_cough="Yes"),
    "a whole. Mark": flat(sounds={"choices": ["Speech", "Wet cough"]}),
    "line 3 names no file": "file,start,end,label\na.wav,1,2,cough\n,3,4,cough",
    "hours or minutes": "12:30\t12:31\tcough",
    "samples or frames": "FRAME,LABEL\n8000,cough",
    "decimal marks": "start,end,label\n2,816,3,081,cough",
    "could each be the start": "start_s,onset_s,end,label\n1,9,10,cough",
    "three numbers": "1.5,2.0,0.93,cough",
    "subtitles.*start, end and label": "WEBVTT\n\n00:01.500 --> 00:02.000\ncough",
    "speaker turns": "SPEAKER a 1 1.5 0.5 <NA> <NA> cough <NA> <NA>",
    "line 1 .'Anfang Ende Art'": "Anfang;Ende;Art\n1;2;cough",
    "holds JSON, but no audio regions": '[{"start": 1, "end": 2, "label": "cough"}]',
    "several annotations": json.dumps([task("a.wav", (REGIONS, {}), (REGIONS[:1], {}))]),
    "has not been annotated": json.dumps([task("a.wav")]),
    "only as a whole": json.dumps([task("a.wav", ([{"choices": ["Cough"]}], {}))]),
    "labelled only as": json.dumps([{"audio": "a.wav", "id": 1, "sound": "cough"}]),
    "fraction or thousands": 'start_ms,end_ms,label\n"1,500","2,000",cough',
    "not whole JSON": FORMATS["label studio"][:-9],
    "not whole XML": FORMATS["eaf"][:-9],
    "is XML, but not": "<html><body/></html>",
    "entities": '<!DOCTYPE x [<!ENTITY a "cough">]><ANNOTATION_DOCUMENT>&a;</ANNOTATION_DOCUMENT>',
    "nested more than 64": "[" * 100_000,
    "nested more": "[" * 70 + "]" * 70,
    "levels deep": "<a>" * 70 + "</a>" * 70,
    "more than 100 elements": "<a>" + "<b/>" * 101 + "</a>",
    "100 elements": json.dumps([{}] * 101),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_names_its_cause(tmp_path, monkeypatch, message):
    monkeypatch.setattr(documents, "MOST_ROWS", 100)
    with pytest.raises(InputError, match=message):
        read_labels(written(tmp_path, REFUSALS[message]), Path("a.wav"))


def test_a_night_of_regions_in_one_cell_leaves_the_limit_of_csv_alone(tmp_path):
    limit = csv.field_size_limit()
    regions = json.dumps(
        [{"start": at, "end": at + 0.5, "labels": ["cough"]} for at in range(4000)]
    )
    assert len(regions) > limit
    text = io.StringIO()
    csv.writer(text).writerows([["id", "audio", "label"], [1, "a.wav", regions]])
    assert len(read_labels(written(tmp_path, text.getvalue()), Path("a.wav"))) == 4000
    assert csv.field_size_limit() == limit
