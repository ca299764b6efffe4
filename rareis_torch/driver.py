"""The one loop that every estimator runs in. It alone owns the budget, `rtol`, seeds and progress."""

from __future__ import annotations

import inspect
import os
import secrets
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rareis_torch import earlier_calls, stopping
from rareis_torch.errors import EstimateWarning, ModelError, whole_number
from rareis_torch.estimators import DRM, Estimator
from rareis_torch.estimators.base import Allowance
from rareis_torch.likelihood_ratio import WeightedLosses
from rareis_torch.measures import Reading
from rareis_torch.pending import PendingBatch
from rareis_torch.problems import Risk
from rareis_torch.progress import Progress
from rareis_torch.result import Estimate
from rareis_torch.sample import Sample
from rareis_torch.sampling.random import Random

DEFAULT_BUDGET = 10_000
_FEWEST_BLOCKS_SHOWN = 4


def estimate(
    problem: Risk,
    estimator: Estimator | None = None,
    *,
    budget: int = DEFAULT_BUDGET,
    rtol: float | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Any:
    """Solve `problem`, and return an `Estimate`, or a dict of them for a dict of measures.

    Args:
        estimator: The method. The default is `DRM()`.
        budget: The most model calls to make, learning included.
        rtol: Stop earlier, once every 95% interval is within ± this share of its value.
        seed: Fixes the result. With None, one is drawn and reported.
        device: Where surrogates and sampling run. The default is the CPU.
        progress: Whether to show a bar. With None, only on a terminal.
    """
    pipeline = Pipeline(problem, estimator, seed=seed, device=device)
    return pipeline.estimate(budget=budget, rtol=rtol, progress=progress)


@dataclass(frozen=True)
class Round:
    """What a callback is told after each batch of model calls.

    Attributes:
        number: From 1.
        phase: `"learning"` or `"sampling"`.
        n_calls: All the calls so far.
        x, loss: This round's inputs `(n, d)` and losses `(n,)`.
        result: What `estimate` would return now, or None while there is only learning.
    """

    number: int
    phase: str
    n_calls: int
    x: torch.Tensor
    loss: torch.Tensor
    result: Any


class Pipeline:
    """`estimate` in steps. It keeps every finished call, so after an error or Ctrl-C it can go on.

    Args:
        callbacks: Functions that are each called with a `Round`.
    """

    def __init__(
        self,
        problem: Risk,
        estimator: Estimator | None = None,
        *,
        seed: int | None = None,
        device: str | torch.device | None = None,
        callbacks: Sequence[Callable[[Round], Any]] = (),
    ) -> None:
        if not isinstance(problem, Risk):
            raise TypeError(f"problem must be an rt.Risk(model, measure), not {type(problem).__name__}.")
        if estimator is not None and not isinstance(estimator, Estimator):
            raise TypeError(f"estimator must be one such as rt.DRM() or rt.Crude(), not {estimator!r}.")
        if not isinstance(callbacks, Sequence) or not all(map(callable, callbacks)):
            raise TypeError(
                "callbacks must be a list of functions of one Round. Lightning's callbacks go to "
                "rt.NeuralSurrogate(callbacks=[...])."
            )
        self.problem = problem
        self.estimator = DRM() if estimator is None else estimator
        self.seed = secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)
        self.device = _usable_device(device)
        self.callbacks = list(callbacks)
        self.sample = Sample()
        self._earlier = Sample()
        self._proposer = self.estimator.start(problem, self.device)
        self._unfinished: Allowance | None = None
        self._pending: PendingBatch | None = None
        self._seconds = self._model_seconds = self._started = 0.0
        for measure in problem.measures.values():
            _warn(measure.cautions())

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], problem: Risk, estimator: Estimator | None = None, **settings: Any
    ) -> Pipeline:
        """A pipeline that knows what a saved one had learnt. `settings` are those of `Pipeline`.

        The model and the inputs' laws may have changed since: the saved calls guide the new ones, and never
        enter an answer.
        """
        pipeline = cls(problem, estimator, **settings)
        pipeline._require_learning()
        pipeline._borrow(earlier_calls.load(path, problem))
        return pipeline

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calls learnt from, without pickle. `load` refits the surrogates on them."""
        earlier_calls.save(path, self.problem, Sample(self.sample.batches + self._earlier.batches))

    def fit(self, *, budget: int = 0, data: Any = None, progress: bool | None = None) -> Pipeline:
        """Learn from `budget` new calls, and from `data`: a pair (x, outputs) of calls already paid for."""
        self._require_learning()
        if data is None and budget == 0:
            raise ValueError("fit needs budget=, or data=(x, outputs) of calls already made, or both.")
        stop = len(self.sample) if budget == 0 else self._stop_after(budget)
        if data is not None:
            self._borrow(earlier_calls.from_table(self.problem, data))
        with self._running(stop, progress) as bar:
            while len(self.sample) < stop:
                self._spend(self._unfinished or Allowance(len(self.sample), stop, learn_only=True), bar)
        return self

    def estimate(
        self, *, budget: int = DEFAULT_BUDGET, rtol: float | None = None, progress: bool | None = None
    ) -> Any:
        """Spend up to `budget` more calls, and return the result of all the calls so far."""
        if self._unfinished is not None and self._unfinished.learn_only:
            raise ValueError(f"fit(budget={self._unfinished.calls}) was cut short; repeat it first.")
        stop, rtol = self._stop_after(budget), stopping.checked_rtol(rtol)
        with self._running(stop, progress) as bar:
            readings = self._read() if rtol else {}
            while len(self.sample) < stop:
                next_stop = stop
                if rtol is not None:
                    too_wide = stopping.shortfall(readings.values(), rtol)
                    if too_wide <= 1:
                        break
                    next_stop = self._next_check(stop, too_wide)
                self._spend(self._unfinished or Allowance(len(self.sample), next_stop), bar)
                readings = self._read()
            for name, reading in readings.items():
                if rtol is not None and stopping.times_too_wide(reading, rtol) > 1:
                    reading.warnings.append(
                        f"The budget ran out before the interval was within rtol={rtol:g}. Raise the budget."
                    )
                _warn([f"{self.problem.measures[name]}: {text}" for text in reading.warnings])
            return self._result(readings)

    def _require_learning(self) -> None:
        if not self.estimator.learns:
            raise TypeError(f"{self.estimator} has nothing to learn; call estimate.")

    def _borrow(self, calls: Sample) -> None:
        self._earlier = Sample(calls.batches + self._earlier.batches)
        self._proposer.borrow(self._earlier)

    def _stop_after(self, budget: int) -> int:
        """The size of the sample once `budget` is spent. A request that was cut short is taken up again."""
        budget, cut_short = whole_number("budget", budget, -(2**63)), self._unfinished
        least = self.estimator.least_budget(self.sample)
        if cut_short is None:
            if budget < least:
                raise ValueError(
                    f"A budget of {budget} is too small for {self.estimator}; give at least {least}."
                )
            return len(self.sample) + budget
        if budget < cut_short.calls:
            raise ValueError(f"A request for {cut_short.calls} calls was cut short; repeat it, or give more.")
        return cut_short.stop if budget < cut_short.calls + least else cut_short.start + budget

    def _next_check(self, stop: int, too_wide: float) -> int:
        spent, least = len(self.sample), self.estimator.least_budget(self.sample)
        if self.sample.n_blocks:
            step = max(stopping.calls_before_next_check(spent, too_wide), least)
        else:
            step = max(self.estimator.opening_budget(self.problem), least)
        return stop if stop - spent - step < max(least, step // 2) else spent + step

    @contextmanager
    def _running(self, stop: int, progress: bool | None) -> Iterator[Progress]:
        self._started = time.perf_counter()
        try:
            with closing(Progress(stop, progress)) as bar:
                bar.spent(len(self.sample) + (int(self._pending.done.sum()) if self._pending else 0))
                yield bar
        except ModelError as error:
            if self._pending is not None:
                error.x, error.outputs = self._finished_calls(self._pending)
            raise
        finally:
            self._seconds += time.perf_counter() - self._started

    def _spend(self, allowance: Allowance, bar: Progress) -> None:
        self._unfinished = allowance
        while self._unfinished is not None:
            if self._pending is None:
                bar.phase("planning")
                random = Random(self.device, self.seed, len(self.sample.batches))
                # Surrogates train by gradients, even for a caller in inference mode.
                with torch.inference_mode(False):
                    batch = self._proposer.propose(self.sample, allowance, random)
                self._pending = PendingBatch(batch, self.problem)
            phase = "learning" if self._pending.batch.block is None else "sampling"
            bar.phase(phase)
            self._call_model(self._pending, bar)
            self.sample, self._pending = self.sample.extended(self._pending.finished()), None
            if len(self.sample) >= allowance.stop:
                self._unfinished = None
            self._report_round(phase)

    def _call_model(self, pending: PendingBatch, bar: Progress) -> None:
        block = pending.batch.block
        # Under a bar the model runs block by block, so that an interval shows while it works.
        ends = (
            block.bincount().cumsum(0).tolist() if bar.shown and block is not None else [len(pending.batch)]
        )
        for n_blocks, end in enumerate(ends, 1):
            started = time.perf_counter()
            for rows, outputs in self.problem.model.run(pending.x, np.flatnonzero(~pending.done[:end])):
                pending.outputs[rows], pending.done[rows] = outputs, True
                bar.spent(len(rows))
            self._model_seconds += time.perf_counter() - started
            if n_blocks >= _FEWEST_BLOCKS_SHOWN and (not self.sample.n_blocks or n_blocks == len(ends)):
                so_far = self.sample.extended(pending.first_blocks(end, n_blocks / len(ends)))
                bar.interval(next(iter(self.problem.measures.values())).read(WeightedLosses.of(so_far)).ci)

    def _report_round(self, phase: str) -> None:
        if not self.callbacks:
            return
        last, readings = Sample(self.sample.batches[-1:]), self._read()
        result = self._result(readings) if readings else None
        report = Round(len(self.sample.batches), phase, len(self.sample), last.x, last.loss, result)
        for callback in self.callbacks:
            callback(report)

    def _finished_calls(self, pending: PendingBatch) -> tuple[np.ndarray, np.ndarray]:
        x, outputs = pending.x[pending.done], pending.outputs[pending.done]
        has_parts = self.problem.model.parts is not None
        if self.sample.batches:
            earlier = self.sample.parts if has_parts else self.sample.loss[:, None]
            x = np.vstack([self.sample.x.numpy(), x])
            outputs = np.vstack([self.problem.sign * earlier.numpy(), outputs])
        return x, outputs if has_parts else outputs[:, 0]

    def _read(self) -> dict[str, Reading]:
        if not self.sample.n_blocks:
            return {}
        losses = WeightedLosses.of(self.sample)
        readings = {name: measure.read(losses) for name, measure in self.problem.measures.items()}
        for name, reading in readings.items():
            self._proposer.review(self.sample, self.problem.measures[name], reading)
        return readings

    def _result(self, readings: dict[str, Reading]) -> Any:
        estimates = {name: self._estimate_of(name, reading) for name, reading in readings.items()}
        return estimates if isinstance(self.problem.measure, Mapping) else next(iter(estimates.values()))

    def _estimate_of(self, name: str, reading: Reading) -> Estimate:
        measure, model = self.problem.measures[name], self.problem.model
        of_run = {"rounds": len(self.sample.batches), "model_seconds": self._model_seconds}
        return Estimate(
            value=reading.value,
            stderr=reading.stderr,
            ci=reading.ci,
            n_calls=len(self.sample),
            seconds=self._seconds + time.perf_counter() - self._started,
            seed=self.seed,
            measure=repr(measure),
            estimator=repr(self.estimator),
            warnings=measure.cautions() + reading.warnings,
            diagnostics=reading.diagnostics | of_run,
            log_value=reading.log_value,
            log_ci=reading.log_ci,
            input_names=model.inputs.names,
            part_names=model.parts or (),
            sample=self.sample,
        )


def _usable_device(device: str | torch.device | None) -> torch.device:
    try:
        probe = torch.zeros(1, dtype=torch.float64, device="cpu" if device is None else device)
        probe.item()
        return probe.device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"device={device!r} cannot be used here ({reason}); use device='cpu'.") from None


def _warn(texts: list[str]) -> None:
    """Warn as from the user's own line, which is the first frame outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and Path(__file__).parent in Path(frame.f_code.co_filename).parents:
        level, frame = level + 1, frame.f_back
    for text in texts:
        warnings.warn(text, EstimateWarning, stacklevel=level)
