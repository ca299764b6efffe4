"""What the driver's loop advances: a sample of model calls, or the sums of an estimator without a model."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rareis_torch.errors import ModelError
from rareis_torch.estimators.base import Allowance, ModelEstimator, TallyEstimator
from rareis_torch.likelihood_ratio import WeightedLosses
from rareis_torch.measures import Reading
from rareis_torch.pending import PendingBatch
from rareis_torch.problems import ModelFreeProblem, Risk
from rareis_torch.progress import Progress
from rareis_torch.sample import Sample
from rareis_torch.sampling.random import Random

_FEWEST_BLOCKS_SHOWN = 4


class Run(ABC):
    """One problem under one estimator and seed.

    Attributes:
        labels: What is estimated, in words, by the name of its reading.
        spent: How much of the budgets so far is used up.
        has_answer: Whether there is anything to read yet.
    """

    def __init__(
        self, labels: dict[str, str], input_names: tuple[str, ...], seed: int, device: torch.device
    ) -> None:
        self.labels, self.input_names, self.seed, self.device = labels, input_names, seed, device
        self.part_names: tuple[str, ...] = ()
        self.sample = Sample()
        self.spent = self.n_rounds = 0
        self.has_answer = False

    @property
    @abstractmethod
    def n_calls(self) -> int: ...

    @abstractmethod
    def least_budget(self) -> int:
        """The least that is worth spending next."""

    @abstractmethod
    def opening_budget(self) -> int:
        """What to spend before `rtol` is first checked."""

    @abstractmethod
    def advance(self, allowance: Allowance, bar: Progress) -> str:
        """Finish one round, and return its phase."""

    @abstractmethod
    def read(self) -> dict[str, Reading]: ...

    @abstractmethod
    def diagnostics(self) -> dict[str, Any]: ...

    @abstractmethod
    def last_calls(self) -> tuple[Tensor, Tensor]:
        """The last round's inputs `(n, d)` and losses `(n,)`."""

    def cautions(self, name: str) -> list[str]:
        return []

    def _next_random(self) -> Random:
        return Random(self.device, self.seed, self.n_rounds)


class ModelRun(Run):
    """It keeps every finished call, also of a batch that was cut short."""

    def __init__(self, problem: Risk, estimator: ModelEstimator, seed: int, device: torch.device) -> None:
        labels = {name: repr(measure) for name, measure in problem.measures.items()}
        super().__init__(labels, problem.model.inputs.names, seed, device)
        self.problem, self.estimator, self.part_names = problem, estimator, problem.model.parts or ()
        self.earlier = Sample()
        self._proposer = estimator.start(problem, device)
        self._pending: PendingBatch | None = None
        self._model_seconds = 0.0

    @property
    def n_calls(self) -> int:
        return len(self.sample) + (int(self._pending.done.sum()) if self._pending else 0)

    def least_budget(self) -> int:
        return self.estimator.least_budget(self.sample)

    def opening_budget(self) -> int:
        return self.estimator.opening_budget(self.problem)

    def borrow(self, calls: Sample) -> None:
        self.earlier = Sample(calls.batches + self.earlier.batches)
        self._proposer.borrow(self.earlier)

    def advance(self, allowance: Allowance, bar: Progress) -> str:
        if self._pending is None:
            bar.phase("planning")
            # Surrogates train by gradients, even for a caller in inference mode.
            with torch.inference_mode(False):
                batch = self._proposer.propose(self.sample, allowance, self._next_random())
            self._pending = PendingBatch(batch, self.problem)
        phase = "learning" if self._pending.batch.block is None else "sampling"
        bar.phase(phase)
        try:
            self._call_model(self._pending, bar)
        except ModelError as error:
            error.x, error.outputs = self._finished_calls(self._pending)
            raise
        self.sample, self._pending = self.sample.extended(self._pending.finished()), None
        self.spent, self.n_rounds = len(self.sample), len(self.sample.batches)
        self.has_answer = bool(self.sample.n_blocks)
        return phase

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

    def _finished_calls(self, pending: PendingBatch) -> tuple[np.ndarray, np.ndarray]:
        x, outputs = pending.x[pending.done], pending.outputs[pending.done]
        has_parts = self.problem.model.parts is not None
        if self.sample.batches:
            earlier = self.sample.parts if has_parts else self.sample.loss[:, None]
            x = np.vstack([self.sample.x.numpy(), x])
            outputs = np.vstack([self.problem.sign * earlier.numpy(), outputs])
        return x, outputs if has_parts else outputs[:, 0]

    def read(self) -> dict[str, Reading]:
        if not self.has_answer:
            return {}
        losses = WeightedLosses.of(self.sample)
        readings = {name: measure.read(losses) for name, measure in self.problem.measures.items()}
        for name, reading in readings.items():
            self._proposer.review(self.sample, self.problem.measures[name], reading)
        return readings

    def diagnostics(self) -> dict[str, Any]:
        return {"rounds": self.n_rounds, "model_seconds": self._model_seconds}

    def last_calls(self) -> tuple[Tensor, Tensor]:
        last = Sample(self.sample.batches[-1:])
        return last.x, last.loss

    def cautions(self, name: str) -> list[str]:
        return self.problem.measures[name].cautions()


class TallyRun(Run):
    """A round is one batch, which uses up its whole allowance even where it takes a few points less.

    Geometry needs autograd, so the estimator runs outside a caller's inference mode.
    """

    @torch.inference_mode(False)
    def __init__(
        self, problem: ModelFreeProblem, estimator: TallyEstimator, seed: int, device: torch.device
    ) -> None:
        super().__init__({repr(problem): repr(problem)}, problem.names, seed, device)
        self._tally = estimator.tally(problem, device)

    @property
    def n_calls(self) -> int:
        return self._tally.n_points

    def least_budget(self) -> int:
        return self._tally.least_points

    def opening_budget(self) -> int:
        return self._tally.opening_points

    @torch.inference_mode(False)
    def advance(self, allowance: Allowance, bar: Progress) -> str:
        bar.phase("sampling")
        self._tally.extend(allowance.calls, self._next_random(), bar.spent)
        self.spent, self.n_rounds, self.has_answer = allowance.stop, self.n_rounds + 1, True
        if bar.shown:
            bar.interval(self._tally.read().ci)
        return "sampling"

    def read(self) -> dict[str, Reading]:
        return {name: self._tally.read() for name in self.labels if self.has_answer}

    def diagnostics(self) -> dict[str, Any]:
        return {"batches": self.n_rounds}

    def last_calls(self) -> tuple[Tensor, Tensor]:
        x = torch.zeros(0, len(self.input_names), dtype=torch.float64, device="cpu")
        return x, x[:, 0]
