"""Fingerprints of code: coughnet's by its files, and a user's as it is in memory.

Files would not do for a user's: a notebook has none, and a module that was edited but not reloaded
runs other code than its file holds.
"""

import dis
import functools
import hashlib
import os
import re
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib import import_module, metadata, util
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import torch

_COMPUTING = "audio common compute corpora data detection features formats metrics models training"
_LIBRARIES = "av numpy pytorch-lightning scikit-learn scipy soundfile soxr torch xgboost"
_FRAMEWORKS = {"coughnet", "torch", "pytorch_lightning", "lightning_fabric", "pybind11_builtins"}
_MADE_BY_CODE = 1 << 9  # Python's flag for a class that is not built in.
_OUTLETS = re.compile(r"os$|threading|tqdm|rich|wandb|matplotlib|.*\.(trainer|loggers|tensorboard)")
"""The modules whose objects belong to one process, and so count by their class alone."""


def _sha(content: Any) -> str:
    data = content if isinstance(content, bytes) else ascii(content).encode()
    return hashlib.sha256(data).hexdigest()[:32]


@functools.cache
def own_code() -> str:
    """Of all in coughnet that computes a result, and the versions of its libraries in any build."""
    package, versions = Path(__file__).parents[1], []
    files = [file for name in _COMPUTING.split() for file in sorted((package / name).rglob("*"))]
    for name in _LIBRARIES.split():
        with suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name).partition("+")[0])
    sources = (file for file in files if file.suffix in (".py", ".c", ".h"))
    return _sha([versions, *(_sha(file.read_bytes()) for file in sources)])


def is_installed(place: str) -> bool:
    """Whether a file is a library's or Python's own."""
    pythons = place in ("built-in", "frozen") or place.startswith(sysconfig.get_path("stdlib"))
    return pythons or not {"site-packages", "dist-packages"}.isdisjoint(Path(place).parts)


class Snapshot:
    """Some objects as pickle sees them, and all of a user's code and values that they lead to.

    Args:
        roots: By name. The packages of their classes are the user's even if they are installed.
        apart: Objects that do not count.

    Attributes:
        parts: A fingerprint for each root, function, class and variable. Each covers the names of
            those it refers to, so two snapshots are alike if the parts that both have are.
        has_users_code: Whether anything but coughnet and libraries was met.
    """

    def __init__(self, roots: Mapping[str, Any], apart: Iterable[Any] = ()) -> None:
        kinds = (kind for root in roots.values() for kind in type(root).__mro__)
        self._packages = {kind.__module__.partition(".")[0] for kind in kinds}
        self._packages -= sys.stdlib_module_names
        self._met = {id(each): (each, "") for each in apart}
        self._found: dict[str, Any] = {}
        self._names: set[str] = set()
        self._texts: set[str] = set()
        self.parts: dict[str, str] = {}
        self._add(roots)
        size = 0
        while size < (size := len(self.parts) + len(self._found)):
            for name, found in list(self._found.items()):
                if f"the code of {name}" not in self.parts or isinstance(found, ModuleType):
                    self._define(name, found)
        read = self._texts if self._names & {"environ", "getenv"} else ()
        variables = sorted(each for each in os.environ.items() if each[0] in read)
        self.parts["an environment variable"] = _sha(variables)
        self.has_users_code = bool(self._found)
        self._met, self._found = {}, {}

    def is_users(self, module: str | None) -> bool:
        top = (module or "__main__").partition(".")[0]
        if top == "__main__" or top in _FRAMEWORKS | self._packages:
            return top not in _FRAMEWORKS
        loaded = sys.modules.get(top)
        spec = getattr(loaded, "__spec__", None) if loaded else util.find_spec(top)
        places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
        return not any(map(is_installed, filter(None, places)))

    def _add(self, values: Mapping[str, Any], prefix: str = "") -> list[str]:
        names = []
        for name, value in values.items():
            mark = _sha(self._mark(value))
            while self.parts.setdefault(prefix + name, mark) != mark:
                name += "'"
            names.append(name)
        return names

    def _mark(self, value: Any) -> Any:
        if type(value) is str:
            self._texts.add(value)
        if value is None or type(value) in (bool, int, float, complex, str):
            return value
        if id(value) not in self._met:
            self._met[id(value)] = value, "itself"
            try:
                content = self._content(value)
            except Exception:  # It cannot be pickled, like a lock or an open file.
                content = self._mark([type(value), getattr(value, "__dict__", None)])
            self._met[id(value)] = value, _sha(content)
        return self._met[id(value)][1]

    def _content(self, value: Any) -> Any:
        kind, mark = type(value), self._mark
        if isinstance(value, type | FunctionType | ModuleType):
            return self._reference(value)
        if kind in (list, tuple):
            return [kind.__name__, *map(mark, value)]
        if kind in (set, frozenset):
            return sorted(map(mark, value), key=repr)
        if kind is dict:
            return [(mark(key), mark(item)) for key, item in value.items()]
        if kind is bytes:
            return value
        if isinstance(value, torch.Tensor):
            flat = value.detach().cpu().to_dense().flatten().contiguous()
            return value.shape, value.dtype, _sha(flat.view(torch.uint8).numpy().tobytes())
        if hasattr(kind, "inlined_graph") and hasattr(value, "inlined_graph"):  # TorchScript.
            graph = re.sub(r" #.*|___torch_mangle_\d+\.", "", str(value.inlined_graph))
            return graph, mark(getattr(value, "state_dict", dict)())
        if isinstance(value, torch.nn.Module):  # Hooks are kept under ever higher numbers.
            own = sorted(each for each in vars(value).items() if each[0] != "run_config")
            hooks = (n for n, x in own if "_hooks" in n and isinstance(x, dict))
            return mark([kind, dict(own) | {n: list(vars(value)[n].values()) for n in hooks}])
        if _OUTLETS.match(kind.__module__) and not self.is_users(kind.__module__):
            return mark(kind)
        if isinstance(value, property | classmethod | staticmethod | functools.cached_property):
            return mark([getattr(value, name, None) for name in ("fget", "__func__", "func")])
        if isinstance(reduced := value.__reduce_ex__(4), str):
            return reduced, mark(getattr(value, "__wrapped__", None))
        return mark([kind, *reduced[:3], *(list(items or ()) for items in reduced[3:5])])

    def _reference(self, value: Any) -> Any:
        """A user's definition stands for its name, and a library's for its name and version."""
        is_function, name = isinstance(value, FunctionType), value.__name__
        if isinstance(value, ModuleType):
            module = name
        else:
            module = value.__globals__.get("__name__") if is_function else value.__module__
            name = value.__qualname__
        if module == "builtins" and getattr(value, "__flags__", 0) & _MADE_BY_CODE:
            module = None  # From `exec`.
        own = str(module).startswith("coughnet.") and isinstance(value, type)
        patched = own and any(
            isinstance(each, FunctionType) and self.is_users(each.__globals__.get("__name__"))
            for each in vars(value).values()
        )
        if patched or self.is_users(module):
            while name in self._found:
                name += "'"
            self._found[name] = value
            return name
        version = getattr(sys.modules.get(module.partition(".")[0]), "__version__", "")
        held = is_function and (vars(value).get("__wrapped__") or _closure(value))
        return name, str(version).partition("+")[0], self._mark([held, own and value.__bases__])

    def _define(self, name: str, value: Any) -> None:
        content: Any
        if isinstance(value, FunctionType):
            used: dict[str, Any] = {}
            steps = self._steps(value.__code__, value.__globals__, used)
            given = [value.__defaults__, value.__kwdefaults__, vars(value), _closure(value)]
            content = steps, self._add(used), self._add({"'s values": given}, name)
        elif isinstance(value, type):
            members = {
                key: member
                for key, member in sorted(vars(value).items())
                if not key.startswith("__") or isinstance(member, FunctionType)
            }
            content = self._mark(value.__bases__), self._add(members, f"{name}.")
        else:
            named = sorted(vars(value).keys() & (self._names | self._texts))
            content = self._add({n: vars(value)[n] for n in named if n[:2] != "__"}, f"{name}.")
        self.parts[f"the code of {name}"] = _sha(content)

    def _steps(self, code: CodeType, scope: dict[str, Any], used: dict[str, Any]) -> list[Any]:
        """Without comments, docstrings and lines. `used` gets the globals and imported modules."""
        self._names.update(code.co_names)
        steps: list[Any] = [code.co_varnames, code.co_exceptiontable]
        constants: list[Any] = []
        for step in dis.get_instructions(code):
            given, modules = step.argval, []
            if step.opcode in dis.hasconst:
                constants.append(given := code.co_consts[step.arg or 0])
                if isinstance(given, str) and {"import_module", "__import__"} & {*code.co_names}:
                    modules = [given]
            elif step.opname == "IMPORT_NAME":  # It follows its level and the names to take.
                level = steps[-2][1] if isinstance(steps[-2][1], int) else 0
                whole = "." * level + given
                modules = [whole, *(whole + "." * bool(given) + n for n in constants[-1] or ())]
            elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and given in scope:
                used |= {} if given.startswith("__") else {given: scope[given]}
            for module in modules:
                with suppress(Exception):  # The function itself may never import it.
                    if self.is_users(full := util.resolve_name(module, scope.get("__package__"))):
                        used[f"import {full}"] = import_module(full)
            nested = isinstance(given, CodeType)
            if step.opname not in ("NOP", "EXTENDED_ARG"):
                mark = self._steps(given, scope, used) if nested else self._mark(given)
                steps.append((step.opname, mark))
        return steps


def _closure(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is still empty.
            values.append(cell.cell_contents)
    return values
