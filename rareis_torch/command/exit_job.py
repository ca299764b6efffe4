"""A job on a wrong exit: its probability, or with `problem.target`, the threshold that gives that one."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch.calibration import calibrate
from rareis_torch.command.choices import OPEN_MEASURE, unknown
from rareis_torch.command.running import estimates_for, save_run
from rareis_torch.errors import EstimateWarning, whole_number
from rareis_torch.estimators import Estimator
from rareis_torch.models.exit_examples import EXIT_EXAMPLES
from rareis_torch.problems import WrongExit
from rareis_torch.result import Estimate


def chosen_exit(name: str, target: float | None = None, **keys: Any) -> WrongExit:
    """The problem of these keys. `target` is for `run_exit`."""
    if name not in EXIT_EXAMPLES:
        raise unknown("problem", name)
    return EXIT_EXAMPLES[name](**keys)


def run_exit(settings: dict[str, Any], problem: WrongExit, estimator: Estimator | None, folder: Path) -> None:
    if settings["measure"] != OPEN_MEASURE:
        raise ValueError(f"{problem} takes no measure. Leave out the measure keys.")
    if settings["problem"]["name"] == "file" and settings["estimator"]["name"] == "drm":
        # The default of the group was chosen before the file could be read.
        estimator = None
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
        seeds = range(result.seed + 1, result.seed + whole_number("repeats", settings["repeats"], 2))
        others = [estimates_for(problem, estimator, settings | {"seed": seed}, folder) for seed in seeds]
        extras = {name: {"repeated": _summary([result, *others])}}
    save_run(folder, settings, {name: result}, extras, {"inputs": problem.names})


def _summary(runs: list[Estimate]) -> dict[str, float]:
    """Print and return how the runs' own errors compare with their spread, which they should match."""
    values = np.array([run.value for run in runs])
    found = {
        "repeats": len(runs),
        "mean": float(values.mean()),
        "stderr": math.hypot(*(run.stderr for run in runs)) / math.sqrt(len(runs)),
        "spread": math.hypot(*(values - values.mean())) / math.sqrt(len(runs) - 1),
    }
    text = "  {repeats} repeats: mean {mean:.6g}, standard error of a run {stderr:.2g}, spread {spread:.2g}"
    print(text.format(**found), flush=True)
    return found
