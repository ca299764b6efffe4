"""The final sample: independent blocks, each a large pool thinned to a few model calls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.aims import Aim, Influence, exposure, usual_tail_weight
from rareis_torch.estimators.drm.outlook import Outlook
from rareis_torch.sample import Batch
from rareis_torch.sampling.mixture import Mixture, Pool
from rareis_torch.sampling.thinning import Claim, thin
from rareis_torch.surrogates.base import Forecast

# Shares of the calls, for a measure whose influence is a step and for one whose influence rises.
_STEP_SHARES = {
    "doubt": 0.34,
    "surprise": 0.30,
    "resolution": 0.08,
    "value": 0.14,
    "proposal": 0.09,
    "body": 0.05,
}
_CURVE_SHARES = {
    "doubt": 0.40,
    "surprise": 0.10,
    "resolution": 0.22,
    "value": 0.14,
    "proposal": 0.07,
    "body": 0.07,
}
_BLIND_SHARES = (0.76, 0.12, 0.12)


def guided_blocks(outlook: Outlook, sizes: list[int], random: Random) -> Batch:
    """Blocks of these sizes, drawn where the surrogates say that calls teach the most about the answer."""
    pool = Pool(outlook.proposal, _pool_size(outlook, sizes), random)
    pilot = outlook.pilot
    usual_weights = [
        usual_tail_weight(pilot.weight, aim.margin(outlook.pilot_forecast)) * len(pilot.z) / pool.n
        for aim in outlook.aims
    ]
    blocks = []
    for size in sizes:
        points = pool.draw(random)
        forecast = outlook.forecast(points.z)
        order = _order(outlook.aims, forecast)
        weight, forecast = points.weight[order], Forecast(forecast.mean[order], forecast.spread[order])
        claims = _claims(outlook.aims, weight, forecast, usual_weights)
        chosen, chance = thin(claims, size, random)
        blocks.append(
            (points.z[order[chosen]], weight[chosen] / chance, outlook.focus.loss(forecast.mean[chosen]))
        )
    z, weights, predicted = zip(*blocks, strict=True)
    return replace(_batch(z, weights), predicted=torch.cat(predicted).cpu())


def blind_blocks(dim: int, scales: tuple[float, ...], sizes: list[int], random: Random) -> Batch:
    """Blocks for when the surrogates know nothing: mostly the inputs' own law, so never much worse."""
    mixture = blind_mixture(dim, scales, random.device)
    pools = {size: Pool(mixture, size, random) for size in sorted(set(sizes))}
    blocks = [pools[size].draw(random) for size in sizes]
    return _batch([block.z for block in blocks], [block.weight for block in blocks])


def blind_mixture(dim: int, scales: tuple[float, ...], device: torch.device) -> Mixture:
    deviation, share = torch.tensor([scales, _BLIND_SHARES], dtype=torch.float32, device=device)
    return Mixture.about_origin(dim, deviation, share)


def _batch(z: Sequence[Tensor], weights: Sequence[Tensor]) -> Batch:
    log_weight = torch.cat(list(weights)).clamp(min=1e-320).log() - math.log(len(z))
    block = torch.cat([torch.full((len(points),), k, device="cpu") for k, points in enumerate(z)])
    return Batch(torch.cat(list(z)).cpu(), log_weight.cpu(), block)


def _pool_size(outlook: Outlook, sizes: list[int]) -> int:
    """Points in each block's pool: what about half a second of work buys, and more for a large budget."""
    dim, n = outlook.pilot.z.shape[1], sum(sizes)
    microseconds = 0.6 + 0.02 * dim + outlook.committee.cost
    affordable = 4e5 * max(n / 1000, 0.25) ** 0.5 * (1 + min(dim, 100) / 50) / microseconds
    size = 2 ** round(math.log2(min(affordable, 2**22, 2**27 / dim) / len(sizes)))
    return max(size, 2 ** math.ceil(math.log2(3 * max(sizes))), 1024)


def _order(aims: list[Aim], forecast: Forecast) -> Tensor:
    """Neighbours in this order have a like influence, so one of them can stand for the others."""
    is_one_step = len(aims) == 1 and aims[0].curve is None
    return (aims[0].margin(forecast) if is_one_step else forecast.mean).argsort(stable=True)


def _claims(aims: list[Aim], weight: Tensor, forecast: Forecast, usual_weights: list[Tensor]) -> list[Claim]:
    influences = [aim.influence(forecast) for aim in aims]
    # Choosing by weight alone keeps each run's mass exact, which suits every measure. Far out, where a
    # heavy tail's influence grows without bound, the choice follows that too; sooner if it harms no other.
    lean, far_out = torch.ones_like(weight), 1 if len(aims) == 1 else 6
    for aim, influence in zip(aims, influences, strict=True):
        if aim.curve is not None:
            lean = lean.maximum(influence.unit / aim.influence_at(far_out * aim.width))
    widest = min(range(len(aims)), key=lambda k: aims[k].edge)
    is_broad = any(aim.is_broad for aim in aims)
    exposed = exposure(weight, influences[widest].margin, 100 * usual_weights[widest])
    even = lean * (weight if is_broad else exposed * influences[widest].chance.sqrt())

    claims = []
    for k, (aim, influence) in enumerate(zip(aims, influences, strict=True)):
        needs, preferences = _needs(influence, weight, usual_weights[k], lean)
        if is_broad or k != widest:
            preferences = {}
        shares = _STEP_SHARES if aim.curve is None else _CURVE_SHARES
        claims += [Claim(shares[name], need, preferences.get(name, even)) for name, need in needs.items()]
    return claims


def _needs(
    influence: Influence, weight: Tensor, usual_weight: Tensor, lean: Tensor
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Where one measure wants calls, and which points its safeguards would choose outside the tail."""
    exposed = exposure(weight, influence.margin, 100 * usual_weight)
    at_stake = exposure(weight, influence.margin, 3 * usual_weight)
    outside = 1 - influence.chance
    # The surrogates' errors may have a much heavier tail than the normal one: Student's with 2 degrees.
    heavy_variance = 0.5 / (2 + influence.margin**2)
    heavy_chance = (0.5 + influence.margin * (heavy_variance / 2).sqrt()).clamp_(min=0)
    rise = influence.mean.diff(prepend=influence.mean[:1]).abs()
    # Whatever the surrogates say, no point has probability 0.
    floors = {"proposal": outside, "body": weight * outside}
    needs = {
        "doubt": exposed * influence.deviation,
        "surprise": at_stake * influence.unit * heavy_variance.sqrt(),
        # Even a perfect surrogate leaves the change of influence within a run: this need minimises it.
        "resolution": (exposed * rise).sqrt(),
        # Plain importance sampling, which keeps any one point from carrying much of the answer.
        "value": exposed * influence.size,
    }
    return needs | floors, {"surprise": at_stake * heavy_chance.sqrt() * lean, **floors}
