"""Nothing from a test recording trains, in whatever form it comes back."""

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import soundfile

import coughnet
from coughnet.common.settings import load_config
from coughnet.data.cohort import open_cohort
from coughnet.data.sources import open_manifest
from coughnet.personalization.patient_data import CohortData

RATE = 8000
FORMS = {
    "same": ("wav", "PCM_16", 1),
    "flac": ("flac", "PCM_16", 1),
    "24 bits": ("wav", "PCM_24", 1),
    "float": ("wav", "FLOAT", 1),
    "stereo": ("flac", "PCM_24", 2),
}


def cut(file, folder, starts, patient="stranger", form="flac", seconds=1):
    """A manifest of clips from a recording, each a file of its own."""
    (suffix, subtype, channels), (sound, rate) = FORMS[form], soundfile.read(file)
    folder.mkdir(exist_ok=True)
    for number, start in enumerate(starts):
        clip = sound[round(start * rate) :][: seconds * rate, None].repeat(channels, 1)
        soundfile.write(folder / f"{number}.{suffix}", clip, rate, subtype)
    paths = [folder / f"{number}.{suffix}" for number in range(len(starts))]
    table = pd.DataFrame({"path": paths, "start": 0, "label": np.arange(len(paths)) % 2})
    table.assign(patient=patient).to_csv(manifest := folder.with_suffix(".csv"), index=False)
    return manifest


def learners(manifest, leave_out, model=None, **options):
    data = coughnet.CoughDataModule(manifest, leave_out, model=model, **options)
    return {*data.train_dataloader().examples.patients, *data.val_dataloader().examples.patients}


def fitted(data):
    model, quiet = coughnet.new_model(), {"enable_progress_bar": False, "logger": False}
    pl.Trainer(max_epochs=1, enable_checkpointing=False, **quiet).fit(model, data)
    return model


@pytest.mark.parametrize("form", FORMS)
def test_each_clip_of_a_trained_recording_is_known(form, cohort, checkpoint, tmp_path):
    card, ids = coughnet.load_model(checkpoint).card, list("abcdefghijklmn")
    for name, known in (("anna", ids), ("007", [])):
        file, starts = cohort.parent / f"{name}-night1.wav", np.arange(14) + 0.3217
        assert card.knows(open_cohort(cut(file, tmp_path / name, starts, ids, form)).rows) == known


def test_lopo_knows_every_trained_clip_under_another_id(cohort, edited, tmp_path):
    file = cohort.parent / "anna-night1.wav"
    clips = cut(file, tmp_path / "clips", range(16), "anna", "same")
    start = coughnet.train(clips, epochs=1, out=tmp_path / "start").out
    again = pd.read_csv(cut(file, tmp_path / "again", range(16), [f"x{n}" for n in range(16)]))
    manifest = edited(lambda t: pd.concat([t[t["patient"] == "007"], again]).fillna(""))
    settings = {"training.start_from": start}
    run = coughnet.lopo(manifest, epochs=1, workers=1, settings=settings, out=tmp_path / "run")
    assert list(run.summary["folds"]) == ["007"] and len(run.summary["not_left_out"]) == 16


def test_other_seconds_of_a_test_recording_never_train(cohort, edited, tmp_path):
    manifest = edited(lambda t: t[(t["patient"] != "007") | (t["start"] < 8)])
    later = edited(lambda t: t[(t["patient"] == "007") & (t["start"] > 9)].assign(patient="later"))
    clips = cut(cohort.parent / "007-night2.wav", tmp_path / "clips", [10.5, 12.1], "clips")
    extra = {"extra": [later, clips]}
    assert learners(manifest, ["007"], **extra) == {"anna", "P3", "P4"}
    assert learners(manifest, ["anna"], **extra) == {"007", "P3", "P4", "later", "clips"}


@pytest.mark.parametrize("leave_out", [["007"], []])
def test_a_whole_recording_that_holds_test_clips_never_trains(leave_out, cohort, edited, tmp_path):
    file = cohort.parent / "007-night1.wav"
    clips = pd.read_csv(cut(file, tmp_path / "clips", [2.3, 7], "007"), dtype=str)
    manifest = edited(lambda t: pd.concat([t[t["patient"] != "007"], clips]).fillna(""))
    (tmp_path / "a.txt").write_text("12.1\t12.4\tcough\n")
    (extra := tmp_path / "whole.csv").write_text(f"path,patient,labels\n{file},whole,a.txt\n")
    settings = {} if leave_out else {"protocol.holdout_per_class": 1}
    options = {"model": coughnet.new_model("detector"), "extra": [extra]}
    assert "whole" not in learners(manifest, leave_out, settings=settings, **options)
    assert "whole" in learners(manifest, ["anna"], **options)


def test_patients_may_share_one_file_or_a_jingle(cohort, edited, tmp_path, caplog):
    rng, table = np.random.default_rng(0), pd.read_csv(cohort, dtype={"patient": str})
    jingle = rng.normal(0, 0.1, RATE)
    for name in table["path"].unique():
        soundfile.write(tmp_path / name, [*soundfile.read(cohort.parent / name)[0], *jingle], RATE)
    table.to_csv(tmp_path / "jingle.csv", index=False)
    data = coughnet.CoughDataModule(tmp_path / "jingle.csv", ["007"])
    assert len(data.train_dataloader().examples) + len(data.val_dataloader().examples) == 96
    one = edited(lambda t: t[:16].assign(patient=["a"] * 4 + ["b"] * 12))
    assert learners(one, ["a"]) == {"b"} and "share a recording" in caplog.text


def test_an_id_that_lost_its_zeros_in_extra_data_is_named(edited, caplog):
    manifest = edited(lambda t: t[t["session"] == "night1"])
    extra = edited(lambda t: t[16:32].assign(patient="7"))
    learners(manifest, ["007"], extra=[extra])
    assert "'007' and '7' count as two" in caplog.text


@pytest.mark.parametrize("key", ["backgrounds", "rooms"])
def test_a_test_recording_is_refused_as_a_background(key, cohort, edited, checkpoint, tmp_path):
    cut(cohort.parent / "007-night2.wav", tmp_path / "noise", [3.4], seconds=4)
    augment = {f"augment.{key}": tmp_path / "noise", "augment.copies": 1, "augment.noise": 1}
    tuning = {f"finetune.{name}": value for name, value in augment.items()}
    tuning |= {"finetune.augment.reverb": 1, "finetune.steps": 2, "finetune.guard": False}
    train, test = (edited(lambda t, x=x: t[(t["patient"] == "007") == x]) for x in (False, True))
    options = {"patient": "007", "checkpoint": checkpoint, "settings": tuning}
    for refused in (
        lambda out: coughnet.lopo(cohort, settings=augment, out=out),
        lambda out: coughnet.sweep(train, test=test, settings=augment, out=out),
        lambda out: coughnet.finetune(cohort, out=out, **options),
    ):
        with pytest.raises(coughnet.InputError, match=r"mixed into the training data:\n.*0.flac"):
            refused(tmp_path / "out")
    card = fitted(coughnet.CoughDataModule(train, settings=augment)).card
    assert card.knows(open_cohort(test).rows) == ["007"]


def test_the_replay_holds_nothing_of_the_patients_recordings(cohort, edited, checkpoint, tmp_path):
    clips = pd.read_csv(cut(cohort.parent / "007-night2.wav", tmp_path / "clips", [10.5, 12.1]))
    manifest = edited(lambda t: pd.concat([t[t["start"] < 8], clips]).fillna(""))
    data = CohortData(open_manifest(manifest), coughnet.load_model(checkpoint), load_config("cnn"))
    assert set(data.of("007").replay.patients) == {"anna", "P3", "P4"}
    assert "stranger" in data.of("anna").replay.patients


def test_a_sweep_is_refused_if_its_weights_or_its_data_know_the_test(
    cohort, edited, checkpoint, tmp_path
):
    test = cut(cohort.parent / "anna-night2.wav", tmp_path / "clips", [10.5, 12.1])
    (config := tmp_path / "s.yaml").write_text("base: cnn\nsweep: {a: {seed: 1}}")
    options = {"test": test, "model": config, "out": tmp_path / "out"}
    train = edited(lambda t: t[t["patient"] == "007"])
    with pytest.raises(coughnet.InputError, match="already trained on"):
        coughnet.sweep(train, settings={"training.start_from": checkpoint}, **options)
    with pytest.raises(coughnet.InputError, match=r"their audio in .*\n  anna\n"):
        coughnet.sweep(edited(lambda t: t[t["start"] < 8]), **options)


@pytest.mark.parametrize("cap", ["cap_per_class", "cap_per_patient"])
def test_a_cap_holds_for_a_detector_on_recordings(cap, scenes):
    settings = {f"protocol.{cap}": 5, "protocol.validation_fraction": 0}
    data = coughnet.CoughDataModule(scenes, settings=settings, model=coughnet.new_model("detector"))
    loader = data.train_dataloader()
    for patient, rows in loader.examples.rows.groupby("patient", observed=True):
        own = [each for each in loader.excerpts if each.patient == patient]
        assert sum(len(each.coughs) for each in own) == rows["label"].sum() <= 5
        taught = 0
        for each in own:
            times = np.arange(0, each.seconds, 0.01)[:, None]
            unknown = (times >= each.unknown[:, 0]) & (times < each.unknown[:, 1])
            taught += 0.01 * (~unknown.any(1)).sum()
        assert 1 < taught <= len(rows) + 0.1
    assert next(iter(loader)).weights.any()
