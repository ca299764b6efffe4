"""A job on a problem that is fitted to a table."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from rareis_torch.command.running import estimates_for, print_estimates, save_run
from rareis_torch.estimators import Estimator
from rareis_torch.measures import Measure
from rareis_torch.models.portfolio import Portfolio, portfolio
from rareis_torch.problems import Risk

DATA_PROBLEMS = ("portfolio",)
# The library's messages name its arguments. On the command line these are keys of the problem.
_PROBLEM_ARGUMENT = re.compile(
    r"(?<![\w./])(?=(?:decimal|date_order|encoding|return_bound|weights)=)|(?<=set )(?=encoding\.)"
)


def run_on_data(
    settings: dict[str, Any], measures: dict[str, Measure], estimator: Estimator, typed_in: Path, folder: Path
) -> None:
    fitted = _portfolio(
        typed_in, **{key: value for key, value in settings["problem"].items() if key != "name"}
    )
    problem = Risk(fitted.model, measures)
    print(_with_config_keys(str(fitted)), flush=True)
    estimates = estimates_for(problem, estimator, settings, folder)
    historical = {name: fitted.historical(measure) for name, measure in measures.items()}
    print_estimates(estimates, {name: [f"  historical    {value:.4g}"] for name, value in historical.items()})
    estimates = {name: replace(e, warnings=[*fitted.warnings, *e.warnings]) for name, e in estimates.items()}
    description = {
        "inputs": problem.model.inputs.names,
        "output": problem.output,
        "weights": fitted.weights,
        "n_returns": len(fitted.history),
        "return_bound": fitted.return_bound,
        **fitted.fit,
        "notes": fitted.notes,
    }
    save_run(
        folder,
        settings,
        estimates,
        {name: {"historical": value} for name, value in historical.items()},
        description,
    )


def _portfolio(typed_in: Path, prices: str, weights: Any, **keys: Any) -> Portfolio:
    if isinstance(weights, str) and weights.startswith("{"):
        weights = _weights_by_name(weights)
    try:
        return portfolio(typed_in / Path(str(prices)).expanduser(), weights=weights, **keys)
    except ValueError as error:
        raise ValueError(_with_config_keys(str(error))) from error


def _weights_by_name(text: str) -> dict[str, float]:
    """Parse {name:weight,...}. Hydra's own dicts allow too few characters in a name."""
    pairs = [pair.rpartition(":") for pair in text.strip("{} ").split(",")]
    try:
        weights = {name.strip(" '\""): float(weight) for name, _, weight in pairs}
    except ValueError:
        weights = {}
    if len(weights) != len(pairs) or "" in weights:
        raise ValueError(f"problem.weights must name each asset once, as in {{A:0.6,B:0.4}}, not {text}.")
    return weights


def _with_config_keys(text: str) -> str:
    return _PROBLEM_ARGUMENT.sub("problem.", text)
