"""Jobs on a model that is not Python: an external program, a workbook, or one that runs elsewhere."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

from rareis_torch._utils.formatting import listed
from rareis_torch._utils.validation import one_of
from rareis_torch.blackbox import BlackBox, NestedModel, Program
from rareis_torch.cli.by_name import texts_by_name
from rareis_torch.cli.model_settings import with_model_settings
from rareis_torch.cli.problem_keys import problem_keys_in_errors
from rareis_torch.cli.returned_files import returned_file, unread_files
from rareis_torch.cli.running import shortest
from rareis_torch.errors import EstimateWarning, LossesAwaited
from rareis_torch.estimators import Estimator
from rareis_torch.inputs import Inputs, Scenarios
from rareis_torch.models.workbook import workbook as declared_workbook
from rareis_torch.problems import Risk
from rareis_torch.result import Estimate
from rareis_torch.runs.contradictions import contradictions
from rareis_torch.runs.exchange import id_column
from rareis_torch.runs.pipeline import Pipeline

_OUTPUT_KEYS = ("parts", "outputs", "combine")


def model_of(fn: Any, inputs: Inputs | Scenarios, keys: dict[str, Any], **settings: Any) -> BlackBox:
    """A model that returns what the problem's `keys` say, and is nested if they say so."""
    kind = NestedModel if one_of("problem.nested", keys["nested"], (False, True)) else BlackBox
    return kind(fn, inputs, **{key: keys[key] for key in _OUTPUT_KEYS}, **settings)


def program_model(*, inputs: str, vectorized: bool, **keys: Any) -> BlackBox:
    own = {key: value for key, value in keys.items() if key not in (*_OUTPUT_KEYS, "nested")}
    return model_of(Program(**own), Inputs.from_yaml(str(inputs)), keys, vectorized=vectorized)


def workbook_model(*, workbook: str, output_cell: Any, **keys: Any) -> BlackBox:
    cells = texts_by_name("output_cell", output_cell, "output", "{motor:Results!B5,fire:Results!B6}")
    keys |= {key: str(keys[key]) for key in ("inputs", "sheet") if keys[key] is not None}
    with problem_keys_in_errors("inputs", "repair"):
        return declared_workbook(str(workbook), output_cell=cells, **keys)


def elsewhere_model(*, inputs: str, folder: str, **keys: Any) -> BlackBox:
    return model_of(None, Inputs.from_yaml(str(inputs)), keys, store=store_in(folder))


def store_in(folder: str) -> Path:
    return Path(str(folder), "calls.sqlite")


def run_elsewhere(
    declared: Risk, estimator: Estimator, settings: dict[str, Any], run_folder: Path
) -> dict[str, Estimate]:
    """Take in the losses that have come back. Then write the next scenarios and stop, or give the result."""
    if unusable := [key for key in ("rtol", "repeats", "workers", "dask") if settings[key] is not None]:
        raise ValueError(f"A model that runs elsewhere takes no {' or '.join(unusable)}.")
    keys = settings["problem"]
    with with_model_settings(declared, settings) as problem, warnings.catch_warnings():
        assert isinstance(problem, Risk)
        if problem.model.store is None:
            raise ValueError(
                "A model that runs elsewhere needs store=..., which keeps the run between rounds."
            )
        warnings.simplefilter("ignore", EstimateWarning)
        folder = (declared.model.store or problem.model.store).parent
        reading = {key: keys.get(key) for key in ("decimal", "encoding", "sheet")}
        pipeline = Pipeline(problem, estimator, seed=settings["seed"], device=settings["device"])
        if not problem.model.store.exists() and (stray := returned_file(folder, 1, problem, reading)):
            raise ValueError(
                f"{shortest(stray)} is of a run whose store is gone. Restore "
                f"{shortest(problem.model.store)}, or use a new folder for a new run. In Python, "
                "Pipeline.fit(data=) can learn from the old rounds."
            )
        read: dict[int, Path] = {}
        while True:
            x = pipeline.ask(budget=settings["budget"])
            number = len(pipeline.sample.batches) + (x is not None)
            # Earlier files are read again, so that a correction to one cannot pass unnoticed.
            files = {
                k: returned_file(folder, k, problem, reading) for k in range(1, number + 1) if k not in read
            }
            for k, file in files.items():
                if file is not None:
                    with problem_keys_in_errors():
                        pipeline.tell(file, replace=keys.get("replace", False), **reading)
                    read[k] = file
            scenarios = folder / f"scenarios_{number}.csv"
            asked_at = scenarios.stat().st_mtime if scenarios.exists() else math.inf
            unread = unread_files(folder, list(read.values()), asked_at)
            notice = [f"These files in {shortest(folder)} were not read: {listed(unread)}."] * bool(unread)
            if x is None:
                print("".join(f"{text}\n" for text in notice), end="")
                return pipeline.result()
            if len(pipeline.sample.batches) < number:
                pipeline.ask(file=scenarios)
                steps = [
                    _next_steps(problem, folder, number, len(x), pipeline.sample.cost, settings),
                    *notice,
                ]
                doubts = [f"warning: {found}" for found in contradictions(pipeline.sample)]
                raise LossesAwaited("\n".join([*steps, *doubts]))


def _next_steps(problem: Risk, folder: Path, number: int, n: int, done: int, settings: dict[str, Any]) -> str:
    model = problem.model
    names = model.returned.names or [problem.output]
    wanted = (
        f"{names[0]} to {names[-1]}" if model.returned.are_counted and len(names) > 2 else ", ".join(names)
    )
    is_nested, inputs, budget = isinstance(model, NestedModel), model.inputs, int(settings["budget"])
    is_set = isinstance(inputs, Scenarios)
    columns = f"{id_column(model)}, {'seed, ' * (is_nested and is_set)}{wanted}"
    if isinstance(inputs, Scenarios) and not is_nested:
        budget = min(budget, inputs.n_scenarios)
    task = "the scenario with each id" if is_set else "each row"
    task += ", with that row's number of inner paths and its seed, and take their mean" * is_nested
    return (
        f"Round {number}: {n:,} {'rows' if is_nested else 'scenarios'} are in "
        f"{shortest(folder / f'scenarios_{number}.csv')} "
        f"({done:,} of {budget:,} {'inner paths' if is_nested else 'calls'} are done).\n"
        f"  1. Run the model on {task}.\n"
        f"  2. Save the results as {shortest(folder / f'losses_{number}.csv')} (or .xlsx), with the columns "
        f"{columns}.\n     Rows may be in any order. An empty cell is a failed call; see on_failure.\n"
        "  3. Run the same command again."
    )
