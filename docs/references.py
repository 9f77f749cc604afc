"""Write the references of commands, settings and Python names from the code's docstrings."""

import inspect
import json
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import docstring_parser
from pydantic import BaseModel

import coughnet
from coughnet.cli.main import COMMANDS
from coughnet.cli.parser import build_parser
from coughnet.common import config
from coughnet.models.registry import _BUILT_IN, model_class

_NOTE = "<!-- `make docs` writes this page from the code's docstrings. Change those instead. -->"
_CONFIGS = """\
A config is a YAML file with a model and its training settings. `--model` takes the name of a
[config that comes with coughnet](models.md), the path of your own, or the name of a model class,
which stands for the defaults below. A config can start from another with `base`:

```yaml
base: cnn
model: {dropout: 0.2}
augment: {copies: 8, rooms: my-rooms}
```

You can also change any key on the command line (`--training.batch_size 32`), or from Python
(`settings={"training.batch_size": 32}`). `--print-config` shows the result. An unknown key is an
error, and null means that a setting is off.

A relative path is looked for beside the YAML file, and then in the working folder. Paths may use
environment variables, written as `${VARIABLE:-default}`."""
_SHARED_ARGUMENTS = {
    "dropout": "The dropout rate in training.",
    "sample_rate": "The rate at which the model hears the audio, in Hz. `native` takes the lowest "
    "among the manifest's recordings, up to 44,100.",
    "bands": "The number of mel bands.",
    "window_s": "The length of a spectrogram's frame.",
    "hop_s": "The time from one frame to the next.",
}
# The page that explains each command.
_TOPICS = {
    "data.md": "demo prepare check simulate",
    "validation.md": "train lopo evaluate compare sweep",
    "personalization.md": "finetune personalize",
    "counting.md": "count score tally corpus",
    "study.md": "forget",
    "review.md": "review estimate",
    "deployment.md": "export",
    "scaling.md": "selftest",
}
# The attributes and methods that a user reads, calls or overrides. All others are internal.
_MEMBERS = {
    "Batch": "features labels weights",
    "Card": "operating_points operating_point config training_data threshold",
    "CoughDataModule": "folds prepare_data",
    "CoughModel": "run_config card forward learn adapt last_layer frame_probabilities diagnose "
    "score embed learning_rate",
    "CropBatch": "features labels weights",
    "Examples": "rows weights labels take features chunks",
    "FrameDetector": "reach_s frame_logits last_layer forward candidates",
    "FrontEnd": "samples constant feature_shape",
    "MelNetwork": "logits",
    "Monitor": "feed finish",
    "Result": "out summary message table",
}
# coughnet makes these and hands them to a user, so their constructors are left out.
_RECEIVED = ("Batch", "Card", "CropBatch", "Examples", "InputError", "Result")


def _parts(thing: object) -> tuple[str, str, str]:
    return inspect.cleandoc(thing.__doc__ or "").partition("\nNotes:\n")


def _parsed(thing: object) -> docstring_parser.Docstring:
    return docstring_parser.parse(_parts(thing)[0], docstring_parser.Style.GOOGLE)


def _notes(thing: object) -> str:
    """A class docstring's last section, with a model's rules and methods."""
    return textwrap.dedent(_parts(thing)[2])


def _summary(thing: object) -> str:
    doc = _parsed(thing)
    between = "\n\n" if doc.blank_after_short_description else "\n"
    return between.join(filter(None, [doc.short_description, doc.long_description]))


def _described(thing: object) -> dict[str, str]:
    return {each.arg_name: each.description or "" for each in _parsed(thing).params}


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[" ".join(cell.split()).replace("|", "\\|") for cell in row] for row in rows]
    every = [head, ["---"] * len(head), *lines] if lines else []
    return "\n".join(f"| {' | '.join(line)} |" for line in every)


def _default(value: object) -> str:
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_defaults=True)
    return f"`{json.dumps(value)}`".replace('"', "")


def commands() -> Iterator[str]:
    yield "# Commands"
    yield (
        "Each command is also a function of `coughnet`, whose keyword arguments are the flags: "
        "`--skip-bad` becomes `skip_bad=True`. A command that takes [settings](settings.md) gets "
        "them from Python in the dictionary `settings`."
    )
    for name in COMMANDS:
        parser = build_parser(name, command := getattr(coughnet, name))[0]
        actions = [each for each in parser._actions if each.dest != "help"]
        inputs = [each.metavar for each in actions if not each.option_strings]
        yield from (f"## `{name}`", _summary(command), f"    coughnet {' '.join([name, *inputs])}")
        rows = (
            (
                f"`{(each.option_strings or [each.metavar])[0]}`",
                each.help.replace("%%", "%")
                + " Required." * bool(each.required and each.option_strings),
            )
            for each in actions
        )
        yield _table(["Argument", "Meaning"], rows)
        yield parser.epilog.partition(" The keys")[0] if parser.epilog else ""
        (page,) = (page for page, names in _TOPICS.items() if name in names.split())
        title = Path(__file__).with_name(page).read_text(encoding="utf-8").splitlines()[0]
        yield f"See [{title.lstrip('# ')}]({page})."


def _section(title: str, schema: type[BaseModel]) -> Iterator[str]:
    meanings = _described(schema)
    rows = (
        (f"`{key}`", "Required" if field.is_required() else _default(field.default), meanings[key])
        for key, field in schema.model_fields.items()
        if schema is not config.Config or not isinstance(field.default, BaseModel)
    )
    yield from (title, _summary(schema), _table(["Key", "Default", "Meaning"], rows))
    yield _notes(schema)


def settings() -> Iterator[str]:
    yield from ("# Settings", _CONFIGS, *_section("## The top level", config.Config))
    for key, field in config.Config.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from _section(f"## `{key}`", type(field.default))
        if key == "data":
            yield from _section("### `data.extra`", config.Extra)
    yield from ("## `model`", "Set these as `--model.KEY VALUE`, with a list in quotes.")
    for name in _BUILT_IN:
        kind = model_class(name)
        meanings = _SHARED_ARGUMENTS | _described(kind.__base__) | _described(kind)
        arguments = inspect.signature(kind).parameters.values()
        rows = (
            (f"`{each.name}`", _default(each.default), meanings[each.name]) for each in arguments
        )
        yield from (f"### `{name}`", _summary(kind), _table(["Key", "Default", "Meaning"], rows))
        yield _notes(kind)
    yield from _section("## Simulation designs", config.Scenes)


def _call(name: str, function: object) -> str:
    """Its signature without the types, which print differently in each version of Python."""
    arguments = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in arguments if each.name != "self"]
    return f"{name}{inspect.Signature(bare)}".replace("slice(None, None, None)", "slice(None)")


def _member(kind: type, key: str) -> tuple[str, str]:
    """The row of an attribute that the class's docstring describes, a property or a method."""
    if text := _described(kind).get(key):
        return f"`{key}`", text
    member = getattr(kind, key)
    return f"`{_call(key, member) if callable(member) else key}`", _summary(member)


def api() -> Iterator[str]:
    yield "# Python names"
    yield (
        "These names of `coughnet` and its [commands](commands.md) are public. "
        "Every submodule is private. `Settings` is the type of a dictionary of dotted keys, and "
        "`StrPath` that of a path."
    )
    for name in coughnet.__all__:
        if name in (*COMMANDS, "Settings", "StrPath"):
            continue
        thing = getattr(coughnet, name)
        yield f"## `{name}`"
        rows = []
        if name not in _RECEIVED:
            yield f"    {_call(name, thing)}"
            arguments = inspect.signature(thing).parameters
            rows += [(f"`{k}`", text) for k, text in _described(thing).items() if k in arguments]
        yield _summary(thing)
        rows += [_member(thing, key) for key in _MEMBERS.get(name, "").split()]
        yield from (_table(["Name", "Meaning"], rows), _notes(thing))


def pages() -> dict[str, str]:
    return {
        f"{page.__name__}.md": "\n\n".join(filter(None, [*page(), _NOTE])) + "\n"
        for page in (commands, settings, api)
    }


if __name__ == "__main__":
    for file, text in pages().items():
        Path(__file__).with_name(file).write_text(text, encoding="utf-8")
