"""What `DRM` does for a rare tail that its surrogates cannot locate.

It draws a cautious sample, whose weights are bounded however wrong the surrogates are. If too few of those
calls reach the tail, subset simulation on the model itself carries them there (Au and Beck).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.base import BudgetSlice
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.likelihood_ratio.chain_weights import chain_states, level_of, lineage, lineage_weights
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure, Reading
from rareis_torch.sample import Batch, Sample
from rareis_torch.sampling.metropolis import adapted_step, crank_nicolson
from rareis_torch.sampling.splitting import SPLIT


class _Tail:
    """The weighted calls of a lineage, largest loss first."""

    def __init__(self, calls: Sample) -> None:
        self.row_weight = lineage_weights(calls)
        self.loss, order = calls.loss.sort(descending=True, stable=True)
        weight = self.row_weight[order]
        self.loss, weight = self.loss[weight > 0], weight[weight > 0]
        self.survival = weight.cumsum(0)
        self.effective_size = self.survival.square() / weight.square().cumsum(0)

    def n_above(self, loss: float) -> int:
        return int((self.loss > loss).sum())

    def mass_above(self, loss: float) -> float:
        return float(self.survival[n - 1]) if (n := self.n_above(loss)) else 0.0

    def quantile(self, mass: float) -> float:
        return float(self.loss[min(int(torch.searchsorted(self.survival, mass)), len(self.loss) - 1)])

    def size_in_tail(self, measure: Measure) -> float:
        n = int((self.loss >= measure.tail_start(self.quantile)).sum())
        return float(self.effective_size[n - 1]) if n else 0.0

    def level_below(self, loss: float) -> float:
        """This loss as a level. If no call lies above it, the highest loss that one does lie above."""
        lower = self.loss[self.loss < self.loss[0]]
        return min(loss, float(lower[0]))

    def depth(self, measure: Measure, level: float) -> float:
        """The log of how much rarer the measure's tail is than the calls above `level`."""
        mass = self.mass_above(level)
        if measure.fixed_threshold is None:
            # A distortion also weighs the losses beyond its quantile.
            return math.log(mass / measure.tail_probability * (1 if measure.has_step_influence else 3))
        if self.n_above(measure.fixed_threshold) >= 5:
            return math.log(mass / self.mass_above(measure.fixed_threshold))
        # The tail is taken to go on as an exponential one, with a margin since most fall faster.
        low, high = self.quantile(min(2 * mass, 0.7)), self.quantile(mass / 3)
        slope = math.log(min(2 * mass, 0.7) * 3 / mass) / max(high - low, 1e-300)
        return min(1.2 * slope * (measure.fixed_threshold - level), 100.0)


def is_under_way(sample: Sample, budget: BudgetSlice) -> bool:
    return len(sample) > budget.start and sample.batches[-1].parent is not None


def falls_short(sample: Sample, budget: BudgetSlice, targets: Sequence[Measure]) -> bool:
    """Whether this budget's cautious sample is in, and the rest of it would hardly reach the tail either."""
    if len(sample) == budget.start or not sample.batches[-1].n_blocks or sample.failed.any():
        return False
    calls = lineage(sample)
    if len(calls.loss.unique()) < 2:
        return False
    size = min(map(_Tail(calls).size_in_tail, targets))
    return size * (1 + (budget.stop - len(sample)) / len(calls)) < SETTINGS.enough_tail_calls


def chain_step(targets: Sequence[Measure], sample: Sample, budget: BudgetSlice, random: Random) -> Batch:
    """One Metropolis proposal for each chain. Every few steps, the chains start anew from a higher level."""
    calls, left = lineage(sample), budget.stop - len(sample)
    tail, level = _Tail(calls), level_of(calls.batches[-1])
    n_steps = sum(level_of(batch) == level for batch in calls.batches[1:])
    if n_steps and (n_steps < SETTINGS.chain_steps or not _is_worth_a_level(tail, level, targets, left)):
        parent = chain_states(calls)
        if left < len(parent):
            parent = parent[random.distinct(random.uniform(len(parent)), left).cpu()]
    else:
        level, n_chains = _next_level(tail, level, targets, left)
        weight = (tail.row_weight * (calls.loss > level)).to(random.device)
        parent = random.resample(weight, n_chains).cpu()
    z = crank_nicolson(calls.z[parent].to(random.device), _step_size(calls), random).cpu()
    return Batch(z, parent=parent, level=calls.loss.new_full((len(z),), level))


def allow_for_few_chains(sample: Sample, reading: Reading) -> None:
    """Keep a probability's interval as wide as its levels and chains call for.

    After many levels the whole tail descends from one or two blocks, whose spread then says too little.
    """
    calls = lineage(sample)
    n_chains = {level_of(batch): len(batch) for batch in reversed(calls.batches[1:])}
    if not n_chains:
        return
    reading.diagnostics["subset_levels"] = len(n_chains)
    if reading.log_ci is None or not reading.value > 0:
        return
    tail, levels = _Tail(calls), sorted(n_chains)
    masses = [max(mass, reading.value) for mass in (*map(tail.mass_above, levels), 0.0)]
    depths = [math.log(mass / next_mass) for mass, next_mass in pairwise(masses)]
    variance = SETTINGS.level_variance * sum(
        depth / n_chains[at] for depth, at in zip(depths, levels, strict=True)
    )
    # An unbiased estimate whose log has this variance usually lies too low, by half of it on the log scale.
    centre, half_width = math.log(reading.value), 2 * math.sqrt(variance)
    low, high = reading.log_ci
    reading.set_log_ci(min(low, centre - half_width), max(high, min(centre + variance / 2 + half_width, 0.0)))


def allow_for_working_tail(sample: Sample, measure: Measure, reading: Reading) -> None:
    """Failed calls can be located well enough to hide that the tail of the others was hardly sampled."""
    if sample.failed.any() and (working := sample.without_failures().weighted()).batches:
        reading.take_in(measure.read(WeightedLosses.of(working)))


def _is_worth_a_level(tail: _Tail, level: float, targets: Sequence[Measure], left: int) -> bool:
    is_far = max(tail.depth(measure, level) for measure in targets) > 1.3 * math.log(SPLIT)
    return is_far and left >= 4 * SETTINGS.chain_steps and len(tail.loss[tail.loss > level].unique()) > 1


def _next_level(tail: _Tail, level: float, targets: Sequence[Measure], left: int) -> tuple[float, int]:
    """The level and the number of chains that spread the calls that are left evenly over the way to go."""
    if level == -math.inf:
        enough = tail.effective_size >= min(SETTINGS.first_level_size, 0.5 * float(tail.effective_size.max()))
        level = tail.level_below(float(tail.loss[min(int(enough.int().argmax()) + 1, len(enough) - 1)]))
        n_levels = _n_levels(max(tail.depth(measure, level) for measure in targets), left)
    else:
        depth = max(tail.depth(measure, level) for measure in targets)
        n_levels = _n_levels(depth - math.log(SPLIT), left)
        ratio = max(math.exp(-depth / (n_levels + 1)), 0.05)
        lowest = float(tail.loss[tail.n_above(level) - 1])
        level = tail.level_below(max(tail.quantile(ratio * tail.mass_above(level)), lowest))
    return level, math.ceil(left / (n_levels * SETTINGS.chain_steps))


def _n_levels(depth: float, left: int) -> int:
    return max(min(round(depth / math.log(SPLIT)), left // (12 * SETTINGS.chain_steps), 10), 1)


def _step_size(calls: Sample) -> float:
    step = 0.6
    for batch in calls.batches[1:]:
        accepted: Tensor = Sample((batch,)).loss > level_of(batch)
        step = adapted_step(step, float(accepted.float().mean()))
    # A model with noise of its own rejects many steps however small they are.
    return max(step, 0.05)
