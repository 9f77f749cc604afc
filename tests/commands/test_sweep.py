import numpy as np
import pandas as pd
import pytest

import coughnet
from coughnet.common.settings import load_config, validate_config
from coughnet.models.factory import model_for
from coughnet.training import reuse

SELECTORS = """base: svm
sweep:
  uve: {model.features: 30}
  vip: {model.selector: vip, model.features: 5}
"""


@pytest.fixture(scope="module")
def halves(edited):
    return [edited(lambda t, own=own: t[(t["patient"] == "anna") == own]) for own in (False, True)]


def test_a_fixed_test_set_scores_each_entry_and_shows_what_the_selectors_share(
    halves, tmp_path, monkeypatch
):
    (config := tmp_path / "s.yaml").write_text(SELECTORS)
    options = {"test": halves[1], "model": config, "out": tmp_path / "out"}
    result = coughnet.sweep(halves[0], **options)
    runs = [result.out / "runs" / name for name in ("uve", "vip")]
    uve, vip = (coughnet.load_model(run / "model") for run in runs)
    assert len(uve.card.trained_on) == 3 and result.table["pooled_auc"].min() > 0.9
    assert set(pd.read_csv(runs[0] / "predictions.csv")["patient"]) == {"anna"}
    (overlap,) = result.summary["overlap"]
    assert overlap["shared"] == len(np.intersect1d(uve.selected, vip.selected))
    assert overlap["by_chance"] == pytest.approx(len(uve.selected) * 5 / len(uve.importances))
    under = int((uve.importances[uve.selected] <= uve.cutoff).sum())
    assert under > 0 and f"{under} of the" in (runs[0] / "report.html").read_text()
    written = (runs[0] / "report.html").stat().st_mtime_ns
    assert coughnet.sweep(halves[0], **options).summary == result.summary
    assert (runs[0] / "report.html").stat().st_mtime_ns == written
    monkeypatch.setattr(reuse, "code_fingerprint", lambda: "edited")
    with pytest.raises(coughnet.InputError, match="other code"):
        coughnet.sweep(halves[0], **options)


@pytest.mark.parametrize("name", ["ANNA", "someone else"])
def test_a_test_patient_among_the_training_ones_is_refused(cohort, edited, name, tmp_path):
    test = edited(lambda t: t[t["patient"] == "anna"].assign(patient=name))
    with pytest.raises(coughnet.InputError, match=r"their audio in .*\n  anna\n"):
        coughnet.sweep(cohort, test=test, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_search_over_topologies_gives_the_mean_and_deviation_over_folds(cohort, tmp_path):
    config = load_config("cnn-topologies")
    shared = config.model_dump(mode="json")
    sizes = [
        model_for(validate_config(shared, change, "")).size() for change in config.sweep.values()
    ]
    assert sizes[0] == 22_049 and len(set(sizes)) == 6 and config.protocol.folds == 10
    (tmp_path / "s.yaml").write_text(
        "base: cnn-selection\nprotocol: {holdout_per_class: 2}\n"
        "sweep: {tiny: {model.channels: [2], model.activation: elu}}"
    )
    options = {"folds": 2, "epochs": 1, "workers": 1, "out": tmp_path / "out"}
    result = coughnet.sweep(cohort, model=tmp_path / "s.yaml", **options)
    assert result.shown[-2:] == ("fold_auc_mean", "fold_auc_sd")
    assert result.table["parameters"][0] == 20 + 2 * 48 * 9 + 1
    assert result.table["fold_auc_sd"][0] > 0


def test_check_gives_the_papers_first_table(edited, tmp_path):
    manifest = edited(lambda t: t.drop(index=range(16)))
    (tmp_path / "e.csv").write_text("patient,events\n007,100\n007,250\nANNA,9000\nP3,20\nP9,1")
    result = coughnet.check(manifest, events=tmp_path / "e.csv")
    statistics = {name: list(row.values()) for name, row in result.summary["statistics"].items()}
    assert statistics["annotations"] == [16, 32, 32, 112]
    assert statistics["coughs"] == [6, 12, 12, 42]
    assert statistics["events"] == [20, 350, 9000, 9370] and "patients:\n  P4" in result.message
