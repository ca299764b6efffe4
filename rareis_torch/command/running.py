"""The steps that every kind of job shares: estimate, print and save."""

from __future__ import annotations

import os
import traceback
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rareis_torch.command import run_folder
from rareis_torch.command.choices import (
    MEASURE_NAMES,
)
from rareis_torch.driver import estimate
from rareis_torch.errors import EstimateWarning, ModelError
from rareis_torch.estimators import Estimator
from rareis_torch.problems import Problem, Risk
from rareis_torch.result import Estimate


def estimates_for(
    problem: Problem, estimator: Estimator | None, settings: dict[str, Any], folder: Path
) -> Any:
    """A dict of estimates for a `Risk`, and else one estimate."""
    try:
        with warnings.catch_warnings():
            # Each is printed with its estimate.
            warnings.simplefilter("ignore", EstimateWarning)
            return estimate(
                problem, estimator, **{k: settings[k] for k in ("budget", "rtol", "seed", "device")}
            )
    except ModelError as error:
        if error.__cause__ is not None and (frames := traceback.extract_tb(error.__cause__.__traceback__)):
            error.add_note(f"Raised in {frames[-1].filename}, line {frames[-1].lineno}.")
        if isinstance(problem, Risk) and error.x is not None and error.outputs is not None and len(error.x):
            path = run_folder.write_finished_calls(folder, problem.model, error.x, error.outputs)
            error.add_note(f"The {len(error.x):,} calls that finished are in {shortest(path)}")
        raise


def print_estimates(
    estimates: dict[str, Estimate], beside: Mapping[str, Sequence[str]] | None = None
) -> None:
    """Each warning is printed once. `beside` has further lines for the estimates of those names."""
    shown: set[str] = set()
    for name, result in estimates.items():
        lines = str(replace(result, warnings=[text for text in result.warnings if text not in shown])).split(
            "\n"
        )
        shown.update(result.warnings)
        if name not in (*MEASURE_NAMES, result.measure):
            lines[0] = f"{name}: {lines[0]}"
        lines[2:2] = (beside or {}).get(name, ())
        print("\n".join(lines), flush=True)


def save_run(
    folder: Path,
    settings: dict[str, Any],
    estimates: dict[str, Estimate],
    extras: dict[str, dict[str, Any]],
    problem: dict[str, Any],
) -> None:
    result = run_folder.write_result(folder, settings, estimates, extras, problem)
    print(f"Saved to {shortest(result)}", flush=True)


def shortest(path: Path) -> Path:
    return path.relative_to(os.getcwd()) if path.is_relative_to(os.getcwd()) else path
