from functools import partial

import pandas as pd
import pytest

import coughnet
from coughnet.cli.main import main
from coughnet.commands import selftesting
from coughnet.training import device_checks


def briefly(*arguments, settings, **options):
    few = {"finetune.steps": 2, "finetune.augment.copies": 0}
    return coughnet.finetune(*arguments, settings=settings | few, **options)


def test_without_a_gpu_it_says_so(tmp_path):
    with pytest.raises(coughnet.InputError, match="finds no GPU here"):
        coughnet.selftest(out=tmp_path)


def test_it_names_the_one_thing_that_a_gpu_gets_wrong(fake_gpu, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr(device_checks, "NETWORKS", {"rnn": {}})
    monkeypatch.setattr("coughnet.report.counts.write_count_report", lambda *_: {})
    monkeypatch.setattr(selftesting, "_PEOPLE", 2)
    monkeypatch.setattr(selftesting, "simulate", partial(coughnet.simulate, sessions=1))
    monkeypatch.setattr(selftesting, "finetune", briefly)
    logits = type(coughnet.new_model("rnn")).logits

    def faulty(model, mels):
        """Right values, wrong gradients."""
        values = logits(model, mels)
        return 2 * values - values.detach() if mels.is_cuda else values

    monkeypatch.setattr("coughnet.models.networks.rnn.AttentionRNN.logits", faulty)
    with fake_gpu("cuda"):
        status = main(["selftest", "--epochs", "6", "--workers", "1", "--out", str(tmp_path)])
    out, err = capsys.readouterr()
    assert status == 2 and "gradients (relative) of rnn" in err and "6 of 7 checks" in out
    table = pd.read_csv(tmp_path / "checks.csv").set_index("check")
    assert table["difference"]["gradients (relative)"] == pytest.approx(1, abs=1e-3)
    assert table["allowed"].filter(like="AUC").tolist() == [0.1] * 4
    assert table["difference"]["scores"] < 1e-5 and table["speed_up"].notna().sum() == 5
    assert table["gpu_seconds"].filter(regex="32-true|bf16-mixed").gt(0).tolist() == [True, True]
