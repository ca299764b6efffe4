"""The files that a run of the command leaves in its folder."""

from __future__ import annotations

import json
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from rareis_torch import __version__
from rareis_torch._utils.shell import shell_command
from rareis_torch.analysis.standalone import Standalone
from rareis_torch.io.files import remove, unused_name, write_text
from rareis_torch.report.heading import Heading
from rareis_torch.result import Estimate

FORMAT_VERSION = 1
_RESULT = "result.json"
_REPORT = "report.html"
FINISHED_CALLS = "finished_calls.csv"
_ESTIMATE_SUFFIX = ".estimate.json"
# Around a plain word or path, which Hydra reads as text anyway.
_NEEDLESS_QUOTES = re.compile(r"='(?!(?:null|true|false|inf|nan)')((?:[a-z/]|\.+/)[\w./:-]*)'$", re.I | re.A)
# Around a cell, which the command quotes for Hydra itself.
_QUOTED_CELL = re.compile(r"(?<=^problem\.output_cell)='(\w[\w ]*![$\w]+)'$")
_MOST_SAVED_BYTES = 50 * 10**6


def clear(folder: Path) -> None:
    """Remove an earlier run's outcome, which could be taken for that of a run that fails."""
    for name in (_RESULT, _REPORT):
        remove(folder / name)


def is_job_of_sweep(folder: Path) -> bool:
    with suppress(OSError):
        return (
            "  mode: MULTIRUN" in (folder / ".hydra" / "hydra.yaml").read_text(encoding="utf-8").splitlines()
        )
    return False


def stores(folder: Path) -> list[Path]:
    """The stores that runs without store= have left here, the latest first."""
    found = (path for path in folder.glob("calls*.sqlite") if re.fullmatch(r"calls(_[0-9]+)?", path.stem))
    return sorted(found, key=lambda path: (len(path.name), path.name), reverse=True)


def new_store(folder: Path) -> Path:
    return unused_name(folder / "calls.sqlite")


def heading_of(settings: dict[str, Any]) -> Heading:
    given = settings.get("report") or {}
    if not isinstance(given, dict):
        raise ValueError(
            "report has the keys report.title, report.currency, report.valuation_date and report.loss."
        )
    # A file of settings reads a bare year as a number.
    return Heading.of("report.", **{key: str(own) if type(own) is int else own for key, own in given.items()})


def write_result(
    folder: Path,
    settings: dict[str, Any],
    estimates: dict[str, Estimate],
    extras: dict[str, dict[str, Any]],
    problem: dict[str, Any],
    standalone: dict[str, Standalone] | None = None,
) -> Path:
    """Write result.json, each estimate with its sample unless the samples are large, and report.html.

    `extras` holds further entries for the estimates of those names.
    """
    files = _file_names(estimates) if 0 < _saved_bytes(estimates) <= _MOST_SAVED_BYTES else {}
    entries = {name: {**result.to_dict(), "file": files.get(name)} for name, result in estimates.items()}
    for name, result in estimates.items():
        entries[name].update(break_even_seconds=result.break_even_seconds, **extras.get(name, {}))
    for name, figures in (standalone or {}).items():
        entries[name]["standalone"] = figures.to_dict()
    config = {**settings, "seed": next(iter(estimates.values())).seed}
    document = {
        "format_version": FORMAT_VERSION,
        "estimates": entries,
        "problem": problem,
        "config": config,
        "version": __version__,
    }
    strict = json.loads(json.dumps(document), parse_constant=lambda _: None)
    write_text(folder / _RESULT, json.dumps(strict, indent=2, allow_nan=False) + "\n")
    for name, file in files.items():
        estimates[name].save(folder / file)
    _write_report(folder, estimates, extras, problem, config, standalone or {})
    return folder / _RESULT


def _write_report(
    folder: Path,
    estimates: dict[str, Estimate],
    extras: dict[str, dict[str, Any]],
    problem: dict[str, Any],
    config: dict[str, Any],
    standalone: dict[str, Standalone],
) -> None:
    """Last, and forgiving of any fault, so that it can never cost the result."""
    try:
        from rareis_torch.report.content import Job
        from rareis_torch.report.page import write_report

        job = Job(extras, problem, config, _command(folder, config["seed"]), heading_of(config), standalone)
        write_report(folder / _REPORT, estimates, job)
    except Exception as error:
        print(f"warning: {_REPORT} could not be written ({type(error).__name__}: {error})", file=sys.stderr)


def _command(folder: Path, seed: int) -> str | None:
    """What repeats this job alone, from the overrides that Hydra has noted."""
    noted = folder / ".hydra" / "overrides.yaml"
    if not noted.is_file():
        return None
    overrides = [
        _QUOTED_CELL.sub(r"=\1", _NEEDLESS_QUOTES.sub(r"=\1", text))
        for text in yaml.safe_load(noted.read_text(encoding="utf-8"))
    ]
    words = ["rareis", *(text for text in overrides if not text.startswith("seed=")), f"seed={seed}"]
    return shell_command(words)


def _file_names(estimates: dict[str, Estimate]) -> dict[str, str]:
    stems = [re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_").lower()[:60] for name in estimates]
    if len(set(stems)) < len(stems) or not all(stems):
        stems = [f"{number}_{stem}" for number, stem in enumerate(stems, 1)]
    return {name: stem + _ESTIMATE_SUFFIX for name, stem in zip(estimates, stems, strict=True)}


def _saved_bytes(estimates: dict[str, Estimate]) -> float:
    batches = [batch for result in estimates.values() for batch in result.sample.batches]
    base64_growth = 4 / 3
    return base64_growth * sum(tensor.nbytes for batch in batches for tensor in batch.tensors().values())
