"""Read a config, apply a user's settings to it, and save the result."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from coughnet.common.config import Config, Data, Extra, Scenes
from coughnet.common.errors import InputError, listed, suggestion
from coughnet.common.files import StrPath, as_paths, shipped, write_text
from coughnet.common.hashing import jsonable
from coughnet.common.text import read_text

Settings = Mapping[str, Any]

DEFINED_MODELS: set[str] = set()
"""The names of the model classes that have been imported. Each also stands for a default config."""

_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")
_PATH_KEYS = ("source", "rooms", "backgrounds", "extra", "without", "start_from")
_MOST_BASES = 10


def load_config(
    model: StrPath, settings: Settings | None = None, extra: Sequence[StrPath] = (), **flags: Any
) -> Config:
    """A shipped config or a model class by name, or a YAML file, with dotted `settings` on top.

    Args:
        extra: Training-only manifests to add to the config's.
        flags: Shorthands from the command line; None means not given.
    """
    has_config = Path(model).is_file() or (shipped("configs") / f"{model}.yaml").is_file()
    by_class = not has_config and _names_a_class(str(model))
    values = {"model": {"name": model}} if by_class else _read(model, shipped("configs"))
    return with_settings(values, settings, extra, str(model), **flags)


def _names_a_class(name: str) -> bool:
    return name in DEFINED_MODELS or name in metadata.entry_points(group="coughnet.models").names


def with_settings(
    values: dict[str, Any],
    settings: Settings | None,
    extra: Sequence[StrPath],
    origin: str,
    **flags: Any,
) -> Config:
    """The config in `values`, with the changes that `load_config` takes."""
    dotted = {"epochs": "training.epochs", "seed": "seed", "folds": "protocol.folds"}
    dotted["batch_size"] = "training.batch_size"
    given = {dotted[name]: value for name, value in flags.items() if value is not None}
    config = validate_config(values, {**(settings or {}), **given}, origin)
    added = [Extra(source=path.resolve()) for path in as_paths(extra)]
    return config.model_copy(update={"data": Data(extra=[*config.data.extra, *added])})


def validate_config(values: dict[str, Any], settings: Settings | None, origin: str) -> Config:
    """Check `values` against the schema, after changing the dotted keys in `settings`."""
    for dotted, value in (settings or {}).items():
        change = jsonable(value)
        for name in reversed(dotted.replace("-", "_").split(".")):
            change = {name: change}
        values = _merged(values, _with_absolute_paths(change, Path()))
    defaults = Config(model={}).model_dump(mode="json")
    try:
        config = Config.model_validate(_merged(defaults, values))
    except ValidationError as error:
        problems = describe_errors(error, [*setting_names(), *Extra.model_fields])
        raise InputError(listed(f"The settings of {origin} are not valid:", problems)) from None
    if not isinstance(config.model.get("name"), str):
        raise InputError(f"{origin} names no model. Add a line such as `base: cnn`.")
    if config.protocol.fold_by == "snippet" and config.protocol.folds is None:
        raise InputError("protocol.fold_by: snippet needs a number of folds. Add --folds 10.")
    return config


def load_scenes(design: StrPath, **changes: Any) -> Scenes:
    """A shipped simulation design by name or a YAML file, with the changes that are not None."""
    values = _read(design, shipped("configs") / "scenes")
    try:
        return Scenes.model_validate(values | {k: v for k, v in changes.items() if v is not None})
    except ValidationError as error:
        problems = describe_errors(error, list(Scenes.model_fields))
        raise InputError(listed(f"The design {design} is not valid:", problems)) from None


def only_sections(settings: Settings | None, *sections: str) -> None:
    """Refuse settings that a command would silently ignore."""
    for dotted in settings or {}:
        if dotted.split(".")[0] not in (*sections, "seed"):
            allowed = " and ".join(f"{section}.*" for section in sections)
            raise InputError(f"'{dotted}' has no effect on this command, which takes {allowed}.")


def describe_errors(error: ValidationError, known: list[str], prefix: str = "") -> list[str]:
    """A line for each of pydantic's complaints, with a suggestion for each unknown key."""
    lines: dict[str, str] = {}
    for item in error.errors():
        # The last part of a location may name a member of a union, which users never wrote.
        parts = [str(part) for part in item["loc"] if not re.search(r"\[|^constrained-", str(part))]
        name = prefix + ".".join(parts)
        if item["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            moved = [each for each in known if each.endswith(f".{parts[-1]}")]
            lines[name] = f"unknown key '{name}'. {suggestion(moved[0] if moved else name, known)}"
        else:
            lines.setdefault(name, f"{name}: {item['msg']}, not {item['input']!r}.")
    return list(lines.values())


def setting_names(section: type[BaseModel] = Config, prefix: str = "") -> Iterator[str]:
    """Every dotted key of the schema."""
    for name, field in section.model_fields.items():
        yield prefix + name
        if isinstance(field.default, BaseModel):
            yield from setting_names(type(field.default), f"{prefix}{name}.")


def config_text(config: Config, *sections: str) -> str:
    """As YAML: the named sections, or all."""
    include = {"format_version", *sections} if sections else None
    values = config.model_dump(
        mode="json", include=include, exclude=None if config.sweep else {"sweep"}
    )
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True)


def save_config(config: Config, folder: Path, *sections: str) -> None:
    write_text(folder / "config.yaml", config_text(config, *sections))


class _Loader(yaml.SafeLoader):
    """Refuses a key that stands twice, where YAML would silently keep the later one."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        names = [str(name.value) for name, _ in node.value]
        if twice := [name for name in names if names.count(name) > 1]:
            raise yaml.YAMLError(f"the key '{twice[0]}' appears twice")
        return super().construct_mapping(node, deep)


def _read(model: StrPath, shelf: Path, folder: StrPath = "", depth: int = 0) -> dict[str, Any]:
    named = {path.stem: path for path in shelf.glob("*.yaml")}
    path = named.get(str(model), Path(folder, model))
    if not path.is_file():
        raise InputError(
            f"'{model}' is neither a shipped config nor a file. {suggestion(str(model), named)}"
        )
    try:
        values = yaml.load(read_text(path), _Loader)
    except yaml.YAMLError as error:
        reason = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise InputError(f"{path} is not valid YAML: {reason}. Mend that line.") from None
    if not isinstance(values, dict) or depth > _MOST_BASES:
        raise InputError(f"{path} must hold `key: value` lines, and must not be its own base.")
    if isinstance(values.get("model"), str):
        values["model"] = {"name": values["model"]}
    home = path.parent.parent if str(model) in named else path.parent
    values = _with_absolute_paths(values, home)
    base = values.pop("base", None)
    return _merged(_read(str(base), shelf, path.parent, depth + 1), values) if base else values


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for name, value in changes.items():
        old = merged.get(name)
        both = isinstance(value, dict) and isinstance(old, dict)
        merged[name] = _merged(base[name], value) if both else value
    return merged


def _with_absolute_paths(value: Any, folder: Path, name: str = "") -> Any:
    """Fill in `${VARIABLE:-default}`, and look for paths in `folder`, then in the working one."""
    if isinstance(value, dict):
        return {each: _with_absolute_paths(item, folder, each) for each, item in value.items()}
    if isinstance(value, list):
        return [_with_absolute_paths(item, folder, name) for item in value]
    if name not in _PATH_KEYS or not isinstance(value, str):
        return value
    if (name, value) == ("start_from", "shipped"):
        return value
    path = Path(_VARIABLE.sub(lambda m: os.environ.get(m[1]) or m[2] or "", value)).expanduser()
    return str((folder / path if (folder / path).exists() else path).resolve())
