import itertools

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch

import coughnet
from coughnet.personalization import adaptation

FEW_STEPS = {"finetune.steps": 10, "finetune.augment.copies": 2}


def tuned(manifest, checkpoint, out, settings=None, **options):
    settings = FEW_STEPS | (settings or {})
    return coughnet.finetune(
        manifest, patient="007", checkpoint=checkpoint, out=out, settings=settings, **options
    )


def same_weights(first, second):
    first, second = (coughnet.load_model(path).state_dict() for path in (first, second))
    return {name: torch.equal(first[name], second[name]) for name in first if name != "card"}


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


def test_coughs_that_all_lie_in_the_test_night_name_the_cure(edited, checkpoint, tmp_path):
    manifest = edited(lambda t: t.assign(label=t["label"] * (t["session"] == "night2")))
    message = coughnet.finetune(
        manifest, patient="007", checkpoint=checkpoint, out=tmp_path
    ).message
    assert "no coughs to adapt on" in message and "(night2)" in message and "--sessions" in message
    assert "Sessions learnt from: night1. Tested on: night2." in message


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
