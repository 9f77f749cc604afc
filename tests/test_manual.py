"""Run the examples of the README and the docs as they are printed."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

from coughnet.cli.main import main

TOP = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (TOP / page).read_text(), re.DOTALL)


@pytest.fixture
def workplace(cohort, tmp_path, monkeypatch):
    shutil.copytree(cohort.parent, tmp_path, dirs_exist_ok=True)
    shutil.copy(tmp_path / "007-night1.wav", tmp_path / "night.wav")
    (tmp_path / "cards" / "007").mkdir(parents=True)
    shutil.copy(tmp_path / "night.wav", tmp_path / "cards" / "007" / "20260314_230000.wav")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_readmes_commands(workplace):
    lines = [
        x
        for block in blocks("README.md", "sh")
        for x in block.splitlines()
        if x.startswith("coughnet") and not x.startswith("coughnet demo")
    ]
    assert len(lines) >= 7
    quicker = {
        "lopo": "--epochs 5 --workers 1 --patients 007",
        "personalize": "--rounds 1 --curve 2 --workers 1",
        "finetune": "--finetune.steps 4",
    }
    for line in lines:
        words = shlex.split(line)[1:]
        assert main(words + quicker.get(words[0], "").split()) == 0, line
    assert (workplace / "runs" / "night" / "events.csv").exists()


@pytest.mark.filterwarnings("ignore:.*logging interval")
@pytest.mark.parametrize("page", ["docs/python.md", "docs/lightning.md", "docs/models.md"])
def test_the_python_examples(page, workplace):
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    assert len(list(workplace.glob("runs/*/report.html"))) == 1


def test_the_demo_says_that_it_is_simulated(tmp_path, capsys):
    assert main(["demo", "--epochs", "2", "--out", str(tmp_path)]) == 0
    assert (
        "simulated" in capsys.readouterr().out and (tmp_path / "finetune" / "model.ckpt").exists()
    )
    assert "simulated" in (tmp_path / "lopo" / "report.html").read_text()


def test_the_references_are_those_of_the_code():
    for name, text in runpy.run_path(str(TOP / "docs" / "references.py"))["pages"]().items():
        assert (TOP / "docs" / name).read_text(encoding="utf-8") == text, "Run `make docs`."


def test_links_lead_somewhere():
    for page in [*TOP.glob("*.md"), *TOP.glob("docs/**/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)# ]*)#?([^) ]*)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
                assert anchor in anchors, (page.name, anchor)


def test_the_example_of_detect(workplace, capsys):
    exec("\n".join(blocks("docs/deployment.md", "python")), {})
    assert "score" in capsys.readouterr().out
