"""A fingerprint of code, so that no stored result outlives the code that made it.

It describes the functions as they are in memory, and so also serves a notebook, which has no
source file. Comments, docstrings and line numbers do not count.
"""

import dis
import functools
import hashlib
import importlib.util
import logging
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from coughnet.common.files import digest

_PACKAGE = __name__.partition(".")[0]
_FRAMEWORKS = {"torch", "pytorch_lightning", "lightning_fabric", "lightning"}
_INSTALLED = {"site-packages", "dist-packages"}
_FIXED = (tuple, frozenset, ModuleType, property, classmethod)
_CONSTANT_LOADS = set(dis.hasconst)


def code_fingerprint(*roots: Any, state: Any = None, with_containers: bool = True) -> str:
    """Of these classes or functions, and of every class, function and constant that they name.

    The packages of the roots and of their base classes are followed, and so is all code that is
    not installed. Any other library counts by its version.

    Args:
        state: Values that count too, such as an object's attributes and arrays.
        with_containers: False to pass over lists, dicts and other objects that can change, for
            code that collects things in them while it runs.
    """
    owners = [base for root in roots for base in getattr(root, "__mro__", [root])]
    followed = {_top(getattr(owner, "__module__", "")) for owner in owners}
    walk = _Walk((followed | {_PACKAGE}) - _FRAMEWORKS, with_containers)
    described = [walk.describe(roots), walk.describe(state)]
    for definition in walk.found:  # The list grows meanwhile, which avoids deep recursion.
        described.append(walk.definition(definition))
    return digest(described)


def _top(module: str | None) -> str:
    return str(module or "").partition(".")[0]


def _sha(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class _Walk:
    """Turns objects into JSON-like descriptions that are the same in every process.

    Attributes:
        found: The classes and functions that were met. A description has only their number.
    """

    def __init__(self, followed: set[str], with_containers: bool) -> None:
        self.followed, self.with_containers = followed, with_containers
        self.found: list[Any] = []
        self._numbers: dict[int, int] = {}
        self._open: set[int] = set()

    def _follows(self, module: str | None, file: str | None = None) -> bool:
        top = _top(module)
        file = file or getattr(sys.modules.get(top), "__file__", None) or ""
        if top == "__main__":
            return True
        if top in sys.stdlib_module_names or top in _FRAMEWORKS:
            return False
        return top in self.followed or not _INSTALLED & set(Path(file).parts)

    def _library(self, module: str | None, name: str = "") -> list[str]:
        version = getattr(sys.modules.get(_top(module)), "__version__", "")
        return [str(module), name, str(version).partition("+")[0]]  # Any build of one version.

    def describe(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return repr(value)
        if not (self.with_containers or callable(value) or isinstance(value, _FIXED)):
            return None
        if id(value) in self._open:
            return "itself"
        self._open.add(id(value))
        try:
            return self._compound(value)
        finally:
            self._open.discard(id(value))

    def _compound(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType):
            return self._reference(value)
        if isinstance(value, ModuleType):
            return self._library(value.__name__)
        if isinstance(value, Mapping):
            return [[self.describe(key), self.describe(item)] for key, item in value.items()]
        if isinstance(value, list | tuple):
            return [self.describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return [self.describe(item) for item in sorted(value, key=repr)]
        if isinstance(value, functools.partial):
            return self.describe((value.func, value.args, tuple(value.keywords.items())))
        if isinstance(value, property):
            return self.describe((value.fget, value.fset))
        if isinstance(value, functools.cached_property):
            return self.describe(value.func)
        if isinstance(value, MethodType | classmethod | staticmethod):
            return self.describe(value.__func__)
        return self._instance(value)

    def _instance(self, value: Any) -> Any:
        kind, state = type(value), getattr(value, "__dict__", {})
        if "__wrapped__" in state:
            return self.describe(state["__wrapped__"])
        if hasattr(kind, "detach") and hasattr(kind, "numpy"):
            tensor = value.detach().cpu()
            return self.describe((tensor.float() if tensor.itemsize < 4 else tensor).numpy())
        if hasattr(kind, "tobytes") and hasattr(kind, "dtype"):
            plain = value.dtype.kind == "O"
            return self.describe(value.tolist()) if plain else [value.shape, _sha(value.tobytes())]
        if self._follows(kind.__module__) or hasattr(kind, "named_modules"):
            given = {
                name: item
                for name, item in state.items()
                if not isinstance(getattr(kind, name, None), functools.cached_property)
            }
            return self.describe((kind, given))
        text = "" if isinstance(value, logging.Logger) else repr(value)
        return [self.describe(kind), "" if " at 0x" in text else text]

    def _reference(self, value: Any) -> Any:
        if vars(value).get("hooked") is True:  # torch wraps an optimiser's `step` on first use.
            return self.describe(value.__wrapped__)
        if not self._follows(value.__module__):
            if isinstance(value, FunctionType) and "__wrapped__" in vars(value):
                return self.describe(value.__wrapped__)  # type: ignore[attr-defined]
            return self._library(value.__module__, value.__qualname__)
        if id(value) not in self._numbers:
            self._numbers[id(value)] = len(self.found)
            self.found.append(value)
        return self._numbers[id(value)]

    def definition(self, value: Any) -> Any:
        return self._class(value) if isinstance(value, type) else self._function(value)

    def _class(self, kind: type) -> Any:
        members = {
            name: member
            for name, member in sorted(vars(kind).items())
            if not name.startswith("__") or isinstance(member, FunctionType)
        }
        members.pop("__annotate_func__", None)
        return self.describe((kind.__bases__, tuple(members.items())))

    def _function(self, function: FunctionType) -> Any:
        defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
        wrapped = vars(function).get("__wrapped__")
        if not self._follows(function.__globals__.get("__name__")):
            return self.describe((defaults, wrapped))  # A library's decorator made it.
        codes = list(_nested(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        named = {name: function.__globals__[name] for name in _globals(codes, function)}
        cells = [_content(cell) for cell in function.__closure__ or ()]
        modules = [each for each in (*named.values(), *cells) if isinstance(each, ModuleType)]
        return [
            [self._instructions(code) for code in codes],
            self.describe((defaults, wrapped, tuple(named.items()), tuple(cells))),
            [self._members(module, names) for module in modules],
            [self._source(name) for code in codes for name in _imports(code)],
        ]

    def _instructions(self, code: CodeType) -> Any:
        """Constants by value, since a docstring shifts their numbers."""
        steps = [
            (step.opname, self._constant(code.co_consts[step.arg or 0]))
            if step.opcode in _CONSTANT_LOADS
            else (step.opname, step.arg)
            for step in _steps(code)
            if step.opname != "NOP"
        ]
        return [_sha(repr(steps).encode()), code.co_names, code.co_varnames]

    def _constant(self, value: Any) -> Any:
        return value.co_name if isinstance(value, CodeType) else self.describe(value)

    def _members(self, module: ModuleType, names: list[str], depth: int = 0) -> Any:
        """What `module.name` may stand for, in a module that is followed."""
        if not self._follows(module.__name__) or depth > 3:
            return None
        members = ((name, vars(module)[name]) for name in names if name in vars(module))
        return [
            self._members(member, names, depth + 1)
            if isinstance(member, ModuleType)
            else self.describe(member)
            for name, member in members
            if not name.startswith("__")
        ]

    def _source(self, module: str) -> str:
        """A user's module that a function imports itself may not be loaded yet, so its file."""
        try:
            top = importlib.util.find_spec(_top(module))
            if not top or top.name == _PACKAGE or not self._follows(module, top.origin):
                return ""
            spec = importlib.util.find_spec(module)
            return _sha(Path(spec.origin).read_bytes()) if spec and spec.origin else ""
        except (ImportError, ValueError, OSError):
            return ""


@functools.lru_cache(maxsize=4096)
def _steps(code: CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _globals(codes: list[CodeType], function: FunctionType) -> list[str]:
    steps = (step for code in codes for step in _steps(code))
    loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return sorted(n for n in loaded & function.__globals__.keys() if not n.startswith("__"))


def _imports(code: CodeType) -> list[str]:
    return [step.argval for step in _steps(code) if step.opname == "IMPORT_NAME"]


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None
