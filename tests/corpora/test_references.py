"""`prepare` and `score` on labels that do not fit their recordings, and on awkward names."""

import os
import unicodedata

import numpy as np
import pandas as pd
import pytest
import soundfile

import coughnet
from coughnet.corpora.references import read_reference
from coughnet.data.cohort import open_cohort
from coughnet.formats.labels.vocabulary import Vocabulary
from coughnet.formats.recordings import read_recordings
from coughnet.study.scoring import score_count

ONSETS = (1.0, 2.5, 4.0, 5.5, 7.0)


def write_night(path, seed=0, onsets=ONSETS):
    time = np.arange(80_000) / 8000
    shape = sum((time >= at) * np.exp(-np.abs(time - at) / 0.06) for at in onsets)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        noise = np.random.default_rng(seed).normal(size=len(time))
        soundfile.write(file, noise * (0.1 * shape + 1e-3), 8000, format="WAV")


def track(scale=1.0, word="cough"):
    return "".join(f"{at * scale}\t{(at + 0.3) * scale}\t{word}\n" for at in ONSETS)


def study(folder, labels, names=("a.wav",), seconds=10):
    """Recordings that share one label file, and a count of them that found every cough."""
    for seed, name in enumerate(names):
        write_night(folder / name, seed)
    (folder / "l.txt").write_text(labels)
    table = pd.DataFrame({"path": names, "patient": names, "labels": "l.txt"})
    table.to_csv(folder / "r.csv", index=False)
    table.assign(name=names, threshold=0.5, hours=seconds / 3600).to_csv(
        folder / "recordings.csv", index=False
    )
    hours = table[["path"]].assign(start=0, end=seconds, hour=0, clock="")
    hours.to_csv(folder / "hourly.csv", index=False)
    (folder / "summary.json").write_text('{"kind": "count", "format_version": 1, "method": "isa"}')
    found = [(name, at, at + 0.3) for name in names for at in ONSETS]
    pd.DataFrame(found, columns=["path", "start", "end"]).to_csv(folder / "events.csv", index=False)


def prepare(folder, **options):
    return coughnet.prepare("labelled", folder / "r.csv", out=folder / "s.csv", **options).summary


def score(folder):
    return score_count(folder, folder / "r.csv", 0.25, Vocabulary())[1]


@pytest.mark.parametrize("command", [prepare, score])
@pytest.mark.parametrize(
    ("scale", "guess"),
    [(1000, "milliseconds"), (8000, "samples"), (1 / 86400, "of a day"), (1 / 60, "minutes")],
)
def test_labels_in_another_unit_are_refused(tmp_path, command, scale, guess):
    study(tmp_path, track(scale))
    with pytest.raises(coughnet.InputError, match=f"a.wav is 10 s long. Are they.*{guess}"):
        command(tmp_path)


def test_milliseconds_are_noticed_in_a_night_that_is_long_enough_for_them(tmp_path):
    study(tmp_path, track(1000), seconds=8 * 3600)
    with pytest.raises(coughnet.InputError, match="a cough would last 300 s"):
        score(tmp_path)


def test_one_stray_label_is_listed_and_is_no_miss(tmp_path):
    study(tmp_path, track() + "99\t99.3\tcough")
    figures = score(tmp_path)
    assert figures["recall"] == 1 and "past the end" in figures["skipped"][0]


@pytest.mark.parametrize("command", [prepare, score])
@pytest.mark.parametrize("onsets", [(0.5, 3.2), ONSETS[:-1]])
def test_one_list_for_several_recordings_needs_a_file_column(tmp_path, command, onsets):
    study(tmp_path, track(), ("a.wav", "b.wav"))
    write_night(tmp_path / "b.wav", 0, onsets)
    with pytest.raises(coughnet.InputError, match=r"given for 2 recordings.*column 'file'"):
        command(tmp_path)


def test_two_files_of_one_take_may_share_their_labels(tmp_path, caplog):
    study(tmp_path, track(), ("a.wav", "b.ogg"))
    soundfile.write(tmp_path / "b.ogg", 0.5 * soundfile.read(tmp_path / "a.wav")[0], 8000)
    assert score(tmp_path)["labelled"] == 10 and "same sounds" in caplog.text


def test_skip_bad_goes_on_without_labels_that_do_not_fit(tmp_path):
    study(tmp_path, "a.wav\t1\t1.3\tcough\nb.wav\t1000\t1300\tcough", ("a.wav", "b.wav"))
    summary = prepare(tmp_path, skip_bad=True)
    assert summary["coughs"] == 1 and "milliseconds" in dict(summary["skipped"])["b.wav"]


def test_score_names_the_words_when_none_means_a_cough(tmp_path, caplog):
    study(tmp_path, track(word="Husten"))
    assert score(tmp_path)["labelled"] == 0
    assert "'Husten'" in caplog.text and "--cough-labels" in caplog.text


def test_names_in_any_encoding_pair_up_and_are_found_again(tmp_path):
    top, latin = tmp_path / "in", os.fsdecode("früh".encode("latin-1"))
    apart = unicodedata.normalize("NFD", "früh")
    for seed, (folder, audio, labels) in enumerate([(latin, latin, latin), ("Zoë", apart, "früh")]):
        write_night(top / folder / f"{audio}.wav", seed)
        (top / folder / f"{labels}.txt").write_text(track())
    (top / "Zoë" / "lost.txt").write_text(track())
    result = coughnet.prepare("labelled", top, out=tmp_path / "s.csv")
    assert result.summary["coughs"] == 10
    assert result.summary["skipped"] == [("in/Zoë/lost.txt", "is not used as a label file")]
    assert open_cohort(result.out).patients == ["Zoë", "fr%FCh"]


def test_labels_of_files_that_are_not_in_the_study_are_named(tmp_path, caplog):
    study(tmp_path, "a.wav\t1\t1.3\tcough\nb.wav\t1\t1.3\tcough")
    assert prepare(tmp_path)["coughs"] == 1 and "it is used for: b.wav" in caplog.text


@pytest.mark.parametrize(("tolerance_s", "recall"), [(0.05, 0.2), (0.15, 0.6), (0.4, 1)])
def test_an_onset_matches_within_the_tolerance_that_is_given(tmp_path, tolerance_s, recall):
    labelled = np.add(ONSETS, [0, 0.1, -0.1, 0.3, -0.3])
    study(tmp_path, "".join(f"{at}\t{at + 0.3}\tcough\n" for at in labelled))
    summary = score_count(tmp_path, tmp_path / "r.csv", tolerance_s, Vocabulary()).summary
    assert summary["recall"] == summary["precision"] == pytest.approx(recall)


def prepared(folder):
    result = coughnet.prepare("labelled", folder / "r.csv", out=folder / "s.csv")
    return result, pd.read_csv(result.out)


def judged(folder):
    return score_count(folder, folder / "r.csv", 0.25, Vocabulary()).summary


def test_unsure_sounds_neither_train_nor_score(tmp_path):
    study(tmp_path, track().replace("cough", "unsure", 3))
    assert list(prepared(tmp_path)[1]["onset"]) == [5.5, 7.0]
    summary = judged(tmp_path)
    assert (summary["detected"], summary["precision"], summary["recall"]) == (2, 1, 1)


def test_time_outside_the_labelled_span_neither_trains_nor_scores(tmp_path):
    study(tmp_path, "2.5\t2.8\tcough\n4\t4.3\tcough\n")
    (tmp_path / "r.csv").write_text(
        "path,patient,labels,Labelled from (s),labelled_to\na.wav,p,l.txt,2,0:00:05\n"
    )
    assert list(prepared(tmp_path)[1]["onset"]) == [2.5, 4.0]
    summary = judged(tmp_path)
    assert summary["precision"] == 1 and summary["hours"] == pytest.approx(3 / 3600)


def test_a_whole_fit_is_not_one_cough(tmp_path):
    study(tmp_path, "1\t4.3\tcough\n5.5\t5.8\tcough\n7\t7.3\tcough\n")
    assert list(prepared(tmp_path)[1]["onset"]) == [5.5, 7.0]
    summary = judged(tmp_path)
    assert (summary["labelled"], summary["f1"]) == (2, 1)


def listing(header, *rows):
    rows = [*(f"{at},{at + 0.3},cough,a" for at in ONSETS), *rows]
    return "\n".join([f"start,end,label,{header}", *rows])


@pytest.mark.parametrize(
    ("labels", "coughs", "doubt"),
    [
        (listing("note", *(f"{at + 0.07},{at + 0.37},cough,a" for at in ONSETS)), 5, "overlap"),
        ("".join(f"{t}\t{t}\tcough\n" for at in ONSETS for t in (at, at + 0.07)), 5, "overlap"),
        (listing("note", "0,0,cough,a"), 5, "has no time"),
        (listing("segment_id", "0.1,0.4,cough,b", "8,8.3,cough,b"), 7, "'segment_id' has several"),
        (listing("presence", "8,8.3,cough,NOT_PRESENT"), 6, "'presence' has several"),
        ("night,start,end,label\n1,1,2,cough\n2,3,4,cough", 2, "'night' has several"),
        (listing("note", "8,8.3,door,b"), 5, None),
    ],
)
def test_what_is_passed_over_or_contradicts_itself_is_named(tmp_path, labels, coughs, doubt):
    study(tmp_path, labels)
    found = read_reference(read_recordings(tmp_path / "r.csv")[0])
    assert len(found.coughs) == coughs
    assert [doubt in each for each in found.doubts] == [True] * bool(doubt)


def test_only_a_studys_corrected_rows_are_labels(tmp_path):
    rows = "path,patient,labels,corrected\na.wav,a,labels/a.txt,False\nb.wav,b,labels/b.txt,True\n"
    (tmp_path / "recordings.csv").write_text(rows)
    (tmp_path / "summary.json").write_text('{"kind": "count"}')
    (tmp_path / "own.csv").write_text("path,patient,labels\na.wav,a,labels/a.txt\n")
    assert [each.patient for each in read_recordings(tmp_path / "recordings.csv", True)] == ["b"]
    with pytest.raises(coughnet.InputError, match="only tracks with the model's guesses"):
        read_recordings(tmp_path / "own.csv", True)
