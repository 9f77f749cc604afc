import sys

import pytest

from coughnet.common.code import Snapshot

NOTEBOOK = """
import dataclasses, enum, functools, importlib, os, types
import numpy as np
import helpers

WIDTHS = [16, 32]
TABLE = np.arange(4)
OPTIONS = types.SimpleNamespace(depth=5)

@dataclasses.dataclass(slots=True)
class Slotted:
    gain: float

class Mode(enum.Enum):
    ONE = "mean"

SLOTTED = Slotted(7.5)

@functools.cache
def scale(x, by=2):
    return x * by

class Base:
    @property
    def offset(self):
        return 1.5

class Model(Base):
    kind = "small"

    def forward(self, x):
        # A comment.
        import later
        from package import inner
        named = importlib.import_module("named").N, os.environ.get("COUGH_GAIN"), Mode.ONE
        values = TABLE, later.Z, inner.run(), SLOTTED, OPTIONS, helpers.scripted(x), named
        return [scale(x) + helpers.shift(w) + self.offset for w in WIDTHS], values

def unused():
    return 0
"""
FILES = {
    "helpers.py": (
        "import torch\ndef shift(x):\n    return x + 3\n"
        "def halve(x):\n    return x / 2.25\n"
        "@torch.jit.script\ndef scripted(x):\n    # A comment.\n    return halve(x).tanh()\n"
    ),
    "later.py": "Z = 'first'\n",
    "named.py": "N = 11\n",
    "package/__init__.py": "",
    "package/inner.py": "def run():\n    from .deep import D\n    return D\n",
    "package/deep.py": "D = 13\n",
}


@pytest.fixture
def parts(tmp_path, monkeypatch):
    (tmp_path / "package").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after(old="", new="", scope=()):
        for name, text in FILES.items():
            (tmp_path / name).write_text(text.replace(old, new))
        exec(NOTEBOOK.replace(old, new), cells := dict(scope))
        found = Snapshot({"model": cells["Model"]()}).parts
        for name in FILES:
            sys.modules.pop(name[:-3].replace("/__init__", "").replace("/", "."))
        return found

    return after


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
class TestEdits:
    @pytest.mark.parametrize(
        "edit",
        [
            ("x * by", "x / by"),
            ("by=2", "by=3"),
            ("1.5", "2.5"),
            ("16, 32", "16, 64"),
            ("arange(4)", "ones(4)"),
            ("small", "large"),
            ("+ self.offset", "- self.offset"),
            ("x + 3", "x + 4"),
            ("first", "second"),
            ("= 11", "= 12"),
            ("= 13", "= 14"),
            ("7.5", "8.5"),
            ("depth=5", "depth=6"),
            ("mean", "max"),
            ("tanh", "sigmoid"),
            ("2.25", "2.75"),
        ],
    )
    def test_an_edit_to_anything_that_a_class_uses_shows(self, edit, parts):
        before, after = parts(), parts(*edit)
        assert any(after.get(name, mark) != mark for name, mark in before.items())

    @pytest.mark.parametrize("scope", [{}, {"__name__": "__main__"}])
    @pytest.mark.parametrize(
        "edit",
        [
            ("# A comment.", '"""A docstring."""\n\n'),
            ("return 0", "return 1"),
            ("class B", "\n\nclass B"),
        ],
    )
    def test_other_edits_do_not(self, edit, scope, parts):
        assert parts(*edit, scope) == parts(scope=scope)

    def test_only_the_variables_that_the_code_names_count(self, parts, monkeypatch):
        before = parts()
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "7")
        assert parts() == before
        monkeypatch.setenv("COUGH_GAIN", "2")
        assert parts() != before
