"""Thinning an ordered pool to the few points that the model is called on, with known probabilities."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from rareis_torch._utils.random import Random


@dataclass(frozen=True)
class Claim:
    """One reason to spend calls on a pool of `m` points. Both tensors are `(m,)`, float64, of any scale.

    Attributes:
        share: The part of the calls that it gets.
        need: Where it wants them.
        preference: Which point it would choose among neighbours in the pool's order.
    """

    share: float
    need: Tensor
    preference: Tensor


def thin(claims: list[Claim], n: int, random: Random) -> tuple[Tensor, Tensor]:
    """Cut the pool into `n` runs of equal need, and draw one point from each.

    Returns the points' indices `(n,)` and their probabilities `(n,)` of being drawn. Where the preference
    is the pool's own weight, a drawn point weighs exactly what its run did: the surrogate then acts as a
    control variate, and only its mistakes add error.
    """
    need = torch.stack([claim.share * _normalised(claim.need) for claim in claims])
    total = need.sum(0)
    inclusion = _capped(total, n)
    run = (inclusion.cumsum(0) - inclusion / 2).long().clamp_(0, n - 1)

    def run_sums(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], n).index_add_(-1, run, values)

    preference = torch.stack([claim.preference for claim in claims])
    stake = run_sums(need) / run_sums(preference).clamp_(min=1e-300)
    chance = (preference * stake.index_select(1, run)).sum(0).nan_to_num_(posinf=0.0) + 1e-6 * total
    chance /= run_sums(chance)[run]
    sizes = torch.bincount(run, minlength=n)
    filled = sizes > 0
    ends = sizes.cumsum(0)[filled]
    ticks = torch.arange(len(ends), device=run.device) + random.uniform(len(ends), dtype=torch.float64)
    chosen = torch.searchsorted(chance.cumsum(0), ticks).clamp_(ends - sizes[filled], ends - 1)
    return chosen, chance[chosen]


def _normalised(need: Tensor) -> Tensor:
    return need / need.sum().clamp(min=1e-300)


def _capped(need: Tensor, n: int) -> Tensor:
    """Numbers `(m,)` of at most 1 that add up to `n`, otherwise in proportion to `need`."""
    need = need + 1e-6 * need.mean()
    largest = need.topk(n).values
    rest = (need.sum() - largest.sum()).clamp(min=1e-300) + largest.flip(0).cumsum(0).flip(0)
    # With the k largest capped, the others share n - k; the first k at which they fit is the answer.
    scale = torch.arange(n, 0, -1, device=need.device) / rest
    return (need * scale.max()).clamp_(max=1)
