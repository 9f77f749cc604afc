"""Nothing is reused once the code or the precision that made it has changed."""

import sys
from types import ModuleType

import pytest
import torch
from pytorch_lightning import callbacks
from pytorch_lightning.callbacks import LambdaCallback

import coughnet
from coughnet.training.hooks import Hooks

NOTEBOOK = """
import torch, coughnet

class Loudness(coughnet.FrontEnd):
    def __init__(self, power=1.0):
        super().__init__(8000, 1.0)
        self.power = power

    def forward(self, waveforms):
        return waveforms.abs().mean(1, keepdim=True) ** self.power

class Edited(coughnet.CoughModel):
    name = "edited"

    def __init__(self):
        super().__init__(Loudness())
        self.save_hyperparameters()
        self.unused = torch.nn.Parameter(torch.zeros(1))

    def forward(self, features):
        return features[:, 0] + 0 * self.unused
"""


@pytest.fixture
def lopo(cohort, tmp_path, monkeypatch, predictions):
    """Run the notebook's cell with an edit, and then one fold."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False, raising=False)
    monkeypatch.setitem(sys.modules, "notebook", ModuleType("notebook"))
    (tmp_path / "mine.yaml").write_text("model: edited")

    def run(old="", new="", **options):
        exec(NOTEBOOK.replace(old, new), vars(sys.modules["notebook"]))
        options |= {"model": tmp_path / "mine.yaml", "out": tmp_path / "run", "epochs": 1}
        return predictions(coughnet.lopo(cohort, patients=["007"], **options).out)["score"]

    return run


def test_an_edited_model_or_front_end_gets_new_figures(lopo, tmp_path):
    first, model = lopo(), tmp_path / "run" / "folds" / "007" / "model.ckpt"
    written = model.stat().st_mtime_ns
    assert lopo("import torch", "# Only a comment.\nimport torch").equals(first)
    assert model.stat().st_mtime_ns == written
    edits = [("return features", "return -features"), (".mean(1", ".amax(1"), ("=1.0", "=0.5")]
    for edit in edits:
        with pytest.raises(coughnet.InputError, match=r"other code.*--overwrite"):
            lopo(*edit)
        assert (lopo(*edit, overwrite=True) != first).all()


def test_a_count_is_not_added_to_by_an_edited_model(lopo, cohort, tmp_path):
    def count(old, new):
        exec(NOTEBOOK.replace(old, new), vars(sys.modules["notebook"]))
        audio, checkpoint = cohort.parent / "007-night1.wav", tmp_path / "run" / "folds" / "007"
        return coughnet.count(audio, checkpoint=checkpoint, out=tmp_path / "count").summary

    lopo()
    assert [count("", "")["newly_counted"] for _ in range(2)] == [1, 0]
    for edit in [("return features", "return -features"), (".mean(1", ".amax(1")]:
        with pytest.raises(coughnet.InputError, match="edited the model's code"):
            count(*edit)


def test_auto_precision_counts_as_what_it_turned_out_to_be(lopo, monkeypatch):
    first = lopo()
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    with pytest.raises(coughnet.InputError, match=r"add --compute\.precision 32-true"):
        lopo()
    assert lopo(settings={"compute.precision": "32-true"}).equals(first)


def test_a_callbacks_code_counts_but_not_what_it_has_collected():
    seen = []
    noting = Hooks([LambdaCallback(on_train_end=lambda *_: seen.append(1))])
    before = noting.identity("a")
    seen.append(1)
    assert noting.identity("a") == before
    assert Hooks([LambdaCallback(on_train_end=lambda *_: seen.append(2))]).identity("a") != before


@pytest.mark.parametrize(
    ("kind", "one", "other"),
    [("GradientAccumulationScheduler", {0: 1}, {0: 8}), ("StochasticWeightAveraging", 0.1, 0.2)],
)
def test_a_callbacks_arguments_count_however_it_keeps_them(kind, one, other):
    same, again, changed = (
        Hooks([getattr(callbacks, kind)(given)]).identity("a") for given in (one, one, other)
    )
    assert same == again != changed
