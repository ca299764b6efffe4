"""The one loop that every estimator runs in. It alone owns the budget, `rtol`, seeds and progress."""

from __future__ import annotations

import dataclasses
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import torch

from rareis_torch._utils.validation import chosen_seed
from rareis_torch.analysis.standalone import check_question, has_standalone
from rareis_torch.errors import EstimateWarning, warn_user
from rareis_torch.estimators import Estimator, default_estimator
from rareis_torch.estimators.base import BudgetSlice
from rareis_torch.likelihood_ratio.stratum_weights import is_full_run
from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import ModelFreeProblem, Problem, Risk
from rareis_torch.result import Estimate
from rareis_torch.runs import earlier_calls, exchange, part_runs, stopping
from rareis_torch.runs.checkpoint import stored_seed
from rareis_torch.runs.model import ModelRun
from rareis_torch.runs.pending import PendingBatch
from rareis_torch.runs.progress import Progress
from rareis_torch.runs.schedule import Schedule
from rareis_torch.runs.standalone import PartRuns
from rareis_torch.runs.start import started_run, usable_device
from rareis_torch.sample import Sample

DEFAULT_BUDGET = 10_000


@overload
def estimate(
    problem: Risk[Measure] | ModelFreeProblem,
    estimator: Estimator | None = None,
    *,
    budget: int = DEFAULT_BUDGET,
    rtol: float | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Estimate: ...
@overload
def estimate(
    problem: Risk[Mapping[str, Measure]],
    estimator: Estimator | None = None,
    *,
    budget: int = DEFAULT_BUDGET,
    rtol: float | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> dict[str, Estimate]: ...
def estimate(
    problem: Problem,
    estimator: Estimator | None = None,
    *,
    budget: int = DEFAULT_BUDGET,
    rtol: float | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Estimate | dict[str, Estimate]:
    """Solve a problem in one run.

    Args:
        problem: What is wanted: a `Risk`, `Probability`, `Expectation`, `WorstCase` or `WrongExit`.
        estimator: The method. The default is `DRM()` for a `Risk` and its `WorstCase`, `CIS()` for a
            `Probability` or an `Expectation`, `DRIS()` for the `WorstCase` of a convex event, and
            `SequentialExit()` for a `WrongExit`.
        budget: The most model calls to make, including those for learning and those already in a store. For a
            nested model it counts inner paths, and for a problem without a model, points or paths.
        rtol: A relative tolerance. The run stops early once every 95% interval lies within ± this share of
            its value.
        seed: A whole number that fixes the result. With None, the seed of the model's store is used, or a new
            one is drawn and reported.
        device: The torch device on which surrogates and sampling run. The default is the CPU.
        progress: Whether to show a progress bar. With None, one is shown only on a terminal.

    Returns:
        An `Estimate`, or a dict of them with the same keys where the problem has a dict of measures.

    Raises:
        ModelError: If the model fails and its `on_failure` is `"raise"`. The error holds the finished calls.
    """
    pipeline = Pipeline(problem, estimator, seed=seed, device=device)
    return pipeline.estimate(budget=budget, rtol=rtol, progress=progress)


@dataclass(frozen=True)
class Round:
    """What a callback is told after each batch of model calls.

    Attributes:
        number: The round's number, from 1.
        phase: `"learning"` or `"sampling"`.
        n_calls: The number of all the calls so far.
        x: This round's inputs `(n, d)`. It is empty for a problem without a model.
        loss: This round's losses `(n,)`.
        result: What `estimate` would return now, or None while the run is only learning.
    """

    number: int
    phase: str
    n_calls: int
    x: torch.Tensor
    loss: torch.Tensor
    result: Any


class Pipeline:
    """A run in steps. It keeps every finished call, so it can go on after an error or Ctrl-C.

    Args:
        problem: What is wanted, as for `estimate`.
        estimator: The method. The default is `DRM()` for a `Risk` and its `WorstCase`, `CIS()` for a
            `Probability` or an `Expectation`, `DRIS()` for the `WorstCase` of a convex event, and
            `SequentialExit()` for a `WrongExit`.
        seed: A whole number that fixes the result. With None, the seed of the model's store is used, or a new
            one is drawn and reported.
        device: The torch device on which surrogates and sampling run. The default is the CPU.
        callbacks: Functions that are called with a `Round` after each batch.
    """

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator | None = None,
        *,
        seed: int | None = None,
        device: str | torch.device | None = None,
        callbacks: Sequence[Callable[[Round], Any]] = (),
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(
                "problem must be an rt.Risk(model, measure), rt.Probability, rt.Expectation, rt.WorstCase or "
                f"rt.WrongExit, not {type(problem).__name__}."
            )
        if estimator is not None and not isinstance(estimator, Estimator):
            raise TypeError(f"estimator must be one such as rt.DRM() or rt.Crude(), not {estimator!r}.")
        if not isinstance(callbacks, Sequence) or not all(map(callable, callbacks)):
            raise TypeError(
                "callbacks must be a list of functions of one Round. Lightning's callbacks go to "
                "rt.NeuralSurrogate(callbacks=[...])."
            )
        self.problem = problem
        self.estimator = default_estimator(problem) if estimator is None else estimator
        seed = stored_seed(problem.model.store) if seed is None and isinstance(problem, Risk) else seed
        self.seed = chosen_seed(seed)
        self.device = usable_device(device)
        self.callbacks = list(callbacks)
        self._asked_total: int | None = None
        self._is_working = False
        self._parts: PartRuns | None = None
        self._started = time.perf_counter()
        self._run = started_run(problem, self.estimator, self.seed, self.device)
        self._schedule = Schedule(self._run, self.estimator)
        self._seconds = time.perf_counter() - self._started
        for name in self._run.labels:
            warn_user(self._run.cautions(name))

    @property
    def sample(self) -> Sample:
        """Every model call so far."""
        return self._run.sample

    @property
    def open_ids(self) -> np.ndarray:
        """The ids `(n,)` of the scenarios that wait for their outputs, in the order that `ask` gave them."""
        with self._working():
            pending = self._model_run().open_batch()
            return np.zeros(0, int) if pending is None else exchange.open_ids(self.sample, pending)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], problem: Risk, estimator: Estimator | None = None, **settings: Any
    ) -> Pipeline:
        """Make a pipeline that starts from what a saved one had learnt.

        The model and its inputs may have changed since. The saved calls guide the new ones, and never enter
        an answer.

        Args:
            path: A file written by `save`.
            problem: Today's problem, with the same input names.
            estimator: The method, as for `Pipeline`.
            **settings: The `seed`, `device` and `callbacks` of `Pipeline`.

        Returns:
            A new pipeline that has made no call yet.
        """
        pipeline = cls(problem, estimator, **settings)
        pipeline._learning_run().warm_start(earlier_calls.load(path, problem))
        return pipeline

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calls that were learnt from. `load` refits the surrogates to them.

        Args:
            path: The JSON file to write.
        """
        if not isinstance(self._run, ModelRun):
            raise TypeError(f"{self.problem} has no model calls to save. Save its Estimate instead.")
        earlier_calls.save(path, self._run.problem, Sample(self.sample.batches + self._run.earlier.batches))

    def fit(self, *, budget: int = 0, data: Any = None, progress: bool | None = None) -> Pipeline:
        """Train the surrogates without estimating anything yet.

        Args:
            budget: The number of new model calls to learn from.
            data: A pair of inputs `(n, d)` and the model's outputs `(n,)`, from calls that were already made.
            progress: Whether to show a progress bar. With None, one is shown only on a terminal.

        Returns:
            This pipeline.
        """
        run = self._learning_run()
        if data is None and budget == 0:
            raise ValueError("fit needs budget=, or data=(x, outputs) of calls already made, or both.")
        stop = run.spent if budget == 0 else self._schedule.stop_after(budget, learn_only=True)
        if data is not None:
            run.warm_start(earlier_calls.from_table(run.problem, data))
        with self._running(stop, progress) as bar:
            while budget_slice := self._schedule.next_slice(stop, stop, learn_only=True):
                self._spend(budget_slice, bar)
        return self

    def estimate(
        self, *, budget: int = DEFAULT_BUDGET, rtol: float | None = None, progress: bool | None = None
    ) -> Any:
        """Make more model calls, and estimate from all the calls so far.

        Args:
            budget: The most calls to add.
            rtol: A relative tolerance. The run stops early once every 95% interval lies within ± this share
                of its value.
            progress: Whether to show a progress bar. With None, one is shown only on a terminal.

        Returns:
            An `Estimate`, or a dict of them with the same keys where the problem has a dict of measures.
        """
        rtol = stopping.checked_rtol(rtol)
        stop = self._schedule.stop_after(budget, may_stop_early=rtol is not None)
        with self._running(stop, progress) as bar:
            readings = self._run.read() if rtol else {}
            while rtol is None or (too_wide := stopping.shortfall(readings.values(), rtol)) > 1:
                budget_slice = self._schedule.next_slice(
                    stop, stop if rtol is None else self._schedule.next_check(stop, too_wide)
                )
                if budget_slice is None:
                    break
                self._spend(budget_slice, bar)
                readings = self._run.read() if rtol else {}
            return self._answer(readings or self._run.read(), rtol)

    def ask(
        self, *, budget: int | None = None, file: str | os.PathLike[str] | None = None
    ) -> np.ndarray | None:
        """Get the next scenarios for a model that runs elsewhere.

        Args:
            budget: The most calls in all. The default is the budget given last, or else the store's, or else
                10,000.
            file: A CSV file to write the scenarios to, with their ids. A file that already has them is left
                as it is, with whatever you added to it. For a scenario set it gets only the ids.

        Returns:
            The inputs `(n, d)` at which to run the model, or None once the budget is spent. For a nested
            model, each row ends with two more columns: its number of inner paths and their seed.
        """
        run = self._model_run()
        with self._working():
            if budget is not None:
                self._asked_total = self._schedule.checked_budget(
                    budget, 0 if run.spent else run.least_budget(), 0
                )
            pending = self._next_open_batch(self._asked_total)
            if pending is None and self._asked_total is None and not run.has_answer:
                self._asked_total = min(max(DEFAULT_BUDGET, run.spent + run.least_budget()), run.capacity)
                pending = self._next_open_batch(self._asked_total)
            if pending is not None and file is not None:
                exchange.write_scenarios(file, self.sample, pending)
            return None if pending is None else pending.x[~pending.done]

    def tell(self, losses: Any, *, ids: Any = None, replace: bool = False, **reading: Any) -> None:
        """Hand in what the model returned for the scenarios of `ask`. NaN or an empty cell is a failed call.

        Args:
            losses: The outputs `(n,)`, or `(n, k)` for a model with parts. They are in the order asked, or
                have an index that gives that order or the ids. It may also be the path of a table with the
                columns id and loss (or the parts), in any order of rows.
            ids: The ids `(n,)` of the scenarios that the outputs belong to. With ids, the outputs may come a
                few at a time.
            replace: Whether outputs may differ from those told before for the same ids. The outputs of a
                round that a warning named as contradictory may always be replaced.
            **reading: The `decimal`, `encoding` and `sheet` of a table that needs them.
        """
        run, is_file = self._model_run(), isinstance(losses, (str, os.PathLike))
        if (ids is not None) if is_file else reading:
            raise TypeError("ids goes with a list of losses, and decimal and encoding go with a table.")
        with self._working():
            pending = run.open_batch()
            if is_file:
                returned = exchange.from_file(losses, run.problem, **reading)
            else:
                returned = exchange.from_values(losses, ids, self.sample, pending, run.problem.model)
            n_replaceable = max((found.n_calls for found in run.contradictions()), default=0)
            with run.being_told():
                places = exchange.accept(
                    returned, run.asked(), run.problem, math.inf if replace else n_replaceable
                )
            if pending is None:
                return
            if not len(missing := exchange.open_ids(self.sample, pending)):
                run.finish_batch()
                warn_user(str(found) for found in run.contradictions() if found.round == run.n_rounds)
                self._report_round(pending.phase)
            elif is_file and places.max() >= len(self.sample):
                raise ValueError(
                    f"{losses} lacks {exchange.named(missing)}. The others are kept; add these, and go on."
                )

    def result(self) -> Any:
        """Estimate from all the calls so far, including a store's, without making another.

        Returns:
            An `Estimate`, or a dict of them with the same keys where the problem has a dict of measures.
        """
        with self._working():
            if isinstance(self._run, ModelRun):
                self._run.open_batch()
            return self._answer(self._run.read(), None)

    def standalone(self, *, budget: int | None = None, progress: bool | None = None) -> Any:
        """Estimate each part's own measure and the diversification benefit, once the total is estimated.

        Each part gets a run of its own, with the model's settings and a seed that derives from this run's. It
        learns from this run's calls where the estimator can. If the model has a store `calls.sqlite`, the
        parts have `calls.part1.sqlite` and so on. No scenario of a set is run twice.

        Args:
            budget: The most further calls for each part, or inner paths for a nested model. Those of an
                earlier `standalone`, or in the part's store, count towards it, so the same request goes on
                after an error. With None, the figures are read from the calls already made.
            progress: Whether to show a progress bar. With None, one is shown only on a terminal.

        Returns:
            A `Standalone`. Where the problem has a dict of measures, a dict of them with the keys of its
            VaRs and distortion measures.
        """
        run = self._model_run()
        part_runs.check_is_nominal(run.problem)
        check_question(run.part_names, list(run.problem.measures.values()))
        if budget is not None:
            budget = part_runs.checked_budget(run.problem, self.estimator, budget)
        # The total has warned already, and the parts warn below under their names.
        with warnings.catch_warnings(action="ignore", category=EstimateWarning):
            result = self.result()
            estimates = result if isinstance(result, dict) else {result.key: result}
            totals = {key: own for key, own in estimates.items() if has_standalone(run.problem.measures[key])}
            if budget is None or is_full_run(self.sample):
                found = {key: total.standalone() for key, total in totals.items()}
            else:
                self._parts = self._parts or PartRuns(self, Pipeline)
                found = self._parts.standalone(totals, budget, progress)
        warn_user([f"Standalone {own.measure}, {text}" for own in found.values() for text in own.warnings])
        return found if isinstance(result, dict) else found[result.key]

    def finished_calls(self) -> tuple[np.ndarray, np.ndarray]:
        """Get all the calls that gave an output, including those of a round that was cut short.

        Returns:
            The inputs `(m, d)` and the model's outputs, which are `(m,)`, or `(m, k)` for a model with parts.
        """
        return self._model_run().finished_calls()

    def _model_run(self) -> ModelRun:
        if not isinstance(self._run, ModelRun):
            raise TypeError(f"{self.problem} has no model; call estimate.")
        return self._run

    def _learning_run(self) -> ModelRun:
        if not self.estimator.learns:
            raise TypeError(f"{self.estimator} has nothing to learn; call estimate.")
        return self._model_run()

    def _next_open_batch(self, stop: int | None) -> PendingBatch | None:
        """The batch that waits for its calls, proposed if need be. Without `stop`, no new request begins."""
        run = self._model_run()
        run.open_batch()
        budget_slice = run.begun_slice() if stop is None else self._schedule.next_slice(stop, stop)
        return (
            None if budget_slice is None else run.next_batch(dataclasses.replace(budget_slice, is_asked=True))
        )

    @contextmanager
    def _working(self) -> Iterator[None]:
        if self._is_working:
            # A callback may ask for the result.
            yield
            return
        self._started, self._is_working = time.perf_counter(), True
        try:
            with self._run.working():
                yield
        finally:
            self._seconds, self._is_working = self._seconds + time.perf_counter() - self._started, False

    @contextmanager
    def _running(self, stop: int, progress: bool | None) -> Iterator[Progress]:
        with self._working(), closing(Progress(stop, progress)) as bar:
            bar.spent(self._run.n_calls)
            yield bar

    def _spend(self, budget_slice: BudgetSlice, bar: Progress) -> None:
        self._schedule.request = budget_slice
        while self._run.spent < budget_slice.stop:
            if phase := self._run.advance(budget_slice, bar):
                self._report_round(phase)

    def _answer(self, readings: dict[str, Reading], rtol: float | None) -> Any:
        if not readings:
            raise ValueError(
                f"There is no result yet: the {self._run.n_calls:,} calls so far only served to learn, or "
                "their round is unfinished. Go on with estimate, or ask and tell, and budget enough."
            )
        for name, reading in readings.items():
            if rtol is not None and stopping.times_too_wide(reading, rtol) > 1:
                reading.warnings.append(
                    f"The budget ran out before the interval was within rtol={rtol:g}. Raise the budget."
                )
            warn_user([f"{self._run.labels[name]}: {text}" for text in reading.warnings])
        return self._result(readings)

    def _report_round(self, phase: str) -> None:
        if not self.callbacks:
            return
        readings = self._run.read()
        result = self._result(readings) if readings else None
        report = Round(self._run.n_rounds, phase, self._run.n_calls, *self._run.last_calls(), result)
        for callback in self.callbacks:
            callback(report)

    def _result(self, readings: dict[str, Reading]) -> Any:
        estimates = {name: self._estimate_of(name, reading) for name, reading in readings.items()}
        is_dict = isinstance(self.problem, Risk) and isinstance(self.problem.measure, Mapping)
        return estimates if is_dict else next(iter(estimates.values()))

    def _estimate_of(self, name: str, reading: Reading) -> Estimate:
        return Estimate(
            value=reading.value,
            stderr=reading.stderr,
            ci=reading.ci,
            n_calls=self._run.n_calls,
            seconds=self._seconds + time.perf_counter() - self._started,
            seed=self.seed,
            measure=self._run.labels[name],
            estimator=repr(self.estimator),
            warnings=self._run.cautions(name) + reading.warnings,
            diagnostics=reading.diagnostics | self._run.diagnostics(),
            log_value=reading.log_value,
            log_ci=reading.log_ci,
            input_names=self._run.input_names,
            part_names=self._run.part_names,
            sample=self.sample,
            problem=self.problem,
            key=name,
        )
