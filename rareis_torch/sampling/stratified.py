"""A stratified subsample of an ordered pool, with known inclusion probabilities."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from rareis_torch._utils.random import Random


@dataclass(frozen=True)
class Allocation:
    """One way to spread a part of the subsample over a pool of `m` points.

    Attributes:
        share: Its part of the subsample.
        density: Where it puts that part `(m,)`, float64, on any scale. Strata are narrow where this is high.
        within_stratum: How it chooses among the points of one stratum `(m,)`, float64, on any scale.
    """

    share: float
    density: Tensor
    within_stratum: Tensor


def stratified_subsample(allocations: list[Allocation], n: int, random: Random) -> tuple[Tensor, Tensor]:
    """Cut the pool into `n` strata of neighbouring points, and draw one point from each.

    If `within_stratum` is the pool's own weight, a drawn point's weight over its inclusion probability is
    exactly the weight of its stratum. The pool's order then acts as a control variate.

    Returns:
        The indices `(n,)` of the drawn points, and their inclusion probabilities `(n,)`.
    """
    density = torch.stack([part.share * _normalised(part.density) for part in allocations])
    total = density.sum(0)
    expected = expected_counts(total, n)
    stratum = (expected.cumsum(0) - expected / 2).long().clamp_(0, n - 1)

    def stratum_sums(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], n).index_add_(-1, stratum, values)

    # Within a stratum, the allocations are mixed in proportion to the density that each put there.
    within = torch.stack([part.within_stratum for part in allocations])
    mixing = stratum_sums(density) / stratum_sums(within).clamp_(min=1e-300)
    inclusion = (within * mixing.index_select(1, stratum)).sum(0).nan_to_num_(posinf=0.0) + 1e-6 * total
    inclusion /= stratum_sums(inclusion)[stratum]
    sizes = torch.bincount(stratum, minlength=n)
    filled = sizes > 0
    ends = sizes.cumsum(0)[filled]
    ticks = torch.arange(len(ends), device=ends.device) + random.uniform(len(ends), dtype=torch.float64)
    chosen = torch.searchsorted(inclusion.cumsum(0), ticks).clamp_(ends - sizes[filled], ends - 1)
    return chosen, inclusion[chosen]


def one_per_stratum(expected: Tensor, mass: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """Draw distinct points of an ordered population, each of which stands for exactly its stratum.

    Args:
        expected: How often each point should be drawn `(m,)`, adding up to a whole number. A point with 1
            or more is a stratum by itself.
        mass: The points' probabilities `(m,)`, float64. Within a stratum, they are drawn in proportion to it.

    Returns:
        The rising indices `(n,)` of the drawn points, and the mass `(n,)` of their strata.
    """
    is_certain = expected > 1 - 1e-9
    certain, rest = is_certain.nonzero()[:, 0], (~is_certain).nonzero()[:, 0]
    if not len(rest):
        return certain, mass
    expected, own = expected[rest], mass[rest]
    n = max(round(float(expected.sum())), 1)
    stratum = (
        (expected.cumsum(0) - expected / 2).long().clamp_(0, n - 1).unique_consecutive(return_inverse=True)[1]
    )
    sizes = torch.bincount(stratum)
    totals, ends = own.new_zeros(len(sizes)).index_add_(0, stratum, own), sizes.cumsum(0)
    ticks = torch.arange(len(ends), device=ends.device) + random.uniform(len(ends), dtype=torch.float64)
    drawn = torch.searchsorted((own / totals[stratum]).cumsum(0), ticks).clamp_(ends - sizes, ends - 1)
    chosen, order = torch.cat([certain, rest[drawn]]).sort()
    return chosen, torch.cat([mass[certain], totals])[order]


def _normalised(density: Tensor) -> Tensor:
    return density / density.sum().clamp(min=1e-300)


def expected_counts(density: Tensor, n: int) -> Tensor:
    """Numbers `(m,)` of at most 1 that add up to `n`, otherwise in proportion to `density`."""
    density = density + 1e-6 * density.mean()
    largest = density.topk(n).values
    rest = (density.sum() - largest.sum()).clamp(min=1e-300) + largest.flip(0).cumsum(0).flip(0)
    # With the k largest capped, the others share n - k; the first k at which they fit is the answer.
    scale = torch.arange(n, 0, -1, device=density.device) / rest
    return (density * scale.max()).clamp_(max=1)
