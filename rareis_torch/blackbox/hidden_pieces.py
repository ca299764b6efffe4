"""The pieces of a value that the first fingerprint scheme missed, and the values that no scheme sees into."""

from __future__ import annotations

import collections
import copyreg
import ctypes
import dis
import io
import os
import random
import re
import sys
from collections.abc import Mapping
from types import BuiltinFunctionType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn

from rareis_torch.blackbox import openturns
from rareis_torch.blackbox.program import Program
from rareis_torch.blackbox.program_files import file_digest
from rareis_torch.blackbox.users_code import is_users_own
from rareis_torch.inputs import Inputs, Scenarios

_PLAIN = frozenset((type(None), bool, int, float, complex, str, bytes, np.ndarray))
# Their private attributes are known to hold parameters, and nothing that differs between two processes.
_OPEN_LIBRARIES = frozenset(("scipy", "sklearn", "statistics", "types", "argparse", "collections"))
_KNOWN_LIBRARIES = _OPEN_LIBRARIES | {"numpy", "pandas", "torch", "rareis_torch", "tqdm", "distributed"}
_CONNECTIONS = frozenset(("sqlite3", "subprocess", "socket", "mmap", "ctypes", "shelve", "dbm", "zipfile"))
_CHANGING_MAPPINGS = _CONNECTIONS | {"os", "weakref", "builtins", "multiprocessing"}
# The _data of SciPy's splines holds work arrays that are never initialised.
_NO_PARAMETER = re.compile(r"cache|thread|jobs|random|rng|time|^__|^_data$")
# NumPy draws 128 bits for a generator that was given no seed.
_LARGEST_CHOSEN_SEED = 2**96


def hidden_pieces(value: Any) -> dict[str, Any]:
    """By names in brackets, which no attribute or variable can have."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, (type, ModuleType, np.generic)):
        return {}
    found = _of_known_kind(value)
    if isinstance(value, (list, tuple, set, frozenset, dict)):
        # The methods of members that count as plain data, such as those of an Enum.
        own = [member for member in set(map(type, value)) - _PLAIN if is_users_own(member.__module__)]
        found |= {"(kinds)": sorted(own, key=repr)} if own else {}
    if is_users_own(kind.__module__):
        attributes = {name: item for name, item in getattr(value, "__dict__", {}).items() if name[:2] != "__"}
        is_builtin = any(not is_users_own(base.__module__) for base in kind.__mro__[:-1])
        found |= (
            {"(class)": kind, "(attributes)": attributes}
            if is_builtin and not isinstance(value, nn.Module)
            else {}
        )
    elif _library(kind) in _OPEN_LIBRARIES:
        found |= {f"({name})": item for name, item in _private(value).items() if _is_parameter(name, item)}
    return found


def is_opaque(value: Any) -> bool:
    """Whether a value may decide a model's outputs in a way that its pieces do not show."""
    kind, library = type(value), _library(type(value))
    if isinstance(value, (np.random.RandomState, random.Random)):
        # Their state does not show their seed. Every SciPy distribution refers to NumPy's global one.
        return value is not np.random.mtrand._rand and value is not random._inst  # type: ignore[attr-defined]
    if isinstance(value, io.IOBase):
        return not value.closed and value.readable() and not value.writable()
    if library in _CONNECTIONS or isinstance(value, (GeneratorType, ctypes._CFuncPtr)):  # type: ignore[attr-defined]
        return True
    if isinstance(value, FunctionType):
        return is_users_own(value.__module__) and any(
            step.opname == "LOAD_GLOBAL" and step.argval in ("eval", "exec", "globals")
            for step in dis.get_instructions(value)
        )
    if isinstance(value, np.ufunc):
        return value.__name__.endswith("(vectorized)")
    if (library in ("scipy", "sklearn") or kind.__name__ == "SuperLU") and not hasattr(value, "__dict__"):
        return not _can_be_pickled(value)
    if library in _KNOWN_LIBRARIES or library in sys.stdlib_module_names or is_users_own(kind.__module__):
        return False
    if (
        isinstance(value, type)
        or (isinstance(value, Mapping) and not callable(value))
        or "__wrapped__" in getattr(value, "__dict__", ())
    ):
        return False
    if getattr(value, "__dict__", None) or _private(value):
        return any(not isinstance(item, (np.ndarray, torch.Tensor)) for item in _private(value).values())
    return not _can_be_pickled(value)


def _can_be_pickled(value: Any) -> bool:
    try:
        value.__reduce_ex__(4)
    except Exception:
        return type(value) in copyreg.dispatch_table
    return True


def program_pieces(program: Program) -> dict[str, str]:
    """What decides a program's outputs. A file counts by its content, so a project can move."""
    paths = program.dependencies()
    words = [None if os.path.isabs(word) and "{{" not in word else word for word in program.command]
    return {
        "model.command": repr(words),
        "model.template": repr(program.template),
        "model.output_file": repr((program.output_file, program.decimal)),
    } | {name: file_digest(path) or str(path) for name, path in paths.items()}


def _of_known_kind(value: Any) -> dict[str, Any]:
    if isinstance(value, FunctionType):
        attributes = {name: item for name, item in vars(value).items() if name[:2] != "__"}
        return {"(attributes)": attributes} if attributes and is_users_own(value.__module__) else {}
    if isinstance(value, collections.defaultdict):
        return {"(factory)": value.default_factory}
    if isinstance(value, dict):
        keys = [key for key in value if type(key) not in _PLAIN]
        # A dict that was built from a set has another order in each process.
        keys.sort(key=lambda key: re.sub(r"0x[0-9a-fA-F]+", "", repr(key)))
        return {"(keys)": keys} if keys else {}
    if isinstance(value, Mapping) and _library(type(value)) not in _CHANGING_MAPPINGS and not callable(value):
        return {"(items)": _items(value)}
    if isinstance(value, (np.random.Generator, np.random.BitGenerator, np.random.SeedSequence)):
        sequence = getattr(getattr(value, "bit_generator", value), "seed_seq", value)
        seed = getattr(sequence, "entropy", None)
        is_drawn = isinstance(seed, int) and seed > _LARGEST_CHOSEN_SEED
        return {} if is_drawn else {"(seed)": (seed, getattr(sequence, "spawn_key", None))}
    if isinstance(value, torch.Generator):
        return {} if value is torch.default_generator else {"(seed)": value.initial_seed()}
    if isinstance(value, Inputs):
        # In float32, since the last bits of a quantile differ between machines.
        z = np.random.default_rng(0).standard_normal((16, value.dim)) * np.linspace(0, 2, 16)[:, None]
        with np.errstate(over="ignore"):
            return {"(names)": value.names, "(distribution)": value.from_normal(z).astype(np.float32)}
    if isinstance(value, Scenarios):
        return {"(scenarios)": value.digest}
    if openturns.is_function(value):
        return {"(formula)": repr(openturns.formula(value))}
    if isinstance(value, Program):
        return {"(program)": program_pieces(value)}
    if isinstance(value, nn.Module):
        hooks = [*value._forward_pre_hooks.values(), *value._forward_hooks.values()]
        inputs = vars(value).get("inputs") if _library(type(value)) == "rareis_torch" else None
        return {name: item for name, item in {"(hooks)": hooks, "(inputs)": inputs}.items() if item}
    if isinstance(value, re.Pattern):
        return {"(pattern)": (value.pattern, value.flags)}
    if _library(type(value)) == "pandas" and hasattr(value, "columns"):
        return {"(columns)": list(map(str, value.columns))}
    if type(value).__module__.startswith(
        (
            "rareis_torch.result.estimate",
            "rareis_torch.problems",
            "rareis_torch.inputs",
            "rareis_torch.measures",
        )
    ):
        known = ("value", "ci", "model", "measure", "corr", "df", "theta", "inclusive")
        return {f"({name})": vars(value)[name] for name in known if name in getattr(value, "__dict__", ())}
    return {}


def _items(mapping: Mapping[Any, Any]) -> dict[Any, Any] | None:
    """A library's mapping may compute its values, and refuse some."""
    try:
        return dict(mapping) if len(mapping) < 10**5 else None
    except Exception:
        return None


def _private(value: Any) -> dict[str, Any]:
    slots = (slot for base in type(value).__mro__ for slot in vars(base).get("__slots__", ()))
    found = {slot: getattr(value, slot, None) for slot in slots if slot[:2] != "__"} | getattr(
        value, "__dict__", {}
    )
    return {name: item for name, item in found.items() if str(name).startswith("_")}


def _is_parameter(name: str, item: Any) -> bool:
    if _NO_PARAMETER.search(name) or isinstance(item, (MethodType, BuiltinFunctionType)):
        return False
    return _library(type(item)) in _OPEN_LIBRARIES | {"builtins"} or isinstance(item, np.generic)


def _library(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]
