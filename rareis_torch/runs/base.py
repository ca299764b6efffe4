"""What the driver's loop advances."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.base import BudgetSlice
from rareis_torch.measures import Reading
from rareis_torch.runs.progress import Progress
from rareis_torch.sample import Sample

_MOST_POINTS = 10**13


class Run(ABC):
    """One problem under one estimator and seed.

    Attributes:
        labels: What is estimated, in words, by the name of its reading.
        most_budget: The largest budget that the run accepts in all.
        capacity: The budget that gives an exact answer, beyond which nothing is spent.
    """

    def __init__(
        self, labels: dict[str, str], input_names: tuple[str, ...], seed: int, device: torch.device
    ) -> None:
        self.labels, self.input_names, self.seed, self.device = labels, input_names, seed, device
        self.part_names: tuple[str, ...] = ()
        self.sample = Sample()
        self.most_budget = self.capacity = _MOST_POINTS

    @property
    @abstractmethod
    def spent(self) -> int:
        """How much of the budgets so far is used up."""

    @property
    @abstractmethod
    def n_rounds(self) -> int: ...

    @property
    @abstractmethod
    def has_answer(self) -> bool: ...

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
    def advance(self, budget_slice: BudgetSlice, bar: Progress) -> str | None:
        """Finish one round, and return its phase, or None if it had been finished before."""

    @abstractmethod
    def read(self) -> dict[str, Reading]: ...

    @abstractmethod
    def diagnostics(self) -> dict[str, Any]: ...

    @abstractmethod
    def last_calls(self) -> tuple[Tensor, Tensor]:
        """The last round's inputs `(n, d)` and losses `(n,)`."""

    def cautions(self, name: str) -> list[str]:
        return []

    def working(self) -> AbstractContextManager[None]:
        """Holds whatever the run needs while the driver works on it."""
        return nullcontext()

    def begun_slice(self) -> BudgetSlice | None:
        """A request that was cut short, or the next one in a store. It comes before any new one."""
        return None

    def is_paid_up_to(self, stop: int) -> bool:
        """Whether `spent` can reach `stop` without a new call."""
        return self.spent >= stop

    def _random(self, round_number: int) -> Random:
        return Random(self.device, self.seed, round_number)
