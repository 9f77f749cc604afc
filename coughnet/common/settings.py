"""Load and save configs. `config.py` has their schema.

A config is built in layers, each of which overrides those before it: the schema's defaults, the
files that the YAML file names as its `base`, the file itself, and the user's dotted settings.
"""

import os
import re
from collections import Counter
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
"""Changes to a config by dotted key, such as `{"training.epochs": 3}`."""

DEFINED_MODELS: set[str] = set()
"""Each model class adds its name here, so that the name can stand for a default config."""

_FLAG_KEYS = {
    "epochs": "training.epochs",
    "batch_size": "training.batch_size",
    "folds": "protocol.folds",
    "seed": "seed",
}
_PATH_KEYS = ("source", "rooms", "backgrounds", "extra", "without", "start_from")
_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")
_MOST_BASES = 10
_MOST_CHARACTERS, _MOST_LEVELS, _MOST_VALUES = 200_000, 20, 10_000


def load_config(
    model: StrPath, settings: Settings | None = None, extra: Sequence[StrPath] = (), **flags: Any
) -> Config:
    """The config that `--model` names: a shipped one, a YAML file, or a model class's default.

    Args:
        extra: Training-only manifests to add to the config's.
        flags: Short names of settings, such as `epochs`. None means not given.
    """
    name, configs = str(model), shipped("configs")
    is_file = Path(model).is_file() or (configs / f"{name}.yaml").is_file()
    is_class = not is_file and (
        name in DEFINED_MODELS or name in metadata.entry_points(group="coughnet.models").names
    )
    values = {"model": {"name": name}} if is_class else _read_yaml(name, configs)
    return with_settings(values, settings, extra, name, **flags)


def with_settings(
    values: dict[str, Any],
    settings: Settings | None,
    extra: Sequence[StrPath],
    origin: str,
    **flags: Any,
) -> Config:
    """Like `load_config`, for a config whose `values` are already at hand."""
    given = {_FLAG_KEYS[name]: value for name, value in flags.items() if value is not None}
    config = validate_config(values, {**(settings or {}), **given}, origin)
    added = [Extra(source=path.resolve()) for path in as_paths(extra)]
    return config.model_copy(update={"data": Data(extra=[*config.data.extra, *added])})


def validate_config(values: dict[str, Any], settings: Settings | None, origin: str) -> Config:
    """Apply `settings` to `values` and check the result. Messages say that it is of `origin`."""
    for dotted, value in (settings or {}).items():
        nested = jsonable(value)
        for key in reversed(dotted.replace("-", "_").split(".")):
            nested = {key: nested}
        values = _merged(values, _with_absolute_paths(nested, Path()))
    # Merged by hand, so that a change to `finetune.augment` keeps that section's own defaults.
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
    values = _read_yaml(str(design), shipped("configs") / "scenes")
    try:
        return Scenes.model_validate(values | {k: v for k, v in changes.items() if v is not None})
    except ValidationError as error:
        problems = describe_errors(error, list(Scenes.model_fields))
        raise InputError(listed(f"The design {design} is not valid:", problems)) from None


def only_sections(settings: Settings | None, *sections: str) -> None:
    """Refuse settings outside these sections, which a command would silently ignore."""
    for dotted in settings or {}:
        if dotted.split(".")[0] not in (*sections, "seed"):
            allowed = " and ".join(f"{section}.*" for section in sections)
            raise InputError(f"'{dotted}' has no effect on this command, which takes {allowed}.")


def describe_errors(error: ValidationError, known: list[str], prefix: str = "") -> list[str]:
    """A line for each of pydantic's errors. For an unknown key, it suggests one of `known`."""
    lines: dict[str, str] = {}
    for item in error.errors():
        # The last part of a location may name a member of a union, which users never wrote.
        parts = [str(part) for part in item["loc"] if not re.search(r"\[|^constrained-", str(part))]
        name = prefix + ".".join(parts)
        if item["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            meant = next((each for each in known if each.endswith(f".{parts[-1]}")), name)
            lines[name] = f"unknown key '{name}'. {suggestion(meant, known)}"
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
    """The config as YAML: the named sections, or else all."""
    include = {"format_version", *sections} if sections else None
    exclude = None if config.sweep else {"sweep"}
    values = config.model_dump(mode="json", include=include, exclude=exclude)
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True)


def save_config(config: Config, folder: Path, *sections: str) -> None:
    write_text(folder / "config.yaml", config_text(config, *sections))


class _StrictLoader(yaml.SafeLoader):
    """Keeps to the limits, and refuses a key that appears twice, of which YAML would keep one."""

    def __init__(self, text: str) -> None:
        if len(text) > _MOST_CHARACTERS:
            raise yaml.YAMLError(f"it has more than {_MOST_CHARACTERS:,} characters")
        super().__init__(text)
        self._depth = self._values = 0
        self._sizes: dict[yaml.Node, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        is_alias, before = self.check_event(yaml.AliasEvent), self._values
        self._depth += 1
        if self._depth > _MOST_LEVELS:
            raise yaml.YAMLError(f"it is nested more than {_MOST_LEVELS} levels deep")
        node = super().compose_node(parent, index)
        self._depth -= 1
        if is_alias and node not in self._sizes:
            raise yaml.YAMLError("an anchor holds itself")
        self._values += self._sizes[node] if is_alias else 1
        self._sizes[node] = self._values - before
        if self._values > _MOST_VALUES:
            raise yaml.YAMLError(f"it has more than {_MOST_VALUES:,} values, aliases included")
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        names = Counter(str(name.value) for name, _ in node.value)
        if twice := [name for name, count in names.items() if count > 1]:
            raise yaml.YAMLError(f"the key '{twice[0]}' appears twice")
        return super().construct_mapping(node, deep)


def parse_yaml(text: str, origin: object) -> Any:
    """The value of a config, or of one setting. Messages say that it is of `origin`."""
    try:
        return yaml.load(text, _StrictLoader)
    # PyYAML lets Python's own errors through for a value that does not fit its type, as 2026-02-30.
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError) as error:
        reason = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise InputError(f"{origin} is not valid YAML: {reason}. Mend that.") from None


def _read_yaml(name: str, configs: Path, folder: StrPath = "", depth: int = 0) -> dict[str, Any]:
    """A file's values over those of its bases. `name` is one of `configs` or a path in `folder`."""
    named = {path.stem: path for path in configs.glob("*.yaml")}
    path = named.get(name, Path(folder, name))
    if not path.is_file():
        hint = suggestion(name, named)
        raise InputError(f"'{name}' is neither a shipped config nor a file. {hint}")
    values = parse_yaml(read_text(path), path)
    if not isinstance(values, dict) or depth > _MOST_BASES:
        raise InputError(f"{path} must hold `key: value` lines, and must not be its own base.")
    if isinstance(values.get("model"), str):
        values["model"] = {"name": values["model"]}
    # The shipped configs give their paths from the top of the checkout.
    values = _with_absolute_paths(values, configs.parent if name in named else path.parent)
    if base := values.pop("base", None):
        return _merged(_read_yaml(str(base), configs, path.parent, depth + 1), values)
    return values


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`base` with `changes`. Dictionaries are merged key by key, and all else is replaced."""
    merged = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if both else value
    return merged


def _with_absolute_paths(value: Any, folder: Path, key: str = "") -> Any:
    """In each path, fill in `${VARIABLE:-default}` and look in `folder`, then the working one."""
    if isinstance(value, dict):
        return {each: _with_absolute_paths(item, folder, each) for each, item in value.items()}
    if isinstance(value, list):
        return [_with_absolute_paths(item, folder, key) for item in value]
    is_path = key in _PATH_KEYS and isinstance(value, str)
    if not is_path or (key, value) == ("start_from", "shipped"):
        return value
    value = _VARIABLE.sub(lambda m: os.environ.get(m[1]) or m[2] or "", value)
    path = Path(os.path.expanduser(value))  # noqa: PTH111 (pathlib fails on an unknown ~user)
    return str((folder / path if (folder / path).exists() else path).resolve())
