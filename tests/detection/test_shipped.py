"""The shipped detector, as `count`, `lopo --model pretrained` and `finetune` use it."""

import hashlib
from functools import partial
from string import ascii_lowercase

import numpy as np
import pandas as pd
import pytest
import soundfile

import coughnet
from coughnet.audio.stream import read
from coughnet.compute.threads import map_on_threads
from coughnet.detection.scan import Scanner
from coughnet.formats.ids import hashed
from coughnet.models.paths import checkpoint_path
from coughnet.simulation.takes import _Person

BRIEFLY = {"crops.per_epoch": 16, "training.batch_size": 8}
FROZEN = "detector-1"  # For tests that rest on particular scores, which a new default would change.
EARLIER = {
    "detector-1": "d395b2cb9daf34eedcb09dcc85f414bbaf890c6c8598e11a86e841b65cedfd49",
    "detector-2": "dddb58815885940d6a466c8750f313eac72f2931004e00637ec8fad86c020eb2",
    "detector-3": "466e93748f04c5a44c8e40241f7cd8f176a8797929a5ad6b81b88eb41b9b7188",
}


def test_it_counts_each_three_phase_cough_once(tmp_path):
    rng, onsets = np.random.default_rng(0), [2.0, 6.0, 6.55, 11.0, 15.0, 15.6]
    # The voiced end is as loud as the explosion, so that an energy rule would count it too.
    person = _Person(8000, rng, 150, np.array([500, 1400, 2500]), burst_s=0.06, voicing=0.8)
    sound = rng.normal(0, 0.001, 20 * 8000)
    for onset in onsets:
        cough = person.cough()
        sound[round(onset * 8000) :][: len(cough)] += 0.1 * cough
    soundfile.write(tmp_path / "a.wav", sound, 8000)
    events = pd.read_csv(coughnet.count(tmp_path / "a.wav", out=tmp_path / "o").out / "events.csv")
    assert list(events["start"]) == pytest.approx(onsets, abs=0.06)
    assert (events["end"] - events["start"]).between(0.25, 0.5).all()


def test_the_earlier_detectors_are_kept_and_found_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, digest in EARLIER.items():
        assert hashlib.sha256(checkpoint_path(name).read_bytes()).hexdigest() == digest
    started = coughnet.new_model("pretrained", settings={"training.start_from": "detector-1"})
    assert started.output.weight.equal(coughnet.load_model("detector-1").output.weight)
    with pytest.raises(coughnet.InputError, match="detector-1"):
        coughnet.load_model("runs/detector-1")
    (tmp_path / "detector-1").write_bytes(checkpoint_path("generic").read_bytes())
    assert coughnet.load_model("detector-1").name == "generic"


def test_its_recipe_describes_it_and_needs_no_earlier_weights():
    recipe, shipped = coughnet.new_model("detector-shipped"), coughnet.load_model()
    assert recipe.run_config.training.start_from is None
    for section in ("model", "crops", "training"):
        assert getattr(recipe.run_config, section) == getattr(shipped.run_config, section)
    assert shipped.card.threshold()[1] == recipe.run_config.training.operating_point


def test_it_takes_no_short_id_for_someone_it_has_heard():
    initials = [a + b for a in ascii_lowercase for b in ascii_lowercase]
    numbers = [f"{p}{n:0{width}}" for n in range(1000) for width in (1, 2, 3) for p in ("", "P")]
    assert coughnet.load_model().card.warn_if_seen(initials + numbers) == []


def test_it_finds_hand_labelled_coughs_of_people_it_never_heard(shared, tmp_path):
    manifest = shared("data/coughvid/test.csv")
    counted = coughnet.count(manifest, workers=1, out=tmp_path / "count")
    summary = coughnet.score(counted.out, manifest, out=tmp_path / "score").summary
    assert summary["labelled"] == 182 and summary["f1"] > 0.85
    unseen = [manifest, shared("data/homes/recordings.csv")]
    ids = {hashed(patient) for table in unseen for patient in pd.read_csv(table)["patient"]}
    assert not ids & set(coughnet.load_model().card.trained_on)


def test_neither_cuts_nor_threads_nor_the_gate_change_a_count(scenes):
    samples = read(scenes.parent / pd.read_csv(scenes)["path"][0], 8000)
    model = coughnet.load_model()
    ungated = model.candidates(samples)
    ungated = ungated[ungated[:, 2] >= 0.5]
    assert len(ungated) > 10
    for blocks, segment_s, threads in ((1, 120, 1), (701, 60, 2), (3, 4, 1)):
        found = Scanner(model.finder(), 0.5).scan(
            np.array_split(samples, blocks), segment_s, partial(map_on_threads, threads=threads)
        )
        assert [d.start for d in found.coughs] == pytest.approx(ungated[:, 0], abs=1e-3)
        assert [d.score for d in found.coughs] == pytest.approx(ungated[:, 2], abs=1e-4)


@pytest.fixture(scope="module")
def study(scenes, tmp_path_factory):
    options = {"model": "pretrained", "epochs": 1, "workers": 1}
    options["settings"] = BRIEFLY | {"training.start_from": FROZEN}
    return coughnet.lopo(scenes, out=tmp_path_factory.mktemp("pre"), patients=["sim01"], **options)


@pytest.mark.parametrize("guard", [True, False])
def test_a_training_that_ruins_the_detector_is_not_passed_off(guard, scenes, tmp_path):
    settings = BRIEFLY | {"training.start_from": FROZEN, "training.guard": guard}
    settings |= {"training.learning_rate": 1.0, "protocol.validation_fraction": 0.4}
    result = coughnet.train(scenes, model="pretrained", settings=settings, out=tmp_path)
    before, after = (result.summary[f"counts_{when}"]["event_f1"] for when in ("before", "after"))
    assert before > after + 0.3 and f"event F1 {before:.3f}" in result.message
    kept = coughnet.load_model(tmp_path)
    assert kept.output.weight.equal(coughnet.load_model(FROZEN).output.weight) == guard
    assert (tmp_path / "rejected.ckpt").exists() == ("made it worse" in result.message) == guard
    assert kept.card.threshold()[1] == 0.8 and hashed("sim01") in kept.card.trained_on


def test_lopo_on_label_tracks_gives_what_count_and_score_give(study, scenes, tmp_path):
    own = [scenes.parent / "audio" / f"sim01-night{n}.flac" for n in (1, 2)]
    counted = coughnet.count(own, patient="sim01", checkpoint=study.out, workers=1, out=tmp_path)
    scored = coughnet.score(counted.out, scenes, out=tmp_path / "score").summary
    row = study.table.iloc[0]
    assert (
        row["auc"] > 0.9 and row["event_f1"] == pytest.approx(scored["f1"]) and scored["f1"] > 0.6
    )
    assert row["false_coughs_per_hour"] == pytest.approx(scored["false_coughs_per_hour"], rel=1e-3)


def test_a_patient_whom_the_starting_weights_saw_is_never_left_out(study, scenes, tmp_path):
    settings = BRIEFLY | {"training.start_from": str(study.out / "folds" / "sim01")}
    options = {"model": "pretrained", "epochs": 1, "workers": 1, "settings": settings}
    again = coughnet.lopo(scenes, out=tmp_path / "a", **options)
    assert list(again.table["patient"]) == ["sim01"]
    assert again.summary["not_left_out"] == ["sim02", "sim03"]
    with pytest.raises(coughnet.InputError, match="cannot be left out"):
        coughnet.lopo(scenes, out=tmp_path / "b", patients=["sim02"], **options)


def test_answers_on_one_night_unteach_a_false_cough_and_lose_no_true_one(tmp_path):
    rng, onsets = np.random.default_rng(0), 1.5 + 2.5 * np.arange(12)
    patient = _Person(8000, rng, 130, np.array([450, 1300, 2400]), burst_s=0.06, voicing=0.8)
    dog = _Person(8000, rng, 330, np.array([900, 2000, 3200]), burst_s=0.04, voicing=0.8)
    for night in (1, 2):
        sound = rng.normal(0, 0.001, 32 * 8000)
        for onset, source in zip(onsets, [patient, dog] * 6, strict=True):
            cough = source.cough()
            sound[round(onset * 8000) :][: len(cough)] += 0.1 * cough
        soundfile.write(tmp_path / f"{night}.wav", sound, 8000)
    answers = {"path": "1.wav", "start": onsets - 0.2, "label": [1, 0] * 6, "patient": "a"}
    pd.DataFrame(answers).assign(session="1").to_csv(tmp_path / "answers.csv")
    settings = {"finetune.batch_size": 8, "finetune.guard": False, "finetune.learning_rate": 0.003}
    options = {"patient": "a", "sessions": "1", "checkpoint": FROZEN, "settings": settings}
    tuned = coughnet.finetune(tmp_path / "answers.csv", out=tmp_path / "a", **options)
    for name, checkpoint, expected in (("b", FROZEN, onsets), ("c", tuned.out, onsets[::2])):
        # Every sound scores above 0.85 or below 0.2, so this threshold is far from them all.
        options = {"checkpoint": checkpoint, "operating_point": "0.5", "out": tmp_path / name}
        out = coughnet.count(tmp_path / "2.wav", **options).out
        assert list(pd.read_csv(out / "events.csv")["start"]) == pytest.approx(expected, abs=0.06)


def test_a_budget_of_false_coughs_holds_where_it_was_set(scenes, tmp_path):
    settings = {"finetune.steps": 4, "finetune.batch_size": 8, "finetune.guard": False}
    options = {"patient": "sim01", "checkpoint": FROZEN, "settings": settings}
    tuned = coughnet.finetune(scenes, false_per_hour=1, out=tmp_path / "own", **options)
    assert tuned.summary["outcome"] == "adapted" and tuned.summary["test_sessions"] == ["night2"]
    assert tuned.summary["operating_point"] == "budget" and tuned.summary["event_f1_after"] > 0
    night = scenes.parent / "audio" / "sim01-night1.flac"
    counted = coughnet.count(night, checkpoint=tuned.out, out=tmp_path / "count")
    assert coughnet.score(counted.out, scenes, out=tmp_path / "s").summary["false_coughs"] == 0


def test_a_counts_own_tracks_are_not_taken_for_labels(scenes, tmp_path):
    counted = coughnet.count(scenes.parent / "audio" / "sim01-night1.flac", out=tmp_path / "count")
    with pytest.raises(coughnet.InputError, match="only tracks with the model's guesses"):
        coughnet.evaluate(counted.out / "recordings.csv", out=tmp_path / "evaluate")


def test_count_gives_the_plain_networks_coughs_with_any_workers(shared, tmp_path):
    files = sorted(shared("data/homes/audio").glob("*.ogg"))[:3]
    scanner = Scanner(coughnet.load_model().finder(), 0.8)
    plain = [cough for file in files for cough in scanner.scan([read(file, 8000)], 20).coughs]
    tables = []
    for workers in (1, 3):
        options = {"operating_point": "0.8", "workers": workers, "out": tmp_path / str(workers)}
        tables.append(pd.read_csv(coughnet.count(files, **options).out / "events.csv"))
    assert tables[0].equals(tables[1]) and len(plain) > 10
    assert list(tables[0]["start"]) == [cough.start for cough in plain]
    assert list(tables[0]["score"]) == pytest.approx([cough.score for cough in plain], abs=3e-5)
