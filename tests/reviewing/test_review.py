"""Which sounds a review asks about, and what their answers say of a count."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile

import coughnet
from coughnet.detection.findings import Detection, Findings
from coughnet.report.review import with_intervals
from coughnet.reviewing.estimation import estimates
from coughnet.reviewing.pool import ReviewPool, some_unscored, unscored_starts
from coughnet.reviewing.review import cut_clips, select
from coughnet.study.findings import write_findings
from coughnet.study.snippets import logit_margin, snippet_starts, sounds_of

STORED = Path(__file__).parents[1] / "stored" / "v1"


def pool_of(**scores):
    table = pd.concat(
        [
            pd.DataFrame({"patient": name, "path": name, "model_score": s})
            for name, s in scores.items()
        ],
        ignore_index=True,
    )
    score = table["model_score"]
    return ReviewPool(
        table.assign(
            start=60.0 * table.index,
            counted=score >= 0.7,
            margin=logit_margin(score, 0.7),
            label="",
            stands_for=1.0,
        )
    )


def test_the_budget_goes_to_a_random_sample_and_to_both_sides_of_the_threshold():
    pool = pool_of(a=np.linspace(0.02, 0.99, 1000), b=[0.9, 0.1])
    items = select(pool, 102, 0.4, 0, []).items
    own = items[items["patient"] == "a"]
    assert len(items) == 102 and items.index.is_unique
    assert own["picked"].value_counts().to_dict() == {
        "uncertain": 60,
        "counted": 20,
        "near miss": 10,
        "rejected": 10,
    }
    taught = own[own["picked"] == "uncertain"]
    assert taught["counted"].sum() == 30 and taught["model_score"].between(0.66, 0.74).all()
    assert own["picked"][:50].nunique() == 4
    again = select(pool, 102, 0, 0, list(zip(own["path"], own["start"], strict=True))).items
    assert not again.index.isin(own.index).any()


def test_a_listener_who_stops_early_has_heard_every_patient_alike():
    pool = pool_of(**{name: np.linspace(0.02, 0.99, 100) for name in "abcd"})
    patients = select(pool, 80, 0.4, 0, []).items["patient"]
    assert list(patients[:40].value_counts()) == [10] * 4
    assert list(patients[:20]) != list(patients[20:40])


def estimate_of(folder, proposed):
    """For 120 coughs among 600 noisy seconds. The model counts those that it proposes."""
    noises = [Detection(at + 0.2, at + 0.4, 0.05, -20, 1.0) for at in range(200, 260)]
    coughs = [Detection(at + 0.2, at + 0.4, 0.9, -20, 1.0) for at in range(proposed)]
    found = Findings(3600, coughs, noises, [*range(600)])
    stored = write_findings(folder, "night", "0" * 16, "", found)
    starts = unscored_starts(stored, 0)
    assert len(starts) == 1200 - 60 - proposed
    scored = sounds_of(stored, 0.5).assign(stands_for=1.0)
    sounds = pd.concat([scored, some_unscored(starts, stored)], ignore_index=True)
    onsets = np.arange(120) + 0.2
    begun = onsets.searchsorted(sounds["start"] + 0.5) > onsets.searchsorted(sounds["start"])
    sounds = sounds.assign(patient="a", path="a", label="", truth=np.where(begun, "cough", "other"))
    selection = select(ReviewPool(sounds, unscored={"a": len(starts)}), 100, 0.4, 0, [])
    items = selection.items.assign(answer=selection.items["truth"])
    assert len(items) == 100
    return estimates(items, selection.strata, {}).iloc[0]


def test_the_interval_holds_for_a_patient_whom_the_model_all_but_misses(tmp_path):
    missed, heard = estimate_of(tmp_path, 4), estimate_of(tmp_path, 120)
    assert missed["poorly_heard"] and missed["corrected_low"] < 120 < missed["corrected_high"]
    assert not heard["poorly_heard"] and heard["corrected"] == 120 < heard["corrected_high"] < 150


def test_a_half_done_review_shows_only_what_it_knows():
    items = pd.DataFrame({"patient": "a", "picked": "counted", "answer": ["cough"] * 5})
    strata = pd.DataFrame(
        {"patient": [*"aabb"], "stratum": ["counted", "rejected"] * 2, "sounds": [5, 9, 5, 9]}
    )
    table = with_intervals(estimates(items.assign(stands_for=1.0), strata, {}))
    assert table[["corrected", "precision", "missed"]].values.tolist() == [
        ["5 to 14", "1.00 (1.00 to 1.00)", "0 to 9"],
        ["no answers", "–", "–"],
    ]


def test_snippets_of_busy_and_quiet_nights_give_a_fair_estimate():
    """Ten nights keep 5 sounds each. The busy one's 910 are all false, and the rest all coughs."""
    sounds = pool_of(a=np.full(1000, 0.9)).sounds
    sounds["stands_for"] = np.r_[[182] * 5, [0] * 905, [2] * 45, [0] * 45]
    for size in (10, 20, 50):
        selection = select(ReviewPool(sounds), size, 1, size, [])
        items = selection.items.assign(
            answer=np.where(selection.items.index < 910, "other", "cough")
        )
        (row,) = estimates(items, selection.strata, {}).itertuples()
        assert (row.counted, row.heard_counted) == (1000, size)
        assert row.corrected_low < row.corrected == pytest.approx(90) and row.corrected_high > 90


def test_a_first_half_holds_one_sound_of_a_fit():
    onsets = np.array([0.02, 10.0, 10.35, 10.7, 10.9, 11.1, 20.0, 20.3])
    counted = np.array([1, 1, 1, 1, 0, 1, 1, 0], bool)
    starts = snippet_starts(onsets, counted)
    assert list(np.isnan(starts)) == [0, 0, 0, 0, 1, 0, 0, 0] and starts[0] == 0
    asked = ~np.isnan(starts)
    inside = (onsets[asked] >= starts[asked, None]) & (onsets[asked] < starts[asked, None] + 0.5)
    assert (inside == np.eye(7)).all()


def test_estimates_use_the_random_sample_alone():
    answers = {
        "counted": ["cough"] * 6 + ["other"] * 2 + ["partner"] * 2 + [""],
        "near miss": ["cough", "other", "other", "other", "unsure"],
        "rejected": ["other"] * 5,
        "uncertain": ["cough"] * 30,
    }
    items = pd.DataFrame(
        [("a", picked, answer) for picked in answers for answer in answers[picked]],
        columns=["patient", "picked", "answer"],
    ).assign(stands_for=1.0)
    strata = pd.DataFrame({"patient": "a", "stratum": list(answers)[:3], "sounds": [100, 40, 5]})
    (row,) = estimates(items, strata, {"a": 7}).itertuples()
    assert (row.counted, row.precision, row.missed, row.corrected) == (107, 0.75, 10, 77)
    assert row.precision_low < 0.5 < 0.9 < row.precision_high and row.corrected_low < 77


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg"])
def test_a_clip_is_its_second_and_nothing_else(suffix, tmp_path):
    sound = np.zeros((5 * 22050, 2))
    sound[round(3.25 * 22050) :][:200] = 0.05
    soundfile.write(path := tmp_path / f"a.{suffix}", sound, 22050)
    clips = cut_clips(pd.DataFrame({"path": str(path), "start": [4.5, 3.0]}))
    (late, _), (clip, rate) = (soundfile.read(io.BytesIO(each)) for each in clips)
    assert len(clip) == len(late) == rate and np.abs(late).max() < 0.05
    assert (np.abs(clip) > 0.3).argmax() / rate == pytest.approx(0.25, abs=0.002)


def test_wrong_labels_come_first(edited, checkpoint, tmp_path):
    flipped = edited(lambda t: t.assign(label=t["label"] ^ t.index.isin([3, 40])))
    run = coughnet.evaluate(flipped, checkpoint=checkpoint, out=tmp_path / "run")
    for name, source, options in (("a", run.out, {}), ("b", flipped, {"checkpoint": checkpoint})):
        items = coughnet.review(source, items=5, out=tmp_path / name, **options).table
        assert sorted(items["start"][:2]) == [3, 8] and set(items["picked"][:2]) == {"disputed"}
    with pytest.raises(coughnet.InputError, match="no random sample"):
        coughnet.estimate(tmp_path / "a", flipped, out=tmp_path / "c")


def test_of_a_partly_labelled_manifest_only_the_rest_is_asked(edited, checkpoint, tmp_path):
    manifest = edited(lambda t: t.assign(label=t["label"].astype(str).where(t["start"] > 0, "")))
    items = coughnet.review(manifest, checkpoint=checkpoint, out=tmp_path / "a").table
    assert list(items["start"]) == [0] * 8
    bare = edited(lambda t: t.drop(columns="label"))
    review = coughnet.review(bare, patients="anna", checkpoint=checkpoint, out=tmp_path / "b")
    assert len(review.table) == 32


def test_a_count_without_findings_still_gives_a_precision(tmp_path):
    review = coughnet.review(STORED / "count", random_share=1, out=tmp_path / "review")
    answers = review.table.assign(label="cough")
    answers.loc[answers.index[answers["patient"] == "008"][0], "label"] = "other"
    answers.to_csv(saved := tmp_path / "answers.csv", sep=";", decimal=",", encoding="utf-16")
    result = coughnet.estimate(review.out, saved, out=tmp_path / "estimate")
    assert list(result.table["precision"]) == [1, 0.75] and "no rejected sounds" in result.message
    answers.assign(item="s1").to_csv(saved)
    with pytest.raises(coughnet.InputError, match="answers no item of this review"):
        coughnet.estimate(review.out, saved, out=tmp_path / "other")


def test_a_second_round_asks_what_is_new_and_saves_both(tmp_path):
    audio = shutil.copy(STORED / "007.flac", tmp_path)
    count = coughnet.count(audio, checkpoint=STORED / "lopo", out=tmp_path / "count")
    first = coughnet.review(count.out, items=3, out=tmp_path / "a").table
    first.assign(label="cough").to_csv(saved := tmp_path / "answers.csv", index=False)
    second = coughnet.review(count.out, answers=saved, random_share=0, out=tmp_path / "b")
    assert len(second.table) == second.summary["sounds"] - 3
    assert not set(first["start"]) & set(second.table["start"])
    assert all(item in (second.out / "review.html").read_text() for item in first["item"])
    Path(audio).unlink()
    with pytest.raises(coughnet.InputError, match="not where they were counted"):
        coughnet.review(count.out, out=tmp_path / "c")


@pytest.mark.parametrize(("true", "false"), [("TRUE", "FALSE"), ("WAHR", "FALSCH")])
def test_a_counts_table_may_have_been_saved_by_a_spreadsheet(true, false, tmp_path):
    for name in ("007.flac", "008.flac"):
        shutil.copy(STORED / name, tmp_path)
    options = {"checkpoint": STORED / "lopo/folds/007", "patient": "007", "out": tmp_path / "count"}
    files = sorted(tmp_path.glob("*.flac"))
    coughnet.count(files, workers=1, **options)
    (tmp_path / "count/labels/008.txt").write_text("1\t1.4\tcough\n")
    count = coughnet.count(files, workers=1, **options).out
    clean = coughnet.review(count, out=tmp_path / "a")
    table = pd.read_csv(count / "recordings.csv", dtype={"patient": str})
    table["corrected"] = table["corrected"].map({True: true, False: false})
    table.to_csv(count / "recordings.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    saved = coughnet.review(count, out=tmp_path / "b")
    assert saved.summary["known_coughs"] == {"007": 1} and saved.table.equals(clean.table)
