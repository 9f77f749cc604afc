import itertools

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch

import coughnet
from coughnet.compute.workers import Workers
from coughnet.personalization import adaptation
from coughnet.personalization.cohort import CohortTrials, patient_verdict
from coughnet.personalization.trials import PatientTrials, RoundFacts

FEW_STEPS = {"finetune.steps": 10, "finetune.augment.copies": 2}


def tuned(manifest, checkpoint, out, settings=None, **options):
    settings = FEW_STEPS | (settings or {})
    return coughnet.finetune(
        manifest, patient="007", checkpoint=checkpoint, out=out, settings=settings, **options
    )


def same_weights(first, second):
    first, second = (coughnet.load_model(path).state_dict() for path in (first, second))
    return {name: torch.equal(first[name], second[name]) for name in first}


def flip(table, session):
    chosen = (table["patient"] == "007") & (table["session"] == session)
    return table.assign(label=np.where(chosen, 1 - table["label"], table["label"]))


@pytest.fixture(scope="module")
def improvable(cohort, tmp_path_factory):
    """A model that never saw patient 007, and was stopped while it had much to learn."""
    out = tmp_path_factory.mktemp("improvable")
    coughnet.lopo(cohort, patients=["007"], out=out, epochs=1, workers=1)
    return out / "folds" / "007" / "model.ckpt"


@pytest.mark.parametrize("guard", [True, False])
def test_the_test_sessions_labels_leave_the_adapted_model_unchanged(
    guard, edited, improvable, tmp_path
):
    first, second = (
        tuned(
            edited(change), improvable, tmp_path / name, {"finetune.guard": guard}, specificity=0.9
        )
        for name, change in (("a", lambda t: t), ("b", lambda t: flip(t, "night2")))
    )
    assert first.summary["outcome"] == "adapted"
    assert not all(same_weights(first.out, improvable).values())
    assert all(same_weights(first.out, second.out).values())
    assert first.summary["operating_points"] == second.summary["operating_points"]
    assert first.summary["auc_after"] == pytest.approx(1 - second.summary["auc_after"])


def test_the_unadapted_model_stays_when_adapting_does_harm(cohort, checkpoint, tmp_path):
    result = tuned(cohort, checkpoint, tmp_path, {"finetune.learning_rate": 5.0})
    assert "no gain" in result.summary["outcome"] and all(
        same_weights(tmp_path, checkpoint).values()
    )


def test_the_guard_judges_each_snippet_by_a_model_that_did_not_learn_it(
    cohort, improvable, tmp_path, monkeypatch
):
    learnt, tune = [], adaptation._tune

    def noting(model, data, *rest):
        learnt.append(set(data.plain.rows["origin"]))
        return tune(model, data, *rest)

    monkeypatch.setattr(adaptation, "_tune", noting)
    tuned(cohort, improvable, tmp_path)
    first, second, final = learnt
    assert first and second and not first & second and first | second <= final


def test_last_layer_tuning_changes_only_that(cohort, checkpoint, tmp_path):
    tuned(cohort, checkpoint, tmp_path, {"finetune.layers": "last", "finetune.guard": False})
    assert [name for name, same in same_weights(tmp_path, checkpoint).items() if not same] == [
        "dense.weight",
        "dense.bias",
    ]


def test_stored_operating_points_are_used_by_evaluate_and_count(
    cohort, checkpoint, tmp_path, caplog
):
    result = tuned(
        cohort, checkpoint, tmp_path / "a", {"finetune.layers": "none"}, events_per_night=27_000
    )
    points = result.summary["operating_points"]
    assert "too few to set a specificity of 0.9993" in caplog.text and {"youden", "budget"} <= set(
        points
    )
    summary = coughnet.evaluate(cohort, checkpoint=result.out, out=tmp_path / "b").summary
    assert summary["threshold"] == points["budget"] and "007" in summary["seen_in_training"]
    coughnet.count(
        cohort.parent / "P3-night1.wav",
        checkpoint=result.out,
        operating_point="youden",
        out=tmp_path / "c",
    )
    assert pd.read_csv(tmp_path / "c" / "recordings.csv")["threshold"][0] == pytest.approx(
        points["youden"]
    )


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
    with pytest.raises(coughnet.InputError, match="has changed"):
        coughnet.personalize(study.out, manifest=edited(lambda t: flip(t, "night1")), out=tmp_path)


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


@pytest.mark.parametrize(("second_night", "coughs"), [("own coughs", 4), ("cut from the first", 0)])
def test_nights_over_one_background_adapt_unless_they_share_a_cough(
    second_night, coughs, tmp_path, caplog
):
    rng, onsets = np.random.default_rng(0), [2, 6, 10, 14]
    nights = np.tile(rng.normal(0, 0.01, 20 * 8000), (2, 1))
    for night, onset in itertools.product(nights, onsets):
        night[onset * 8000 :][:2400] += rng.normal(0, 0.2, 2400) * np.linspace(1, 0, 2400)
    second = nights[1] if second_night == "own coughs" else nights[0, : 17 * 8000]
    for name, sound in (("a", nights[0]), ("b", second)):
        soundfile.write(tmp_path / f"{name}.wav", sound, 8000)
        (tmp_path / f"{name}.txt").write_text("".join(f"{t}\t{t}.3\tcough\n" for t in onsets))
    manifest = tmp_path / "recordings.csv"
    manifest.write_text("path,labels,patient,session\na.wav,a.txt,x,1\nb.wav,b.txt,x,2\n")
    settings = {"finetune.layers": "none"}
    result = coughnet.finetune(manifest, patient="x", out=tmp_path / "out", settings=settings)
    assert f"x, {coughs} coughs and" in result.message
    assert ("share background samples" in caplog.text) == bool(coughs)


def test_a_simulated_night_is_not_taken_for_a_copy_of_the_next(scenes, tmp_path):
    settings = {"finetune.layers": "none"}
    result = coughnet.finetune(scenes, patient="sim01", out=tmp_path, settings=settings)
    assert "16 coughs and" in result.message.partition("to adapt on")[0]
