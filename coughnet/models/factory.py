"""Make the model that a config describes, ready for a Trainer."""

from coughnet.common.config import Config, default_config
from coughnet.common.errors import InputError
from coughnet.common.files import StrPath
from coughnet.common.settings import Settings, load_config
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import load_model
from coughnet.models.checkpoint_format import description
from coughnet.models.registry import build_model


def new_model(
    config: StrPath = "cnn", *, seed: int | None = None, settings: Settings | None = None
) -> CoughModel:
    """An untrained model, or with `pretrained` a copy of the shipped one, to give to a Trainer.

    Args:
        config: The name of a shipped config or of a model class, or a YAML file.
        seed: The seed of its first weights and of every random choice in its training. By default
            the config's, and if that is 0, that of `pl.seed_everything`.
        settings: Changes to the config, by dotted key.
    """
    loaded = load_config(config, settings, seed=seed)
    if not (loaded.seed or seed == 0 or "seed" in (settings or {})):
        loaded = loaded.model_copy(update={"seed": default_config("").seed})
    return model_for(loaded)


def model_for(config: Config, kind: type[CoughModel] | None = None) -> CoughModel:
    """The model, with the config as its `run_config`. Settings that could only fail are refused.

    Args:
        kind: The model's class, where this process could not find it by name.
    """
    recipe, spec = config.training, config.model
    native = spec.get("sample_rate") == "native"  # The data module settles it.
    if recipe.start_from is None:
        model = build_model(spec | {"sample_rate": 8000} if native else spec, config.seed, kind)
    else:
        model = _starting_model(config)
    spec = model.specification() | ({"sample_rate": "native"} if native else {})
    model.run_config = config.model_copy(update={"model": spec})
    if recipe.learning_rate != default_config("").training.learning_rate and (
        type(model).configure_optimizers is CoughModel.configure_optimizers
    ):
        model.recipe = recipe  # A rate that was asked for goes before one in the constructor.
    if recipe.patience and not config.protocol.validation_fraction:
        raise InputError(
            "training.patience needs a validation split. Set protocol.validation_fraction above 0."
        )
    return model


def _starting_model(config: Config) -> CoughModel:
    """The checkpoint's network and weights, with any model settings that the config changes."""
    start = config.training.start_from
    trained = load_model(None if start == "shipped" else start)
    if not list(trained.parameters()):
        raise InputError(
            f"{start} holds a {trained.name} model, which is not a network and cannot be trained "
            f"further. Use --model {trained.name}."
        )
    changes = {name: value for name, value in config.model.items() if name != "name"}
    model = build_model(description(trained)["model"] | changes, config.seed, type(trained))
    try:
        model.load_state_dict(trained.state_dict())
    except RuntimeError:
        raise InputError(
            f"The weights of {start} do not fit the config's `model` settings. Drop those settings."
        ) from None
    return model
