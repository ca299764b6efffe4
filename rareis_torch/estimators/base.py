"""The contract between the driver and an estimator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch

from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch, Sample
from rareis_torch.sampling.random import Random


@dataclass(frozen=True)
class Allowance:
    """Leave to take the sample from `start` calls to `stop`, in as many batches as the estimator likes."""

    start: int
    stop: int
    learn_only: bool = False

    @property
    def calls(self) -> int:
        return self.stop - self.start


class Proposer(ABC):
    """One run of an estimator. What it keeps is only a cache: it can carry on from the sample alone."""

    @abstractmethod
    def propose(self, sample: Sample, allowance: Allowance, random: Random) -> Batch:
        """The next batch: at least one point, and at most `allowance.stop - len(sample)`."""

    def borrow(self, earlier: Sample) -> None:
        """Learn from these calls too. They may be of an older model, so they must not enter an answer."""
        raise NotImplementedError

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:  # noqa: B027
        """Add the estimator's own diagnostics and warnings to `reading`."""


class Estimator(ABC):
    """Settings only, so that one object can serve many runs."""

    learns = False

    @abstractmethod
    def start(self, problem: Risk, device: torch.device) -> Proposer: ...

    @abstractmethod
    def least_budget(self, sample: Sample) -> int:
        """The fewest calls worth adding to `sample`."""

    @abstractmethod
    def opening_budget(self, problem: Risk) -> int:
        """The calls to spend before `rtol` is first checked."""
