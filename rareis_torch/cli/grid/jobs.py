"""Reading the jobs in a sweep's folder: what was set, and the result or the reason that there is none."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from rareis_torch.cli.grid import stops

DONE = "done"
MOST_JOBS = 100_000
_FORMAT_VERSION = 1
_RESULT, _OVERRIDES = "result.json", Path(".hydra", "overrides.yaml")
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NO_RESULT = "It left no result: it is still running, or was interrupted or killed."


@dataclass(frozen=True)
class Job:
    """One run of the command.

    Attributes:
        keys: The values that were set for it, as text, without the seed.
        state: `DONE`, or why it has no estimates, which `cause` then explains.
        estimates, config: Those of its result.json.
    """

    name: str
    keys: dict[str, str]
    seed: str
    state: str
    cause: str = ""
    estimates: dict[str, dict[str, Any]] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)


def read_jobs(sweeps: Sequence[Path]) -> list[Job]:
    """Every job at or below these folders, in their order."""
    names: dict[Path, str] = {}
    for sweep in sweeps:
        if not sweep.is_dir():
            raise ValueError(f"{sweep} is not a folder. Give the one that the sweep printed at its end.")
        found = []
        for folder in _job_folders(sweep):
            found.append(folder)
            if len(names) + len(found) > MOST_JOBS:
                raise ValueError(f"{sweep} holds over {MOST_JOBS:,} jobs. Summarize its parts one by one.")
        if not found:
            raise ValueError(f"{sweep} holds no jobs of rareis. A sweep's folder is under multirun/.")
        for folder in sorted(found, key=stops.natural_order):
            is_short = len(sweeps) == 1 and folder != sweep
            names.setdefault(folder.resolve(), (folder.relative_to(sweep) if is_short else folder).as_posix())
    return [_job(folder, name) for folder, name in names.items()]


def _job_folders(sweep: Path) -> Iterator[Path]:
    for folder, below, files in os.walk(sweep):
        is_job = _RESULT in files or ".hydra" in below or stops.read(Path(folder)) is not None
        if is_job:
            yield Path(folder)
        # A job's own folders, such as those of an external program's calls, may be many.
        is_leaf = is_job and stops.SWEEP_FILE not in files
        below[:] = [] if is_leaf else [name for name in below if not name.startswith(".")]


def _job(folder: Path, name: str) -> Job:
    keys = _overrides(folder / _OVERRIDES)
    seed = "" if keys is None else keys.pop("seed", "")
    if stop := stops.read(folder):
        return Job(name, keys or {}, seed, *stop)
    if not (folder / _RESULT).exists():
        return Job(name, keys or {}, seed, "unfinished", _NO_RESULT)
    try:
        estimates, config = _result(folder / _RESULT)
    except (OSError, ValueError, RecursionError) as error:
        return Job(name, keys or {}, seed, "unreadable", f"{_RESULT}: {error}")
    seed = str(config.pop("seed", seed))
    return Job(name, dict(_flat(config)) if keys is None else keys, seed, DONE, "", estimates, config)


def _overrides(path: Path) -> dict[str, str] | None:
    try:
        overrides = yaml.load(path.read_text(encoding="utf-8"), _LOADER)
    except (OSError, ValueError, yaml.YAMLError):
        return None
    if not isinstance(overrides, list):
        return None
    pairs = (str(override).lstrip("+").partition("=") for override in overrides)
    return {key: _tidy(value) for key, _, value in pairs}


def _tidy(value: str) -> str:
    """Without Hydra's quotes, and with one spelling for 1e3 and 1000."""
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
        return value[1:-1].replace(f"\\{value[0]}", value[0])
    return re.sub(r"^(-?\d+)\.0$", r"\1", value)


def _flat(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            name = prefix[:-1] if key == "name" and prefix else f"{prefix}{key}"
            yield name, _tidy(value if isinstance(value, str) else json.dumps(value))


def _result(path: Path) -> tuple[dict[str, dict[str, Any]], dict[str, Any]]:
    document = json.loads(path.read_text(encoding="utf-8"))
    version = document.get("format_version") if isinstance(document, dict) else None
    if version != _FORMAT_VERSION:
        raise ValueError(f"its format_version is {version}, and this release reads {_FORMAT_VERSION}")
    estimates, config = document.get("estimates"), document.get("config")
    if not (isinstance(estimates, dict) and estimates and isinstance(config, dict)):
        raise ValueError("it lacks its estimates or its config")
    for name, entry in estimates.items():
        if not _is_estimate(entry):
            raise ValueError(f"the estimate {name!r} is damaged")
        # A large grid would hold little else.
        entry.pop("diagnostics", None)
    return estimates, config


def _is_estimate(entry: Any) -> bool:
    try:
        (low, high), logs = entry["ci"], entry.get("log_ci") or ()
        repeated = entry.get("repeated") or {"repeats": 1}
        optional = [entry["value"], entry["stderr"], entry.get("log_value"), entry.get("relative_error")]
        optional += [low, high, *logs, *repeated.values()]
        return (
            all(math.isfinite(number) for number in optional if number is not None)
            and min(entry["n_calls"], entry["seconds"], repeated["repeats"] - 1) >= 0
            and isinstance(entry["warnings"], list)
            and isinstance(entry["measure"], str)
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        return False
