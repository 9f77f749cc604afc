import numpy as np
import pandas as pd
import pytest

import coughnet
from coughnet.compute.workers import Workers
from coughnet.personalization import adaptation
from coughnet.personalization.cohort import CohortTrials, patient_verdict
from coughnet.personalization.trials import PatientTrials, RoundFacts

FEW_STEPS = {"finetune.steps": 10, "finetune.augment.copies": 2}


def test_personalize_gives_every_patient_a_clear_outcome(edited, tmp_path):
    def awkward(table):
        table = table[(table["patient"] != "anna") | (table["session"] == "night1")]
        return table[(table["patient"] != "P3") | (table["label"] == 0)].drop(index=range(97, 128))

    run = coughnet.lopo(edited(awkward), out=tmp_path / "lopo", epochs=15, workers=1)
    (tmp_path / "events.csv").write_text("Patient;Events\n007;50000\n007;62000\nanna;100\n")
    result = coughnet.personalize(
        run.out,
        events=tmp_path / "events.csv",
        curve=[2],
        workers=1,
        out=tmp_path / "p",
        settings=FEW_STEPS,
    )
    table = result.table.set_index("patient")
    assert list(table["split_by"][:2]) == ["session", "time"]
    assert list(table["outcome"][2:]) == [
        "kept: no coughs to adapt on",
        "too few snippets to split",
    ]
    assert table["auc_finetuned"][2:].isna().all() and (table["auc_xgboost"][:1] > 0.8).all()
    assert list(table["required_specificity"].round(4)) == [0.9996, 0.8, 0.9993, 0.9993]
    assert list(table["enough_negatives"][:2]) == [False, True]
    assert result.summary["events_assumed_for"] == ["P3", "P4"]
    assert "too few labelled other sounds" in (result.out / "report.html").read_text()
    assert list(pd.read_csv(result.out / "learning_curve.csv")["coughs"]) == [2]


def test_the_curve_drops_the_guard_once_it_has_accepted(study, tmp_path, monkeypatch):
    steps, tune = [], adaptation._tune
    monkeypatch.setattr(adaptation, "_tune", lambda *given: steps.append(given[3]) or tune(*given))
    losses = iter([1, 0, 1, 0, 1, 0, 0, 1] * 4)  # After and before: three refusals, then a gain.
    monkeypatch.setattr(adaptation, "ranking_loss", lambda *_: next(losses))
    monkeypatch.setattr(CohortTrials, "_trees_can_run", lambda _: False)
    options = {"rounds": 1, "workers": 1, "settings": {"finetune.steps": 2}}
    coughnet.personalize(study.out, curve=[1, 2, 3, 4], out=tmp_path, **options)
    assert steps == [1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2] * 4


def test_spare_cores_change_no_score(study, tmp_path, monkeypatch):
    options = {"rounds": 1, "curve": [0], "workers": 1}
    options["settings"] = FEW_STEPS | {"finetune.guard": False, "finetune.steps": 3}
    for cores in (1, 3):
        monkeypatch.setattr(Workers, "cores_each", lambda *_, cores=cores: cores)
        coughnet.personalize(study.out, out=tmp_path / str(cores), **options)
    first, second = ((tmp_path / name / "predictions.csv").read_text() for name in "13")
    assert first == second and "score_xgboost" in first


def test_personalize_refuses_a_manifest_that_has_changed(study, edited, tmp_path):
    flipped = edited(lambda t: t.assign(label=1 - t["label"]))
    with pytest.raises(coughnet.InputError, match="has changed"):
        coughnet.personalize(study.out, manifest=flipped, out=tmp_path)


def test_the_lightest_option_is_the_first_that_suffices():
    label = np.array([1] * 10 + [0] * 400)
    scores = pd.DataFrame({"position": range(410), "round": 1, "label": label})
    for option, false in (("generic", 40), ("threshold", 4), ("finetuned", 0)):
        scores[option], scores[f"cough_{option}"] = label, np.arange(410) < 10 + false
    trials = PatientTrials(scores, [RoundFacts("session", "adapted")], [])
    verdicts = [patient_verdict(trials, 1000, needed, 0.8) for needed in (0.8, 0.99, 0.999)]
    assert [v["lightest_option"] for v in verdicts] == ["generic", "threshold", "finetuned"]
    assert [v["confirmed"] for v in verdicts] == [True, False, False]
    assert verdicts[0]["false_coughs_generic"] == pytest.approx(100)
    assert np.isnan(verdicts[2]["sensitivity_at_required_generic"])


def test_an_evaluated_model_is_personalised_for_those_it_never_saw(cohort, checkpoint, tmp_path):
    (model := tmp_path / "model.ckpt").write_bytes(checkpoint.read_bytes())
    evaluated = coughnet.evaluate(cohort, checkpoint=model, out=tmp_path / "evaluated").out
    options = {"curve": [0], "rounds": 1, "workers": 1, "settings": FEW_STEPS}
    result = coughnet.personalize(evaluated, out=tmp_path / "out", **options)
    assert list(result.table["patient"]) == ["007"] and len(result.summary["not_left_out"]) == 3
    assert not (result.out / "learning_curve.png").exists()
    model.write_bytes(b"other")
    with pytest.raises(coughnet.InputError, match="has changed"):
        coughnet.personalize(evaluated, out=tmp_path / "again")
