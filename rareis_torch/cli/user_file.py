"""A user's own model, problem or surrogate, from a Python file."""

from __future__ import annotations

import importlib.util
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from rareis_torch.blackbox import BlackBox
from rareis_torch.problems import Problem


@contextmanager
def loaded_from_file(reference: str, folder: Path) -> Iterator[BlackBox | Problem]:
    """Run the file in `reference`, "path.py:name" relative to `folder`, and give the object of that name.

    Without a name, the file's only problem, or else its only model, is taken. Inside the block, modules
    beside the file can be imported. Afterwards they are forgotten, so the next file gets its own.
    """
    path, name = _located(reference, folder)
    with _importing_from(path.parent):
        yield _chosen(_executed(path), name, path)


@contextmanager
def object_from_file(reference: str, folder: Path, usual_name: str) -> Iterator[Any]:
    """The same for a surrogate or a function, which has the `usual_name` unless `reference` gives one."""
    path, name = _located(reference, folder)
    with _importing_from(path.parent):
        module = _executed(path)
        if not hasattr(module, name or usual_name):
            raise ValueError(
                f"{path} has no {name or usual_name!r}. Name the object, as in {path.name}:my_{usual_name}."
            )
        yield getattr(module, name or usual_name)


def _located(reference: str, folder: Path) -> tuple[Path, str]:
    file, colon, name = reference.rpartition(":")
    if not colon or not name.isidentifier():
        file, name = reference, ""
    path = folder / Path(file).expanduser()
    if path.suffix != ".py":
        raise ValueError(
            f"{reference!r} must name a Python file and an object in it, as in my_model.py:model."
        )
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")
    return path.resolve(), name


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    known = {name.partition(".")[0] for name in sys.modules}
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        if str(folder) in sys.path:
            sys.path.remove(str(folder))
        for name in list(sys.modules):
            top = name.partition(".")[0]
            if top not in known and _lies_in(sys.modules[name], folder / top):
                del sys.modules[name]


def _lies_in(module: ModuleType, stem: Path) -> bool:
    """Whether `module` is the file `stem`.py or a part of the package `stem`."""
    file = getattr(module, "__file__", None)
    if file is None:
        return stem.is_dir()
    return Path(file) == stem.with_name(f"{stem.name}.py") or Path(file).is_relative_to(stem)


def _executed(path: Path) -> ModuleType:
    name = path.stem if path.stem.isidentifier() and path.stem not in sys.modules else "rareis_user_model"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    # Dataclasses and pickle look a module up by its name.
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {frames[-1].lineno}" if frames else path
        raise ImportError(f"{place}: {type(error).__name__}: {error}") from error
    return module


def _chosen(module: ModuleType, name: str, path: Path) -> BlackBox | Problem:
    usable = {key: value for key, value in vars(module).items() if isinstance(value, BlackBox | Problem)}
    if name in usable:
        return usable[name]
    if name and hasattr(module, name):
        raise TypeError(
            f"{name} in {path} is a {type(getattr(module, name)).__name__}, not an rt.BlackBox or a problem "
            "such as rt.Risk. Write model = rt.BlackBox(fn, inputs) there, and name that."
        )
    if not usable:
        raise ValueError(f"{path} defines no rt.BlackBox or problem such as rt.Risk at its top level.")
    candidates = [key for key, value in usable.items() if isinstance(value, Problem)] or list(usable)
    if not name and len(candidates) == 1:
        return usable[candidates[0]]
    cause = f"has no {name!r}" if name else "has several models"
    raise ValueError(
        f"{path} {cause}. Name one of these: {', '.join(f'{path.name}:{key}' for key in usable)}."
    )
