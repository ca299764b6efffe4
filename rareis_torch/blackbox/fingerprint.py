"""A model's fingerprint: a digest of each piece of its code, and of each value that the code can reach."""

from __future__ import annotations

import dis
import enum
import hashlib
import os
import sys
import sysconfig
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from rareis_torch.blackbox.program import Program

_SCALARS = (type(None), bool, int, float, complex, str, bytes, np.generic, enum.Enum, range)
_DEEPEST = 12
_MOST_PIECES = 5000
_MOST_NAMED_ITEMS = 200
_LARGEST_FILE_READ = 2**28
# Objects of these packages say nothing of the outputs, and differ from one process to the next.
_PLUMBING = {"logging", "threading", "multiprocessing", "concurrent", "asyncio", "queue", "_io", "io"}
_PLUMBING |= {"tempfile", "subprocess", "os", "distributed", "tqdm", "rareis_torch.inputs"}


def fingerprint_of(fn: Any) -> dict[str, str]:
    """Digests by the name of the piece, such as "model.code" or "model.rates.stock"."""
    if isinstance(fn, Program):
        return {f"model.{name}": _of_part(part) for name, part in fn.identity().items()}
    walk = _Walk()
    walk.visit(fn, "model", 0)
    return walk.digests


def changed_pieces(old: dict[str, str], new: dict[str, str], state: set[str]) -> list[str]:
    """The outermost pieces that differ, apart from the model's own `state` and what lies within it."""
    changed = {name for name in old.keys() | new.keys() if old.get(name) != new.get(name)}

    def lies_in(name: str, pieces: set[str]) -> bool:
        return any(name[:end] in pieces for end, letter in enumerate(name) if letter == ".")

    return sorted(name for name in changed - state if not lies_in(name, changed | state))


def is_users_own(module_name: str | None) -> bool:
    """Whether a module is a script, a notebook or a file of the user's, and not an installed library."""
    if module_name in (None, "__main__") or module_name not in sys.modules:
        return True
    file = getattr(sys.modules[module_name], "__dict__", {}).get("__file__")
    if (
        not isinstance(file, str)
        or not file.endswith(".py")
        or module_name.partition(".")[0] == "rareis_torch"
    ):
        return False
    is_installed = bool({"site-packages", "dist-packages"} & set(Path(file).parts))
    return not is_installed and not file.startswith(sysconfig.get_path("stdlib") + os.sep)


class _Walk:
    def __init__(self) -> None:
        self.digests: dict[str, str] = {}
        self._seen: dict[int, Any] = {}

    def visit(self, value: Any, name: str, depth: int) -> None:
        if (whole := _digest_of_data(value)) is not None:
            self.digests[name] = whole
        elif id(value) not in self._seen and depth < _DEEPEST and len(self.digests) < _MOST_PIECES:
            self._seen[id(value)] = value
            label, inner = _pieces(value)
            self.digests[name] = _digest(label)
            for key, item in inner.items():
                self.visit(item, f"{name}.{key}", depth + 1)


def _pieces(value: Any) -> tuple[Any, dict[Any, Any]]:
    """What kind of thing a value is, and the values in it by name."""
    kind = type(value)
    if isinstance(value, FunctionType):
        return _function_pieces(value)
    if isinstance(value, MethodType):
        return "method", {"function": value.__func__, "self": value.__self__}
    if isinstance(value, (staticmethod, classmethod, property)):
        return "method", {"function": value.fget if isinstance(value, property) else value.__func__}
    if isinstance(value, partial):
        return "partial", {"function": value.func, "arguments": value.args, **value.keywords}
    if isinstance(value, dict):
        items = {str(key): item for key, item in value.items() if isinstance(key, (*_SCALARS, tuple))}
        return (len(value), sorted(items)), items
    if isinstance(value, (list, tuple)):
        return len(value), dict(enumerate(value))
    if isinstance(value, ModuleType):
        return value.__name__, {}
    if isinstance(value, type):
        bases = [base for base in value.__mro__ if is_users_own(base.__module__)]
        members = {key: item for base in bases[::-1] for key, item in vars(base).items()}
        methods = (FunctionType, staticmethod, classmethod, property)
        is_generated = {"__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__", "__annotate_func__"}
        return value.__name__, {
            key: item
            for key, item in members.items()
            if key not in is_generated and (isinstance(item, methods) or not key.startswith("_"))
        }
    if kind.__module__.partition(".")[0] == "pandas" and hasattr(value, "to_numpy"):
        return "table", {"values": value.to_numpy(), "columns": list(map(str, getattr(value, "columns", ())))}
    if any(f"{kind.__module__}.".startswith(f"{package}.") for package in _PLUMBING):
        return kind.__name__, {}
    return (kind.__name__, getattr(value, "__name__", None) if callable(value) else None), _attributes(value)


def _attributes(value: Any) -> dict[str, Any]:
    kind = type(value)
    slots = [slot for base in kind.__mro__ for slot in vars(base).get("__slots__", ())]
    found = {slot: getattr(value, slot, None) for slot in slots if not slot.startswith("__")}
    found |= getattr(value, "__dict__", {})
    if isinstance(value, nn.Module):
        own = {key: item for key, item in found.items() if not key.startswith("_") and key != "training"}
        found = own | {**value._parameters, **value._buffers, **value._modules}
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
        try:
            inner[name] = cell.cell_contents
        except ValueError:
            continue
    if not is_users_own(function.__module__):
        return function.__qualname__, inner
    steps = _steps(code)
    used = [argument for operation, argument in steps if operation in ("LOAD_GLOBAL", "LOAD_NAME")]
    attributes = [argument for operation, argument in steps if operation in ("LOAD_ATTR", "LOAD_METHOD")]
    inner |= {name: function.__globals__[name] for name in used if name in function.__globals__}
    for name, module in list(inner.items()):
        if isinstance(module, ModuleType) and is_users_own(module.__name__):
            inner |= {f"{name}.{key}": vars(module)[key] for key in attributes if key in vars(module)}
    return "function", {"code": repr(steps), **inner}


def _steps(code: CodeType) -> list[tuple[str, Any]]:
    """The instructions, which comments, docstrings, blank lines and the file's name leave as they are."""
    steps: list[tuple[str, Any]] = []
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            steps += _steps(step.argval)
        else:
            steps.append((step.opname, _in_order(step.argval)))
    return steps


def _digest_of_data(value: Any) -> str | None:
    """A digest of plain data, or None for a value that has pieces."""
    if isinstance(value, Tensor) and not value.is_meta:
        value = value.detach().cpu().to_dense()
        value = (value.double() if value.is_floating_point() else value).numpy()
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return _digest([item for item in value.ravel().tolist() if isinstance(item, _SCALARS)])
        return _digest((value.shape, hashlib.sha256(value.tobytes()).hexdigest()))
    if isinstance(value, os.PathLike):
        return _digest(os.fspath(value))
    if isinstance(value, (set, frozenset)):
        return _digest(_in_order({item for item in value if isinstance(item, _SCALARS)}))
    if isinstance(value, (list, tuple, dict)) and len(value) > _MOST_NAMED_ITEMS:
        items = value.items() if isinstance(value, dict) else value
        return _digest([_digest_of_data(item) for item in items])
    if isinstance(value, (list, tuple)) and all(isinstance(item, (*_SCALARS, np.ndarray)) for item in value):
        return _digest([_digest_of_data(item) for item in value])
    if isinstance(value, _SCALARS) or type(value).__module__ in ("datetime", "decimal", "fractions"):
        return _digest(value.item() if isinstance(value, np.generic) else value)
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
