"""Run each tutorial's own code, on less data and with fewer steps."""

import json
import re
import runpy
from pathlib import Path

import pandas as pd
import pytest
import transformers

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"


@pytest.fixture
def follow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = runpy.run_path(str(TUTORIALS / "run.py"))

    def run(name, shorter):
        page = (TUTORIALS / f"{name}.md").read_text(encoding="utf-8")
        for old, new in shorter.items():
            assert old in page
            page = page.replace(old, new)
        page = runner["run"](re.sub(r"(?s)```text\n.*?```", "```text\n```", page))
        sources = runner["pictures"](page).values()
        assert sources and all(source.exists() for source in sources)
        return re.findall(r"(?s)```text\n(.*?)```", page)

    return run


def summary(run):
    return json.loads(Path("runs", run, "summary.json").read_text())


def test_a_cohort_curve(follow):
    shorter = {"people: 8": "people: 3\nsessions: 1", "--epochs 40": "--epochs 2"}
    printed = follow("cohort", shorter | {"lopo snippets.csv": "lopo snippets.csv --workers 1"})
    assert "36 coughs" in printed[0]
    assert list(pd.read_csv("runs/compare/comparison.csv")["run"].sort_values()) == ["cnn", "svm"]
    assert summary("svm")["mean_auc"] > 0.7


def test_your_own_detector(follow):
    sizes = {"d_model": 16, "encoder_layers": 2, "decoder_layers": 1}
    for part in ("encoder", "decoder"):
        sizes |= {f"{part}_attention_heads": 2, f"{part}_ffn_dim": 32}
    transformers.WhisperModel(transformers.WhisperConfig(**sizes)).save_pretrained("encoder")
    shorter = {'"homes"': '"homes", people=3, sessions=1, minutes=1', "1600": "32", "640": "8"}
    shorter |= {"epochs=3": "epochs=1", "epochs=2": "epochs=1", "openai/whisper-tiny": "encoder"}
    assert all("event F1" in text for text in follow("detector", shorter))
    assert [summary(run)["model"] for run in ("lopo", "whisper")] == ["small", "whisper"]


def test_fine_tuning(follow):
    shorter = {"minutes: 5": "minutes: 1", "coughs: 30": "coughs: 8"}
    printed = follow(
        "finetune", shorter | {"--patient sim01": "--patient sim01 --finetune.steps 2"}
    )
    assert "8 coughs and" in printed[0].partition("to adapt on")[0]
    assert printed[1].startswith("labelled 8\n")


def test_a_study(follow):
    shorter = {"minutes=minutes": "minutes=1", "per_scene=coughs": "per_scene=5"}
    follow("study", shorter)
    assert (
        list(pd.read_csv("runs/nights/nights.csv")["night"].str[-2:])
        == ["14", "15", "16", "17"] * 2
    )
    estimates = pd.read_csv("runs/estimate/estimates.csv")
    assert len(estimates) == 2 and estimates["corrected"].between(15, 25).all()
    assert summary("score")["labelled"] == 20 and summary("score")["recall"] > 0.7
    assert list(pd.read_csv("endpoints.csv")["coughs"].isna()) == [0, 1, 1, 0, 0, 0]
