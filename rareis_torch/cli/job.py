"""One run of the command: from plain settings to a problem, and on to the job of its kind."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rareis_torch.blackbox import BlackBox, Workbook
from rareis_torch.cli import run_folder
from rareis_torch.cli.choices import (
    OPEN_MEASURE,
    chosen_estimator,
    chosen_measures,
    chosen_surrogates,
    unknown,
    with_worst_case,
)
from rareis_torch.cli.convex_job import run_convex
from rareis_torch.cli.data_job import DATA_PROBLEMS, run_on_data
from rareis_torch.cli.exit_job import chosen_exit, run_exit
from rareis_torch.cli.outside_models import elsewhere_model, program_model, run_elsewhere, workbook_model
from rareis_torch.cli.problem_keys import with_problem_keys
from rareis_torch.cli.repeats import repeat, with_partition_sums
from rareis_torch.cli.risk_figures import print_solvency, solvency_entries
from rareis_torch.cli.running import (
    check_standalone_budget,
    estimates_for,
    estimates_with_parts,
    print_estimates,
    save_run,
    standalone_unasked,
)
from rareis_torch.cli.scenario_job import proxies_of, scenario_model
from rareis_torch.cli.user_file import loaded_from_file
from rareis_torch.estimators import Estimator
from rareis_torch.inputs import Inputs
from rareis_torch.measures import Measure
from rareis_torch.models.alm import alm
from rareis_torch.models.case_studies import CASE_STUDIES
from rareis_torch.models.convex_examples import CONVEX_EXAMPLES
from rareis_torch.models.exit_examples import EXIT_EXAMPLES
from rareis_torch.models.life_insurer import life_insurer
from rareis_torch.models.truths import known_distribution
from rareis_torch.problems import ConvexProblem, ModelFreeProblem, Problem, Risk, WorstRisk, WrongExit
from rareis_torch.result.background import cell_lines, doubts_about, with_doubts
from rareis_torch.result.solvency import own_funds

_OUTSIDE_MODELS: dict[str, Callable[..., BlackBox]] = {
    "program": program_model,
    "workbook": workbook_model,
    "elsewhere": elsewhere_model,
}


def run_job(settings: dict[str, Any], typed_in: Path, folder: Path) -> None:
    """Print the estimates that `settings` ask for and write them to `folder`. Paths start at `typed_in`."""
    run_folder.clear(folder)
    # The report comes last, when a slip in its keys would have cost the whole run.
    run_folder.heading_of(settings)
    if settings["store"] is not None:
        settings = settings | {"store": str(typed_in / Path(str(settings["store"])).expanduser())}
    measures = chosen_measures(**settings["measure"])
    with chosen_surrogates(settings["surrogate"], typed_in) as surrogates:
        estimator = chosen_estimator(
            surrogates + proxies_of(settings["problem"], typed_in), **settings["estimator"]
        )
        if settings["repeats"] is not None:
            measures = with_partition_sums(measures, estimator)
        elif settings["problem"]["name"] in DATA_PROBLEMS:
            run_on_data(settings, measures, estimator, typed_in, folder)
            return
        with chosen_problem(settings, measures, typed_in) as nominal:
            problem = with_worst_case(nominal, settings)
            check_standalone_budget(problem, estimator, settings)
            if isinstance(problem, ConvexProblem):
                run_convex(settings, problem, estimator, folder)
            elif isinstance(problem, WrongExit):
                run_exit(settings, problem, estimator, folder)
            else:
                assert isinstance(problem, Risk)
                (_run_once if settings["repeats"] is None else _run_experiment)(
                    settings, problem, estimator, folder
                )


def _run_once(settings: dict[str, Any], problem: Risk, estimator: Estimator, folder: Path) -> None:
    if problem.model.fn is None:
        estimates = run_elsewhere(problem, estimator, settings, folder)
        standalone = standalone_unasked(estimates)
    else:
        estimates, standalone = estimates_with_parts(problem, estimator, settings, folder)
    if settings["problem"]["name"] == "scenarios":
        doubts = list(map(with_problem_keys, doubts_about(problem.model.inputs)))
        estimates = {name: replace(own, warnings=[*doubts, *own.warnings]) for name, own in estimates.items()}
    elif settings["problem"]["name"] == "workbook":
        estimates = {
            name: replace(own, warnings=with_doubts(own.warnings, own.setup.facts))
            for name, own in estimates.items()
        }
    print_estimates(estimates, standalone=standalone)
    print_solvency(estimates)
    description = _description(problem)
    if (funds := own_funds(next(iter(estimates.values())))) is not None:
        description["own_funds"] = funds
    save_run(folder, settings, estimates, solvency_entries(estimates), description, standalone)


def _run_experiment(settings: dict[str, Any], problem: Risk, estimator: Estimator, folder: Path) -> None:
    if (distribution := known_distribution(**settings["problem"])) is None:
        raise _without_known_distribution()
    first, scores = repeat(
        lambda seed: estimates_for(problem, estimator, settings | {"seed": seed}, folder),
        problem.measures,
        distribution,
        settings["repeats"],
        settings["seed"],
    )
    for name, score in scores.items():
        print(f"{first[name].measure} by {estimator}\n{score}", flush=True)
    extras = {name: {"repeated": asdict(score)} for name, score in scores.items()}
    save_run(folder, settings, first, extras, _description(problem))


def _without_known_distribution() -> ValueError:
    return ValueError(
        "repeats needs a problem whose true answer is known: alm with the paper's parameters, "
        f"{', '.join(CASE_STUDIES)}. For another, sweep the seed: -m 'seed=range(100)'."
    )


@contextmanager
def chosen_problem(
    settings: dict[str, Any], measures: dict[str, Measure], typed_in: Path
) -> Iterator[Problem]:
    keys = dict(settings["problem"])
    name, measure_is_open = keys.pop("name"), settings["measure"] == OPEN_MEASURE
    if name == "alm":
        yield Risk(alm(**keys), measures)
    elif name == "life_insurer":
        yield Risk(life_insurer(**keys), measures)
    elif name in CASE_STUDIES:
        yield Risk(CASE_STUDIES[name].model(**keys), measures)
    elif name in CONVEX_EXAMPLES:
        yield CONVEX_EXAMPLES[name](**keys)
    elif name in EXIT_EXAMPLES:
        yield chosen_exit(name, **keys)
    elif name in DATA_PROBLEMS:
        raise _without_known_distribution()
    elif name in _OUTSIDE_MODELS:
        output = keys.pop("output")
        with chdir(typed_in):
            model = _OUTSIDE_MODELS[name](**keys)
        _print_inputs(model, output)
        yield _risk(model, output, measures, measure_is_open)
    elif name == "scenarios":
        with scenario_model(typed_in, keys) as model:
            yield _risk(model, keys["output"], measures, measure_is_open)
    elif name == "file":
        with loaded_from_file(str(keys["model"]), typed_in) as found:
            if keys["target"] is not None and not isinstance(found, WrongExit):
                raise ValueError("problem.target is for an rt.WrongExit. Leave it out.")
            if isinstance(found, ModelFreeProblem):
                if keys["output"] is not None:
                    raise ValueError(f"{found} has no model, so leave out problem.output.")
                yield found
                return
            model, output = (found.model, found.output) if isinstance(found, Risk) else (found, "loss")
            output = keys["output"] or output
            _print_inputs(model, output)
            if measure_is_open and isinstance(found, Risk):
                measures = {str(key): measure for key, measure in found.measures.items()}
            risk = _risk(model, output, measures, measure_is_open and not isinstance(found, Risk))
            yield WorstRisk(risk, found.ball) if isinstance(found, WorstRisk) else risk
    else:
        raise unknown("problem", name)


def _print_inputs(model: BlackBox, output: str) -> None:
    """Before any call is paid for, since a slip in a parameter or a cell shows here."""
    if isinstance(model.inputs, Inputs):
        cells = cell_lines(model.fn) if isinstance(model.fn, Workbook) else []
        if cells and output == "loss":
            cells.append("Large outputs count as losses. If small ones are bad, give problem.output=profit.")
        print(model.inputs.summary(), *cells, "", sep="\n", flush=True)


def _risk(model: BlackBox, output: str, measures: dict[str, Measure], measure_is_open: bool) -> Risk:
    if measure_is_open and output == "limit_state":
        measures = chosen_measures("exceedance", threshold=0)
    return Risk(model, measures, output=output)


def _description(problem: Risk) -> dict[str, Any]:
    return {"inputs": problem.model.inputs.names, "output": problem.output}
