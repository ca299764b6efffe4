"""The one loop that every estimator runs in. It alone owns the budget, `rtol`, seeds and progress."""

from __future__ import annotations

import math
import secrets
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from rareis_torch.errors import EstimateWarning, ModelError, positive_number, whole_number
from rareis_torch.estimators import DRM, Estimator
from rareis_torch.estimators.base import Allowance
from rareis_torch.likelihood_ratio import WeightedLosses
from rareis_torch.measures import Reading
from rareis_torch.problems import Risk
from rareis_torch.progress import Progress
from rareis_torch.result import Estimate
from rareis_torch.sample import Batch, Sample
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


class Pipeline:
    """`estimate` in steps. It keeps every finished call, so after an error or Ctrl-C it can go on."""

    def __init__(
        self,
        problem: Risk,
        estimator: Estimator | None = None,
        *,
        seed: int | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        if not isinstance(problem, Risk):
            raise TypeError(f"problem must be an rt.Risk(model, measure), not {type(problem).__name__}.")
        if estimator is not None and not isinstance(estimator, Estimator):
            raise TypeError(f"estimator must be one such as rt.DRM() or rt.Crude(), not {estimator!r}.")
        self.problem = problem
        self.estimator = DRM() if estimator is None else estimator
        self.seed = secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)
        self.device = _usable_device(device)
        self.sample = Sample()
        self._proposer = self.estimator.start(problem, self.device)
        self._unfinished: Allowance | None = None
        self._pending: _PendingBatch | None = None
        self._seconds = self._model_seconds = 0.0
        for measure in problem.measures.values():
            _warn(measure.cautions())

    def fit(self, *, budget: int, progress: bool | None = None) -> Pipeline:
        """Spend `budget` calls on learning alone."""
        if not self.estimator.learns:
            raise TypeError(f"{self.estimator} has nothing to learn; call estimate.")
        stop = self._stop_after(budget)
        with self._running(stop, progress) as bar:
            self._spend(self._unfinished or Allowance(len(self.sample), stop, learn_only=True), bar)
        return self

    def estimate(
        self, *, budget: int = DEFAULT_BUDGET, rtol: float | None = None, progress: bool | None = None
    ) -> Any:
        """Spend up to `budget` more calls, and return the result of all the calls so far."""
        stop = self._stop_after(budget)
        if rtol is not None and positive_number("rtol", rtol) >= 1:
            raise ValueError(
                f"rtol is a share of the value and must be below 1; for {rtol:g}%, write {rtol / 100:g}."
            )
        with self._running(stop, progress) as bar:
            readings = self._read(self.sample) if rtol and self.sample.n_blocks else {}
            while len(self.sample) < stop and not (rtol and _shortfall(readings, rtol) <= 1):
                next_stop = stop if rtol is None else self._next_check(stop, _shortfall(readings, rtol))
                self._spend(self._unfinished or Allowance(len(self.sample), next_stop), bar)
                if self.sample.n_blocks:
                    readings = self._read(self.sample)
        estimates = {name: self._estimate_of(name, reading, rtol) for name, reading in readings.items()}
        return estimates if isinstance(self.problem.measure, Mapping) else next(iter(estimates.values()))

    def _stop_after(self, budget: int) -> int:
        """The size of the sample once `budget` is spent. A request that was cut short is taken up again."""
        budget = whole_number("budget", budget, -(2**63))
        if self._unfinished is not None and budget >= self._unfinished.calls:
            return self._unfinished.start + budget
        least = self._unfinished.calls if self._unfinished else self.estimator.least_budget(self.sample)
        if budget < least:
            raise ValueError(
                f"A budget of {budget} is too small for {self.estimator}; give at least {least}."
            )
        return len(self.sample) + budget

    def _next_check(self, stop: int, shortfall: float) -> int:
        """Where to check `rtol` next. Long steps keep a lucky, narrow interval from ending the run."""
        spent, least = len(self.sample), self.estimator.least_budget(self.sample)
        if self.sample.n_blocks:
            step = round(spent * min(max(min(shortfall, 2) ** 2 - 1, 0.5), 2))
        else:
            step = self.estimator.opening_budget(self.problem)
        step = max(step, least)
        return stop if stop - spent - step < max(least, step // 2) else spent + step

    @contextmanager
    def _running(self, stop: int, progress: bool | None) -> Iterator[Progress]:
        started = time.perf_counter()
        try:
            with closing(Progress(stop, progress)) as bar:
                bar.spent(len(self.sample) + (int(self._pending.done.sum()) if self._pending else 0))
                yield bar
        except ModelError as error:
            error.x, error.outputs = self._finished_calls()
            raise
        finally:
            self._seconds += time.perf_counter() - started

    def _spend(self, allowance: Allowance, bar: Progress) -> None:
        self._unfinished = allowance
        while len(self.sample) < allowance.stop:
            if self._pending is None:
                bar.phase("planning")
                random = Random(self.device, self.seed, len(self.sample.batches))
                self._pending = _PendingBatch(
                    self._proposer.propose(self.sample, allowance, random), self.problem
                )
            self._call_model(self._pending, bar)
            self.sample, self._pending = self.sample.extended(self._pending.finished()), None
        self._unfinished = None

    def _call_model(self, pending: _PendingBatch, bar: Progress) -> None:
        block = pending.batch.block
        bar.phase("learning" if block is None else "sampling")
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

    def _finished_calls(self) -> tuple[np.ndarray, np.ndarray]:
        assert self._pending is not None
        x, outputs = self._pending.x[self._pending.done], self._pending.outputs[self._pending.done]
        has_parts = self.problem.model.parts is not None
        if self.sample.batches:
            earlier = self.sample.parts if has_parts else self.sample.loss[:, None]
            x, outputs = (
                np.vstack([self.sample.x.numpy(), x]),
                np.vstack([self.problem.sign * earlier.numpy(), outputs]),
            )
        return x, outputs if has_parts else outputs[:, 0]

    def _read(self, sample: Sample) -> dict[str, Reading]:
        losses = WeightedLosses.of(sample)
        readings = {name: measure.read(losses) for name, measure in self.problem.measures.items()}
        for name, reading in readings.items():
            self._proposer.review(sample, self.problem.measures[name], reading)
        return readings

    def _estimate_of(self, name: str, reading: Reading, rtol: float | None) -> Estimate:
        measure, model = self.problem.measures[name], self.problem.model
        doubts = list(reading.warnings)
        if rtol is not None and _half_width(reading) > rtol * abs(reading.value):
            doubts.append(
                f"The budget ran out before the interval was within rtol={rtol:g}. Raise the budget."
            )
        _warn([f"{measure}: {text}" for text in doubts])
        return Estimate(
            value=reading.value,
            stderr=reading.stderr,
            ci=reading.ci,
            n_calls=len(self.sample),
            seconds=self._seconds,
            seed=self.seed,
            measure=repr(measure),
            estimator=repr(self.estimator),
            warnings=measure.cautions() + doubts,
            diagnostics={
                **reading.diagnostics,
                "rounds": len(self.sample.batches),
                "model_seconds": self._model_seconds,
            },
            log_value=reading.log_value,
            log_ci=reading.log_ci,
            input_names=model.inputs.names,
            part_names=model.parts or (),
            sample=self.sample,
        )


class _PendingBatch:
    """A proposed batch while its model calls come in."""

    def __init__(self, batch: Batch, problem: Risk) -> None:
        self.batch, self.problem = batch, problem
        self.x = problem.model.inputs.from_normal(batch.z)
        self.outputs = np.zeros((len(batch), problem.model.n_outputs))
        self.done = np.zeros(len(batch), bool)

    def finished(self) -> Batch:
        parts = torch.from_numpy(self.problem.sign * self.outputs + 0.0)
        has_parts = self.problem.model.parts is not None
        return replace(
            self.batch, x=torch.from_numpy(self.x), loss=parts.sum(1), parts=parts if has_parts else None
        )

    def first_blocks(self, n_rows: int, fraction: float) -> Batch:
        head = self.finished().head(n_rows)
        assert head.log_weight is not None
        return replace(head, log_weight=head.log_weight - math.log(fraction))


def _half_width(reading: Reading) -> float:
    return max(reading.value - reading.ci[0], reading.ci[1] - reading.value)


def _shortfall(readings: dict[str, Reading], rtol: float) -> float:
    """How many times too wide the widest interval is. One that carries a warning is never narrow enough."""
    worst = 0.0 if readings else math.inf
    for reading in readings.values():
        half_width, allowed = _half_width(reading), rtol * abs(reading.value)
        if reading.warnings or not math.isfinite(half_width) or (half_width and not allowed):
            return math.inf
        worst = max(worst, half_width / allowed if half_width else 0.0)
    return worst


def _usable_device(device: str | torch.device | None) -> torch.device:
    try:
        probe = torch.zeros(1, dtype=torch.float64, device="cpu" if device is None else device)
        probe.item()
        return probe.device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"device={device!r} cannot be used here ({reason}); use device='cpu'.") from None


def _warn(texts: list[str]) -> None:
    for text in texts:
        warnings.warn(text, EstimateWarning, stacklevel=5)
