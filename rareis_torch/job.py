"""One run of the command: from plain settings to a problem, an estimate, and what is printed."""

from __future__ import annotations

import os
import re
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rareis_torch import run_folder
from rareis_torch.driver import estimate
from rareis_torch.errors import EstimateWarning, ModelError, whole_number
from rareis_torch.estimators import CIS, DRIS, DRM, Crude, Estimator, PivotDRM, Twisting
from rareis_torch.experiment import repeat, with_partition_sums
from rareis_torch.measures import Exceedance, ExpectedShortfall, Measure, PowerTail, ValueAtRisk, families
from rareis_torch.models.alm import alm, alm_law
from rareis_torch.models.case_studies import CASE_STUDIES
from rareis_torch.models.convex_examples import CONVEX_EXAMPLES
from rareis_torch.models.known_law import KnownLaw
from rareis_torch.models.portfolio import Portfolio, portfolio
from rareis_torch.models.user_file import loaded_from_file, surrogate_from_file
from rareis_torch.problems import ConvexProblem, Expectation, Probability, Problem, Risk, WorstCase
from rareis_torch.ratios import Ratios
from rareis_torch.result import Estimate

_MEASURES_AND_LEVELS = {
    "value_at_risk": (ValueAtRisk, 0.995),
    "expected_shortfall": (ExpectedShortfall, 0.99),
    "power_tail": (PowerTail, 0.99),
    "range_value_at_risk": (families.RangeValueAtRisk, 0.99),
}
_MEASURES_WITHOUT_LEVEL = {
    "exceedance": Exceedance,
    "wang": families.Wang,
    "proportional_hazard": families.ProportionalHazard,
    "dual_power": families.DualPower,
    "gini": families.Gini,
    "exponential": families.Exponential,
    "beta": families.Beta,
    "inverse_s": families.InverseS,
    "min_var": families.MinVaR,
    "max_var": families.MaxVaR,
    "min_max_var": families.MinMaxVaR,
    "max_min_var": families.MaxMinVaR,
}
_OPEN_MEASURE = {"name": "default", "level": None, "alpha": None}
_WITHOUT_SURROGATE = {"crude": Crude, "cis": CIS, "dris": DRIS, "twisting": Twisting}
_CONVEX_NAMES: dict[type, str] = {
    Probability: "probability",
    Expectation: "expectation",
    WorstCase: "worst_case",
}
# The library's messages name its arguments. On the command line these are keys of the problem.
_PROBLEM_ARGUMENT = re.compile(
    r"(?<![\w./])(?=(?:decimal|date_order|encoding|return_bound|weights)=)|(?<=set )(?=encoding\.)"
)


def run_job(settings: dict[str, Any], typed_in: Path, folder: Path) -> None:
    """Print the estimates that `settings` ask for and write them to `folder`. Paths start at `typed_in`."""
    run_folder.clear(folder)
    measures = _measures(**settings["measure"])
    with _surrogates(settings["surrogate"], typed_in) as surrogates:
        estimator = _estimator(surrogates, **settings["estimator"])
        if settings["repeats"] is not None:
            measures = with_partition_sums(measures, estimator)
        with _problem(settings, measures, typed_in) as (problem, fitted):
            if isinstance(problem, ConvexProblem):
                _run_convex(settings, problem, estimator, folder)
            elif settings["repeats"] is None:
                _run_once(settings, problem, fitted, estimator, folder)
            else:
                _run_experiment(settings, problem, estimator, folder)


def _run_once(
    settings: dict[str, Any], problem: Risk, fitted: Portfolio | None, estimator: Estimator, folder: Path
) -> None:
    if fitted is not None:
        print(_with_config_keys(str(fitted)), flush=True)
    estimates = _estimates(problem, estimator, settings, folder)
    historical = {name: fitted.historical(measure) for name, measure in problem.measures.items() if fitted}
    _print(estimates, historical)
    if fitted is not None:
        estimates = {
            name: replace(e, warnings=[*fitted.warnings, *e.warnings]) for name, e in estimates.items()
        }
    extras = {name: {"historical": value} for name, value in historical.items()}
    result = run_folder.write_result(folder, settings, estimates, extras, _description(problem, fitted))
    print(f"Saved to {_shortest(result)}", flush=True)


def _run_experiment(settings: dict[str, Any], problem: Risk, estimator: Estimator, folder: Path) -> None:
    first, scores = repeat(
        lambda seed: _estimates(problem, estimator, settings | {"seed": seed}, folder),
        problem.measures,
        _known_law(**settings["problem"]),
        settings["repeats"],
        settings["seed"],
    )
    for name, score in scores.items():
        print(f"{first[name].measure} by {estimator}\n{score}", flush=True)
    extras = {name: {"repeated": asdict(score)} for name, score in scores.items()}
    result = run_folder.write_result(folder, settings, first, extras, _description(problem, None))
    print(f"Saved to {_shortest(result)}", flush=True)


def _run_convex(
    settings: dict[str, Any], problem: ConvexProblem, estimator: Estimator | None, folder: Path
) -> None:
    if settings["measure"] != _OPEN_MEASURE:
        raise ValueError(f"{problem} takes no measure. Leave out the measure keys.")
    if settings["problem"]["name"] == "file" and settings["estimator"] == {"name": "drm", "rounds": None}:
        # The default of the group was chosen before the file could be read.
        estimator = None
    repeats = None if settings["repeats"] is None else whole_number("repeats", settings["repeats"], 2)
    name, extras = _CONVEX_NAMES[type(problem)], {}
    first = _estimates(problem, estimator, settings, folder)
    if repeats is None:
        print(first, flush=True)
    else:
        seeds = range(first.seed + 1, first.seed + repeats)
        others = [_estimates(problem, estimator, settings | {"seed": seed}, folder) for seed in seeds]
        crude = _estimates(
            problem, Crude(), settings | {"budget": max(first.n_calls, 64), "rtol": None}, folder
        )
        ratios = Ratios.of([first, *others], crude)
        print(f"{problem} by {first.estimator}\n{ratios}", flush=True)
        extras = {name: {"repeated": asdict(ratios)}}
    result = run_folder.write_result(
        folder, settings, {name: first}, extras, {"inputs": problem.inputs.names}
    )
    print(f"Saved to {_shortest(result)}", flush=True)


def _known_law(name: str, **keys: Any) -> KnownLaw:
    if name in CASE_STUDIES:
        return CASE_STUDIES[name].law()
    if name == "alm" and keys == alm.__kwdefaults__:
        return alm_law()
    raise ValueError(
        "repeats needs a problem whose true answer is known: alm with the paper's parameters, "
        f"{', '.join(CASE_STUDIES)}. For another, sweep the seed: -m 'seed=range(100)'."
    )


def _measures(name: str, **keys: Any) -> dict[str, Measure]:
    if name in _MEASURES_WITHOUT_LEVEL:
        return {name: _MEASURES_WITHOUT_LEVEL[name](**keys)}
    if name == "default":
        return _measures("value_at_risk", **keys) | _measures("expected_shortfall", **keys)
    if name not in _MEASURES_AND_LEVELS:
        raise _unknown("measure", name)
    kind, usual_level = _MEASURES_AND_LEVELS[name]
    if keys.get("level") is None and keys.get("alpha") is None:
        keys["level"] = usual_level
    return {name: kind(**keys)}


@contextmanager
def _surrogates(keys: Mapping[str, Any], typed_in: Path) -> Iterator[list[Any]]:
    names = [name for name, is_on in keys.items() if is_on and name != "object"]
    if "object" not in keys:
        yield names
        return
    with surrogate_from_file(str(keys["object"]), typed_in) as own:
        yield [*names, *(own if isinstance(own, (list, tuple)) else [own])]


def _estimator(offered: list[Any], name: str, **keys: Any) -> Estimator:
    if name in _WITHOUT_SURROGATE:
        return _WITHOUT_SURROGATE[name](**keys)
    if name not in ("drm", "pivot_drm"):
        raise _unknown("estimator", name)
    return (DRM if name == "drm" else PivotDRM)(offered[0] if len(offered) == 1 else offered or None, **keys)


@contextmanager
def _problem(
    settings: dict[str, Any], measures: dict[str, Measure], typed_in: Path
) -> Iterator[tuple[Problem, Portfolio | None]]:
    keys = dict(settings["problem"])
    name = keys.pop("name")
    if name == "alm":
        yield Risk(alm(**keys), measures), None
    elif name in CASE_STUDIES:
        yield Risk(CASE_STUDIES[name].model(**keys), measures), None
    elif name in CONVEX_EXAMPLES:
        yield CONVEX_EXAMPLES[name](**keys), None
    elif name == "portfolio":
        fitted = _portfolio(typed_in, **keys)
        yield Risk(fitted.model, measures), fitted
    elif name == "file":
        measure_is_open = settings["measure"] == _OPEN_MEASURE
        with loaded_from_file(str(keys["model"]), typed_in) as found:
            if isinstance(found, ConvexProblem):
                if keys["output"] is not None:
                    raise ValueError(f"{found} has no model, so leave out problem.output.")
                yield found, None
                return
            model, output = (found.model, found.output) if isinstance(found, Risk) else (found, "loss")
            output = keys["output"] or output
            if measure_is_open and isinstance(found, Risk):
                measures = {str(key): measure for key, measure in found.measures.items()}
            elif measure_is_open and output == "limit_state":
                measures = _measures("exceedance", threshold=0)
            yield Risk(model, measures, output=output), None
    else:
        raise _unknown("problem", name)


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


def _estimates(problem: Problem, estimator: Estimator | None, settings: dict[str, Any], folder: Path) -> Any:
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
            error.add_note(f"The {len(error.x):,} calls that finished are in {_shortest(path)}")
        raise


def _print(estimates: dict[str, Estimate], historical: dict[str, float]) -> None:
    shown: set[str] = set()
    for name, result in estimates.items():
        lines = str(replace(result, warnings=[text for text in result.warnings if text not in shown])).split(
            "\n"
        )
        shown.update(result.warnings)
        if name not in (*_MEASURES_AND_LEVELS, *_MEASURES_WITHOUT_LEVEL, result.measure):
            lines[0] = f"{name}: {lines[0]}"
        if name in historical:
            lines.insert(2, f"  historical    {historical[name]:.4g}")
        print("\n".join(lines), flush=True)


def _description(problem: Risk, fitted: Portfolio | None) -> dict[str, Any]:
    description = {"inputs": problem.model.inputs.names, "output": problem.output}
    if fitted is None:
        return description
    return description | {
        "weights": fitted.weights,
        "n_returns": len(fitted.history),
        "return_bound": fitted.return_bound,
        **fitted.fit,
        "notes": fitted.notes,
    }


def _with_config_keys(text: str) -> str:
    return _PROBLEM_ARGUMENT.sub("problem.", text)


def _unknown(group: str, name: str) -> ValueError:
    return ValueError(f"{group}.name={name} is not known. Choose with {group}=...; see rareis --help.")


def _shortest(path: Path) -> Path:
    return path.relative_to(os.getcwd()) if path.is_relative_to(os.getcwd()) else path
