"""A model's fingerprint: a digest of each piece of its code, and of each value that the code can reach.

A store is compared under the scheme that it was written with. Scheme 1 is that of release 0.2.0. Scheme 2,
of 0.3.0, adds `hidden_pieces` and reads large files to their end. The digests of both must never change.
"""

from __future__ import annotations

import dis
import enum
import hashlib
import os
import sys
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path
from types import BuiltinMethodType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rareis_torch.blackbox.hidden_pieces import hidden_pieces, is_opaque, program_pieces
from rareis_torch.blackbox.model import BlackBox
from rareis_torch.blackbox.nested import NestedModel
from rareis_torch.blackbox.program import Program
from rareis_torch.blackbox.users_code import is_users_file, is_users_own
from rareis_torch.blackbox.workbook import Workbook
from rareis_torch.io.store_files import belongs_to_store

SCHEME = 2
_SCALARS = (type(None), bool, int, float, complex, str, bytes, np.generic, enum.Enum, range)
_DEEPEST = 60
_MOST_NAMED_PIECES = 5000
_MOST_NAMED_ITEMS = 200
_LARGEST_FILE_READ = 2**28
# Objects from here say nothing of the outputs, and differ from one process to the next.
_PLUMBING = (
    *("logging", "threading", "_thread", "multiprocessing", "concurrent", "asyncio", "queue", "_io", "io"),
    *("tempfile", "subprocess", "os", "sys", "random", "numpy.random", "itertools", "distributed", "tqdm"),
    *(
        f"rareis_torch.{name}"
        for name in ("inputs", "fitting", "io.tables", "problems", "result", "runs.pipeline")
    ),
)
# What Python and dataclasses add to a class.
_GENERATED = {
    "__repr__",
    "__eq__",
    "__hash__",
    "__setattr__",
    "__delattr__",
    "__annotate_func__",
    "_abc_impl",
}
# Attributes that the package's own classes have gained since scheme 1.
_GAINED = {
    "Program": ("decimal", "made_absolute"),
    "Exceedance": ("inclusive", "edge"),
    "Portfolio": ("period",),
    **dict.fromkeys(("Ball", "Ellipsoid", "Polyhedron", "GaussianWalk", "IndependentWalk"), ("labels",)),
}
_MODULE_INTERNALS = set(vars(nn.Module()))


def fingerprint_of(fn: Any, scheme: int = SCHEME) -> dict[str, str]:
    """Digests by the name of the piece, such as "model.rates.stock"."""
    if isinstance(fn, Program):
        pieces = program_pieces(fn) if scheme > 1 else _first_program_pieces(fn)
        return {name: _of_part(part) for name, part in pieces.items()}
    if isinstance(fn, Workbook):
        return _workbook_digests(fn)
    return _walked(fn, scheme).digests


def _workbook_digests(workbook: Workbook) -> dict[str, str]:
    """By cell, so that a refusal names the edited one. The cells of a large workbook share a digest."""
    pieces = list(workbook._pieces.items())
    named = {f"model.{name}": _digest(text) for name, text in pieces[-_MOST_NAMED_PIECES:]}
    return named | {"model.other cells": _digest(pieces[:-_MOST_NAMED_PIECES])}


def opaque_pieces(fn: Any) -> list[str]:
    """The names and types of what the fingerprint meets, and cannot see into."""
    if isinstance(fn, Program):
        folders = [f"the folder {path}" for path in fn.dependencies().values() if path.is_dir()]
        is_module = fn.command[1:2] == ("-m",) and "python" in Path(fn.command[0]).name
        return folders + [f"the module {name}" for name in fn.command[2:3] if is_module]
    return list(dict.fromkeys(_walked(fn).opaque))


def derived_pieces(fn: Any) -> set[str]:
    """What the package's own models cache. Their other pieces decide it, up to a machine's rounding."""
    return _walked(fn).derived


def changed_pieces(old: dict[str, str], new: dict[str, str], state: set[str]) -> list[str]:
    """The outermost pieces that differ, apart from the model's own `state` and what lies within it."""
    changed = {name for name in old.keys() | new.keys() if old.get(name) != new.get(name)}

    def lies_in(name: str, pieces: set[str]) -> bool:
        return any(name[:end] in pieces for end, letter in enumerate(name) if letter == ".")

    return sorted(name for name in changed - state if not lies_in(name, changed | state))


def _walked(fn: Any, scheme: int = SCHEME) -> _Walk:
    walk = _Walk(scheme)
    walk.visit(fn, "model", 0)
    return walk


class _Walk:
    """Past the limits on names, pieces are still seen, but share the digest of the piece around them."""

    def __init__(self, scheme: int) -> None:
        self.scheme = scheme
        self.digests: dict[str, str] = {}
        self.opaque: list[str] = []
        self.derived: set[str] = set()
        self._n_named = 0
        self._seen: dict[int, Any] = {}

    def visit(self, value: Any, name: str, depth: int) -> None:
        if (found := self._opened(value, name, depth)) is None:
            return
        label, inner = found
        if len(inner) > _MOST_NAMED_ITEMS or self._n_named > _MOST_NAMED_PIECES:
            label, inner = self._folded(label, inner, name, depth), {}
        self._n_named += name not in self.digests
        self.digests[name] = _digest(label)
        if self.scheme > 1 and not inner and (entries := _entries(value)):
            # A model may write its inputs into a list of parameters, and the others must still count.
            self.digests[name] = _digest(getattr(value, "shape", len(entries)))
            self.digests |= {f"{name}.{k}": _digest(entry) for k, entry in enumerate(entries)}
        for key, item in inner.items():
            self.visit(item, f"{name}.{key}", depth + 1)

    def _folded(self, label: Any, inner: dict[Any, Any], name: str, depth: int) -> Any:
        if not inner:
            return label
        opened = ((key, self._opened(item, name, depth + 1)) for key, item in inner.items())
        return _digest(
            (label, [(key, found and self._folded(*found, name, depth + 1)) for key, found in opened])
        )

    def _opened(self, value: Any, name: str, depth: int) -> tuple[Any, dict[Any, Any]] | None:
        try:
            return self._label_and_pieces(value, name, depth)
        except Exception:  # An object may do anything when it is looked at, and that must not stop a run.
            self._note_opaque(value, name)
            return type(value).__name__, {}

    def _note_opaque(self, value: Any, name: str) -> None:
        self.opaque.append(f"{name[:200]} ({type(value).__module__}.{type(value).__name__})")

    def _label_and_pieces(self, value: Any, name: str, depth: int) -> tuple[Any, dict[Any, Any]] | None:
        data, is_new = _as_data(value), id(value) not in self._seen
        hidden = hidden_pieces(value) if self.scheme > 1 and is_new and depth <= _DEEPEST else {}
        if data is not None and not hidden:
            return data, {}
        if not is_new:
            return None
        if depth > _DEEPEST or is_opaque(value):
            self._note_opaque(value, name)
        if depth > _DEEPEST:
            return None
        self._seen[id(value)] = value
        if type(value).__module__.startswith("rareis_torch.models."):
            members = vars(type(value)).items()
            self.derived |= {f"{name}.{key}" for key, item in members if isinstance(item, cached_property)}
        label, inner = _pieces(value) if data is None else (data, {})
        return label, inner | hidden


def _entries(value: Any) -> list[Any]:
    """The entries of a short list or array of plain numbers and texts, or none."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf" and value.size <= _MOST_NAMED_ITEMS:
        return value.ravel().tolist()
    is_short_list = type(value) is list and len(value) <= _MOST_NAMED_ITEMS
    return list(map(_as_data, value)) if is_short_list and all(isinstance(v, _SCALARS) for v in value) else []


def _first_program_pieces(program: Program) -> dict[str, Any]:
    arguments = [
        Path(part) if os.path.isabs(part) and os.path.isfile(part) else part for part in program.command
    ]
    files = {file.relative_to(top.parent): file for top in program.files for file in (top, *top.rglob("*"))}
    paths = {
        f"argument {k} ({part.name})": part for k, part in enumerate(arguments) if isinstance(part, Path)
    }
    paths |= {f"file {name.as_posix()}": file for name, file in files.items() if file.is_file()}
    return {
        "model.command": [part.name if isinstance(part, Path) else part for part in arguments],
        "model.template": program.template,
        "model.output_file": program.output_file,
    } | {f"model.{name}": path for name, path in paths.items() if not belongs_to_store(path)}


def _pieces(value: Any) -> tuple[Any, dict[Any, Any]]:
    """What kind of thing a value is, and the values in it by name."""
    kind = type(value)
    if any(f"{kind.__module__}.".startswith(f"{package}.") for package in _PLUMBING):
        return kind.__name__, {}
    if isinstance(value, FunctionType):
        return _function_pieces(value)
    if isinstance(value, MethodType):
        return "method", {"function": value.__func__, "self": value.__self__}
    if isinstance(value, BuiltinMethodType):
        return value.__name__, {"self": value.__self__}
    if isinstance(value, (staticmethod, classmethod, property)):
        return "method", {"function": value.fget if isinstance(value, property) else value.__func__}
    if isinstance(value, partial):
        return "partial", {"function": value.func, "arguments": value.args, **value.keywords}
    if isinstance(value, (dict, MappingProxyType)):
        # Each key is a piece of its own, so one that the model adds does not hide the others.
        return "dict", {_key(key, place): item for place, (key, item) in enumerate(value.items())}
    if isinstance(value, (list, tuple, deque)):
        return len(value), dict(enumerate(value))
    if isinstance(value, np.ndarray):
        fields = value.dtype.names
        return value.shape, {name: value[name] for name in fields} if fields else {
            "items": value.ravel().tolist()
        }
    if isinstance(value, ModuleType):
        is_open = value.__name__ != "__main__" and _is_users_module(value)
        return value.__name__, _without_dunders(vars(value)) if is_open else {}
    if isinstance(value, type):
        bases = [base for base in value.__mro__[::-1] if is_users_own(base.__module__)]
        members = {key: item for base in bases for key, item in vars(base).items() if key not in _GENERATED}
        methods = {key: item for key, item in members.items() if isinstance(item, FunctionType)}
        return value.__name__, _without_dunders(members) | methods
    if kind.__module__.partition(".")[0] == "pandas" and hasattr(value, "to_numpy"):
        columns = dict(value.items()) if hasattr(value, "columns") else {"values": value}
        arrays = {str(name): column.to_numpy() for name, column in columns.items()}
        return "table", {"index": getattr(value, "index", value).to_numpy(), "columns": arrays}
    return (kind.__name__, getattr(value, "__name__", None) if callable(value) else None), _attributes(value)


def _attributes(value: Any) -> dict[str, Any]:
    kind = type(value)
    slots = [slot for base in kind.__mro__ for slot in vars(base).get("__slots__", ())]
    found = {slot: getattr(value, slot, None) for slot in slots if not slot.startswith("__")}
    found |= getattr(value, "__dict__", {})
    if kind is Workbook:
        return {"cells": value._pieces}
    if kind in (BlackBox, NestedModel):
        return {"fn": value.fn}
    if kind.__module__.startswith("rareis_torch."):
        found = {key: item for key, item in found.items() if key not in _GAINED.get(kind.__name__, ())}
    if isinstance(value, nn.Module):
        own = {key: item for key, item in found.items() if key not in _MODULE_INTERNALS}
        found = (
            own | dict(value.named_parameters()) | dict(value.named_buffers()) | dict(value.named_children())
        )
    elif not found and not isinstance(value, torch.Generator):
        # A compiled object, such as a fitted tree, shows its content only to pickle.
        with suppress(Exception):
            found = {"state": value.__reduce_ex__(4)[1:3]}
    elif not is_users_own(kind.__module__):
        # A library's private attributes are often caches, but its arrays are the fitted numbers.
        found = {
            key: item
            for key, item in found.items()
            if not key.startswith("_") or key == "__wrapped__" or isinstance(item, (np.ndarray, Tensor))
        }
    return found | ({"class": kind} if is_users_own(kind.__module__) else {})


def _function_pieces(function: FunctionType) -> tuple[Any, dict[str, Any]]:
    code = function.__code__
    inner: dict[str, Any] = {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            inner[name] = cell.cell_contents
    if not is_users_own(function.__module__):
        return function.__qualname__, inner
    steps = _steps(code)
    for operation, name in steps:
        if operation in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
            inner.setdefault(name, function.__globals__[name])
        elif operation == "IMPORT_NAME":
            inner[f"import {name}"] = _source_of(name, function.__globals__.get("__package__"))
    return "function", {"(code)": repr(steps), **inner}


def _source_of(imported: str, package: str | None) -> list[str]:
    """Digests of the user's files behind an import inside a function, which may not have run yet."""
    for top in (imported.partition(".")[0], (package or "").partition(".")[0]):
        with suppress(ImportError, ValueError):
            if top and top != "rareis_torch" and (spec := find_spec(top)):
                places = [*(spec.submodule_search_locations or [spec.origin or ""])]
                own = [Path(place) for place in places if os.path.exists(place) and is_users_file(place)]
                files = [file for path in own for file in ([path] if path.is_file() else path.rglob("*.py"))]
                return [_of_part(file) for file in sorted(files)]
    return []


def _is_users_module(module: ModuleType) -> bool:
    if vars(module).get("__file__") is None and "__path__" in vars(module):
        return all(map(is_users_file, module.__path__))
    return sys.modules.get(module.__name__) is module and is_users_own(module.__name__)


def _without_dunders(members: Mapping[str, Any]) -> dict[str, Any]:
    return {key: item for key, item in members.items() if not key.startswith("__")}


def _key(key: Any, place: int) -> str:
    return key if isinstance(key, str) else _as_data(key) or f"item {place}"


def _steps(code: CodeType) -> list[tuple[str, Any]]:
    """The instructions, which comments, docstrings, blank lines and the file's name leave as they are."""
    steps: list[tuple[str, Any]] = []
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            steps += _steps(step.argval)
        else:
            steps.append((step.opname, _in_order(step.argval)))
    return steps


def _as_data(value: Any) -> str | None:
    """Plain data as text, or None for a value that has pieces."""
    if isinstance(value, _SCALARS) or type(value).__module__ in ("datetime", "decimal", "fractions"):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, Tensor) and not value.is_meta:
        value = value.detach().cpu().to_dense()
        value = (value.double() if value.is_floating_point() else value).numpy()
    if isinstance(value, np.ndarray) and not (value.dtype.hasobject or value.dtype.names):
        return f"{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, (set, frozenset)):
        return repr(sorted(filter(None, map(_as_data, value))))
    if isinstance(value, (list, tuple)) and all(isinstance(item, _SCALARS) for item in value):
        return repr(list(map(_as_data, value)))
    return None


def _in_order(value: Any) -> Any:
    """The order of a set of strings changes from one process to the next."""
    return sorted(map(repr, value)) if isinstance(value, (set, frozenset)) else value


def _of_part(part: Any) -> str:
    if not isinstance(part, Path):
        return _digest(part)
    with part.open("rb") as file:
        return _digest((part.stat().st_size, hashlib.sha256(file.read(_LARGEST_FILE_READ)).hexdigest()))


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode(errors="backslashreplace")).hexdigest()[:16]
