"""What `DRM` does for a rare tail that its surrogates cannot locate.

It draws a cautious sample, whose weights are bounded however wrong the surrogates are. If too few of those
calls reach the tail, subset simulation on the model itself carries them there (Au and Beck). The *depth* of
one event below another is the log of the ratio of their probabilities.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from rareis_torch._utils.random import Random
from rareis_torch.estimators.base import BudgetSlice
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.likelihood_ratio.chain_weights import chain_states, level_of, lineage_weights, lineages
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure, Reading
from rareis_torch.sample import Batch, Sample
from rareis_torch.sampling.metropolis import adapted_step, crank_nicolson
from rareis_torch.sampling.splitting import SPLIT

_LEVEL_DEPTH = math.log(SPLIT)


class _Tail:
    """The weighted calls of a lineage, largest loss first."""

    def __init__(self, calls: Sample) -> None:
        self.row_weight = lineage_weights(calls)
        loss, order = calls.loss.sort(descending=True, stable=True)
        weight = self.row_weight[order]
        # Levels must be finite.
        self.loss, weight = loss[weight > 0].clamp(-1e300, 1e300), weight[weight > 0]
        self.survival = weight.cumsum(0)
        self.effective_size = self.survival.square() / weight.square().cumsum(0)

    def n_above(self, loss: float) -> int:
        return int((self.loss > loss).sum())

    def mass_above(self, loss: float) -> float:
        return float(self.survival[n - 1]) if (n := self.n_above(loss)) else 0.0

    def quantile(self, mass: float) -> float:
        return float(self.loss[min(int(torch.searchsorted(self.survival, mass)), len(self.loss) - 1)])

    def size_in_tail(self, measure: Measure) -> float:
        """The tail's weight in usual weights of the largest losses, since a few light calls prove little."""
        n = int((self.loss >= measure.tail_start(self.quantile)).sum())
        last = min(max(n, round(SETTINGS.first_level_size)), len(self.loss)) - 1
        return float(self.survival[n - 1] / self.survival[last] * self.effective_size[last]) if n else 0.0

    def below_the_top(self, level: float) -> float:
        """The level, lowered if need be so that some call lies above it."""
        return min(level, float(self.loss[self.loss < self.loss[0]][0]))

    def depth(self, measure: Measure, level: float) -> float:
        """The depth of the measure's tail below the losses above `level`."""
        mass = self.mass_above(level)
        if measure.fixed_threshold is None:
            # A distortion also weighs the losses beyond its quantile, which is worth one more unit of depth.
            return math.log(mass / measure.tail_probability) + (not measure.has_step_influence)
        if self.n_above(measure.fixed_threshold) >= SETTINGS.rare_calls:
            return math.log(mass / self.mass_above(measure.fixed_threshold))
        # The tail is taken to go on as an exponential one through two quantiles on either side of the level.
        wider, narrower = min(2 * mass, 0.7), mass / 3
        slope = math.log(wider / narrower) / max(self.quantile(narrower) - self.quantile(wider), 1e-300)
        # Most tails fall faster than that, hence the margin.
        return max(min(1.2 * slope * (measure.fixed_threshold - level), 100.0), 0.0)


def is_under_way(sample: Sample, budget: BudgetSlice) -> bool:
    return len(sample) > budget.start and sample.batches[-1].parent is not None


def falls_short(sample: Sample, budget: BudgetSlice, targets: Sequence[Measure]) -> bool:
    """Whether this budget's cautious sample is in, and the rest of it would hardly reach the tail either."""
    if len(sample) == budget.start or not sample.batches[-1].n_blocks or sample.failed.any():
        return False
    calls = lineages(sample)[-1]
    tail = _Tail(calls)
    if tail.loss[0] == tail.loss[-1]:
        return False
    size = min(map(tail.size_in_tail, targets))
    return size * (1 + (budget.stop - len(sample)) / len(calls)) < SETTINGS.enough_tail_calls


def chain_step(targets: Sequence[Measure], sample: Sample, budget: BudgetSlice, random: Random) -> Batch:
    """One Metropolis proposal for each chain. Every few steps, the chains start anew from a higher level."""
    calls, left = lineages(sample)[-1], budget.stop - len(sample)
    tail, level = _Tail(calls), level_of(calls.batches[-1])
    n_steps = sum(level_of(batch) == level for batch in calls.batches[1:])
    if n_steps and (n_steps < SETTINGS.chain_steps or not _is_worth_a_level(tail, level, targets, left)):
        parent = chain_states(calls)
        if left < len(parent):
            parent = parent[random.distinct(random.uniform(len(parent)), left).cpu()]
    else:
        level, n_levels = (
            _next_level(tail, level, targets, left) if n_steps else _first_level(tail, targets, left)
        )
        weight = (tail.row_weight * (calls.loss > level)).to(random.device)
        parent = random.resample(weight, math.ceil(left / (n_levels * SETTINGS.chain_steps))).cpu()
    z = crank_nicolson(calls.z[parent].to(random.device), _step_size(calls), random).cpu()
    share = calls.batches[0].share * len(z) / len(calls.batches[0])
    return Batch(z, share=share, parent=parent, level=calls.loss.new_full((len(z),), level))


def review(sample: Sample, measure: Measure, reading: Reading, may_add_rounds: bool) -> None:
    """Say that the surrogates could not locate the tail, and what the answer rests on instead."""
    reading.diagnostics.pop("equivalent_crude_calls", None)
    if sample.failed.any() and (working := sample.without_failures().weighted()).batches:
        # Failed calls can be located well enough to hide that the tail of the others was hardly sampled.
        reading.take_in(measure.read(WeightedLosses.of(working)))
    if levels := {level_of(batch) for batch in sample.batches if batch.level is not None}:
        reading.diagnostics["subset_levels"] = len(levels)
        instead = ", so the answer rests on subset simulation, which misses a region that no slope leads to."
    elif reading.rests_on_few_points or reading.value == 0:
        instead = "." if may_add_rounds else ". Leave rounds unset to let subset simulation search for it."
    else:
        return
    reading.warnings.append(
        f"No surrogate could locate the tail{instead} Raise the budget, and declare any time series or "
        "several outputs that the model has not declared yet."
    )


def _is_worth_a_level(tail: _Tail, level: float, targets: Sequence[Measure], left: int) -> bool:
    """Whether well over one level's depth is left, with calls for a few chains and losses that differ."""
    is_far = max(tail.depth(measure, level) for measure in targets) > 1.3 * _LEVEL_DEPTH
    return is_far and left >= 4 * SETTINGS.chain_steps and len(tail.loss[tail.loss > level].unique()) > 1


def _first_level(tail: _Tail, targets: Sequence[Measure], left: int) -> tuple[float, int]:
    """The highest level that the cautious sample knows well, and the number of levels from there on."""
    is_known = tail.effective_size >= min(SETTINGS.first_level_size, 0.5 * float(tail.effective_size.max()))
    level = tail.below_the_top(float(tail.loss[min(int(is_known.int().argmax()) + 1, len(is_known) - 1)]))
    return level, _n_levels(max(tail.depth(measure, level) for measure in targets), left)


def _next_level(tail: _Tail, level: float, targets: Sequence[Measure], left: int) -> tuple[float, int]:
    """The level that splits the depth which is left evenly, and the number of levels from there on."""
    depth = max(tail.depth(measure, level) for measure in targets)
    n_levels = _n_levels(depth - _LEVEL_DEPTH, left)
    passing = max(math.exp(-depth / (n_levels + 1)), SETTINGS.least_passing)
    lowest = float(tail.loss[tail.n_above(level) - 1])
    return tail.below_the_top(max(tail.quantile(passing * tail.mass_above(level)), lowest)), n_levels


def _n_levels(depth: float, left: int) -> int:
    affordable = left // (SETTINGS.fewest_chains * SETTINGS.chain_steps)
    return max(min(round(depth / _LEVEL_DEPTH), affordable, SETTINGS.most_planned_levels), 1)


def _step_size(calls: Sample) -> float:
    step = SETTINGS.first_step
    for batch in calls.batches[1:]:
        step = adapted_step(step, float((Sample((batch,)).loss > level_of(batch)).float().mean()))
    # A model with noise of its own rejects many steps however small they are.
    return max(step, 0.05)
