import signal
import subprocess
import sys
import time

import pytest
import yaml

import coughnet
from coughnet.cli.main import main
from coughnet.cli.parser import parse
from coughnet.training import experiment

_FUNCTIONS = ("detect", "load_model", "new_model", "save_model")
COMMANDS = [name for name in coughnet.__all__ if name.islower() and name not in _FUNCTIONS]


def test_help_and_mistakes_answer_without_torch():
    calls = [
        [],
        ["lopo"],
        ["lop"],
        ["lopo", "m.csv", "--epocs", "3"],
        ["lopo", "m.csv", "--model", "cnm"],
    ]
    calls += [["train", "m.csv", "--training.epocs", "3"], *([name, "--help"] for name in COMMANDS)]
    program = f"""
import contextlib, sys
from coughnet.cli.main import main
for words in {calls}:
    with contextlib.suppress(SystemExit):
        main(words)
assert not {{"torch", "pandas", "sklearn"}} & set(sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert all(f"usage: coughnet {name}" in done.stdout for name in COMMANDS)
    for hint in ("'lopo'", "'--epochs'", "'cnn'", "'training.epochs'"):
        assert f"Did you mean {hint}?" in done.stderr


def test_flags_become_typed_arguments():
    words = [
        "m.csv",
        "--patients",
        "007",
        "1e3",
        "--skip_bad",
        "--epochs=2",
        "--model.dropout",
        "0.1",
    ]
    assert parse("lopo", coughnet.lopo, [*words, "--protocol.folds=null"]) == {
        "manifest": "m.csv",
        "patients": ["007", "1e3"],
        "skip_bad": True,
        "epochs": 2,
        "settings": {"model.dropout": 0.1, "protocol.folds": None},
    }


def test_print_config(capsys):
    assert main(["lopo", "--model", "rnn", "--training.batch_size", "8", "--print_config"]) == 0
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["model"]["name"], config["training"]["batch_size"]) == ("rnn", 8)


def test_bad_input_is_status_2_and_one_message(edited, capsys):
    assert main(["check", str(edited(lambda t: t.replace({"start": {15: 99}})))]) == 2
    out, err = capsys.readouterr()
    assert (
        "anna" in out and err.count("error:") == 1 and "row 17: start 99 s is past the end" in err
    )


def test_a_full_disk_is_a_message_and_leaves_no_fold(cohort, tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(experiment, "write_json", full)
    assert (
        main(["lopo", str(cohort), "--epochs", "1", "--workers", "1", "--out", str(tmp_path)]) == 2
    )
    assert "No space left" in capsys.readouterr().err and not list((tmp_path / "folds").iterdir())


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_is_quiet_and_resumes(stop, study, cohort, tmp_path, predictions):
    words = ["lopo", str(cohort), "--epochs", "12", "--workers", "1", "--out", str(tmp_path)]
    words += ["--compute.accelerator", "cpu"]  # No variable hides a Mac's GPU from a subprocess.
    words += ["--compute.precision", "32-true"]  # The tests pin it only in their own process.
    process = subprocess.Popen(
        [sys.executable, "-m", "coughnet", *words], stderr=subprocess.PIPE, text=True
    )
    while process.poll() is None and not (tmp_path / "folds" / "007").exists():
        time.sleep(0.01)
    process.send_signal(stop)
    messages = process.communicate()[1]
    assert process.returncode != 0 and messages.count("\n") <= 2, messages
    assert messages.startswith("Device cpu")
    assert not (tmp_path / "summary.json").exists()
    assert main(words) == 0 and predictions(tmp_path).equals(predictions(study.out))
