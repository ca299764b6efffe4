"""Calls of a nested model: each outer scenario several times, each time with inner paths of its own."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.base import BudgetSlice, Proposer
from rareis_torch.estimators.subsets import batch_of
from rareis_torch.inputs import Inputs, Scenarios
from rareis_torch.likelihood_ratio.stratum_weights import paired_strata
from rareis_torch.sample import Batch, Sample
from rareis_torch.sampling.stratified import expected_counts, one_per_stratum

# A model returns only means, so the inner noise shows in the spread of a scenario's calls.
LEARNING_REPLICATES, FINAL_REPLICATES = 2, 4
MOST_SCENARIOS = 20_000


def scenarios_at(inputs: Inputs | Scenarios, points: Tensor) -> Batch:
    """The outer scenarios at normal coordinates `(n, dim)`, or at rows `(n, 1)` of a set."""
    return batch_of(inputs, points[:, 0]) if isinstance(inputs, Scenarios) else Batch(points.cpu())


def with_strata(scenarios: Batch, stratum_mass: Tensor, share: float) -> Batch:
    """The scenarios as a stratified sample, in which each stands for this probability `(n,)`."""
    weight = stratum_mass.cpu().clamp(min=1e-300)
    block, moved = paired_strata(weight.numpy(), 0.0 if scenarios.mass is None else scenarios.mass.numpy())
    return replace(
        scenarios,
        stratum_mass=weight,
        log_weight=weight.log(),
        block=torch.from_numpy(block),
        perturbation=torch.from_numpy(moved) / weight,
        share=share,
    )


def with_inner_paths(
    scenarios: Batch,
    n_paths: int,
    replicates: int,
    earlier: Sample,
    random: Random,
    portions: Tensor | None = None,
) -> Batch:
    """Calls that spend exactly `n_paths` on the scenarios, equally or in proportion to `portions` `(n,)`."""
    outer = torch.arange(len(scenarios), device="cpu").repeat_interleave(replicates)
    calls = scenarios.rows(outer)
    portion = (
        torch.ones(len(outer), dtype=torch.float64, device="cpu")
        if portions is None
        else portions.cpu()[outer]
    )
    ends = (portion.cumsum(0) / portion.sum() * (n_paths - len(outer))).round().long()
    if calls.log_weight is not None:
        is_first = torch.arange(len(outer), device="cpu") % replicates == 0
        calls = replace(calls, log_weight=calls.log_weight.where(is_first, -math.inf))
    paths = 1 + ends.diff(prepend=ends.new_zeros(1))
    return replace(calls, outer=outer, paths=paths, seed=_fresh_seeds(len(outer), earlier, random))


def _fresh_seeds(n: int, earlier: Sample, random: Random) -> Tensor:
    """Seeds `(n,)` that no other call of the run has. They are positive, and fit a 32-bit integer."""
    used = np.concatenate([[0], *(batch.tensors()["seed"].numpy() for batch in earlier.batches)])
    drawn = random.host.choice(2**31 - 1, n + len(used), replace=False)
    return torch.from_numpy(drawn[~np.isin(drawn, used)][:n])


class PlainNesting(Proposer):
    """Random outer scenarios, whose inner paths grow as the cube root of the budget (Gordy and Juneja)."""

    def __init__(self, inputs: Inputs | Scenarios) -> None:
        self._inputs = inputs

    def propose(self, sample: Sample, budget_slice: BudgetSlice, random: Random) -> Batch:
        inputs, n_paths = self._inputs, budget_slice.stop - sample.cost
        n = min(round(n_paths ** (2 / 3) / 3), MOST_SCENARIOS)
        if isinstance(inputs, Scenarios):
            rows = torch.from_numpy(random.host.permutation(np.flatnonzero(inputs.weight))).to(random.device)
            mass = torch.from_numpy(inputs.weight).to(random.device)[rows]
            chosen, stratum_mass = one_per_stratum(expected_counts(mass, min(n, len(rows))), mass, random)
            points = rows[chosen, None]
        else:
            points = torch.from_numpy(random.host.standard_normal((n, inputs.dim))).float()
            stratum_mass = torch.full((n,), 1 / n, dtype=torch.float64, device="cpu")
        scenarios = with_strata(scenarios_at(inputs, points), stratum_mass, n_paths)
        return with_inner_paths(scenarios, n_paths, FINAL_REPLICATES, sample, random)
