"""A job on a convex event."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

from rareis_torch.cli.choices import model_free_estimator
from rareis_torch.cli.repeats import repeated_seeds
from rareis_torch.cli.running import estimates_for, save_run
from rareis_torch.cli.variance_ratios import Ratios
from rareis_torch.estimators import Crude, Estimator
from rareis_torch.problems import ConvexProblem, Expectation, Probability, WorstCase

_CONVEX_NAMES: dict[type, str] = {
    Probability: "probability",
    Expectation: "expectation",
    WorstCase: "worst_case",
}


def run_convex(
    settings: dict[str, Any], problem: ConvexProblem, estimator: Estimator | None, folder: Path
) -> None:
    estimator = model_free_estimator(settings, problem, estimator)
    name, extras = _CONVEX_NAMES[type(problem)], {}
    if settings["repeats"] is None:
        first = estimates_for(problem, estimator, settings, folder)
        print(first, flush=True)
    else:
        seeds = repeated_seeds(settings["seed"], settings["repeats"])
        first, *others = (estimates_for(problem, estimator, settings | {"seed": s}, folder) for s in seeds)
        crude = estimates_for(
            problem, Crude(), settings | {"budget": max(first.n_calls, 64), "rtol": None}, folder
        )
        ratios = Ratios.of([first, *others], crude)
        print(f"{problem} by {first.estimator}\n{ratios}", flush=True)
        extras = {name: {"repeated": asdict(ratios)}}
    save_run(folder, settings, {name: first}, extras, {"inputs": problem.inputs.names})
