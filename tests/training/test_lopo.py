import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import coughnet
from coughnet.data.cohort import open_cohort
from coughnet.data.extraction import extract


def quick(manifest, out, **options):
    return coughnet.lopo(manifest, out=out, **{"epochs": 2, "workers": 1, **options})


def stamps(folder):
    return {path.parent.name: path.stat().st_mtime_ns for path in folder.glob("folds/*/model.ckpt")}


def test_the_result_files(study, cohort, predictions):
    patients = pd.read_csv(study.out / "patients.csv", dtype={"patient": str})
    assert list(patients.columns[:4]) == ["patient", "coughs", "others", "auc"]
    assert list(patients["patient"]) == ["007", "anna", "P3", "P4"]
    assert (patients["auc_low"] <= patients["auc"]).all() and study.summary["mean_auc"] > 0.95
    assert (
        predictions(study.out)
        .drop(columns="score")
        .astype({"start": int})
        .equals(pd.read_csv(cohort, dtype={"patient": str}))
    )
    assert json.loads((study.out / "summary.json").read_text()) == study.summary
    assert {"cohort_curve.png", "roc.png", "report.html", "config.yaml"} <= {
        p.name for p in study.out.iterdir()
    }
    logs = EventAccumulator(str(study.out / "folds" / "007" / "logs")).Reload()
    for tag in ("train/loss", "train/auc", "validation/loss", "validation/auc"):
        assert len(logs.Scalars(tag)) == 12


def test_shuffled_labels_give_chance(edited, tmp_path):
    shuffled = edited(lambda t: t.assign(label=np.random.default_rng(0).permutation(t["label"])))
    assert quick(shuffled, tmp_path, epochs=20).summary["mean_auc"] == pytest.approx(0.5, abs=0.13)


def test_a_seed_reproduces_a_run_on_any_workers_and_from_its_config(
    study, cohort, tmp_path, predictions
):
    again = coughnet.lopo(cohort, model=study.out / "config.yaml", out=tmp_path / "a", workers=2)
    assert predictions(again.out).equals(predictions(study.out))
    other = quick(cohort, tmp_path / "b", epochs=12, seed=1, patients=["007"])
    assert not np.allclose(predictions(other.out)["score"], predictions(study.out)["score"][:32])


def test_normalisation_comes_from_training_patients_alone(cohort, tmp_path):
    quick(cohort, tmp_path, patients=["007"], settings={"protocol.validation_fraction": 0})
    model = coughnet.load_model(tmp_path / "folds" / "007")
    examples = extract(open_cohort(cohort), model.frontend)
    assert torch.allclose(
        model.mean, examples.take(examples.patients != "007").features().mean((0, 1)), atol=1e-4
    )


def test_a_patient_with_one_class_gets_no_auc(edited, tmp_path, caplog):
    result = quick(edited(lambda t: t[(t["patient"] != "P3") | (t["label"] == 0)]), tmp_path)
    assert (
        "\nP3,0,20,,,," in (tmp_path / "patients.csv").read_text()
        and "one class: P3" in caplog.text
    )
    assert result.summary["mean_auc"] == pytest.approx(result.table["auc"].dropna().mean())


def test_parts_run_apart_are_gathered_and_only_whole_folds_are_reused(
    study, cohort, tmp_path, predictions
):
    assert not quick(cohort, tmp_path, epochs=12, patients=["P3"]).summary["complete"]
    assert quick(cohort, tmp_path, epochs=12, patients=["007"]).summary["patients"] == 2
    (tmp_path / "folds" / "007" / "model.ckpt").write_bytes(b"half")
    before = stamps(tmp_path)
    assert quick(cohort, tmp_path, epochs=12).summary["complete"]
    assert stamps(tmp_path)["P3"] == before["P3"] and stamps(tmp_path)["007"] != before["007"]
    assert predictions(tmp_path).equals(predictions(study.out))


def test_a_changed_config_or_manifest_reuses_nothing(study, cohort, edited, tmp_path):
    out = shutil.copytree(study.out, tmp_path / "run")
    before, fewer = stamps(out), edited(lambda t: t[t["patient"] != "P4"])
    for finished in (True, False):
        for manifest, epochs in ((cohort, 2), (fewer, 12)):
            with pytest.raises(coughnet.InputError, match=r"other settings or data.*--overwrite"):
                quick(manifest, out, epochs=epochs)
        (out / "summary.json").unlink(missing_ok=not finished)
    assert stamps(out) == before
    quick(fewer, out, overwrite=True)
    assert len(stamps(out)) == 3 and not set(stamps(out).values()) & set(before.values())


def test_extra_data_trains_but_never_the_left_out_patient(cohort, edited, tmp_path):
    main = edited(lambda t: t[t["patient"].isin(["anna", "P3"]) & (t["session"] == "night1")])
    extra = edited(lambda t: t[t["session"] == "night2"].replace({"anna": "ANNA"}))
    result = quick(
        main,
        tmp_path,
        extra=[extra],
        patients=["anna"],
        settings={"protocol.validation_fraction": 0},
    )
    assert (
        json.loads((tmp_path / "folds" / "anna" / "fold.json").read_text())["trained_snippets"]
        == 4 * 16
    )
    assert result.summary["coughs"] == 6


def test_the_holdout_and_random_folds(cohort, tmp_path):
    small = {"protocol.holdout_per_class": 4}
    assert (
        list(quick(cohort, tmp_path / "a", model="cnn-paper", settings=small).table["coughs"])
        == [4] * 4
    )
    chosen = quick(cohort, tmp_path / "b", model="cnn-selection", settings=small)
    assert len(chosen.summary["folds"]) == 10 and chosen.summary["coughs"] == 4 * 8
    assert "also in training" in (chosen.out / "report.html").read_text()
    with pytest.raises(coughnet.InputError, match="saw every patient"):
        coughnet.personalize(chosen.out, out=tmp_path / "c")
    trained = coughnet.train(
        cohort, model="cnn-paper", epochs=1, out=tmp_path / "d", settings=small
    )
    assert trained.summary["coughs"] == 16


def test_compare_pairs_patients_and_refuses_other_snippets(study, edited, tmp_path):
    reordered = quick(edited(lambda t: t[::-1]), tmp_path / "reordered", epochs=1)
    result = coughnet.compare([study.out, reordered.out], out=tmp_path / "a")
    (test,) = result.summary["paired_tests"]
    assert test["gain"] == pytest.approx(reordered.summary["mean_auc"] - study.summary["mean_auc"])
    assert test["patients"] == 4 and list(result.table["parameters"]) == [22_049] * 2
    fewer = quick(edited(lambda t: t[1:]), tmp_path / "fewer", epochs=1)
    with pytest.raises(coughnet.InputError, match="different snippets"):
        coughnet.compare([study.out, fewer.out], out=tmp_path / "b")


def test_bad_compute_settings_are_refused_before_anything_is_overwritten(
    study, cohort, tmp_path, monkeypatch
):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    out = shutil.copytree(study.out, tmp_path / "run")
    before = stamps(out)
    for options in ({"workers": 0}, {"settings": {"compute.accelerator": "cuda"}}):
        with pytest.raises(coughnet.InputError):
            quick(cohort, out, overwrite=True, **options)
    assert stamps(out) == before and (out / "summary.json").exists()
