import sys

import pytest
import torch

from coughnet.common.code import code_fingerprint

NOTEBOOK = """
import functools
import numpy as np
import helpers

WIDTHS = [16, 32]
TABLE = np.arange(4)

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
        return [scale(x) + helpers.shift(w) + self.offset for w in WIDTHS], TABLE, later.Z

def unused():
    return 0
"""
FILES = {"helpers": "def shift(x):\n    return x + 3\n", "later": "Z = 'first'\n"}


@pytest.fixture
def fingerprint(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after(old="", new=""):
        for name, text in FILES.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
        cells = {"__name__": "__main__"}
        exec(NOTEBOOK.replace(old, new), cells)
        del sys.modules["helpers"]
        return code_fingerprint(cells["Model"])

    return after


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
    ],
)
def test_an_edit_to_anything_that_a_class_uses_shows(edit, fingerprint):
    assert fingerprint(*edit) != fingerprint()


@pytest.mark.parametrize(
    "edit",
    [
        ("# A comment.", '"""A docstring."""\n\n'),
        ("return 0", "return 1"),
        ("class B", "\n\nclass B"),
    ],
)
def test_other_edits_do_not(edit, fingerprint):
    assert fingerprint(*edit) == fingerprint()


def test_nor_does_using_the_code():
    class Optimizer(torch.optim.SGD):
        def step(self):
            return super().step()

    before = code_fingerprint(Optimizer)
    Optimizer([torch.zeros(1, requires_grad=True)]).step()
    assert code_fingerprint(Optimizer) == before
