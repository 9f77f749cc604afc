import shutil
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import soundfile

import coughnet
from coughnet.formats.event_counts import events_per_night
from coughnet.formats.recordings import read_recordings


@pytest.fixture(scope="module")
def counted(scenes, scene_model, tmp_path_factory):
    return coughnet.count(
        scenes, checkpoint=scene_model, workers=1, out=tmp_path_factory.mktemp("count")
    )


def test_counts_agree_with_the_labels(counted, scenes, tmp_path):
    summary = coughnet.score(counted.out, scenes, out=tmp_path).summary
    assert summary["labelled"] == 96 and summary["recall"] > 0.9 and summary["bout_recall"] > 0.85
    # The small network takes some synthetic laughs for coughs, but no cough is counted twice.
    assert summary["precision"] > 0.5 and summary["fit_precision"] > 0.95
    assert summary["seen_in_training"] == ["sim01", "sim02", "sim03"]
    assert list(pd.read_csv(counted.out / "events.csv").columns[:4]) == [
        "path",
        "start",
        "end",
        "score",
    ]
    assert b"data:audio" not in (counted.out / "report.html").read_bytes()


def test_a_count_scored_against_its_own_tracks_is_perfect(counted, tmp_path, own_tracks):
    summary = coughnet.score(counted.out, own_tracks(counted.out), out=tmp_path).summary
    assert [
        summary[name] for name in ("f1", "frame_f1", "bout_f1", "fit_f1", "true_positive_ratio")
    ] == [1] * 5


def test_the_gates_events_reach_personalize(counted):
    table = pd.read_csv(counted.out / "recordings.csv")
    assert events_per_night([counted.out])["sim01"] == pytest.approx(
        table["gate_events"][:2].sum() / 180 * 28_800
    )


def test_a_batch_goes_on_past_a_broken_file_and_keeps_namesakes_apart(cohort, checkpoint, tmp_path):
    for folder in ("a", "b"):
        (tmp_path / "in" / folder).mkdir(parents=True)
    shutil.copy(cohort.parent / "007-night1.wav", tmp_path / "in" / "a" / "night.wav")
    soundfile.write(tmp_path / "in" / "b" / "night.wav", np.zeros(40), 44100)
    (tmp_path / "in" / "broken.wav").write_text("x")
    soundfile.write(tmp_path / "in" / "tiny.wav", np.zeros(2), 48000)
    coughnet.count(tmp_path / "in", method="isa", workers=1, out=tmp_path / "in" / "isa")
    summary = coughnet.count(
        tmp_path / "in", checkpoint=checkpoint, workers=1, out=tmp_path / "out"
    ).summary
    assert (
        summary["recordings"] == len(list((tmp_path / "out" / "labels").iterdir())) == 2
        and "broken.wav" in summary["skipped"][0]
    )
    assert list(pd.read_csv(tmp_path / "out" / "recordings.csv")["patient"]) == ["a", "b"]
    with pytest.raises(coughnet.InputError, match="No recording could be read"):
        coughnet.count(tmp_path / "in" / "broken.wav", checkpoint=checkpoint, out=tmp_path / "none")


def test_a_lopo_folder_counts_each_patient_with_the_model_that_never_saw_them(
    study, cohort, tmp_path
):
    audio = cohort.parent / "anna-night1.wav"
    assert (
        coughnet.count(audio, patient="anna", checkpoint=study.out, out=tmp_path / "a").summary[
            "seen_in_training"
        ]
        == []
    )
    with pytest.raises(coughnet.InputError, match="no patient 'anne'"):
        coughnet.count(audio, patient="anne", checkpoint=study.out, out=tmp_path / "b")


def test_corrected_tracks_go_back_through_prepare_into_finetune(scenes, checkpoint, tmp_path):
    nights = [scenes.parent / "audio" / f"sim01-night{n}.flac" for n in (1, 2)]
    options = {"patient": "sim01", "workers": 1}
    first = coughnet.count(nights, checkpoint=checkpoint, out=tmp_path / "first", **options)
    for night in nights:  # The reviewer leaves exactly the true coughs.
        lines = night.with_suffix(".txt").read_text().splitlines(keepends=True)
        (first.out / "labels" / f"{night.stem}.txt").write_text(
            "".join(x for x in lines if "cough" in x)
        )
    with pytest.raises(coughnet.InputError, match="added or corrected"):
        coughnet.count(nights, checkpoint=checkpoint, out=first.out, overwrite=True, **options)
    coughnet.count(nights, checkpoint=checkpoint, out=first.out, **options)
    manifest = coughnet.prepare("labelled", first.out / "recordings.csv", out=tmp_path / "own.csv")
    assert manifest.summary["coughs"] == 32
    own = coughnet.finetune(
        manifest.out, patient="sim01", checkpoint=checkpoint, out=tmp_path / "own"
    )
    second = coughnet.count(nights[1], checkpoint=own.out, out=tmp_path / "second", **options)
    unseen = tmp_path / "unseen.csv"
    unseen.write_text(f"path,patient,labels\n{nights[1]},sim01,{nights[1].with_suffix('.txt')}")
    before, after = (
        coughnet.score(run.out, unseen, out=run.out / "score").summary["f1"]
        for run in (first, second)
    )
    assert own.summary["auc_after"] > own.summary["auc_before"] and after > before


def test_a_count_from_midnight_is_a_readable_recordings_manifest(cohort, checkpoint, tmp_path):
    audio = cohort.parent / "007-night1.wav"
    coughnet.count(audio, checkpoint=checkpoint, recorded_at="2026-03-14 00:00", out=tmp_path)
    assert read_recordings(tmp_path / "recordings.csv")[0].recorded_at == datetime(2026, 3, 14)
