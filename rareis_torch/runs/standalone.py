"""The runs of a model's parts, each a pipeline of its own beside the main one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from rareis_torch.analysis.calls import Quantity
from rareis_torch.analysis.standalone import Standalone, from_own_runs
from rareis_torch.result import Estimate
from rareis_torch.runs import part_runs

if TYPE_CHECKING:
    from rareis_torch.runs.pipeline import Pipeline


class PartRuns:
    """`new_pipeline` takes the arguments of `Pipeline`."""

    def __init__(self, main: Pipeline, new_pipeline: Callable[..., Pipeline]) -> None:
        self._run = run = main._model_run()
        self._parts: dict[str, Pipeline] = {}
        estimator, sample = part_runs.estimator_of_parts(main.estimator), run.sample
        for column, name in enumerate(run.part_names):
            problem, seed = (
                part_runs.problem_of_part(run.problem, column),
                part_runs.seed_of_part(main.seed, column),
            )
            part = self._parts[name] = new_pipeline(problem, estimator, seed=seed, device=main.device)
            if estimator.learns and not sample.is_nested:
                part._model_run().warm_start(part_runs.head_start(run.problem, sample, column))
            if problem.model.store is not None and problem.model.store.exists():
                # Before any part makes a call, every store is checked and its scenarios are known.
                with part._working():
                    pass
        if sample.is_of_set and not sample.is_nested:
            family = [run, *(part._model_run() for part in self._parts.values())]
            for member in family:
                member.relatives = [other for other in family if other is not member]

    def standalone(
        self, totals: dict[str, Estimate], budget: int, progress: bool | None
    ) -> dict[str, Standalone]:
        """The figures for each of the `totals`, once every part has had `budget` calls."""
        run, results, calls = self._run, {}, {}
        was_run = part_runs.rows_of(run.sample)
        for name, part in self._parts.items():
            if not run.relatives:
                results[name], calls[name] = _estimate_up_to(part, budget, progress), part._run.spent
                continue
            # Repeats are free, so a budget that pays for the scenarios still unrun buys the exact figure.
            is_enough = budget >= run.capacity - len(was_run)
            results[name] = _estimate_up_to(part, run.capacity if is_enough else budget, progress)
            calls[name] = len(new := part_runs.rows_of(part.sample) - was_run)
            was_run |= new
        return {
            key: from_own_runs(
                run.sample,
                run.problem.measures[key],
                {name: part_runs.reading_of(own[key], total.warnings) for name, own in results.items()},
                Quantity(total.value, total.ci),
                calls,
            )
            for key, total in totals.items()
        }


def _estimate_up_to(part: Pipeline, total: int, progress: bool | None) -> Any:
    """Estimate with `total` calls in all, of which some or all may have been made."""
    run, request = part._run, part._schedule.request
    is_cut_short = request is not None and request.stop > run.spent
    budget = total - (request.start if request is not None and is_cut_short else run.spent)
    if run.has_answer and not is_cut_short and budget < max(run.least_budget(), 1):
        return part.result()
    return part.estimate(budget=budget, progress=progress)
