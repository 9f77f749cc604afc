import shutil

import pandas as pd
import pytest

import coughnet
from coughnet.models.paths import fold_checkpoints


def test_each_seed_equals_a_run_of_its_own(cohort, predictions, tmp_path):
    options = {"epochs": 1, "folds": 2, "workers": 1}
    both = coughnet.lopo(cohort, out=tmp_path / "both", seed=3, seeds=2, **options)
    alone = coughnet.lopo(cohort, out=tmp_path / "alone", seed=4, **options)
    assert predictions(both.out / "seeds" / "4").equals(predictions(alone.out))
    seeds = pd.read_csv(both.out / "seeds.csv", index_col="seed")["mean_auc"]
    assert list(seeds.index) == [3, 4] and seeds[3] != seeds[4]
    assert seeds[4] == pytest.approx(alone.summary["mean_auc"])
    assert both.summary["mean_auc"] == pytest.approx(seeds.mean())
    assert both.summary["mean_auc_sd"] == pytest.approx(seeds.std())
    assert fold_checkpoints(both.out) == fold_checkpoints(both.out / "seeds" / "3")
    runs = [both.out, alone.out, alone.out / "predictions.csv"]
    compared = coughnet.compare(runs, out=tmp_path / "compared").summary
    assert compared["paired_tests"][0]["gain"] == pytest.approx(seeds[4] - seeds.mean())
    assert [run["seeds"] for run in compared["runs"]] == [2, None, None]
    with pytest.raises(coughnet.InputError, match="a single seed"):
        coughnet.lopo(cohort, out=alone.out, seeds=2, **options)


def test_a_table_of_scores_is_matched_in_any_order_and_folder(study, predictions, tmp_path):
    table = predictions(study.out).sample(frac=1, random_state=0)
    table.assign(path="C:\\audio\\" + table["path"], score=table["score"] * 8 - 4).to_csv(
        tmp_path / "same.csv", sep=";", decimal=",", index=False
    )
    table.assign(score=-table["label"]).to_csv(tmp_path / "wrong.csv", index=False)
    runs = [study.out, tmp_path / "same.csv", tmp_path / "wrong.csv"]
    ours = study.summary["mean_auc"]
    aucs = coughnet.compare(runs, out=tmp_path / "out").table["mean_auc"]
    assert list(aucs) == pytest.approx([ours, ours, 0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t[1:], "no score for these snippets:\n  007-night1.wav at 0 s"),
        (lambda t: t.assign(label=1), "labels these snippets otherwise"),
        (lambda t: pd.concat([t, t[:1].assign(score=9)]), "rows that disagree"),
        (lambda t: t.assign(score="high"), "'high' is not a number"),
    ],
)
def test_a_table_for_other_snippets_is_refused(study, predictions, tmp_path, change, cause):
    change(predictions(study.out)).to_csv(tmp_path / "theirs.csv", index=False)
    with pytest.raises(coughnet.InputError, match=cause):
        coughnet.compare([study.out, tmp_path / "theirs.csv"], out=tmp_path / "out")


def test_counts_are_compared_by_their_events(scenes, tmp_path):
    count = coughnet.count(scenes, out=tmp_path / "count", workers=1).out
    scored = coughnet.score(count, scenes, out=tmp_path / "score")
    shutil.copytree(scored.out, tmp_path / "copy")
    evaluated = coughnet.evaluate(scenes, out=tmp_path / "evaluated").out
    result = coughnet.compare([scored.out, tmp_path / "copy", evaluated], out=tmp_path / "out")
    for ours, theirs in ("event_f1", "f1"), ("false_coughs_per_hour",) * 2:
        assert list(result.table[ours]) == pytest.approx([scored.summary[theirs]] * 3, rel=0.01)
    assert result.table["f1"][:2].isna().all() and "Make sure" in result.summary["warnings"][-1]
    assert [test["event_f1_patients"] for test in result.summary["paired_tests"]] == [3, 3, 3]
    strict = coughnet.score(count, scenes, out=tmp_path / "strict", tolerance_s=0.1).out
    with pytest.raises(coughnet.InputError, match="tolerance"):
        coughnet.compare([scored.out, strict], out=tmp_path / "refused")
