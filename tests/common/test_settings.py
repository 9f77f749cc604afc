import pytest

from coughnet import InputError
from coughnet.common.files import shipped
from coughnet.common.settings import config_text, load_config, load_scenes, setting_names
from coughnet.models.registry import build_model


def test_the_papers_settings():
    config = load_config("cnn-paper")
    training = config.training
    assert (training.epochs, training.batch_size, training.learning_rate) == (80, 64, 0.001)
    assert training.patience is None and config.model["dropout"] == 0.3
    assert (config.protocol.holdout_per_class, config.protocol.validation_fraction) == (100, 0.1)


def test_every_shipped_config_loads_and_saves_as_itself(tmp_path):
    for path in shipped("configs").glob("*.yaml"):
        config = load_config(path.stem)
        (tmp_path / "saved.yaml").write_text(config_text(config))
        assert load_config(tmp_path / "saved.yaml") == config
    for path in (shipped("configs") / "scenes").glob("*.yaml"):
        assert load_scenes(path.stem, seed=3).seed == 3


def test_a_file_builds_on_a_base_and_flags_come_last(tmp_path):
    (tmp_path / "more.csv").touch()
    text = "base: cnn\ntraining: {epochs: 3, learning_rate: 1e-4}\ndata: {extra: [more.csv]}"
    (tmp_path / "my.yaml").write_text(text, encoding="utf-16")
    config = load_config(tmp_path / "my.yaml", {"finetune.augment.speed": 0}, epochs=5)
    assert (config.training.epochs, config.training.learning_rate) == (5, 1e-4)
    assert config.data.extra[0].source == tmp_path / "more.csv"
    assert (config.finetune.augment.speed, config.finetune.augment.reverb) == (0, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("base: cnn\ntraining: {epocs: 3}", "Did you mean 'training.epochs'"),
        ("base: cnn\nepochs: 3", "Did you mean 'training.epochs'"),
        ("base: cnn\nmodel: {dropuot: 0.1}", "Did you mean 'model.dropout'"),
        ("base: cnn\nmodel: {dropout: 2}", "less than 1"),
        ("base: cnn\ntraining: {epochs: 0}", "greater than 0"),
        ("base: cnn\nseed: 1\nseed: 2", "twice"),
        ("base: cnm", "Did you mean 'cnn'"),
        ("base: my.yaml", "own base"),
        ("model: cnm", "Did you mean 'cnn'"),
        ("seed: 1", "names no model"),
        ("a: [", "not valid YAML"),
    ],
)
def test_mistakes_get_a_cause_and_a_cure(tmp_path, text, message):
    (tmp_path / "my.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        build_model(load_config(tmp_path / "my.yaml").model)


def test_every_setting_is_documented():
    manual = (shipped("configs").parent / "docs" / "settings.md").read_text()
    assert [key for key in setting_names() if f"{key.split('.')[-1]}`" not in manual] == []


ALIASES = "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(10))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seed: 2026-02-30", "day .*range"),
        ("seed: " + "[" * 2000 + "]" * 2000, "20 levels"),
        ("seed: &a [*a]", "holds itself"),
        (f"a0: &a0 x\n{ALIASES}", "10,000 values"),
    ],
    ids=["date", "nested", "anchor", "aliases"],
)
def test_a_config_past_a_limit_is_refused(tmp_path, text, cause):
    (tmp_path / "own.yaml").write_text(f"base: cnn\n{text}")
    with pytest.raises(InputError, match=cause):
        load_config(tmp_path / "own.yaml")


def test_an_unknown_users_home_is_an_ordinary_path():
    config = load_config("cnn", {"augment.rooms": "~no-such-user/x.csv"})
    assert config.augment.rooms.parent.name == "~no-such-user"
