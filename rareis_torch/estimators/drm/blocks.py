"""The final sample: independent blocks, each a large pool thinned to a few model calls."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from rareis_torch.estimators.drm.aims import Aim
from rareis_torch.estimators.drm.outlook import Outlook
from rareis_torch.sample import Batch
from rareis_torch.sampling.mixture import Pool
from rareis_torch.sampling.random import Random
from rareis_torch.sampling.thinning import Claim, thin
from rareis_torch.surrogates.base import Forecast

# Shares of the calls.
_DOUBT, _SURPRISE, _RESOLUTION, _VALUE, _PROPOSAL, _NOMINAL = 0.38, 0.32, 0.25, 0.14, 0.10, 0.06


def draw_blocks(outlook: Outlook, n: int, n_blocks: int, share: float, random: Random) -> Batch:
    pool = Pool(outlook.proposal, _pool_size(outlook, n, n_blocks), random)
    typical_weight = _typical_tail_weight(outlook) * len(outlook.pilot.z) / pool.n
    pieces = []
    for block in range(n_blocks):
        points = pool.draw(random)
        forecast = outlook.forecast(points.z)
        order = _order(outlook.aims, forecast)
        weight, forecast = points.weight[order], Forecast(forecast.mean[order], forecast.spread[order])
        claims = [claim for aim in outlook.aims for claim in _claims(aim, weight, forecast, typical_weight)]
        chosen, chance = thin(claims, (n + block) // n_blocks, random)
        log_weight = (weight[chosen] / chance).clamp(min=1e-320).log() - math.log(n_blocks)
        predicted = outlook.focus.loss(forecast.mean[chosen])
        pieces.append((points.z[order[chosen]], log_weight, torch.full_like(chosen, block), predicted))
    z, log_weight, blocks, predicted = (torch.cat(column).cpu() for column in zip(*pieces, strict=True))
    return Batch(z, log_weight, blocks, share, predicted)


def _pool_size(outlook: Outlook, n: int, n_blocks: int) -> int:
    """Points in each block's pool: what about a second of work buys, and more for a large budget."""
    dim = outlook.pilot.z.shape[1]
    microseconds = 0.6 + 0.012 * dim + outlook.committee.cost
    affordable = 7e5 * max(n / 1000, 0.4) ** 0.5 * (1 + min(dim, 100) / 50) / microseconds
    size = 2 ** round(math.log2(min(affordable, 2**22, 2**27 / dim) / n_blocks))
    return max(size, 2 ** math.ceil(math.log2(3 * n / n_blocks)), 1024)


def _typical_tail_weight(outlook: Outlook) -> float:
    """A pilot weight that few points of the tail exceed."""
    in_tail = outlook.pilot.weight[outlook.aims[0].margin(outlook.pilot_forecast) > 0]
    for aim in outlook.aims[1:]:
        in_tail = max(in_tail, outlook.pilot.weight[aim.margin(outlook.pilot_forecast) > 0], key=len)
    return float(in_tail.quantile(0.99)) if len(in_tail) else math.inf


def _order(aims: list[Aim], forecast: Forecast) -> Tensor:
    """Neighbours in this order have a like influence, so one of them can stand for the others."""
    is_one_step = len(aims) == 1 and aims[0].curve is None
    return (aims[0].margin(forecast) if is_one_step else forecast.mean).argsort(stable=True)


def _claims(aim: Aim, weight: Tensor, forecast: Forecast, typical_weight: float) -> list[Claim]:
    influence = aim.influence(forecast)
    value = weight * influence.size
    outside = 1 - influence.chance
    # The surrogates' errors may have a much heavier tail than the normal one: Student's with 2 degrees.
    heavy_variance = 0.5 / (2 + influence.margin**2)
    heavy_chance = 0.5 + influence.margin * (heavy_variance / 2).sqrt()
    exposed = influence.unit * weight.where(influence.margin > 0, weight.clamp(max=3 * typical_weight))
    surprise = exposed * heavy_variance.sqrt()
    claims = [
        Claim(_DOUBT, weight * influence.deviation, value),
        Claim(_VALUE, value, value),
        # Whatever the surrogates say, no point has probability 0.
        Claim(_PROPOSAL, outside, outside),
        Claim(_NOMINAL, weight * outside, weight * outside),
    ]
    if aim.curve is None:
        claims.append(Claim(_SURPRISE, surprise, exposed * heavy_chance.clamp(min=0).sqrt()))
    else:
        # Even a perfect surrogate leaves the change of influence within a run: this need minimises it.
        rise = influence.mean.diff(prepend=influence.mean[:1]).abs()
        claims.append(Claim(_RESOLUTION, (weight * rise).sqrt(), value))
        claims.append(Claim(_SURPRISE - _RESOLUTION, surprise * outside, surprise * outside + value))
    if aim.is_broad:
        even = weight * (influence.size + value.sum() / weight.sum()) if aim.curve else weight
        claims = [Claim(claim.share, claim.need, even) for claim in claims]
    return claims
