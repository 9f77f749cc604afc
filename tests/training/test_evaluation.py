import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import coughnet

DIAGNOSES = {"007": "=ill_a", "anna": "=ill_a", "P3": "<b>well</b>", "P4": "<b>well</b>"}


@pytest.fixture(scope="module")
def manifest(edited):
    """Every fifth label is flipped, so that the patients' AUCs differ."""
    return edited(
        lambda t: t.assign(
            label=t["label"].where(t.index % 5 > 0, 1 - t["label"]),
            diagnosis=t["patient"].map(DIAGNOSES),
        )
    )


def test_groups_follow_from_their_patients_and_come_without_new_training(manifest, tmp_path):
    options = {"model": "svm", "workers": 1, "folds": 2, "out": tmp_path}
    result = coughnet.lopo(manifest, by="Diagnosis", **options)
    patients = result.table.assign(group=result.table["patient"].map(DIAGNOSES))
    for row in result.summary["groups"]:
        own = patients[patients["group"] == row["group"]]
        assert (row["patients"], row["coughs"]) == (2, own["coughs"].sum())
        assert row["mean_auc"] == pytest.approx(own["auc"].mean())
        assert [row["mean_auc_low"], row["mean_auc_high"]] == pytest.approx(sorted(own["auc"]))
        found = (own["sensitivity"] * own["coughs"]).sum()
        assert row["sensitivity"] == pytest.approx(found / own["coughs"].sum())
    assert list(pd.read_csv(tmp_path / "groups.csv")["group"]) == ["<b>well</b>", "'=ill_a"]
    page = (tmp_path / "report.html").read_text()
    assert "<th>=ill_a</th>" in page and "<b>" not in page and (tmp_path / "groups.png").exists()
    trained = (tmp_path / "folds" / "fold-1" / "model.ckpt").stat().st_mtime_ns
    assert "groups" not in coughnet.lopo(manifest, **options).summary
    assert (tmp_path / "folds" / "fold-1" / "model.ckpt").stat().st_mtime_ns == trained
    assert not list(tmp_path.glob("groups.*"))


def test_a_patient_may_be_in_several_groups(manifest, checkpoint, predictions, tmp_path):
    result = coughnet.evaluate(manifest, checkpoint=checkpoint, by="session", out=tmp_path)
    night = predictions(tmp_path).query("session == 'night2'").groupby("patient")
    expected = [roc_auc_score(own["label"], own["score"]) for _, own in night]
    row = result.summary["groups"][1]
    assert (row["group"], row["patients"]) == ("night2", 4)
    assert row["worst_auc"] == pytest.approx(min(expected))


def test_a_recordings_manifest_gives_counting_figures_by_group(scenes, scene_model, tmp_path):
    table = pd.read_csv(scenes).query("session == 'night1'").head(2)
    for column in ("path", "labels"):
        table[column] = [scenes.parent / name for name in table[column]]
    table.assign(arm=["a", "b"]).to_csv(tmp_path / "r.csv", index=False)
    out = tmp_path / "out"
    result = coughnet.evaluate(tmp_path / "r.csv", checkpoint=scene_model, by="arm", out=out)
    groups = pd.DataFrame(result.summary["groups"])
    for name in ("coughs", "event_f1", "false_coughs_per_hour"):
        assert list(groups[name]) == pytest.approx(list(result.table[name]))


def test_an_unknown_column_is_refused_before_any_training(manifest, tmp_path):
    with pytest.raises(coughnet.InputError, match="no column 'arm' for --by"):
        coughnet.lopo(manifest, by="arm", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
