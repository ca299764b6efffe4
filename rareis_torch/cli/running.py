"""The steps that every kind of job shares: estimate, print and save."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch._utils.shell import shell_word
from rareis_torch.analysis.standalone import Standalone
from rareis_torch.blackbox import BlackBox
from rareis_torch.cli import run_folder
from rareis_torch.cli.choices import measure_class
from rareis_torch.cli.model_settings import with_automatic_store, with_model_settings
from rareis_torch.cli.risk_figures import standalone_lines
from rareis_torch.errors import EstimateWarning, ModelError
from rareis_torch.estimators import Estimator, default_estimator
from rareis_torch.io.files import unused_name
from rareis_torch.io.spreadsheet import write_csv
from rareis_torch.problems import Problem, Risk
from rareis_torch.report.standalone_section import read_unasked
from rareis_torch.result import Estimate
from rareis_torch.runs import part_runs
from rareis_torch.runs.pipeline import Pipeline


def estimates_for(
    problem: Problem, estimator: Estimator | None, settings: dict[str, Any], folder: Path
) -> Any:
    """A dict of estimates for a `Risk`, and else one estimate."""
    with _pipeline_for(problem, estimator, settings, folder) as pipeline:
        return _estimated(pipeline, settings, folder)


def estimates_with_parts(
    problem: Risk, estimator: Estimator, settings: dict[str, Any], folder: Path
) -> tuple[dict[str, Estimate], dict[str, Standalone]]:
    """The estimates, and the standalone figures of those that have any."""
    with _pipeline_for(problem, estimator, settings, folder) as pipeline:
        estimates = _estimated(pipeline, settings, folder)
        if settings.get("standalone_budget") is None:
            return estimates, standalone_unasked(estimates)
        try:
            return estimates, pipeline.standalone(budget=settings["standalone_budget"])
        except BaseException as error:
            # The total is paid for, and must not be lost with its parts.
            print_estimates(estimates)
            with suppress(OSError):
                save_run(
                    folder,
                    settings,
                    estimates,
                    {},
                    {"inputs": problem.model.inputs.names, "output": problem.output},
                )
                error.add_note("The runs of the parts did not finish, so the result has only the total.")
            if (store := next(iter(estimates.values())).problem.model.store) is not None:
                error.add_note(_how_to_go_on(store))
            raise


def standalone_unasked(estimates: dict[str, Estimate]) -> dict[str, Standalone]:
    """Like the report, these figures must never cost the result."""
    try:
        return read_unasked(estimates)
    except Exception as error:
        print(
            f"warning: standalone capital could not be read ({type(error).__name__}: {error})",
            file=sys.stderr,
        )
        return {}


def check_standalone_budget(problem: Problem, estimator: Estimator, settings: dict[str, Any]) -> None:
    if (budget := settings.get("standalone_budget")) is None:
        return
    if settings["repeats"] is not None:
        raise ValueError("standalone_budget is for a single run. Leave it out, or leave out repeats.")
    part_runs.checked_budget(problem, estimator, budget, "standalone_budget")


@contextmanager
def _pipeline_for(
    problem: Problem, estimator: Estimator | None, settings: dict[str, Any], folder: Path
) -> Iterator[Pipeline]:
    with with_model_settings(problem, settings) as problem, warnings.catch_warnings():
        # Each is printed with its estimate.
        warnings.simplefilter("ignore", EstimateWarning)
        if isinstance(problem, Risk) and problem.model.store is None:
            problem = with_automatic_store(problem, estimator or default_estimator(problem), settings, folder)
            if problem.model.store is not None:
                # A run that is killed cannot say so afterwards.
                print(
                    f"Each call is kept as it finishes. {_how_to_go_on(problem.model.store)}", file=sys.stderr
                )
        yield Pipeline(problem, estimator, seed=settings["seed"], device=settings["device"])


def _estimated(pipeline: Pipeline, settings: dict[str, Any], folder: Path) -> Any:
    try:
        return pipeline.estimate(budget=settings["budget"], rtol=settings["rtol"])
    except BaseException as error:
        if isinstance(pipeline.problem, Risk):
            _save_finished_calls(error, pipeline.problem.model, *pipeline.finished_calls(), folder)
        raise


def _save_finished_calls(
    error: BaseException, model: BlackBox, x: np.ndarray, outputs: np.ndarray, folder: Path
) -> None:
    if not len(x) or (
        model.store is not None and not isinstance(error, (ModelError, KeyboardInterrupt, OSError))
    ):
        return
    path, header = (
        folder / run_folder.FINISHED_CALLS,
        [*model.columns, *(model.returned.names or ["output"])],
    )
    # Without a store, an earlier file may be the only record of other calls.
    path = path if model.store is not None else unused_name(path)
    with suppress(OSError):
        write_csv(path, header, (row.tolist() for row in np.column_stack([x, outputs])))
        error.add_note(f"The {len(x):,} calls that finished are in {shortest(path)}")
    if model.store is not None:
        error.add_note(_how_to_go_on(model.store))


def _how_to_go_on(store: Path) -> str:
    return f"To go on from the stored calls, run the same command with store={shell_word(shortest(store))}"


def print_estimates(
    estimates: dict[str, Estimate],
    beside: Mapping[str, Sequence[str]] | None = None,
    standalone: Mapping[str, Standalone] | None = None,
) -> None:
    """Each warning is printed once. `beside` has further lines for the estimates of those names."""
    shown: set[str] = set()
    for name, result in estimates.items():
        lines = str(replace(result, warnings=[text for text in result.warnings if text not in shown])).split(
            "\n"
        )
        shown.update(result.warnings)
        if name != result.measure and measure_class(name) is None:
            lines[0] = f"{name}: {lines[0]}"
        lines[2:2] = (beside or {}).get(name, ())
        lines += standalone_lines(result, (standalone or {}).get(name))
        print("\n".join(lines), flush=True)


def save_run(
    folder: Path,
    settings: dict[str, Any],
    estimates: dict[str, Estimate],
    extras: dict[str, dict[str, Any]],
    problem: dict[str, Any],
    standalone: dict[str, Standalone] | None = None,
) -> None:
    try:
        result = run_folder.write_result(folder, settings, estimates, extras, problem, standalone)
    except OSError as error:
        solved = next(iter(estimates.values())).problem
        if isinstance(solved, Risk) and solved.model.store is not None:
            error.add_note(_how_to_go_on(solved.model.store))
        raise
    if (report := result.with_name("report.html")).exists():
        print(f"The report is {shortest(report)}")
    print(f"Saved to {shortest(result)}", flush=True)


def shortest(path: Path) -> Path:
    return path.relative_to(os.getcwd()) if path.is_relative_to(os.getcwd()) else path
