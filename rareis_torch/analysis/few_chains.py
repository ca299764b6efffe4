"""The least width of an interval that rests on Markov chains.

After many levels the whole tail descends from one or two blocks, whose spread then says too little.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

from rareis_torch.likelihood_ratio.chain_weights import level_of, lineage_weights, lineages
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure, Reading
from rareis_torch.sample import Sample

# The variance of the log probability that one chain leaves, for each factor e of rarity.
_VARIANCE_PER_CHAIN = 2.0


def allow_for_few_chains(sample: Sample, losses: WeightedLosses, measure: Measure, reading: Reading) -> None:
    """Take in the measure with the tail's weights two standard errors lighter, and heavier."""
    levels = [level_of(batch) for batch in sample.batches if batch.level is not None]
    if not levels or not math.isfinite(reading.value):
        return
    mass = float(losses.weight[: measure.tail_length(losses)].sum())
    if not mass > 0:
        return
    total = sum(batch.share for batch in sample.batches if batch.log_weight is not None)
    variance = sum(
        (sum(batch.share for batch in calls.batches) / total) ** 2 * _log_variance(calls, mass)
        for calls in lineages(sample)
    )
    # An unbiased estimate whose log has this variance usually lies too low, by half of it on the log scale.
    low, high = (
        measure.read(
            replace(losses, log_weight=losses.log_weight + shift * (losses.loss > min(levels)))
        ).value
        for shift in (-2 * math.sqrt(variance), 2 * math.sqrt(variance) + variance / 2)
    )
    if reading.log_ci is None:
        reading.ci = (min(reading.ci[0], low), max(reading.ci[1], high))
    elif min(low, high) > 0:
        reading.set_log_ci(min(reading.log_ci[0], math.log(low)), max(reading.log_ci[1], math.log(high)))
    reading.stderr = max(reading.stderr, math.sqrt(abs((high - reading.value) * (reading.value - low))) / 2)
    reading.diagnostics.pop("equivalent_crude_calls", None)


def _log_variance(calls: Sample, mass: float) -> float:
    """The variance that the chains of one lineage add to the log of a tail's probability `mass`."""
    # A level's last step may have fewer chains than its first.
    n_chains = {level_of(batch): len(batch) for batch in reversed(calls.batches[1:])}
    weight, loss, levels = lineage_weights(calls), calls.loss, sorted(n_chains)
    masses = [max(float(weight[loss > level].sum()), mass) for level in levels]
    depths = [math.log(above / next_above) for above, next_above in pairwise([*masses, mass])]
    return _VARIANCE_PER_CHAIN * sum(depth / n_chains[at] for depth, at in zip(depths, levels, strict=True))
