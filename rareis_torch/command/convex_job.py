"""A job on a convex event."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

from rareis_torch.command.choices import (
    OPEN_MEASURE,
)
from rareis_torch.command.running import estimates_for, save_run
from rareis_torch.errors import whole_number
from rareis_torch.estimators import Crude, Estimator
from rareis_torch.problems import ConvexProblem, Expectation, Probability, WorstCase
from rareis_torch.ratios import Ratios

_CONVEX_NAMES: dict[type, str] = {
    Probability: "probability",
    Expectation: "expectation",
    WorstCase: "worst_case",
}


def run_convex(
    settings: dict[str, Any], problem: ConvexProblem, estimator: Estimator | None, folder: Path
) -> None:
    if settings["measure"] != OPEN_MEASURE:
        raise ValueError(f"{problem} takes no measure. Leave out the measure keys.")
    if settings["problem"]["name"] == "file" and settings["estimator"] == {"name": "drm", "rounds": None}:
        # The default of the group was chosen before the file could be read.
        estimator = None
    repeats = None if settings["repeats"] is None else whole_number("repeats", settings["repeats"], 2)
    name, extras = _CONVEX_NAMES[type(problem)], {}
    first = estimates_for(problem, estimator, settings, folder)
    if repeats is None:
        print(first, flush=True)
    else:
        seeds = range(first.seed + 1, first.seed + repeats)
        others = [estimates_for(problem, estimator, settings | {"seed": seed}, folder) for seed in seeds]
        crude = estimates_for(
            problem, Crude(), settings | {"budget": max(first.n_calls, 64), "rtol": None}, folder
        )
        ratios = Ratios.of([first, *others], crude)
        print(f"{problem} by {first.estimator}\n{ratios}", flush=True)
        extras = {name: {"repeated": asdict(ratios)}}
    save_run(folder, settings, {name: first}, extras, {"inputs": problem.inputs.names})
