"""Crude Monte Carlo: the baseline."""

from __future__ import annotations

import torch

from rareis_torch._utils.random import Random
from rareis_torch.blackbox import NestedModel
from rareis_torch.estimators.base import Accumulator, BudgetSlice, ModelEstimator, Proposer, plain_batch
from rareis_torch.estimators.convex.base import ConvexEstimator
from rareis_torch.estimators.convex.histogram import CrudeHistogramAccumulator
from rareis_torch.estimators.convex.integral import FixedProposalAccumulator
from rareis_torch.estimators.convex.published_proposals import Shifted
from rareis_torch.estimators.convex.target import Target
from rareis_torch.estimators.exit.accumulator import PathAccumulator
from rareis_torch.estimators.nested_calls import PlainNesting
from rareis_torch.estimators.subsets import RandomSubset
from rareis_torch.inputs import Scenarios
from rareis_torch.problems import ConvexProblem, Expectation, Probability, Risk, WorstCase, WrongExit
from rareis_torch.sample import Batch, Sample

_N_BLOCKS = 32
_MOST_VALUES_PER_BATCH = 2**24


class Crude(ModelEstimator, ConvexEstimator):
    """Crude Monte Carlo: independent draws of the inputs, all with the same weight. It solves any problem.

    Of a scenario set it runs a random subset. A nested model gets the same number of inner paths everywhere.
    """

    solves = (Risk, Probability, Expectation, WorstCase, WrongExit)

    def __repr__(self) -> str:
        return "Crude()"

    def start(self, problem: Risk, device: torch.device) -> Proposer:
        inputs = problem.model.inputs
        if isinstance(problem.model, NestedModel):
            return PlainNesting(inputs)
        return RandomSubset(inputs) if isinstance(inputs, Scenarios) else _CrudeRun(inputs.dim)

    def least_budget(self, sample: Sample) -> int:
        return _N_BLOCKS

    def opening_budget(self, problem: Risk) -> int:
        return 1024

    def accumulator(self, problem: ConvexProblem | WrongExit, device: torch.device) -> Accumulator:
        if isinstance(problem, WrongExit):
            return PathAccumulator.crude(problem, device)
        return super().accumulator(problem, device)

    def integral(self, target: Target) -> Accumulator:
        return FixedProposalAccumulator(target, Shifted(target.origin))

    def worst_case(self, target: Target, problem: WorstCase) -> Accumulator:
        return CrudeHistogramAccumulator(target, problem)


class _CrudeRun(Proposer):
    def __init__(self, dim: int) -> None:
        self.dim = dim

    def propose(self, sample: Sample, budget_slice: BudgetSlice, random: Random) -> Batch:
        n = budget_slice.next_batch_size(sample, self.dim, _MOST_VALUES_PER_BATCH)
        return plain_batch(torch.arange(n, device="cpu") * _N_BLOCKS // n, self.dim, random)
