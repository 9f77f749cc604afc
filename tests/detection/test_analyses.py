import json

import numpy as np
import pandas as pd
import pytest
import soundfile

import coughnet
from coughnet.detection.scan import Scanner
from coughnet.detection.snippets import SecondsFinder
from coughnet.study.activations import ActivationScores, activation_metrics
from coughnet.study.tables import requirements_table


def bursts(seconds, onsets, seed=1):
    sound = np.random.default_rng(0).normal(0, 0.002, seconds * 8000)
    burst = np.random.default_rng(seed).normal(0, 0.2, 800) * np.exp(-np.arange(800) / 150)
    for onset in onsets:
        sound[round(onset * 8000) :][:800] += burst
    return sound.astype(np.float32)


class LoudFirstHalf:
    """Stands in for a faultless snippet classifier."""

    def score(self, waveforms):
        self.scored = getattr(self, "scored", 0) + len(waveforms)
        return (np.abs(waveforms[:, :4000]).max(1) > 0.1).astype(float)


@pytest.mark.parametrize("segment_s", [4, 60])
def test_the_papers_method_counts_each_gated_half_second_once(segment_s):
    model = LoudFirstHalf()
    sound = bursts(20, [3.7, 4.1, 9.05, 9.3, 15.6])
    found = Scanner(SecondsFinder(8000, 1, model.score), 0.5).scan([sound], segment_s)
    # The coughs at 9.05 and 9.3 s begin in the same half second.
    assert [int(cough.start * 2) / 2 for cough in found.coughs] == [3.5, 4, 9, 15.5]
    assert found.coughs[-1].start == pytest.approx(15.6, abs=0.03) and model.scored == 4


def test_count_takes_that_method(scenes, scene_model, tmp_path):
    audio = scenes.parent / "audio" / "sim01-night1.flac"
    count = coughnet.count(audio, checkpoint=scene_model, method="seconds", out=tmp_path / "c")
    halves = np.floor(pd.read_csv(count.out / "events.csv")["start"] * 2)
    summary = coughnet.score(count.out, scenes, out=tmp_path / "s").summary
    assert halves.is_unique and summary["bout_recall"] > 0.7
    assert count.summary["mean_peak_energy"] == pytest.approx(summary["mean_peak_energy"])
    assert count.summary["share_served_at_0.99"] == 0


def test_each_homes_requirement_comes_from_all_its_recordings():
    recordings = pd.DataFrame(
        {"patient": ["a", "a", "b"], "hours": [2, 14.0, 8], "gate_events": [100, 800, 27000]}
    )
    table = requirements_table(recordings)
    assert list(table["events_per_night"]) == [450, 27_000]
    assert list(table["required_specificity"]) == pytest.approx([0.9556, 0.9993], abs=5e-5)


def test_the_first_row_of_leamys_third_table():
    truth = np.arange(20)[:, None] * 10.0 + [0, 0.5]
    marks = {1: [*truth[:14, 0] + 0.3, *(300 + np.arange(45.0))], 2: truth[:13, 0], 3: []}
    peaks = pd.DataFrame(
        [(n, at) for n in marks for at in marks[n]], columns=["activation", "start"]
    )
    rows = pd.DataFrame(activation_metrics(peaks, truth, np.empty((0, 2)), 1 / 6, 0.25))
    best = ActivationScores(rows.assign(path="a")).best.iloc[0]
    assert list(best[:4]) == pytest.approx([1, 0.7, 4.5, 0.98], abs=0.005)


def test_score_gives_each_activation_as_its_own_count_would(tmp_path):
    onsets = [3.0, 11.5, 17.55, 30.0]
    sound = bursts(40, onsets)
    sound[160_000:168_000] += 0.05 * np.sin(np.arange(8000) * 0.3)
    soundfile.write(tmp_path / "a.wav", sound, 8000)
    (tmp_path / "a.txt").write_text("".join(f"{at}\t{at + 0.1}\tcough\n" for at in onsets))
    (manifest := tmp_path / "r.csv").write_text("path,patient,labels\na.wav,p,a.txt")
    count = coughnet.count(manifest, method="isa", activation=2, out=tmp_path / "count")
    summary = coughnet.score(count.out, manifest, out=tmp_path / "score").summary
    rows = {row["activation"]: row for row in summary["activations"]}
    assert list(rows) == ["1", "2", "3", "best"] and rows["best"]["true_positive_ratio"] == 1
    for name in ("true_positive_ratio", "false_positives_per_minute"):
        assert rows["2"][name] == pytest.approx(summary[name])
    seconds = soundfile.info(count.out / "summary_audio" / "a.wav").duration
    assert seconds / 60 == count.summary["summary_minutes"] == rows["2"]["summary_minutes"] > 0


def count_by_hand(folder, **hours):
    """All of a count that `score` reads, but for its events.csv."""
    summary = {"kind": "count", "format_version": 1, "method": "model"}
    (folder / "summary.json").write_text(json.dumps(summary))
    rows = [f"{name},{name},{length},1,,\n" for name, length in hours.items()]
    (folder / "recordings.csv").write_text(
        "path,name,hours,threshold,labels,patient\n" + "".join(rows)
    )
    rows = [f"{n},{h},{h * 3600},{(h + 1) * 3600},\n" for n in hours for h in range(hours[n])]
    (folder / "hourly.csv").write_text("path,hour,start,end,clock\n" + "".join(rows))


def test_score_gives_the_share_of_each_other_label_that_was_counted(tmp_path):
    count_by_hand(tmp_path, a=1, b=1)
    (tmp_path / "events.csv").write_text(
        "path,start,end,peak_db\na,10,10.3,0\na,20.4,20.6,0\nb,30.1,30.4,0"
    )
    # The talk lies around a true cough, and the sneeze is a point.
    labels = "9\t12\ttalk\n10\t10.3\tcough\n20\t21\tLaugh\n25\t26\tlaugh\n30\t30\tsneeze"
    for name in "ab":
        (tmp_path / f"{name}.txt").write_text(labels)
    (manifest := tmp_path / "r.csv").write_text(
        "path,patient,labels,microphone\na,1,a.txt,near\nb,2,b.txt,far"
    )
    result = coughnet.score(tmp_path, manifest, by="microphone", out=tmp_path / "out")
    assert "Counted as coughs: 1 of 4 'laugh', 1 of 2 'sneeze', 0 of 2 'talk'." in result.message
    assert "microphone near: 1 patient(s), share of coughs found 1.000" in result.message
    table = pd.read_csv(result.out / "other_labels.csv").set_index(["group", "label"])
    assert (table["share"]["near", "laugh"], table["share"]["far", "laugh"]) == (0.5, 0)


def test_score_by_group_on_a_count_that_is_known_by_hand(tmp_path):
    count_by_hand(tmp_path, a=1, b=1, c=2)
    (tmp_path / "events.csv").write_text(
        "path,start,end,peak_db\na,10.1,10.4,-20\na,11,11.3,-10\na,50,50.3,-20\nb,10,10.3,-30"
    )
    for name in "abc":
        (tmp_path / f"{name}.txt").write_text("10\t10.3\tcough\n11\t11.3\tcough")
    (manifest := tmp_path / "r.csv").write_text(
        "path,patient,labels,state\na,1,a.txt,ill\nb,2,b.txt,ill\nc,3,c.txt,well"
    )
    result = coughnet.score(tmp_path, manifest, by="state", out=tmp_path / "out")
    ill, well = result.summary["groups"]
    assert [ill[f"recall{end}"] for end in ("_low", "", "_high")] == [0.5, 0.75, 1]
    assert (ill["precision"], ill["false_coughs_per_hour"]) == (0.75, 0.5)
    assert ill["mean_peak_energy"] == pytest.approx((0.1 + 0.01 + 0.001) / 3)
    assert ill["bout_onset_error_s"] == pytest.approx(0.05)
    assert (well["recall"], well["recall_low"], well["mean_peak_energy"]) == (0, None, None)
    assert "state ill: 2 patient(s), F1 0.750 (95% interval 0.667 to 0.800)" in result.message
