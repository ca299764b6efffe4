"""A job on a wrong exit: its probability, or with `problem.target`, the threshold that gives that one."""

from __future__ import annotations

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rareis_torch.cli.choices import model_free_estimator, unknown
from rareis_torch.cli.repeats import repeated_seeds
from rareis_torch.cli.running import estimates_for, save_run
from rareis_torch.cli.variance_ratios import Spread
from rareis_torch.errors import EstimateWarning
from rareis_torch.estimators import Estimator
from rareis_torch.models.exit_examples import EXIT_EXAMPLES
from rareis_torch.problems import WrongExit
from rareis_torch.runs.calibration import calibrate


def chosen_exit(name: str, target: float | None = None, **keys: Any) -> WrongExit:
    """The problem of these keys. `target` is for `run_exit`."""
    if name not in EXIT_EXAMPLES:
        raise unknown("problem", name)
    return EXIT_EXAMPLES[name](**keys)


def run_exit(settings: dict[str, Any], problem: WrongExit, estimator: Estimator | None, folder: Path) -> None:
    estimator = model_free_estimator(settings, problem, estimator)
    target = settings["problem"].get("target")
    if target is not None and (settings["rtol"] is not None or settings["repeats"] is not None):
        raise ValueError("problem.target spends its whole budget on one search. Leave out rtol and repeats.")
    name, extras = "wrong_exit" if target is None else "threshold", {}
    if target is None:
        result = estimates_for(problem, estimator, settings, folder)
    else:
        with warnings.catch_warnings():
            # Each is printed with the result.
            warnings.simplefilter("ignore", EstimateWarning)
            result = calibrate(
                problem, target, estimator, **{k: settings[k] for k in ("budget", "seed", "device")}
            )
    print(result if target is None else f"{result}\n  rule          {result.problem.rule}", flush=True)
    if settings["repeats"] is not None:
        seeds = repeated_seeds(result.seed, settings["repeats"])[1:]
        others = [estimates_for(problem, estimator, settings | {"seed": seed}, folder) for seed in seeds]
        spread = Spread.among([result, *others])
        print(spread, flush=True)
        extras = {name: {"repeated": asdict(spread)}}
    save_run(folder, settings, {name: result}, extras, {"inputs": problem.names})
