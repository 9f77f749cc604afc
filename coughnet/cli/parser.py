"""Build the command line from the commands' signatures and docstrings, so the two cannot drift."""

import argparse
import inspect
import re
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NoReturn, Union, get_args, get_origin, get_type_hints

import docstring_parser

from coughnet.commands import Result
from coughnet.common.errors import InputError, suggestion
from coughnet.common.settings import parse_yaml, setting_names

Command = Callable[..., Result]

_SETTING = re.compile(r"--([A-Za-z_]+(?:\.[\w-]+)+)(?:=(.*))?", re.DOTALL)
_PYTHON_ONLY = ("settings", "callbacks", "logger")
_SETTINGS_HELP = (
    "Any setting of the config can be changed by its dotted key, as in --{example}. "
    "The keys are in docs/settings.md."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def overview(commands: Mapping[str, Command]) -> str:
    lines = [f"  {name:12}{_doc(each).short_description}" for name, each in commands.items()]
    usage = "usage: coughnet COMMAND [arguments]\n\ncommands:"
    return "\n".join([usage, *lines, "", "`coughnet COMMAND --help` gives a command's arguments."])


def _doc(command: Command) -> docstring_parser.Docstring:
    return docstring_parser.parse(command.__doc__ or "", docstring_parser.Style.GOOGLE)


def _options(hint: Any) -> dict[str, Any]:
    """What argparse needs to read a value of this type."""
    origin, inner = get_origin(hint), get_args(hint)
    if origin in (Union, types.UnionType):
        return _options(next(each for each in inner if each is not type(None)))
    if origin is Sequence:
        return {"nargs": "+", **_options(inner[0])}
    if origin is Literal:
        return {"choices": inner}
    if hint is bool:
        return {"action": "store_true"}
    return {"type": hint if hint in (int, float) else str}


def build_parser(
    name: str, command: Command, needs_input: bool = True
) -> tuple[_Parser, list[str]]:
    """A command's parser, and its flags. Keyword-only parameters become flags."""
    doc, hints = _doc(command), get_type_hints(command)
    helps = {each.arg_name: each.description or "" for each in doc.params}
    example = "training.batch_size 32" if "model" in hints else "compute.accelerator cpu"
    parser = _Parser(
        f"coughnet {name}",
        description=f"{doc.short_description} {doc.long_description or ''}",
        epilog=_SETTINGS_HELP.format(example=example) if "settings" in hints else None,
        allow_abbrev=False,
    )
    flags = []
    for each in inspect.signature(command).parameters.values():
        if each.name in _PYTHON_ONLY:
            continue
        options, text = _options(hints[each.name]), helps[each.name].replace("%", "%%")
        if each.kind is not each.KEYWORD_ONLY:
            options |= {} if each.default is each.empty and needs_input else {"nargs": "?"}
            parser.add_argument(each.name, metavar=each.name.upper(), help=text, **options)
            continue
        if each.default is not each.empty and each.default:
            shown = each.default if isinstance(each.default, tuple) else [each.default]
            text += f" Default: {' '.join(map(str, shown))}."
        if "nargs" in options:
            options["action"] = "extend"
        flags.append("--" + each.name.replace("_", "-"))
        required = each.default is each.empty
        parser.add_argument(
            flags[-1], help=text, required=required, default=argparse.SUPPRESS, **options
        )
    if "model" in hints:
        flags.append("--print-config")
        text = "Show the settings and stop."
        parser.add_argument(flags[-1], help=text, action="store_true", default=argparse.SUPPRESS)
    return parser, flags


def parse(name: str, command: Command, words: Sequence[str]) -> dict[str, Any]:
    """The keyword arguments for a command, with dotted flags gathered under `settings`."""
    needs_input = not {"--print-config", "--print_config"} & set(words)
    parser, flags = build_parser(name, command, needs_input)
    keys = list(setting_names()) if "settings" in inspect.signature(command).parameters else []
    arguments, settings, rest = [], {}, iter(words)
    for word in rest:
        if keys and (match := _SETTING.fullmatch(word)):
            text = next(rest, None) if match[2] is None else match[2]
            if text is None or text.startswith("--"):
                parser.error(f"--{match[1]} needs a value")
            settings[match[1]] = parse_yaml(text, f"The value of --{match[1]}")
        elif word.startswith("--") and word != "--":
            flag, equals, value = word.partition("=")
            arguments.append(_known_flag(name, flag, [*flags, "--help"], keys) + equals + value)
        else:
            arguments.append(word)
    return vars(parser.parse_args(arguments)) | ({"settings": settings} if settings else {})


def _known_flag(name: str, flag: str, flags: list[str], keys: list[str]) -> str:
    """The flag, spelt with hyphens. An unknown one is refused, with the likeliest flag or key."""
    if (flag := flag.replace("_", "-")) in flags:
        return flag
    dotted = [f"--{key}" for key in keys if key.endswith("." + flag[2:].replace("-", "_"))]
    hint = suggestion(dotted[0] if dotted else flag, flags + dotted)
    raise InputError(f"`coughnet {name}` has no {flag}. {hint}")
