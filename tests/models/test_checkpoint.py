from pathlib import Path

import pytest
import torch

import coughnet
from coughnet.formats.ids import hashed
from coughnet.models.paths import checkpoint_path


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_bad_checkpoints_are_refused_and_never_run(checkpoint, tmp_path):
    data, content = checkpoint.read_bytes(), torch.load(checkpoint, weights_only=True)
    (tmp_path / "truncated").write_bytes(data[: len(data) // 2])
    (tmp_path / "damaged").write_bytes(data[:40_000] + b"oops" + data[40_004:])
    torch.save({"state_dict": {}}, tmp_path / "not a coughnet")
    torch.save(content | {"format_version": 3}, tmp_path / "newer")
    torch.save(content | {"state_dict": {}}, tmp_path / "incomplete")
    torch.save(content | {"model": {"name": "os.system"}}, tmp_path / "no model")
    torch.save(content | {"card": Trap(tmp_path / "ran")}, tmp_path / "nothing in it was run")
    for path in list(tmp_path.iterdir()):
        with pytest.raises(coughnet.InputError) as caught:
            coughnet.load_model(path)
        assert path.name in str(caught.value).replace(str(path), "")
    assert not (tmp_path / "ran").exists()


def test_a_checkpoint_knows_its_patients_but_not_by_name(checkpoint):
    assert coughnet.load_model(checkpoint).card.trained_on == sorted(
        map(hashed, ["anna", "P3", "P4"])
    )
    assert b"anna" not in checkpoint.read_bytes()


def test_the_shipped_model_is_small_and_free_of_restricted_audio():
    model = coughnet.load_model()
    assert model.size() <= 500_000 and checkpoint_path(None).stat().st_size < 3_000_000
    sources = {extra["source"]: extra for extra in model.card.config["data"]["extra"]}
    assert sources["esc50"]["licences"] == ["CC0", "CC-BY"] and "homes" not in sources
    assert sources["esc50"]["folds"] == [1, 2, 3]
    released = {"fixed", "even", "youden", "specificity_0.95", "specificity_0.99"}
    assert model.name == "detector" and released <= set(model.card.operating_points)


@pytest.mark.parametrize("raised", ["RuntimeError", "OSError", "ImportError"])
def test_a_library_that_fails_to_import_is_not_blamed_on_the_checkpoint(
    raised, tmp_path, monkeypatch
):
    class NeedsLibrary(coughnet.MelNetwork):
        name = "needs-library"

        def __init__(self):
            super().__init__()
            if (tmp_path / "model.ckpt").exists():
                import torchbroken  # noqa: F401

    coughnet.save_model(NeedsLibrary(), tmp_path / "model.ckpt")
    (tmp_path / "torchbroken.py").write_text(f"raise {raised}('built for CUDA 13')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(coughnet.InputError) as caught:
        coughnet.load_model(tmp_path / "model.ckpt")
    assert str(caught.value).startswith(f"torchbroken could not be imported ({raised}: built for")
    assert "keeps your torch" in str(caught.value) and "ckpt" not in str(caught.value)
