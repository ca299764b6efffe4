"""The steps that every kind of job shares: estimate, print and save."""

from __future__ import annotations

import os
import shlex
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch.blackbox import BlackBox
from rareis_torch.command import run_folder
from rareis_torch.command.choices import (
    MEASURE_NAMES,
)
from rareis_torch.command.model_settings import with_model_settings
from rareis_torch.driver import Pipeline
from rareis_torch.errors import EstimateWarning, ModelError
from rareis_torch.estimators import Estimator
from rareis_torch.io.spreadsheet import write_csv
from rareis_torch.problems import Problem, Risk
from rareis_torch.result import Estimate


def estimates_for(
    problem: Problem, estimator: Estimator | None, settings: dict[str, Any], folder: Path
) -> Any:
    """A dict of estimates for a `Risk`, and else one estimate."""
    with with_model_settings(problem, settings, folder) as problem, warnings.catch_warnings():
        # Each is printed with its estimate.
        warnings.simplefilter("ignore", EstimateWarning)
        pipeline = Pipeline(problem, estimator, seed=settings["seed"], device=settings["device"])
        try:
            return pipeline.estimate(budget=settings["budget"], rtol=settings["rtol"])
        except (ModelError, KeyboardInterrupt) as error:
            if isinstance(problem, Risk):
                _save_finished_calls(error, problem.model, *pipeline.finished_calls(), folder)
            raise


def _save_finished_calls(
    error: BaseException, model: BlackBox, x: np.ndarray, outputs: np.ndarray, folder: Path
) -> None:
    if not len(x):
        return
    path, header = folder / run_folder.FINISHED_CALLS, [*model.inputs.names, *(model.parts or ["output"])]
    write_csv(path, header, (row.tolist() for row in np.column_stack([x, outputs])))
    error.add_note(f"The {len(x):,} calls that finished are in {shortest(path)}")
    if model.store is not None:
        error.add_note(
            f"To go on from them, run the same command with store={shlex.quote(str(shortest(model.store)))}"
        )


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
    if (report := result.with_name("report.html")).exists():
        print(f"The report is {shortest(report)}")
    print(f"Saved to {shortest(result)}", flush=True)


def shortest(path: Path) -> Path:
    return path.relative_to(os.getcwd()) if path.is_relative_to(os.getcwd()) else path
