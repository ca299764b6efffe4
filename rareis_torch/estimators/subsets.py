"""Batches of scenarios from a fixed set, and the random subset that `Crude` runs."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.base import BudgetSlice, Proposer
from rareis_torch.inputs import Scenarios
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure, Reading
from rareis_torch.sample import Batch, Sample, encoded_ids, joined
from rareis_torch.sampling.stratified import expected_counts, one_per_stratum

_MOST_VALUES_PER_BATCH = 2**24


def batch_of(scenarios: Scenarios, rows: Tensor) -> Batch:
    """These rows `(n,)` of the set, without weights."""
    chosen = rows.cpu().numpy()
    return Batch(
        torch.from_numpy(scenarios.shocks(scenarios.values[chosen])),
        row=rows.cpu(),
        ids=encoded_ids(scenarios.ids[chosen]),
        mass=torch.from_numpy(scenarios.weight[chosen]),
    )


def weighted_batch_of(scenarios: Scenarios, rows: Tensor, stratum_mass: Tensor, n_left: int) -> Batch:
    """The same as a stratified sample of the `n_left` scenarios that have not run yet."""
    # For random subsets, these shares give every scenario that has run the same weight.
    share = len(rows) / (n_left * max(n_left - len(rows), 1))
    block = torch.zeros(len(rows), dtype=torch.long, device="cpu")
    return replace(batch_of(scenarios, rows), stratum_mass=stratum_mass.cpu(), block=block, share=share)


def unrun_rows(scenarios: Scenarios, sample: Sample, device: torch.device) -> Tensor:
    """The rows of the scenarios that have a weight, and have not run yet."""
    is_left = torch.from_numpy(scenarios.weight > 0)
    for batch in sample.batches:
        is_left[batch.row] = False
    return is_left.nonzero()[:, 0].to(device)


def rest_of(scenarios: Scenarios, left: Tensor, sample: Sample, budget: BudgetSlice) -> Batch:
    """The next batch of a run whose budget pays for all the rows that are `left`."""
    rows = left[: budget.next_batch_size(sample, len(scenarios), _MOST_VALUES_PER_BATCH)]
    if len(rows) < len(left):
        return batch_of(scenarios, rows)
    return weighted_batch_of(scenarios, rows, torch.from_numpy(scenarios.weight)[rows.cpu()], len(left))


class RandomSubset(Proposer):
    """A simple random sample without replacement.

    Unequal weights take one scenario from each of some random groups (Rao, Hartley and Cochran).
    """

    def __init__(self, scenarios: Scenarios) -> None:
        self._scenarios = scenarios

    def propose(self, sample: Sample, budget_slice: BudgetSlice, random: Random) -> Batch:
        scenarios, n = self._scenarios, budget_slice.stop - len(sample)
        left = unrun_rows(scenarios, sample, random.device)
        if n >= len(left):
            return rest_of(scenarios, left, sample, budget_slice)
        left = left[random.uniform(len(left), dtype=torch.float64).argsort()]
        mass = torch.from_numpy(scenarios.weight).to(random.device)[left]
        if not scenarios.is_weighted:
            return weighted_batch_of(scenarios, left[:n], mass[:n] * (len(left) / n), len(left))
        chosen, stratum_mass = one_per_stratum(expected_counts(mass, n), mass, random)
        return weighted_batch_of(scenarios, left[chosen], stratum_mass, len(left))


def report_proxy(
    proxy: Tensor, scenarios: Scenarios, output: str, sample: Sample, measure: Measure, reading: Reading
) -> None:
    """Add what the user's proxy `(N,)` alone would have given for the whole set."""
    calls = sample.without_failures()
    own = proxy[joined(batch.row for batch in calls.batches)]
    loss = calls.loss.nan_to_num(0, 0, 0)
    # For a model that returns a profit, the proxy may be of either that or the loss.
    correlation = float(torch.cosine_similarity(own - own.mean(), loss - loss.mean(), 0, 1e-300))
    sign = -1 if correlation < 0 else 1
    if correlation < -0.5 and output == "loss":
        reading.warnings.append(
            "The proxy falls as the model's losses rise, so its sign was reversed. If the model returns "
            "profits, the answer is for the wrong tail: declare its output as a profit."
        )
    reading.diagnostics["proxy_value"] = measure.evaluate(
        WeightedLosses.of_distribution(sign * proxy.numpy(), scenarios.weight)
    )
