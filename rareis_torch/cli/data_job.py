"""A job on a problem that is fitted to a table."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from rareis_torch._utils.formatting import rounded
from rareis_torch.cli.by_name import numbers_by_name
from rareis_torch.cli.choices import with_worst_case
from rareis_torch.cli.problem_keys import problem_keys_in_errors, with_problem_keys
from rareis_torch.cli.running import check_standalone_budget, estimates_with_parts, print_estimates, save_run
from rareis_torch.estimators import Estimator
from rareis_torch.fitting.fit_error import FitError, checked_resamples
from rareis_torch.fitting.report import labelled, number
from rareis_torch.measures import ExpectedShortfall, Measure
from rareis_torch.models.claims import Claims, claims
from rareis_torch.models.portfolio import Portfolio, portfolio
from rareis_torch.problems import Risk, WorstRisk
from rareis_torch.result import Estimate
from rareis_torch.result.background import doubts_about

DATA_PROBLEMS = ("portfolio", "claims")
Extras = dict[str, dict[str, Any]]


def run_on_data(
    settings: dict[str, Any], measures: dict[str, Measure], estimator: Estimator, typed_in: Path, folder: Path
) -> None:
    keys = dict(settings["problem"])
    resamples = keys.pop("resamples", None)
    if resamples not in (None, 0):
        checked_resamples(resamples)
    fitted = _fitted(typed_in, **keys)
    resamples = fitted.usual_resamples if resamples is None else resamples
    problem = with_worst_case(Risk(fitted.model, measures), settings)
    assert isinstance(problem, Risk)
    summary = with_problem_keys(str(fitted))
    check_standalone_budget(problem, estimator, settings)
    print(summary, flush=True)
    estimates, standalone = estimates_with_parts(problem, estimator, settings, folder)
    seed = next(iter(estimates.values())).seed
    if isinstance(fitted, Claims):
        # No sample shows that a mean is infinite, but the fit does.
        for name, result in estimates.items():
            if math.isinf(fitted.mean) and isinstance(measures[name], ExpectedShortfall):
                estimates[name] = replace(result, ci=(result.ci[0], math.inf))
                standalone.pop(name, None)
    if isinstance(problem, WorstRisk):
        # The error of the fit and the historical figure belong to the nominal value.
        extras, lines = Extras(), dict[str, list[str]]()
    elif isinstance(fitted, Claims):
        extras, lines = _of_claims(fitted, estimates, measures, resamples, seed)
    else:
        extras, lines = _of_portfolio(fitted, estimates, measures, resamples, seed)
    print_estimates(estimates, lines, standalone)
    print("The 95% interval covers sampling error only, not the error of the fit.")
    doubts = list(map(with_problem_keys, doubts_about(problem.model.inputs)))
    estimates = {name: replace(e, warnings=[*doubts, *e.warnings]) for name, e in estimates.items()}
    description = {
        "inputs": problem.model.inputs.names,
        "output": problem.output,
        **fitted.description(),
        "notes": list(map(with_problem_keys, fitted.notes)),
        "loss": summary.splitlines()[0],
        "summary": summary,
        "tail_plots": fitted.tail_plots(),
    }
    save_run(folder, settings, estimates, extras, description, standalone)


def _of_claims(
    fitted: Claims, estimates: dict[str, Estimate], measures: dict[str, Measure], resamples: int, seed: int
) -> tuple[Extras, dict[str, list[str]]]:
    """Each estimate's further entries, and its further printed lines."""
    errors = fitted.fit_errors(estimates, resamples, seed) if resamples and fitted.is_fitted else {}
    extras, lines = Extras(), dict[str, list[str]]()
    for name, result in estimates.items():
        own = errors.get(name, [None, None])
        extras[name], lines[name] = _fit_error_entries(own[0])
        if fitted.has_capital(measures[name]):
            value, (low, high) = result.value - fitted.mean, (end - fitted.mean for end in result.ci)
            capital = {"value": value, "ci": (low, high), **_fit_error_entries(own[1])[0]}
            extras[name] |= {"mean": fitted.mean, "capital": capital}
            text = "{} [{}, {}] above the mean year".format(*rounded(value, (low, high)))
            lines[name] += labelled("capital", [text + (f"; fit error {own[1].interval}" if own[1] else "")])
    return extras, lines


def _of_portfolio(
    fitted: Portfolio, estimates: dict[str, Estimate], measures: dict[str, Measure], resamples: int, seed: int
) -> tuple[Extras, dict[str, list[str]]]:
    errors = fitted.fit_errors(estimates, resamples, seed) if resamples else {}
    extras, lines = Extras(), dict[str, list[str]]()
    for name, measure in measures.items():
        extras[name], lines[name] = _fit_error_entries(errors.get(name))
        extras[name]["historical"] = fitted.historical(measure)
        lines[name] += labelled("historical", [number(extras[name]["historical"])])
    return extras, lines


def _fit_error_entries(error: FitError | None) -> tuple[dict[str, Any], list[str]]:
    if error is None:
        return {}, []
    entry = {"ci": error.ci, "stderr": error.stderr, "resamples": error.resamples}
    return {"fit_error": entry}, labelled("fit error", [repr(error)])


def _fitted(typed_in: Path, name: str, **keys: Any) -> Claims | Portfolio:
    path = typed_in / Path(str(keys.pop("claims" if name == "claims" else "prices"))).expanduser()
    for key in ("weights", "positions"):
        if isinstance(keys.get(key), str) and keys[key].startswith("{"):
            keys[key] = numbers_by_name(key, keys[key])
    with problem_keys_in_errors():
        return claims(path, **keys) if name == "claims" else portfolio(path, **keys)
