"""The command's groups, options and keys, read from the configuration files without Hydra."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import yaml

GROUPS = ("problem", "measure", "estimator", "surrogate", "experiment")


def config_folder() -> Path:
    """A wheel has `conf` inside the package, and a checkout has it beside."""
    package = Path(__file__).resolve().parent.parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (config_folder() / group).glob("*.yaml"))


def common_keys() -> list[str]:
    """The keys that every run has."""
    return [key for key in _dotted(_read("config")) if not key.startswith("hydra")]


def keys_of(group: str, option: str) -> list[str]:
    """With the group's name before each, and with the keys of the options that this one builds on."""
    keys = list(_dotted(_read(f"{group}/{option}"), f"{group}."))
    for entry in _read(f"{group}/{option}").get("defaults", ()):
        keys += keys_of(group, entry) if entry in options(group) else []
    return keys


def default_option(group: str, problem: str | None) -> str:
    """A problem may choose an estimator of its own."""
    own = _read(f"problem/{problem}").get("defaults", []) if problem in options("problem") else []
    entries = [entry for entry in (*own, *_read("config")["defaults"]) if isinstance(entry, dict)]
    return next(option for entry in entries for key, option in entry.items() if key.endswith(group))


@cache
def _read(name: str) -> dict[str, Any]:
    return yaml.safe_load((config_folder() / f"{name}.yaml").read_text(encoding="utf-8")) or {}


def _dotted(entries: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in entries.items():
        if key != "defaults":
            yield prefix + key
            if isinstance(value, dict):
                yield from _dotted(value, f"{prefix}{key}.")
