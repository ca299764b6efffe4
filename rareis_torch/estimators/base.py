"""The contract between the driver and an estimator."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch

from rareis_torch._utils.random import Random
from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch, Sample


@dataclass(frozen=True)
class BudgetSlice:
    """Leave to take the sample from `start` calls to `stop`, in as many batches as the estimator likes.

    `is_asked` says that the user makes the calls and tells their outputs, so that each batch is a chore.
    """

    start: int
    stop: int
    learn_only: bool = False
    is_asked: bool = False

    @property
    def calls(self) -> int:
        return self.stop - self.start

    def rounds_done(self, sample: Sample) -> int:
        """How many of the sample's batches belong to this slice."""
        return sum(end > self.start for end in accumulate(batch.cost for batch in sample.batches))

    def next_batch_size(self, sample: Sample, dim: int, most_values: int) -> int:
        """What is left, or an equal part of it if its `dim` coordinates would pass `most_values`."""
        left = self.stop - len(sample)
        return left // math.ceil(left * dim / most_values)


def block_sizes(n: int, n_blocks: int) -> list[int]:
    """Sizes that add up to `n` and differ by at most 1."""
    return [(n + block) // n_blocks for block in range(n_blocks)]


def plain_batch(block: torch.Tensor, dim: int, random: Random) -> Batch:
    """Equally weighted draws from the inputs' own distribution, one for each entry of `block` `(n,)`."""
    n = len(block)
    # NumPy's float64 normals, since torch's float32 ones end near 5.8 deviations.
    z = torch.from_numpy(random.host.standard_normal((n, dim))).float()
    return Batch(z, torch.full((n,), -math.log(n), dtype=torch.float64, device="cpu"), block, share=n)


class Proposer(ABC):
    """One run of an estimator. What it keeps is only a cache: it can carry on from the sample alone."""

    @abstractmethod
    def propose(self, sample: Sample, budget_slice: BudgetSlice, random: Random) -> Batch:
        """The next batch: at least one point, and at most `budget_slice.stop - len(sample)`."""

    def warm_start(self, earlier: Sample) -> None:
        """Learn from these calls too. They may be of an older model, so they must not enter an answer."""
        raise NotImplementedError

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:  # noqa: B027
        """Add the estimator's own diagnostics and warnings to `reading`."""


class Accumulator(ABC):
    """One run of an estimator that needs no model. It finishes its own blocks, and keeps only their sums."""

    least_points = 1
    first_points = 4096

    def __init__(self) -> None:
        self.n_points = 0

    @abstractmethod
    def extend(self, points: int, random: Random, spent: Callable[[int], None]) -> None:
        """Add a batch of at most `points`, and tell `spent` of them on the way. If cut short, add nothing."""

    @abstractmethod
    def read(self) -> Reading:
        """The answer from all the batches so far."""


class Estimator:
    """Settings only, so that one object can serve many runs."""

    solves: tuple[type, ...] = ()
    learns = False


class ModelFreeEstimator(Estimator, ABC):
    @abstractmethod
    def accumulator(self, problem: Any, device: torch.device) -> Accumulator: ...


class ModelEstimator(Estimator, ABC):
    solves: tuple[type, ...] = (Risk,)

    @abstractmethod
    def start(self, problem: Risk, device: torch.device) -> Proposer: ...

    @abstractmethod
    def least_budget(self, sample: Sample) -> int:
        """The fewest calls worth adding to `sample`."""

    @abstractmethod
    def opening_budget(self, problem: Risk) -> int:
        """The calls to spend before `rtol` is first checked."""
